"""The live receiver's design: its filters, thresholds and register values, and the delays that follow.

A beat is one clock's samples, one a lane, and a word one output transfer's symbols. Up to the interpolator
the receiver advances once a beat, and behind it once a word; `geometry` says how often that is.

A receiver of format version 3 has no interpolator. Its word is one beat's symbols, or two beats' for an odd
number of lanes, and its whole back end advances once a word. A tick is what a back end takes in at once: that
word's beats, or in any later receiver one beat.
"""

import math
from fractions import Fraction
from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from fxdsp.config.export_options import MAX_RECEIVER_LANES
from fxdsp.fixed.design import FixedChain
from fxdsp.live import formats, latencies, sop_program
from fxdsp.live.geometry import FramePlace, PilotSlots, Resampling
from fxdsp.live.parts import Corrections, Pilots, SignalValue, Timing
from fxdsp.live.settings import FrameStage, Settings, Stage, Stored, stored_as
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray, to_components, to_field

MAX_EQUALIZER_TAPS = 31
MAX_FINE_NEIGHBOURS = 64
MAX_TABLE_POINTS = 256
MAX_POWER = 2 ** (formats.POWER_BITS - 1) - 1
_INNER_BORDER_RMS = 1.15
"""A square with half of the symbols reaches 1.22 times the RMS of I if they are uniform, 1.05 if Gaussian."""
_LEAST_POWER_OF_TWO_RINGS = 3.7
"""QPSK has 2. Shaped 16-QAM with this power has a fifth of its symbols beyond the innermost four."""

_WhiteningRow = tuple[Annotated[int, Field(ge=-4095, le=4095)], ...]
_PointPart = Annotated[int, Field(gt=-formats.CONSTELLATION_EDGE + 16, lt=formats.CONSTELLATION_EDGE - 16)]
Points = tuple[tuple[_PointPart, _PointPart], ...]


class LiveDesign(Stored):
    """A chain with its front end and back end."""

    chain: FixedChain
    lanes: int = Field(ge=1, le=MAX_RECEIVER_LANES)
    grid_levels: int = stored_as("side", ge=2, le=2 ** (formats.POINT_BITS - 1))
    """Of I, and of Q."""
    unused_levels: int = stored_as("unused", default=0, ge=0, le=2)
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
    matched_taps: tuple[SignalValue, ...] = stored_as("matched", min_length=2)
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
    corrections: Corrections | None = None
    timing: Timing | None = None
    """A receiver of version 3 has neither."""
    pilots: Pilots | None = None
    """Without them the receiver is blind. With them, the fields of the CMA and the PLL are not used."""
    fine_neighbours: int = Field(default=formats.FINE_NEIGHBOURS, ge=1, le=MAX_FINE_NEIGHBOURS)
    """The fine phase comes from so many symbols on each side."""
    table_points: Points = Field(default=(), max_length=MAX_TABLE_POINTS)
    """(I, Q) in counts of a constellation that is not on a square grid. The slicer then looks them up."""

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
        self._check_parts()
        return self

    def _check_parts(self) -> None:
        settings = self.settings
        iq_taps = len(settings.corrections.iq_taps) if settings.corrections else 0
        if iq_taps != (4 * self.corrections.output_taps if self.corrections else 0):
            raise ValueError("the corrections' settings do not fit their shape")
        if len(settings.stages) != len(self.stages):
            raise ValueError(f"there must be {len(self.stages)} stages")
        if len(settings.timing_gears) != (len(self.stages) if self.timing else 0):
            raise ValueError("timing recovery needs a gear for each stage")
        if (
            self.timing
            and not len(self.timing.gain_weights) == len(self.timing.moment_weights) == self.equalizer_taps
        ):
            raise ValueError("the group delay needs its two weights for each tap")
        if bool(self.timing) != bool(self.corrections) or not (self.timing or self.chain.oversampling == 2):
            raise ValueError("timing recovery and the corrections come together, and other rates need both")
        if bool(self.pilots) != bool(settings.frame) or (self.pilots and not self.timing):
            raise ValueError("pilots need their settings, and timing recovery")
        if self.pilots and self.pilots.frame_symbols <= self.word_symbols:
            raise ValueError("a frame must be longer than a word")
        if self.table_points and not (self.pilots and len(self.table_points) > 1):
            raise ValueError("points off the grid need pilots")

    # Sizes.

    @property
    def resampling(self) -> Resampling:
        return Resampling(self.lanes, self.chain.oversampling)

    @property
    def tick_beats(self) -> int:
        return 2 if self.lanes % 2 and not self.timing else 1

    @property
    def tick_samples(self) -> int:
        return self.lanes * self.tick_beats

    @property
    def matched_samples(self) -> int:
        """The matched filter's outputs in a tick."""
        return self.resampling.upsampling * self.tick_samples

    @property
    def word_symbols(self) -> int:
        return self.resampling.word_symbols if self.timing else self.tick_samples // 2

    @property
    def word_samples(self) -> int:
        """At two a symbol, as the equalizer takes them."""
        return 2 * self.word_symbols

    @property
    def ticks_a_word(self) -> Fraction:
        """On average, at the nominal clock."""
        return self.resampling.beats_a_word if self.timing else Fraction(1)

    @property
    def epoch_ticks(self) -> int:
        return self.epoch_beats // self.tick_beats

    def words_in(self, ticks: int) -> int:
        """Return about how many words come with so many ticks, and rather more."""
        return math.ceil(ticks / self.ticks_a_word) + (1 if self.timing else 0)

    @property
    def epoch_words(self) -> int:
        return self.words_in(self.epoch_ticks)

    @property
    def snapshot_word_beats(self) -> int:
        """The beats whose samples a snapshot keeps for each word of decisions."""
        return self.tick_beats * math.floor(self.ticks_a_word)

    @property
    def stages(self) -> type[Stage] | type[FrameStage]:
        return FrameStage if self.pilots else Stage

    @property
    def required_pilots(self) -> Pilots:
        if self.pilots is None:
            raise ValueError("this receiver is blind")
        return self.pilots

    @property
    def pilot_slots(self) -> PilotSlots:
        return PilotSlots(self.required_pilots, self.word_symbols)

    @property
    def gradient_symbols(self) -> int:
        """The most symbols of a word that the equalizer adapts on."""
        return self.pilot_slots.slots if self.pilots else self.word_symbols

    @property
    def snapshot_samples(self) -> int:
        return self.snapshot_words * self.snapshot_word_beats * self.lanes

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
        return monitor_words(self.word_symbols)

    @property
    def monitor_symbols(self) -> int:
        return self.monitor_words * self.word_symbols

    @property
    def agc_sample_bits(self) -> int:
        return agc_sample_bits(self.chain.input.bits)

    @property
    def rotator_shift(self) -> int:
        """Its output has the guard bits. Behind the corrections, so has its input."""
        return formats.ROTATION_FRACTION_BITS - (0 if self.corrections else formats.GUARD_BITS)

    @property
    def edge_sample_bits(self) -> int:
        return min(formats.EDGE_SAMPLE_BITS, self.chain.input.bits)

    @property
    def fine_sum_bits(self) -> int:
        return formats.PHASE_ERROR_BITS + (4 * self.fine_neighbours - 1).bit_length()

    @property
    def cfo_ratio(self) -> int:
        """Turns a frequency for half a symbol into one for a sample of the chain."""
        return round(2 / self.chain.oversampling * 2**formats.CFO_RATIO_FRACTION_BITS)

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
        return len(self.table_points) or (square // 2 if self.unused_levels else square)

    @property
    def label_bits(self) -> int:
        """Of a decision on I or Q. Off the grid, those are the low and high half of a point's number."""
        if self.table_points:
            return math.ceil((len(self.table_points) - 1).bit_length() / 2)
        return self.grid_levels.bit_length() - 1

    @property
    def constellation(self) -> ComplexArray:
        """The points that the slicer may give, in multiples of `point_unit`."""
        if self.table_points:
            return np.asarray(np.array(self.table_points) @ [1, 1j] / self.point_unit)
        levels = np.arange(-self.outer_level, self.outer_level + 1, 2)
        return np.asarray((levels[:, None] + 1j * levels).ravel())

    @property
    def least_distance(self) -> float:
        distances = abs(self.constellation[:, None] - self.constellation)
        return float(distances[distances > 0].min())

    @property
    def slicer_table(self) -> IntArray:
        """The number of the point that is nearest to each cell, as [Q][I] from the lowest."""
        return _slicer_table(self.table_points)

    def labels(self, symbols: ComplexArray) -> IntArray:
        """Decide on symbols in counts, (2, n). A label, (4, n), numbers the grid's levels from the lowest."""
        parts = to_components(symbols)
        if self.table_points:
            cells = 2**formats.TABLE_ADDRESS_BITS
            index = np.clip(parts * cells // (2 * formats.CONSTELLATION_EDGE) + cells // 2, 0, cells - 1)
            numbers = self.slicer_table[index[1::2].astype(int), index[0::2].astype(int)]
            high, low = np.divmod(numbers, 2**self.label_bits)
            return to_components(low + 1j * high).astype(np.int64)
        levels = np.floor(parts / (2 * self.point_unit)) + self.grid_levels // 2
        highest = self.grid_levels - 1 - self.unused_levels
        return np.clip(levels, self.unused_levels, highest).astype(np.int64)

    def points(self, labels: IntArray) -> ComplexArray:
        """Return the counts, (2, n), at which these labels' points lie."""
        if self.table_points:
            numbers = labels[0::2] + (labels[1::2] << self.label_bits)
            return (np.array(self.table_points) @ [1, 1j]).take(numbers, mode="clip")
        return to_field((2 * labels + 1 - self.grid_levels) * self.point_unit)

    # The units of the status registers.

    @property
    def hertz_per_count(self) -> float:
        return float(2e9 * self.symbol_rate_gbaud / 2**formats.PHASE_BITS)

    @property
    def mse_at_0_db(self) -> float:
        """What an MSE register would read if the errors were as strong as the symbols."""
        return float(self.symbol_power * self.point_unit**2 * self.word_symbols * 2**self.mse_shift)

    @property
    def pilot_mse_at_0_db(self) -> float:
        """The same for the pilots' MSE, which lacks the quarter of the noise that their phase takes up."""
        averaged = self.pilot_slots.mean_count * 2**self.required_pilots.mse_shift
        return float(0.75 * self.symbol_power * self.point_unit**2 * averaged)

    @property
    def ppm_per_count(self) -> float:
        return float(1e6 / self.resampling.nominal_step / 2**formats.CLOCK_SHIFT)

    @property
    def clock_limit_ppm(self) -> float:
        return self.settings.clock_limit * self.ppm_per_count

    @property
    def squared_radians_per_count(self) -> float:
        """Of the register PHASE_NOISE."""
        per_radian = 2 ** (formats.ANGLE_BITS - formats.PHASE_NOISE_ANGLE_SHIFT) / (2 * math.pi)
        if not self.pilots:
            per_radian = 2**formats.FRACTION_BITS
        return float(2.0**-formats.PHASE_NOISE_AVERAGE_SHIFT / per_radian**2)

    @property
    def linewidth_hz_per_count(self) -> float:
        """The same with a frame. Two lasers of linewidth Δν walk by 4π·Δν·τ."""
        seconds = formats.PHASE_NOISE_PILOTS * self.required_pilots.spacing / (1e9 * self.symbol_rate_gbaud)
        return self.squared_radians_per_count / (4 * math.pi * seconds)

    # Delays.

    @property
    def front_end_delay(self) -> int:
        """In samples."""
        if not self.corrections:
            return latencies.FRONT_END * self.lanes
        beats = latencies.CONVERTER_CORRECTIONS + latencies.FRONT_END
        return beats * self.lanes + self.corrections.group_delay

    @property
    def _matched_delay(self) -> int:
        """From the input to the matched filter's output, in that filter's samples."""
        chain_output = self.resampling.upsampling * (self.front_end_delay + self.chain.delay)
        return chain_output + len(self.matched_taps) - 1 + latencies.MATCHED_FILTER * self.matched_samples

    @property
    def interpolator_taps(self) -> int:
        return self.timing.taps if self.timing else 0

    @property
    def _position_at_sample_0(self) -> int:
        """The interpolator's position, in whole samples, at which the first word starts on sample 0."""
        taps = self.interpolator_taps
        return self._matched_delay + self.resampling.window(taps) - (taps // 2 - 1)

    @property
    def _interpolated_delay(self) -> int:
        """The interpolator's symbols before input sample 0."""
        return math.floor((self._position_at_sample_0 - 1) / self.resampling.matched_oversampling)

    @property
    def first_position(self) -> int:
        """The interpolator's position after reset, which puts a symbol on input sample 0."""
        symbols_before = self._interpolated_delay * self.resampling.matched_oversampling
        return round((self._position_at_sample_0 - symbols_before) * 2**formats.POSITION_FRACTION_BITS)

    @property
    def _centre_tap_delay(self) -> int:
        """From the input to the equalizer's centre tap, in half symbols."""
        before = 2 * self._interpolated_delay if self.timing else self._matched_delay
        return before + self.equalizer_taps // 2

    @property
    def sample_parity(self) -> int:
        """Which of a symbol's two samples is the newest under the equalizer's taps."""
        return self._centre_tap_delay % 2

    @property
    def carrier_delay(self) -> int:
        """From the equalizer's output to the receiver's, in symbols."""
        if self.pilots:
            derotation = latencies.PILOT_CARRIER * self.word_symbols + self.pilots.lookahead_symbols
        else:
            derotation = latencies.DEROTATION * self.word_symbols
        return derotation + latencies.DECISIONS * self.word_symbols + self.fine_neighbours

    @property
    def delay(self) -> int:
        """Output symbol n + `delay` is input symbol n, as long as the clock has no offset."""
        return self._centre_tap_delay // 2 + latencies.EQUALIZER * self.word_symbols + self.carrier_delay

    @property
    def unjudged_symbols(self) -> int:
        """At a block's end. The pilots' error ends a lock while the symbols before it still wait."""
        return self.edge_symbols + (self.carrier_delay if self.pilots else 0)

    @property
    def interpolator_to_output(self) -> int:
        """In symbols."""
        return self.delay - self._interpolated_delay

    def input_sample_of(self, starts: FloatArray) -> FloatArray:
        """Return the instants, in input samples, of words that the interpolator took from these places."""
        return (starts + self.interpolator_taps // 2 - 1 - self._matched_delay) / self.resampling.upsampling

    @property
    def filter_delay(self) -> int:
        """The group delay in input samples, from the chain's input to the equalizer's output."""
        matched = (len(self.matched_taps) - 1 + self.interpolator_taps // 2) / self.resampling.upsampling
        return self.chain.delay + math.ceil(matched + self.equalizer_taps // 2 * self.chain.oversampling / 2)

    @property
    def group_delay_words(self) -> int:
        """From the taps to their group delay, which waits until the timing error shows the same taps."""
        window_to_error = latencies.WINDOW_TO_PILOT_ERROR if self.pilots else latencies.WINDOW_TO_ERROR
        return window_to_error + latencies.LONG_MAC + latencies.TIMING_ERROR - latencies.REGISTER

    @property
    def tap_change_ticks(self) -> int:
        """From a commit to the equalizer's change, which waits until half the chain's change has arrived."""
        pipeline = latencies.TAP_CHANGE
        if self.timing:
            pipeline += latencies.SHIFT_REGISTER + latencies.INTERPOLATION
        return (self.filter_delay - self.chain.delay // 2) // self.tick_samples + pipeline

    @property
    def _snapshot_lag_samples(self) -> int:
        samples = math.floor(self.delay * self.chain.oversampling) - self.front_end_delay
        return samples + (latencies.INTERPOLATION * self.lanes if self.timing else 0)

    @property
    def snapshot_lag_ticks(self) -> int:
        """By which a snapshot's decisions start after its samples. They wait for the next word."""
        return self._snapshot_lag_samples // self.tick_samples

    @property
    def snapshot_offset(self) -> int:
        """Without an interpolator, decision n of a snapshot belongs to its sample 2n − `snapshot_offset`."""
        return self._snapshot_lag_samples % self.tick_samples

    def place_after_peak(self, lane: int) -> FramePlace:
        """Return what the frame counter takes, if the search's segment ended on this symbol of its word."""
        pilots = self.required_pilots
        last_pilot = pilots.offset + pilots.last_searched * pilots.spacing
        passed = latencies.FRAME_SEARCH * self.word_symbols - lane - self.equalizer_taps // 4
        window_to_output = latencies.LONG_MAC * self.word_symbols + self.carrier_delay
        return self.pilot_slots.frame_place(last_pilot + passed, window_to_output)


def monitor_words(word_symbols: int) -> int:
    """Return the words in a block of the signal monitor."""
    return round(formats.MONITOR_SYMBOLS / word_symbols)


@lru_cache(4)
def _slicer_table(points: Points) -> IntArray:
    """Whole numbers throughout, so that every processor finds the same point at a tie."""
    cell = 2 * formats.CONSTELLATION_EDGE >> formats.TABLE_ADDRESS_BITS
    centres = np.arange(-formats.CONSTELLATION_EDGE, formats.CONSTELLATION_EDGE, cell) + cell // 2
    i, q = np.array(points).T
    return np.argmin((centres[None, :, None] - i) ** 2 + (centres[:, None, None] - q) ** 2, axis=-1)


def agc_sample_bits(input_bits: int) -> int:
    """Return the top bits of a sample from which the AGC measures the power."""
    return min(formats.AGC_SAMPLE_BITS, input_bits + formats.GUARD_BITS)
