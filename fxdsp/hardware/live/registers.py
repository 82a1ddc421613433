"""The live receiver's registers. They lie above the chain's, whose addresses stay as they are.

The Verilog, the datasheet, the C header and the testbench are all made from this map.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fxdsp.hardware.live.register_list import Register, listed_registers
from fxdsp.hardware.rtl.registers import RegisterMap
from fxdsp.live import formats, sop_program
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import Commit, Snapshot, Status, tap_parts
from fxdsp.live.settings import Settings
from fxdsp.support.arrays import IntArray

_FIXED_WORDS = {"CONTROL": 0, "STEERING": 64, "REFUSALS": 128, "TAPS": 256, "TAP_CHANGE": 512, "IQ_TAPS": 768}
"""Where these registers start. Every other follows the one before it."""
_INSIDE_HOST_INTERFACE = ("CONTROL", "STATUS", "COMMIT_BEAT", "ROTATION", "SNAPSHOT_")

Writes = list[tuple[int, int]]
"""Byte addresses with their values."""


@dataclass(frozen=True)
class ReceiverMap:
    design: LiveDesign

    @cached_property
    def word_bits(self) -> int:
        """Of a word address. Its top bit chooses between the chain and these registers."""
        corrections = self.design.settings.corrections
        last_word = _FIXED_WORDS["IQ_TAPS"] + (len(corrections.iq_taps) if corrections else 0)
        return max(RegisterMap.of(self.design.chain).word_bits, last_word.bit_length()) + 1

    @cached_property
    def registers(self) -> list[Register]:
        live = self.design
        settings = _register_values(live.settings)
        base = 2 ** (self.word_bits - 1)
        placed = []
        word = 0
        for register in listed_registers(live):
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
    if settings.monitor and not settings.frame:
        values["MIN_CLASS_COUNT"] = (settings.monitor.min_count,)
    if settings.corrections:
        values["KNOWN_DC"] = settings.corrections.dc
        values["DC_GEAR"] = (settings.corrections.dc_max_mu_shift,)
        values["IQ_TAPS"] = settings.corrections.iq_taps
    if settings.timing_gears:
        values["TIMING_GEARS"] = tuple(gear.packed for gear in settings.timing_gears)
        values["CLOCK_LIMIT"] = (settings.clock_limit,)
    if settings.frame:
        values["COARSE_BEATS"] = (settings.frame.coarse_beats,)
        values["COARSE_GEAR"] = (settings.frame.coarse_mu_shift,)
        values["PEAK_ABOVE"] = (settings.frame.peak_above,)
        values["PAYLOAD_BELOW"] = (settings.frame.payload_below,)
    values["GEARS"] = tuple(stage.packed for stage in settings.stages)
    return values


def status_values(live: LiveDesign, status: Status) -> dict[str, ArrayLike]:
    """Return what the registers that show the loops must read."""
    loops = status.loops
    values: dict[str, ArrayLike] = {
        "STAGE": loops.stage,
        "LOSSES": loops.losses,
        "GAIN": status.gain,
        "FREQUENCY": status.frequency,
        "FRONT_FREQUENCY": status.front_frequency,
        "ERROR_X": loops.slicer_mse[0],
        "ERROR_Y": loops.slicer_mse[1],
    }
    if live.timing:
        values |= {"CLOCK_OFFSET": loops.clock_offset, "PHASE_NOISE": loops.phase_noise, "DC": status.dc}
    if loops.frame:
        values["FRAME_POSITION"] = loops.frame.position
        values["FRAME_PEAK"] = loops.frame.peak
        values["PILOT_ERROR"] = loops.frame.pilot_mse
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
            2 * live.lanes, 2 * live.chain.input.bits, live.snapshot_words * live.snapshot_word_beats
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
    return Snapshot(samples, (np.asarray(words.decisions, np.int64) >> shifts) % 2**design.label_bits)
