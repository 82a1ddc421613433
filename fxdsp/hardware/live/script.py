"""A test of the receiver as a script: what the testbench sends and writes, and what the model expects."""

from dataclasses import dataclass, field

import numpy as np

from fxdsp.hardware.live.registers import (
    COMMAND_BITS,
    STATUS_BITS,
    ReceiverMap,
    Writes,
    parts,
    snapshot_words,
)
from fxdsp.hardware.rtl.layout import Bus
from fxdsp.hardware.rtl.registers import CONTROL_BITS, CONTROL_WORDS
from fxdsp.live import design as d
from fxdsp.live.design import LiveDesign, Settings, Stage
from fxdsp.live.engine import Commit, LiveEngine, Output, decisions, joined, snapshot_of
from fxdsp.live.steering import WORD_BITS
from fxdsp.support.arrays import IntArray, to_components, to_field


def output_bits(design: LiveDesign) -> int:
    """Return the bits of an output word's tdata, without its padding."""
    return 4 * design.symbols * (d.WIDTH + design.label_bits)


def output_words(design: LiveDesign, output: Output) -> list[int]:
    """Return each output word: its symbols lowest, then its decisions, then tuser."""
    soft, hard = (
        [int(line, 16) for line in Bus(bits, design.symbols).to_hex(values).split()]
        for bits, values in (
            (d.WIDTH, to_components(output.symbols).astype(np.int64)),
            (design.label_bits, decisions(design, output.symbols)),
        )
    )
    locked, shift = (output.stages == Stage.LOCKED).tolist(), 4 * design.symbols * d.WIDTH
    return [a | b << shift | c << output_bits(design) for a, b, c in zip(soft, hard, locked, strict=True)]


def hex_lines(words: list[int]) -> bytes:
    return "".join(f"{word:x}\n" for word in words).encode()


@dataclass
class Script:
    """Runs the integer model, and notes each action for the testbench: to send, write or expect.

    `source` has the input counts, (4, n), and is used round and round.
    """

    design: LiveDesign
    source: IntArray
    engine: LiveEngine
    actions: list[tuple[str, int | Writes | dict[str, int]]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.map = ReceiverMap(self.design)
        self._sent: list[IntArray] = []
        self._outputs: list[Output] = []
        self._first_beat = 0

    @property
    def output(self) -> Output:
        return joined(self._outputs)

    @property
    def words(self) -> int:
        return self.engine.beats // self.design.beats

    def files(self, name: str) -> dict[str, bytes]:
        sent = Bus(self.design.chain.input.bits, self.design.lanes).to_hex(np.hstack(self._sent))
        return {f"{name}_in.hex": sent, f"{name}_out.hex": hex_lines(output_words(self.design, self.output))}

    def send(self, words: int, source: IntArray | None = None) -> None:
        size = 2 * self.design.symbols
        index = np.arange(size * words) + size * self.words * (source is None)
        self._sent.append((self.source if source is None else source).take(index, axis=1, mode="wrap"))
        self._outputs.append(self.engine(to_field(self._sent[-1])))
        self.actions.append(("send", words))

    def write(self, name: str, value: int) -> None:
        self.actions.append(("write", self.map.words(name, value)))

    def expect(self, name: str, values: object) -> None:
        self.actions.append(("expect", self.map.words(name, values)))

    def expect_state(self, *flags: str) -> None:
        """Expect the loops' registers, and these bits of STATUS beside the lock."""
        state = self.engine.registers()
        for name, value in state.items():
            self.expect(name, value)
        flags += ("LOCKED",) * int(state["STAGE"] == Stage.LOCKED)
        self.expect("STATUS", sum(1 << STATUS_BITS[flag] for flag in flags))
        self.expect("TAPS", parts(self.engine.taps))

    def preset(self, beat: int, timer: int, losses: int) -> None:
        """Before the first word, reach in and set the counters that would take too long to fill."""
        self._first_beat, state = beat, self.engine.back.state
        state["timer"], state["losses"] = timer, losses
        inner = {"acquisition.timer": timer, "acquisition.losses": losses}
        self.actions.append(("preset", {"front_beat": beat, "back_beat": beat} | inner))

    def expect_steering(self) -> None:
        """Reach in for the steering's variables, whose low bits show in no output for a long time."""
        words = Bus(WORD_BITS, 1, len(values := self.engine.back.steering_variables))
        packed = int(words.to_hex(values.astype(np.int64)[:, None]), 16)
        self.actions.append(("peek", {"steerer.variables": packed}))

    def set(self, settings: Settings) -> None:
        self.engine.settings = settings
        self.actions.append(("write", self.map.of_settings(settings)))

    def commit(self, commit: Commit, words: int) -> None:
        """Arm a commit, and send the words before it."""
        beat = self.engine.beats + words * self.design.beats
        chain = [(4 * CONTROL_WORDS["COMMIT_BEAT"], beat)]
        chain += [(4 * CONTROL_WORDS["CONTROL"], 1 << CONTROL_BITS["COMMIT_AT_BEAT"])]
        self.actions.append(("write", self.map.of_commit(commit) + chain))
        self.write("COMMIT_BEAT", self._first_beat + beat)
        self.write("CONTROL", 1 << COMMAND_BITS["COMMIT"])
        self.actions.append(
            ("refuse", [(self.map[name].address, 0) for name in ("COMMIT_BEAT", "ROTATION", "TAP_CHANGE")])
        )
        self.send(words)
        self.engine.commit(commit)

    def snapshot(self, words: int) -> None:
        """Take a snapshot, and read it round once and a little more."""
        first = self.words
        self.write("SNAPSHOT_WORDS", words)
        self.write("CONTROL", 1 << COMMAND_BITS["SNAPSHOT"])
        self.send(words + self.design.snapshot_lag + 2)
        self.expect("SNAPSHOT_BEAT", self._first_beat + first * self.design.beats)
        stored = snapshot_words(self.design, snapshot_of(self.design, self.output, first, words))
        for name, values in zip(("SNAPSHOT_SAMPLE", "SNAPSHOT_DECISION"), stored, strict=True):
            self.actions.append(
                ("expect", [(self.map[name].address, int(v)) for v in (*values, *values[:3])])
            )
