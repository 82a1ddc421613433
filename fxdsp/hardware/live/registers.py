"""The receiver's own registers. They lie above the chain's, whose addresses stay as they are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fxdsp.hardware.rtl.registers import RegisterMap
from fxdsp.live import design as d
from fxdsp.live import steering
from fxdsp.live.design import NO_ROTATION, LiveDesign, Settings
from fxdsp.live.engine import Commit, Snapshot
from fxdsp.support.arrays import ComplexArray, IntArray

COMMAND_BITS = {"COMMIT": 0, "CANCEL": 1, "SNAPSHOT": 2}
STATUS_BITS = {"LOCKED": 0, "BUSY": 1, "SNAPSHOT_READY": 2}
_IDLE, _READY = "!status[BUSY]", "status[SNAPSHOT_READY]"
_OWN_BITS, _STEERING_WORD, _TAPS_WORD, _CHANGES_WORD = 10, 64, 256, 512

Writes = list[tuple[int, int]]
"""Byte addresses with their values."""


@dataclass(frozen=True)
class Register:
    """`count` words from the word address `word` on. Those with `reset` values can be written.

    `only_if` is the condition, in Verilog, for a write; or for a read, if it cannot be written.
    """

    name: str
    word: int
    bits: int
    meaning: str
    count: int = 1
    signed: bool = False
    reset: tuple[int, ...] = ()
    only_if: str = ""

    @property
    def address(self) -> int:
        return 4 * self.word


@dataclass(frozen=True)
class ReceiverMap:
    design: LiveDesign

    @cached_property
    def word_bits(self) -> int:
        return max(RegisterMap.of(self.design.chain).word_bits, _OWN_BITS) + 1

    @cached_property
    def registers(self) -> list[Register]:
        live, base, result = self.design, 1 << self.word_bits - 1, list[Register]()
        start = _values(live.settings)
        rad = live.hertz_per_count

        def add(name: str, bits: int, meaning: str, at: int | None = None, **more: object) -> None:
            word = result[-1].word + result[-1].count if at is None else base + at
            own = {"reset": start[name], "count": len(start[name])} if name in start else {}
            result.append(Register(name, word, bits, meaning, **own, **more))  # type: ignore[arg-type]

        add("CONTROL", 3, "Write 1 to arm a commit, 2 to cancel it, or 4 to take a snapshot. Reads 0.", 0)
        add("STATUS", 3, "Bit 0: locked. Bit 1: a commit is under way. Bit 2: the snapshot is ready.")
        add("STAGE", 4, "The stage of acquisition.")
        add("LOSSES", 32, "How often the lock was lost since reset.")
        add("GAIN", d.GAIN_BITS, f"The level control's gain; {2**d.GAIN_FRACTION} is 1, from 1/4 to 4.")
        add("FREQUENCY", 32, f"The whole frequency offset; a count is {rad:.6g} Hz.", signed=True)
        add("FRONT_FREQUENCY", 32, "The part of it that the front end removes.", signed=True)
        ratio = f"The SNR by decisions is {live.error_at_0_db:.6g} over it."
        add("ERROR_X", 32, f"The squared distance to the decisions, averaged. {ratio}")
        add("ERROR_Y", 32, "The same for y.")
        add("SNAPSHOT_BEAT", 32, "The beat at which the snapshot starts.")
        add(
            "SNAPSHOT_SAMPLE", 32, "Each read gives the next {q, i}, 16 bits each: x, then y.", only_if=_READY
        )
        add(
            "SNAPSHOT_DECISION",
            4 * live.label_bits,
            "Each read gives the next symbol's four.",
            only_if=_READY,
        )
        length = {"reset": (live.snapshot_words,)}
        length["only_if"] = f"reg_wdata != 0 && reg_wdata <= {live.snapshot_words}"  # type: ignore[assignment]
        add("SNAPSHOT_WORDS", 20, "A snapshot's length in words, from 1 to its reset value.", None, **length)
        add("COMMIT_BEAT", 32, "The input beat on which a commit falls.", reset=(0,), only_if=_IDLE)
        skipped = d.settling_beats(live.spare)
        add("LEVEL_BEATS", 12, f"A block of the level control, less 1. It skips {skipped} beats.")
        add("LEVEL_SCALE", 20, "The level is held at a power inversely proportional to this.")
        add("LEVEL_GEAR", 3, "The level is averaged over up to 2 to this power blocks.")
        add("LOCK_BELOW", 31, "The lock is found if both errors are below this at the end of a trial.")
        add("LOSE_ABOVE", 31, "The lock is lost if either is above this.")
        add("GEARS", 31, "For each stage: words less 1 (bits 15:0), then 5 bits for each loop's gear.")
        meaning = "a and b of the front rotation, as (re, im); 2048 would be 1. A commit loads them."
        add("ROTATION", d.WIDTH, meaning, count=4, signed=True, reset=NO_ROTATION, only_if=_IDLE)
        if live.steers:
            meaning = (
                "The gains on the angle and its rate, where a first of 0 turns it off; then the weights."
            )
            add("STEERING", steering.WORD_BITS, meaning, _STEERING_WORD, signed=True)
        count, one = 8 * live.taps, 2 ** (d.TAP_SHIFT + d.FRACTION)
        meaning = f"The equalizer, as [output][input][tap] of (re, im); {one} is 1."
        add("TAPS", d.TAP_BITS, meaning, _TAPS_WORD, count=count, signed=True)
        meaning, zeros = f"What a commit adds to each; {one >> d.CHANGE_SHIFT} is 1.", (0,) * count
        add(
            "TAP_CHANGE",
            d.CHANGE_BITS,
            meaning,
            _CHANGES_WORD,
            count=count,
            signed=True,
            reset=zeros,
            only_if=_IDLE,
        )
        return result

    def __getitem__(self, name: str) -> Register:
        return next(register for register in self.registers if register.name == name)

    def words(self, name: str, values: object) -> Writes:
        """Pair each of a register's addresses with its value."""
        return [(self[name].address + 4 * k, int(value)) for k, value in enumerate(np.ravel(values))]  # type: ignore[call-overload]

    def of_settings(self, settings: Settings) -> Writes:
        return [write for name, values in _values(settings).items() for write in self.words(name, values)]

    def of_commit(self, commit: Commit) -> Writes:
        """Return all that is written before a commit is armed."""
        writes = RegisterMap.of(commit.chain).writes(commit.chain)
        writes += self.words("TAP_CHANGE", parts(commit.tap_change))
        if commit.steering:
            writes += self.words("STEERING", (0,) * steering.GAINS + commit.steering)[steering.GAINS :]
        return writes + (self.words("ROTATION", commit.rotation) if commit.rotation else [])


def parts(taps: ComplexArray) -> IntArray:
    """Return complex taps in the order of their registers."""
    return np.stack([taps.real, taps.imag], -1).astype(np.int64).ravel()


def snapshot_words(design: LiveDesign, snapshot: Snapshot) -> tuple[IntArray, IntArray]:
    """Return what reading SNAPSHOT_SAMPLE and SNAPSHOT_DECISION gives."""
    samples = snapshot.samples.T.reshape(-1, 2) % 2**16 @ np.array([1, 2**16])
    return samples, (1 << design.label_bits * np.arange(4)) @ snapshot.decisions


def read_snapshot(design: LiveDesign, samples: IntArray, decisions: IntArray) -> Snapshot:
    """Undo `snapshot_words`."""
    halves = np.asarray(samples, "<u4").view("<i2").reshape(-1, 4).T.astype(np.int64)
    shifts = design.label_bits * np.arange(4)[:, None]
    return Snapshot(halves, np.asarray(decisions, np.int64) >> shifts & design.side - 1)


def _values(settings: Settings) -> dict[str, tuple[int, ...]]:
    single: dict[str, tuple[int, ...]] = {
        name.upper(): (value,) for name, value in settings if isinstance(value, int)
    }
    single |= {"STEERING": settings.steering} if settings.steering else {}
    return single | {"GEARS": tuple(gears.packed for gears in settings.stages)}
