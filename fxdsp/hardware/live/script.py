"""A test of the receiver as a script: what the testbench sends and writes, and what the model expects."""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fxdsp.hardware.live.registers import ReceiverMap, Writes, snapshot_words, status_values
from fxdsp.hardware.rtl.layout import Bus
from fxdsp.hardware.rtl.registers import CONTROL_BITS, CONTROL_WORDS
from fxdsp.live import formats
from fxdsp.live.blocks.framed_back_end import FramedBackEnd
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import Commit, LiveEngine, Output, snapshot_buffer, tap_parts
from fxdsp.live.settings import Settings, Stage
from fxdsp.support.arrays import IntArray, to_components, to_field

_READS_PAST_THE_END = 3
_BUNCHED_WORDS = 2
_FASTEST_SHARE = 0.9
"""Timing recovery never brings words sooner than these two say."""


class Action(NamedTuple):
    """What sim/tb_receiver.py does next: send beats, access registers, or reach for inner signals.

    A send has its beats and the words that they bring out, or for a receiver of version 3 the words alone.
    """

    kind: Literal["send", "write", "refuse", "expect", "preset", "peek"]
    operand: int | tuple[int, int] | Writes | dict[str, int]


def output_bits(design: LiveDesign) -> int:
    """Return the bits of an output word's tdata, without its padding."""
    return 4 * design.word_symbols * (formats.SIGNAL_BITS + design.label_bits)


def user_bits(design: LiveDesign) -> int:
    """Return the bits of tuser: the lock, and with a frame a mark for each symbol."""
    return 1 + (design.word_symbols if design.pilots else 0)


def output_words(design: LiveDesign, output: Output) -> list[int]:
    """Return each output word: its symbols lowest, then its labels, then tuser."""
    symbol_bus = Bus(formats.SIGNAL_BITS, design.word_symbols)
    symbols = _beats(symbol_bus, to_components(output.symbols).astype(np.int64))
    labels = _beats(Bus(design.label_bits, design.word_symbols), design.labels(output.symbols))
    users = output.locked.astype(int).tolist()
    if design.pilots:
        for word, lane in np.argwhere(output.frame_starts(design)).tolist():
            users[word] |= 2 << lane
    return [
        symbol_word | label_word << symbol_bus.data_bits | user << output_bits(design)
        for symbol_word, label_word, user in zip(symbols, labels, users, strict=True)
    ]


def _beats(bus: Bus, values: IntArray) -> list[int]:
    return [int(line, 16) for line in bus.to_hex(values).split()]


class Script:
    """Runs the integer model, and notes each action for the testbench.

    `source` has the input counts, (4, n), and is used round and round.
    """

    def __init__(self, design: LiveDesign, source: IntArray, engine: LiveEngine) -> None:
        self.design = design
        self.source = source
        self.engine = engine
        self.actions: list[Action] = []
        self._map = ReceiverMap(design)
        self._sent: list[IntArray] = []
        self._outputs: list[Output] = []
        self._first_beat = 0
        self._next_reads: dict[str, IntArray] = {}

    @property
    def output(self) -> Output:
        return Output.joined(self._outputs)

    @property
    def words(self) -> int:
        """Those that have come out."""
        return sum(len(output.stages) for output in self._outputs)

    def files(self, name: str) -> dict[str, bytes]:
        sent = Bus(self.design.chain.input.bits, self.design.lanes).to_hex(np.hstack(self._sent))
        expected = "".join(f"{word:x}\n" for word in output_words(self.design, self.output))
        return {f"{name}_in.hex": sent, f"{name}_out.hex": expected.encode()}

    def send(self, words: int, samples: IntArray | None = None) -> None:
        """Send until so many words have come out: the source's next samples, or these from their start.

        Either is used round and round.
        """
        design = self.design
        first_beat = self.engine.beats
        wanted = self.words + words
        while missing := wanted - self.words:
            # No tick brings more than one word, and the last must bring the last.
            ticks = max(
                missing, math.floor((missing - _BUNCHED_WORDS) * design.ticks_a_word * _FASTEST_SHARE)
            )
            beats_before = self.engine.beats - (0 if samples is None else first_beat)
            places = beats_before * design.lanes + np.arange(ticks * design.tick_samples)
            self.send_samples((self.source if samples is None else samples).take(places, axis=1, mode="wrap"))
        self.note_send(self.engine.beats - first_beat, words)

    def send_samples(self, samples: IntArray) -> None:
        """Run the model on whole ticks, without an action."""
        self._sent.append(samples)
        self._outputs.append(self.engine(to_field(samples)))

    def note_send(self, beats: int, words: int) -> None:
        self.actions.append(Action("send", (beats, words) if self.design.timing else words))

    def write(self, name: str, value: int) -> None:
        self.actions.append(Action("write", self._map.words(name, value)))

    def command(self, name: str) -> None:
        self.write("CONTROL", formats.CONTROL_FIELDS[name].mask)

    def expect(self, name: str, values: ArrayLike) -> None:
        self.actions.append(Action("expect", self._map.words(name, values)))

    def expect_state(self, *flags: str) -> None:
        """Expect the loops' registers, and these bits of STATUS."""
        for name, values in status_values(self.design, self.engine.status()).items():
            self.expect(name, values)
        self.expect_flags(*flags)
        self.expect("TAPS", tap_parts(self.engine.taps))

    def expect_flags(self, *flags: str) -> None:
        """Expect these bits of STATUS, beside those of the lock and the signal monitor."""
        if self.engine.status().loops.stage == Stage.LOCKED:
            flags += ("LOCKED",)
        flags += self._expect_monitor()
        self.expect("STATUS", sum(formats.STATUS_FIELDS[flag].mask for flag in flags))

    def _expect_monitor(self) -> tuple[str, ...]:
        """Expect the signal monitor's registers and its port, if there is one. Return its bits of STATUS."""
        settings = self.engine.settings.monitor
        if settings is None:
            return ()
        status = self.engine.monitor_status()
        self.expect("SIGNAL_LEVEL", status.level)
        frame = self.engine.status().loops.frame
        if frame is None:
            self.expect("CLASS_COUNTS", status.counts)
        self.actions.append(Action("peek", {"loss_of_signal": int(status.loss_of_signal)}))
        flags = {
            "LOSS_OF_SIGNAL": status.loss_of_signal,
            "COVERED": frame.payload_fits if frame else status.covered(settings),
        }
        return tuple(name for name, is_set in flags.items() if is_set)

    def preset_class_counts(self, counts: IntArray) -> None:
        """Reach in and set the last block's counts."""
        self.engine.back_end.shared.signal_monitor.counts[:] = counts
        (packed,) = _beats(Bus(formats.CLASS_COUNT_BITS, 1, counts.size), counts.reshape(-1, 1))
        self.actions.append(Action("preset", {"signal_monitor.counts": packed}))

    def preset(self, *, beat: int, timer: int, losses: int) -> None:
        """Before the first word, reach in and set the counters that would take too long to fill."""
        self._first_beat = beat
        registers = self.engine.back_end.acquisition
        registers["timer"] = timer
        registers["losses"] = losses
        signals = {
            "front_beat": beat,
            "back_beat": beat,
            "acquisition.timer": timer,
            "acquisition.losses": losses,
        }
        self.actions.append(Action("preset", signals))

    def preset_frame_position(self, position: int) -> None:
        if isinstance(self.engine.back_end, FramedBackEnd):
            self.engine.back_end.frame_counter["position"] = position
            self.actions.append(Action("preset", {"frame_counter.position": position}))

    def preset_dc_samples(self, samples: int) -> None:
        """Reach in and set the count of samples, from which the DC's loop takes its step size."""
        self.engine.front_end.state.dc_remover.registers["samples"] = samples
        self.actions.append(Action("preset", {"front_end.dc_remover.samples": samples}))

    def expect_dc_mu_shift(self) -> None:
        """Reach in for that step size, which is too small to show in the output soon."""
        mu_shift = int(self.engine.front_end.state.dc_remover.registers["mu_shift"])
        self.actions.append(Action("peek", {"front_end.dc_remover.counted_mu_shift": mu_shift}))

    def rewind_beats(self, beats: int) -> None:
        """Reach in and set the beat counters back, as if they had nearly gone round."""
        self._first_beat -= beats
        beat = self._first_beat + self.engine.beats
        self.actions.append(Action("preset", {"front_beat": beat, "back_beat": beat}))

    def expect_sop_variables(self) -> None:
        """Reach in for the SOP tracker's variables, whose low bits show in no output for a long time."""
        variables = self.engine.back_end.shared.sop_tracker.variables.astype(np.int64)
        (packed,) = _beats(Bus(formats.SOP_BITS, 1, len(variables)), variables[:, None])
        self.actions.append(Action("peek", {"sop_tracker.variables": packed}))

    def set(self, settings: Settings) -> None:
        """Write the registers that change, or for a receiver of version 3 all of them."""
        unchanged = self._map.of_settings(self.engine.settings) if self.design.timing else []
        self.engine.settings = settings
        self.actions.append(
            Action("write", [write for write in self._map.of_settings(settings) if write not in unchanged])
        )

    def change(self, **changes: object) -> None:
        self.set(self.engine.settings.model_copy(update=changes))

    def commit(self, commit: Commit, words: int) -> None:
        """Arm a commit, see that its registers are then refused, and send the words before it."""
        self.send(words)
        sending = self.actions.pop()
        beat = self.engine.beats
        arm_chain = [
            (4 * CONTROL_WORDS["COMMIT_BEAT"], beat),
            (4 * CONTROL_WORDS["CONTROL"], 1 << CONTROL_BITS["COMMIT_AT_BEAT"]),
        ]
        self.actions.append(Action("write", self._map.of_commit(commit) + arm_chain))
        self.write("COMMIT_BEAT", self._first_beat + beat)
        self.command("COMMIT")
        held = [(self._map[name].address, 0) for name in ("COMMIT_BEAT", "ROTATION", "TAP_CHANGE")]
        self.actions.append(Action("refuse", held))
        self.actions.append(sending)
        self.engine.commit(commit)

    def snapshot(self, words: int) -> None:
        """Take a snapshot, and read it round once and a little more."""
        first_tick = self.engine.beats // self.design.tick_beats
        self.write("SNAPSHOT_WORDS", words)
        self.command("SNAPSHOT")
        self.send(words + self.design.words_in(self.design.snapshot_lag_ticks) + 2)
        self.expect("SNAPSHOT_BEAT", self._first_beat + first_tick * self.design.tick_beats)
        stored = snapshot_words(self.design, snapshot_buffer(self.design, self.output, first_tick, words))
        self._next_reads = {"SNAPSHOT_SAMPLE": stored.samples, "SNAPSHOT_DECISION": stored.decisions}
        self.expect_snapshot()

    def expect_snapshot(self) -> None:
        """Read the last snapshot round once and a little more, from where the reads before it stopped."""
        for name, values in self._next_reads.items():
            reads = [*values, *values[:_READS_PAST_THE_END]]
            self.actions.append(Action("expect", [(self._map[name].address, int(value)) for value in reads]))
            self._next_reads[name] = np.roll(values, -len(reads))
