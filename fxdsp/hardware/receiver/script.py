"""The receiver's tests as scripts: what the testbench sends and writes, and what the model then expects.

`cosim` makes an export's scripts again, so one may change only with the version of the receiver's format.
"""

from dataclasses import dataclass, field

import numpy as np

from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.layout import Bus
from fxdsp.hardware.receiver.registers import (
    COMMAND_BITS,
    STATUS_BITS,
    ReceiverMap,
    Writes,
    parts,
    snapshot_words,
)
from fxdsp.hardware.registers import CONTROL_BITS, CONTROL_WORDS
from fxdsp.hardware.vectors import hard_stimulus
from fxdsp.live import design as d
from fxdsp.live.design import Gears, LiveDesign, Settings, Stage
from fxdsp.live.engine import Commit, LiveEngine, Output, decisions, joined, snapshot_of
from fxdsp.live.steering import program
from fxdsp.support.arrays import IntArray, to_components, to_field

STREAMS = ("receiver_link", "receiver_stages", "receiver_reset")
_STAGE_WORDS, _SNAPSHOT_WORDS, _LEVEL_BEATS = 24, 5, 23
_OFF, _NEVER = 31, 2**31 - 1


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
    actions: list[tuple[str, int | Writes]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.map = ReceiverMap(self.design)
        self._sent: list[IntArray] = []
        self._outputs: list[Output] = []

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

    def set(self, settings: Settings) -> None:
        self.engine.settings = settings
        self.actions.append(("write", self.map.of_settings(settings)))

    def commit(self, commit: Commit, words: int) -> None:
        """Arm a commit, and send the words before it."""
        beat = self.engine.beats + words * self.design.beats
        chain = [(4 * CONTROL_WORDS["COMMIT_BEAT"], beat)]
        chain += [(4 * CONTROL_WORDS["CONTROL"], 1 << CONTROL_BITS["COMMIT_AT_BEAT"])]
        self.actions.append(("write", self.map.of_commit(commit) + chain))
        self.write("COMMIT_BEAT", beat)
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
        self.expect("SNAPSHOT_BEAT", first * self.design.beats)
        stored = snapshot_words(self.design, snapshot_of(self.design, self.output, first, words))
        for name, values in zip(("SNAPSHOT_SAMPLE", "SNAPSHOT_DECISION"), stored, strict=True):
            self.actions.append(
                ("expect", [(self.map[name].address, int(v)) for v in (*values, *values[:3])])
            )


def make_script(design: LiveDesign, name: str, source: IntArray) -> Script:
    script = Script(design, source, LiveEngine(design))
    if name == "receiver_stages":
        all_stages(script)
    else:
        settling = design.delay // design.symbols + 1
        script.send(settling + max(256 // design.symbols, 16) * (4 if name == "receiver_link" else 1))
        script.expect_state()
    return script


def all_stages(script: Script) -> None:
    """Shorten the stages, and set the thresholds so that every way through them is taken."""
    design, own = script.design, script.design.settings
    epoch, stage = design.epoch // design.beats, _STAGE_WORDS
    skipped = d.settling_beats(design.spare)
    scale = own.level_scale * (own.level_beats + 1 - skipped) // (_LEVEL_BEATS + 1 - skipped)
    level = {"level_beats": _LEVEL_BEATS, "level_scale": min(scale, 2**20 - 1), "level_gear": 3}

    def settings(
        lock_below: int, lose_above: int, steering: tuple[int, ...] = own.steering, **gears: int
    ) -> Settings:
        stages = [Gears(**dict(old) | {"words": stage - 1} | gears) for old in own.stages]
        stages[Stage.JUMP] = own.stages[Stage.JUMP].model_copy(update={"words": epoch})
        return Settings(
            **level, lock_below=lock_below, lose_above=lose_above, stages=tuple(stages), steering=steering
        )

    # With the frequency held, the search skips the jump. With it shaken hard, the search takes it.
    script.set(settings(0, _NEVER, frequency=_OFF))
    script.send(5 * stage)
    script.expect_state()
    script.set(settings(0, _NEVER, frequency=3))
    script.send(4 * stage)
    script.set(settings(_NEVER, _NEVER))
    script.send(epoch + 4 * stage + 2)
    script.expect_state()

    rng = np.random.default_rng(0)
    change = rng.integers(-2000, 2000, (2, 2, design.taps, 2)) @ np.array([1, 1j])
    script.write("CONTROL", 1 << COMMAND_BITS["COMMIT"])
    script.write("CONTROL", 1 << COMMAND_BITS["CANCEL"])
    script.commit(Commit(_nudged(design.chain, rng), change, (1200, -900, 700, -1100)), 3)
    script.send(2)
    script.expect_state("BUSY")
    script.send(design.change_words)
    script.snapshot(min(_SNAPSHOT_WORDS, design.snapshot_words))
    script.send(epoch)
    script.expect_state("SNAPSHOT_READY")

    if design.steers:  # two runs of its program, until the front end has the result; then off and on again
        script.send(2 * len(program(design.taps, design.spare).steps) + 2 * epoch)
        script.set(settings(_NEVER, _NEVER, (0, *own.steering[1:])))
        script.send(epoch)
        script.set(settings(_NEVER, _NEVER, (2**23 - 1, -(2**23)) * 11 + (1,)))
        script.send(len(program(design.taps, design.spare).steps) + 2 * epoch)

    # Every loop at its highest gain, on a signal that drives each sum to its limit; then none at all.
    script.set(settings(0, 0, equalizer=0, phase=0, frequency=0))
    hard = hard_stimulus(design.chain.input.bits, rng)
    script.send(max(hard.shape[1] // (2 * design.symbols), 5 * stage), hard)
    script.expect_state("SNAPSHOT_READY")
    script.send(5 * stage, np.zeros((4, 1), np.int64))
    script.expect_state("SNAPSHOT_READY")


def _nudged(chain: FixedChain, rng: np.random.Generator) -> FixedChain:
    """Return the chain with each rewritable coefficient a little nearer to zero."""
    blocks = [
        block.model_copy(
            update={"coefficients": tuple(int(v * rng.uniform(0.97, 1)) for v in block.coefficients)}
        )
        if block.is_rewritable
        else block
        for block in chain.blocks
    ]
    return chain.model_copy(update={"blocks": tuple(blocks)})
