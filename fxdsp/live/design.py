"""The live receiver's design: its filters, thresholds and register values, and the delays that follow.

A beat is one clock's samples, one a lane. A word is one beat's symbols, or two beats' for an odd number of
lanes. The front end advances once a beat, and the back end once a word.
"""

import math
from enum import IntEnum
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from fxdsp.config.export_options import MAX_RECEIVER_LANES
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.node import Value
from fxdsp.live import formats, latencies, sop_program
from fxdsp.support.arrays import ComplexArray, IntArray, to_components

MAX_EQUALIZER_TAPS = 31
MAX_POWER = 2 ** (formats.POWER_BITS - 1) - 1
_INNER_BORDER_RMS = 1.15
"""A square with half of the symbols reaches 1.22 times the RMS of I if they are uniform, 1.05 if Gaussian."""
_LEAST_POWER_OF_TWO_RINGS = 3.7
"""QPSK has 2. Shaped 16-QAM with this power has a fifth of its symbols beyond the innermost four."""


class Stage(IntEnum):
    """The state of acquisition, as the register STAGE shows it. docs/receiver.md has the state diagram."""

    WARM_START = 0
    """After reset every loop is decision-directed. A fibre that is as in training needs no more."""
    CMA_PLL = 1
    """The constant-modulus algorithm (CMA) holds the equalizer, while the PLL pulls in on the corners."""
    DD_LMS = 2
    """Every loop is decision-directed, on trial."""
    CONSTRAINED_CMA = 3
    """A search starts from a centre tap, with orthogonal outputs. The CFO follows the fourth powers."""
    CMA = 4
    """The same, with every tap free."""
    CFO_HANDOVER = 5
    """The NCO takes the CFO that was found. Through the dispersion, that moves the timing."""
    SECOND_CONSTRAINED_CMA = 6
    SECOND_CMA = 7
    """So the search runs again, with smaller step sizes for the CFO."""
    LOCKED = 8


class Controls(NamedTuple):
    """What acquisition tells the loops, one word behind its stage."""

    equalizer_mu_shift: int = 0
    phase_mu_shift: int = 0
    cfo_mu_shift: int = 0
    cma: bool = False
    """The equalizer's error is the CMA's, and only the corners give a phase error."""
    searching: bool = False
    """The CFO follows the CFO detector, and not the PLL."""
    constrained: bool = False
    search_starts: bool = False
    """The taps go back to a centre tap, and the phases to zero."""
    reset_cfo: bool = False


class Handover(NamedTuple):
    """What the back end leaves for the front end at the end of an epoch. Only the SOP tracker rotates."""

    cfo: float = 0
    rotation: tuple[Any, ...] | None = None


class MonitorStatus(NamedTuple):
    """The signal monitor's last block: its level, and its counts, (polarizations, classes)."""

    level: float
    counts: IntArray
    loss_of_signal: bool

    def covered(self, settings: "MonitorSettings") -> bool:
        return bool((self.counts >= settings.min_count).all())

    def has_data(self, settings: "MonitorSettings | None") -> bool:
        """Without a monitor, nothing says otherwise."""
        return settings is None or (self.covered(settings) and not self.loss_of_signal)


def stored_as(key: str, **limits: Any) -> Any:
    """Declare a field that has the name `key` in receiver.json."""
    return Field(validation_alias=key, serialization_alias=key, **limits)


class _Stored(Value):
    model_config = ConfigDict(populate_by_name=True)


class StageSettings(_Stored):
    """A stage lasts from its word 0 to `last_word`, with these step sizes for the loops."""

    last_word: int = stored_as("words", ge=0, lt=2**formats.STAGE_TIMER_BITS)
    equalizer_mu_shift: int = stored_as("equalizer", ge=0, le=formats.MU_SHIFT_OFF)
    phase_mu_shift: int = stored_as("phase", ge=0, le=formats.MU_SHIFT_OFF)
    cfo_mu_shift: int = stored_as("frequency", ge=0, le=formats.MU_SHIFT_OFF)

    @property
    def packed(self) -> int:
        """Its register in GEARS."""
        return sum(getattr(self, name) << field.low for name, field in formats.STAGE_FIELDS.items())


_SopValue = Annotated[int, Field(ge=-(2 ** (formats.SOP_BITS - 1)), lt=2 ** (formats.SOP_BITS - 1))]
_MatchedTap = Annotated[int, Field(ge=-(2 ** (formats.SIGNAL_BITS - 1)), lt=2 ** (formats.SIGNAL_BITS - 1))]
_WhiteningRow = tuple[Annotated[int, Field(ge=-127, le=127)], ...]


class MonitorSettings(_Stored):
    """A block with less level has lost the signal. One with fewer decisions in a class is no data."""

    los_below: int = Field(ge=0, lt=2**formats.LEVEL_BITS)
    min_count: int = Field(ge=0, lt=2**formats.CLASS_COUNT_BITS)


class Settings(_Stored):
    """The registers through which a host tunes the loops."""

    agc_last_beat: int = stored_as("level_beats", ge=0, lt=2**formats.AGC_TIMER_BITS)
    """Of each block over which the AGC measures the power."""
    agc_scale: int = stored_as("level_scale", ge=0, lt=2**formats.AGC_SCALE_BITS)
    """The reciprocal of a block's energy at the wanted level."""
    agc_max_mu_shift: int = stored_as("level_gear", ge=0, lt=2**formats.AGC_MU_SHIFT_BITS)
    lock_below: int = Field(ge=0, lt=2**formats.THRESHOLD_BITS)
    lose_above: int = Field(ge=0, lt=2**formats.THRESHOLD_BITS)
    """The thresholds on the slicer's mean squared error (MSE)."""
    stages: tuple[StageSettings, ...] = Field(min_length=len(Stage), max_length=len(Stage))
    sop: tuple[_SopValue, ...] = stored_as("steering", default=())
    """The SOP tracker's gains and weights. Empty if the receiver has none."""
    monitor: MonitorSettings | None = None
    """None in a receiver of version 3, which has no signal monitor and judges its lock by the MSE alone."""


class LiveDesign(_Stored):
    """A chain with its front end and back end, for QAM on a square grid."""

    chain: FixedChain
    lanes: int = Field(ge=1, le=MAX_RECEIVER_LANES)
    grid_levels: int = stored_as("side", ge=2, le=2 ** (formats.POINT_BITS - 1))
    """Of I, and of Q."""
    unused_levels: int = stored_as("unused", default=0, ge=0, le=1)
    """What cross QAM leaves out at each end of the grid. Its decisions are on the square round it."""
    tx_per_count: tuple[float, float]
    """What one count of an output symbol is at the scale of the sent symbols, as (re, im)."""
    symbol_rate_gbaud: float = Field(gt=0)
    symbol_power: float = stored_as("power", gt=0)
    """The mean, with the points at odd whole numbers."""
    trained_esnr_db: float
    rolloff: float = Field(ge=0, le=1)
    edge_symbols: int = stored_as("edge", ge=0)
    """Those at each end of a block or a snapshot that lack their neighbours."""
    matched_taps: tuple[_MatchedTap, ...] = stored_as("matched", min_length=2)
    """The matched filter, from its centre outwards."""
    matched_shift: int = Field(ge=1, le=30)
    whitening: tuple[_WhiteningRow, ...] = Field(min_length=3, max_length=MAX_EQUALIZER_TAPS)
    """The matrix, in quarters, through which the LMS gradient goes. It has a row for each tap."""
    cma_modulus: int = stored_as("modulus", gt=0, le=MAX_POWER)
    """The power to which the CMA holds the symbols."""
    corner_above: int = stored_as("outer_power", ge=0, le=MAX_POWER)
    corner_up_to: int = stored_as("corner_limit", default=MAX_POWER, ge=0, le=MAX_POWER)
    """A symbol whose power lies between these two counts as a corner."""
    fine_gain: int = Field(gt=0, lt=2 ** (formats.FINE_GAIN_BITS - 1))
    """Turns the sum of the neighbours' phase errors into an angle."""
    first_phase: int = Field(ge=0, lt=2**formats.PHASE_BITS)
    """The PLLs' phase after reset: that of the chain's output in training."""
    epoch_beats: int = stored_as("epoch", ge=2)
    """Between two hand-overs from the back end to the front end. It is more than the chain can hold."""
    handover_cfo: int = stored_as("far", gt=0, lt=2 ** (formats.CFO_BITS - 1))
    """A search that ends with more residual CFO than this hands it over, and runs again."""
    cfo_slew: int = stored_as("slew", gt=0, lt=2 ** (formats.CFO_BITS - 1))
    """While locked, the NCO's frequency moves by at most this much an epoch."""
    mse_shift: int = stored_as("average_shift", ge=0, le=12)
    """The slicer's MSE is averaged over 2^this words."""
    leak_shift: int = Field(ge=1, lt=formats.TAP_BITS)
    """Each word takes 2^−this off every tap, so that none can wander outside the band."""
    snapshot_words: int = Field(ge=2)
    settings: Settings

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.grid_levels.bit_count() != 1 or self.epoch_beats % 2 or self.equalizer_taps % 2 == 0:
            raise ValueError("side must be a power of two, epoch even, and taps odd")
        if len(self.settings.sop) not in (0, sop_program.SETTING_COUNT):
            raise ValueError(f"steering needs {sop_program.SETTING_COUNT} values, or none")
        matrix = np.array(self.whitening)
        if (
            matrix.shape != (self.equalizer_taps, self.equalizer_taps)
            or (matrix != matrix[::-1, ::-1]).any()
            or ((matrix + matrix[::-1]) % 2).any()
        ):
            raise ValueError("whitening must be square, and made of a whole even and a whole odd part")
        return self

    # Sizes.

    @property
    def word_beats(self) -> int:
        return word_beats(self.lanes)

    @property
    def word_symbols(self) -> int:
        return word_symbols(self.lanes)

    @property
    def word_samples(self) -> int:
        return self.lanes * self.word_beats

    @property
    def epoch_words(self) -> int:
        return self.epoch_beats // self.word_beats

    @property
    def snapshot_symbols(self) -> int:
        return self.snapshot_words * self.word_symbols

    @property
    def equalizer_taps(self) -> int:
        """Of each of its four filters."""
        return len(self.whitening)

    @property
    def tap_registers(self) -> int:
        """The real values in the equalizer: four filters of complex taps."""
        return 8 * self.equalizer_taps

    @property
    def tracks_sop(self) -> bool:
        return bool(self.settings.sop)

    @property
    def monitors_signal(self) -> bool:
        return self.settings.monitor is not None

    @property
    def monitor_words(self) -> int:
        """In a block of the signal monitor."""
        return monitor_words(self.lanes)

    @property
    def monitor_symbols(self) -> int:
        return self.monitor_words * self.word_symbols

    @property
    def agc_sample_bits(self) -> int:
        return agc_sample_bits(self.chain.input.bits)

    # The constellation.

    @property
    def point_unit(self) -> int:
        """The points lie at odd multiples of this many counts."""
        return formats.CONSTELLATION_EDGE // self.grid_levels

    @property
    def outer_level(self) -> int:
        """The highest level of I and Q, as an odd number."""
        return self.grid_levels - 1 - 2 * self.unused_levels

    @property
    def inner_level(self) -> int:
        """About half of the symbols have I and Q up to this odd number. 0 if nearly all share one ring."""
        if self.symbol_power < _LEAST_POWER_OF_TWO_RINGS:
            return 0
        border = 2 * round(_INNER_BORDER_RMS * math.sqrt(self.symbol_power / 2) / 2)
        return min(border, self.outer_level - 1) - 1

    @property
    def qam_order(self) -> int:
        square = self.grid_levels**2
        return square // 2 if self.unused_levels else square

    @property
    def label_bits(self) -> int:
        """Of a decision on I or Q."""
        return self.grid_levels.bit_length() - 1

    def labels(self, symbols: ComplexArray) -> IntArray:
        """Decide on symbols in counts, (2, n). A label, (4, n), numbers the grid's levels from the lowest."""
        levels = np.floor(to_components(symbols) / (2 * self.point_unit)) + self.grid_levels // 2
        highest = self.grid_levels - 1 - self.unused_levels
        return np.clip(levels, self.unused_levels, highest).astype(np.int64)

    def points(self, labels: IntArray) -> IntArray:
        """Return the counts at which these labels' points lie."""
        return (2 * labels + 1 - self.grid_levels) * self.point_unit

    # The units of the status registers.

    @property
    def hertz_per_count(self) -> float:
        return float(2e9 * self.symbol_rate_gbaud / 2**formats.PHASE_BITS)

    @property
    def mse_at_0_db(self) -> float:
        """What an MSE register would read if the errors were as strong as the symbols."""
        return float(self.symbol_power * self.point_unit**2 * self.word_symbols * 2**self.mse_shift)

    # Delays.

    @property
    def filter_delay(self) -> int:
        """The group delay in samples, from the chain's input to the equalizer's output."""
        return self.chain.delay + len(self.matched_taps) - 1 + self.equalizer_taps // 2

    @property
    def front_end_delay(self) -> int:
        """In samples."""
        return latencies.FRONT_END * self.lanes

    @property
    def sample_parity(self) -> int:
        """Which of a symbol's two samples is the newest under the equalizer's taps."""
        return (self.front_end_delay + self.filter_delay) % 2

    @property
    def delay(self) -> int:
        """Output symbol n + `delay` belongs to input sample 2n."""
        back_end = latencies.BACK_END * self.word_symbols + formats.FINE_NEIGHBOURS
        return (self.front_end_delay + self.filter_delay) // 2 + back_end

    @property
    def tap_change_words(self) -> int:
        """From a commit to the equalizer's change, which waits until half the chain's change has arrived."""
        return (self.filter_delay - self.chain.delay // 2) // self.word_samples + latencies.TAP_CHANGE

    @property
    def snapshot_lag_words(self) -> int:
        """By which a snapshot's decisions start after its samples."""
        return (2 * self.delay - self.front_end_delay) // self.word_samples

    @property
    def snapshot_offset(self) -> int:
        """Decision n of a snapshot belongs to its sample 2n − `snapshot_offset`."""
        return (2 * self.delay - self.front_end_delay) % self.word_samples


def word_beats(lanes: int) -> int:
    """Return the beats in a word. An odd number of lanes takes two to make whole symbols."""
    return 2 if lanes % 2 else 1


def word_symbols(lanes: int) -> int:
    """Return the symbols in a word."""
    return lanes * word_beats(lanes) // 2


def monitor_words(lanes: int) -> int:
    """Return the words in a block of the signal monitor."""
    return round(formats.MONITOR_SYMBOLS / word_symbols(lanes))


def agc_sample_bits(input_bits: int) -> int:
    """Return the top bits of a sample from which the AGC measures the power."""
    return min(formats.AGC_SAMPLE_BITS, input_bits + formats.GUARD_BITS)
