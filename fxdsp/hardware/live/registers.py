"""The live receiver's registers. They lie above the chain's, whose addresses stay as they are.

The Verilog, the datasheet, the C header and the testbench are all made from this map.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fxdsp.hardware.rtl.registers import RegisterMap
from fxdsp.live import formats, latencies, sop_program
from fxdsp.live.coverage import decision_classes
from fxdsp.live.design import LiveDesign, Settings
from fxdsp.live.engine import Commit, Snapshot, tap_parts
from fxdsp.support.arrays import IntArray

_NOT_BUSY = "!status[BUSY]"
_SNAPSHOT_READY = "status[SNAPSHOT_READY]"
_MIN_WORD_BITS = 10
_FIXED_WORDS = {"CONTROL": 0, "STEERING": 64, "REFUSALS": 128, "TAPS": 256, "TAP_CHANGE": 512}
"""Where these registers start. Every other follows the one before it."""
_INSIDE_HOST_INTERFACE = ("CONTROL", "STATUS", "COMMIT_BEAT", "ROTATION", "SNAPSHOT_")

Writes = list[tuple[int, int]]
"""Byte addresses with their values."""


@dataclass(frozen=True, kw_only=True)
class Register:
    """`count` words from the word address `word` on. Those with `reset` values can be written.

    `only_if` is the condition, in Verilog, for a write; or for a read, if it cannot be written.
    """

    name: str
    word: int = 0
    bits: int = formats.REGISTER_BITS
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
        """Of a word address. Its top bit chooses between the chain and these registers."""
        return max(RegisterMap.of(self.design.chain).word_bits, _MIN_WORD_BITS) + 1

    @cached_property
    def registers(self) -> list[Register]:
        live = self.design
        unplaced = [*_status(live), *_snapshot(live), *_loops(live), *_since_version_4(live), *_taps(live)]
        settings = _register_values(live.settings)
        base = 2 ** (self.word_bits - 1)
        placed = []
        word = 0
        for register in unplaced:
            word = _FIXED_WORDS.get(register.name, word)
            reset = settings.get(register.name, register.reset)
            count = len(reset) or register.count
            placed.append(replace(register, word=base + word, reset=reset, count=count))
            word += count
        return placed

    @property
    def ports(self) -> list[Register]:
        """The registers that are ports of the module host_interface."""
        return [
            register for register in self.registers if not register.name.startswith(_INSIDE_HOST_INTERFACE)
        ]

    def __getitem__(self, name: str) -> Register:
        return next(register for register in self.registers if register.name == name)

    def words(self, name: str, values: ArrayLike) -> Writes:
        """Pair each of a register's addresses with its value."""
        return [(self[name].address + 4 * k, int(value)) for k, value in enumerate(np.ravel(values))]

    def of_settings(self, settings: Settings) -> Writes:
        return [
            write for name, values in _register_values(settings).items() for write in self.words(name, values)
        ]

    def of_commit(self, commit: Commit) -> Writes:
        """Return all that is written before a commit is armed."""
        writes = RegisterMap.of(commit.chain).writes(commit.chain)
        writes += self.words("TAP_CHANGE", tap_parts(commit.tap_change))
        if commit.sop_weights:
            sop = self.words("STEERING", commit.applied_to(self.design.settings).sop)
            writes += sop[len(sop_program.GAINS) :]
        if commit.rotation:
            writes += self.words("ROTATION", commit.rotation)
        return writes


def _status(live: LiveDesign) -> list[Register]:
    control = {name: field.mask for name, field in formats.CONTROL_FIELDS.items()}
    status = {name: field.low for name, field in formats.STATUS_FIELDS.items()}
    return [
        Register(
            name="CONTROL",
            bits=len(control),
            meaning=f"Write {control['COMMIT']} to arm a commit, {control['CANCEL']} to cancel it, or "
            f"{control['SNAPSHOT']} to take a snapshot. Reads 0.",
        ),
        Register(
            name="STATUS",
            bits=len(status),
            meaning=f"Bit {status['LOCKED']}: locked. Bit {status['BUSY']}: a commit is under way. "
            f"Bit {status['SNAPSHOT_READY']}: the snapshot is ready. "
            f"Bit {status['LOSS_OF_SIGNAL']}: loss of signal. "
            f"Bit {status['COVERED']}: the decisions cover the constellation.",
        ),
        Register(name="STAGE", bits=formats.STAGE_BITS, meaning="The stage of acquisition."),
        Register(name="LOSSES", meaning="How often the lock was lost since reset."),
        Register(
            name="GAIN",
            bits=formats.GAIN_BITS,
            meaning=f"The AGC's gain; {2**formats.GAIN_FRACTION_BITS} is 1, from 1/4 to 4.",
        ),
        Register(
            name="FREQUENCY",
            signed=True,
            meaning=f"The whole carrier frequency offset (CFO); a count is {live.hertz_per_count:.6g} Hz.",
        ),
        Register(name="FRONT_FREQUENCY", signed=True, meaning="The part of the CFO that the NCO removes."),
        Register(
            name="ERROR_X",
            bits=formats.MSE_BITS,
            meaning="The slicer's mean squared error (MSE). "
            f"The SNR by decisions is {live.mse_at_0_db:.6g} over it.",
        ),
        Register(name="ERROR_Y", bits=formats.MSE_BITS, meaning="The same for y."),
    ]


def _snapshot(live: LiveDesign) -> list[Register]:
    return [
        Register(name="SNAPSHOT_BEAT", meaning="The beat at which the snapshot starts."),
        Register(
            name="SNAPSHOT_SAMPLE",
            only_if=_SNAPSHOT_READY,
            meaning=f"Each read gives the next {{q, i}}, {formats.MAX_INPUT_BITS} bits each: x, then y.",
        ),
        Register(
            name="SNAPSHOT_DECISION",
            bits=4 * live.label_bits,
            only_if=_SNAPSHOT_READY,
            meaning="Each read gives the next symbol's four.",
        ),
        Register(
            name="SNAPSHOT_WORDS",
            bits=formats.SNAPSHOT_LENGTH_BITS,
            reset=(live.snapshot_words,),
            only_if=f"reg_wdata != 0 && reg_wdata <= {live.snapshot_words}",
            meaning="The next snapshot's length in words, from 1 to its reset value.",
        ),
    ]


def _loops(live: LiveDesign) -> list[Register]:
    fields = ", ".join(
        f"`{field.name}` in bits {field.high}:{field.low}" for field in formats.STAGE_FIELDS.values()
    )
    registers = [
        Register(
            name="COMMIT_BEAT",
            reset=(0,),
            only_if=_NOT_BUSY,
            meaning="The input beat on which a commit falls.",
        ),
        Register(
            name="LEVEL_BEATS",
            bits=formats.AGC_TIMER_BITS,
            meaning=f"The beats in a block of the AGC, less 1. It skips the first {latencies.AGC_SETTLING}.",
        ),
        Register(
            name="LEVEL_SCALE",
            bits=formats.AGC_SCALE_BITS,
            meaning="The AGC holds the power at a level that is inversely proportional to this.",
        ),
        Register(
            name="LEVEL_GEAR",
            bits=formats.AGC_MU_SHIFT_BITS,
            meaning="The AGC's smallest step size, as a shift n: it averages over up to 2^n blocks.",
        ),
        Register(
            name="LOCK_BELOW",
            bits=formats.THRESHOLD_BITS,
            meaning="The lock is found if both MSEs are below this at the end of WARM_START or DD_LMS.",
        ),
        Register(
            name="LOSE_ABOVE",
            bits=formats.THRESHOLD_BITS,
            meaning="The lock is lost if either is above this.",
        ),
        Register(
            name="GEARS",
            bits=formats.STAGE_SETTINGS_BITS,
            meaning=f"Each stage's length and step sizes: {fields}.",
        ),
        Register(
            name="ROTATION",
            bits=formats.SIGNAL_BITS,
            signed=True,
            reset=formats.NO_ROTATION,
            only_if=_NOT_BUSY,
            meaning="a and b of the rotator's matrix, as (re, im); "
            f"{2**formats.ROTATION_FRACTION_BITS} would be 1. A commit loads them.",
        ),
    ]
    if live.tracks_sop:
        meaning = (
            "The SOP tracker's gains on the angle and on its rate, then its weights. "
            "A first word of 0 turns it off."
        )
        registers.append(Register(name="STEERING", bits=formats.SOP_BITS, signed=True, meaning=meaning))
    return registers


def _since_version_4(live: LiveDesign) -> list[Register]:
    if not live.monitors_signal:
        return []
    classes = decision_classes(live)
    return [
        Register(name="REFUSALS", meaning="The writes that got SLVERR since reset, the chain's too."),
        Register(
            name="SIGNAL_LEVEL",
            bits=formats.LEVEL_BITS,
            meaning=f"The energy of the last {live.monitor_symbols} symbols, behind the matched filter.",
        ),
        Register(name="LOS_BELOW", bits=formats.LEVEL_BITS, meaning="A lower level is a loss of signal."),
        Register(
            name="MIN_CLASS_COUNT",
            bits=formats.CLASS_COUNT_BITS,
            meaning="The decisions cover the constellation if every class has at least so many.",
        ),
        Register(
            name="CLASS_COUNTS",
            bits=formats.CLASS_COUNT_BITS,
            count=2 * len(classes),
            meaning=f"Those symbols' decisions in each class, for x and then y: {', '.join(classes)}.",
        ),
    ]


def _taps(live: LiveDesign) -> list[Register]:
    return [
        Register(
            name="TAPS",
            bits=formats.TAP_BITS,
            count=live.tap_registers,
            signed=True,
            meaning=f"The equalizer, as [output][input][tap] of (re, im); {formats.TAP_ONE} is 1.",
        ),
        Register(
            name="TAP_CHANGE",
            bits=formats.TAP_CHANGE_BITS,
            signed=True,
            reset=(0,) * live.tap_registers,
            only_if=_NOT_BUSY,
            meaning=f"What a commit adds to each; {formats.TAP_ONE >> formats.TAP_CHANGE_SHIFT} is 1.",
        ),
    ]


def _register_values(settings: Settings) -> dict[str, tuple[int, ...]]:
    values: dict[str, tuple[int, ...]] = {
        "LEVEL_BEATS": (settings.agc_last_beat,),
        "LEVEL_SCALE": (settings.agc_scale,),
        "LEVEL_GEAR": (settings.agc_max_mu_shift,),
        "LOCK_BELOW": (settings.lock_below,),
        "LOSE_ABOVE": (settings.lose_above,),
    }
    if settings.sop:
        values["STEERING"] = settings.sop
    if settings.monitor:
        values["LOS_BELOW"] = (settings.monitor.los_below,)
        values["MIN_CLASS_COUNT"] = (settings.monitor.min_count,)
    values["GEARS"] = tuple(stage.packed for stage in settings.stages)
    return values


class SnapshotBuffer(NamedTuple):
    """The parameters of the module snapshot_buffer. A read gives one field, of `width` bits."""

    fields: int
    width: int
    rows: int


def snapshot_buffers(live: LiveDesign) -> dict[str, SnapshotBuffer]:
    """Return both, by their instances' names."""
    return {
        "sample_buffer": SnapshotBuffer(
            2 * live.lanes, 2 * live.chain.input.bits, live.snapshot_words * live.word_beats
        ),
        "decision_buffer": SnapshotBuffer(live.word_symbols, 4 * live.label_bits, live.snapshot_words),
    }


class SnapshotWords(NamedTuple):
    """What reading SNAPSHOT_SAMPLE and SNAPSHOT_DECISION gives."""

    samples: IntArray
    decisions: IntArray


def snapshot_words(design: LiveDesign, snapshot: Snapshot) -> SnapshotWords:
    half = 2**formats.MAX_INPUT_BITS
    samples = snapshot.samples.T.reshape(-1, 2) % half @ np.array([1, half])
    return SnapshotWords(samples, (1 << design.label_bits * np.arange(4)) @ snapshot.labels)


def read_snapshot(design: LiveDesign, words: SnapshotWords) -> Snapshot:
    """Undo `snapshot_words`."""
    samples = np.asarray(words.samples).astype("<u4").view("<i2").reshape(-1, 4).T.astype(np.int64)
    shifts = design.label_bits * np.arange(4)[:, None]
    return Snapshot(samples, (np.asarray(words.decisions, np.int64) >> shifts) % design.grid_levels)
