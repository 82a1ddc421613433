"""Every width, shift and register field of the live receiver that is the same for all designs.

The specification, the compiled model, the templates, the cost and the datasheet all read them here. They are
part of the receiver's stored format: a change would change the bits of a stored receiver.

A loop's step size is a power of two, μ = 2^(headroom − mu_shift), so one more `mu_shift` halves it.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.support.arrays import IntArray

REGISTER_BITS = 32
MAX_INPUT_BITS = 16
"""A register holds the I and the Q of a snapshot's sample."""

# Signals behind the chain.
SIGNAL_BITS = 12
"""Of each real part of a sample, a symbol, a phasor, and a tap as it multiplies."""
FRACTION_BITS = 10
"""Of a phasor, of a tap as it multiplies, and of the fine phase in radians."""
CONSTELLATION_EDGE = 512
"""The counts from the constellation's centre to half a spacing beyond its outer points."""
POINT_BITS = 5
"""A constellation point's I or Q as an odd number, up to ±15."""
ERROR_BITS = 10
"""Of the slicer's error and the equalizer's."""
POWER_SHIFT = 7
POWER_BITS = SIGNAL_BITS + 1
"""A symbol's power is |y|² / 2^POWER_SHIFT."""
MSE_BITS = REGISTER_BITS

# DC removal, and the correction of the converters' skews, gains and quadrature errors.
DC_FRACTION_BITS = 24
"""What the DC's integrator keeps below a sample. It is also the largest mu_shift of its loop."""
IQ_TAP_BITS = 14
IQ_TAP_FRACTION_BITS = 11

# The rotator.
ROTATION_FRACTION_BITS = 11
NO_ROTATION = (2**ROTATION_FRACTION_BITS - 1, 0, 0, 0)
"""A rotation is (a.re, a.im, b.re, b.im) of the Jones matrix [[a, b], [−b*, a*]], in SIGNAL_BITS."""
GUARD_BITS = 2
"""What a sample keeps below its input format, between the front end's first block and the NCO."""

# The automatic gain control (AGC).
GAIN_BITS = 20
GAIN_FRACTION_BITS = 18
MIN_GAIN = 2 ** (GAIN_FRACTION_BITS - 2)
MAX_GAIN = 2**GAIN_BITS - 1
SCALED_ROTATION_BITS = SIGNAL_BITS + GAIN_BITS - GAIN_FRACTION_BITS
AGC_SAMPLE_BITS = 7
"""The power is measured on a sample's top bits, at most so many."""
AGC_ENERGY_BITS = 27
"""Of a block's sum of squares."""
AGC_SCALE_BITS = 20
AGC_SCALE_SHIFT = 20
AGC_ERROR_FRACTION_BITS = 15
"""The error is 1 − measured power / wanted power."""
AGC_ERROR_BITS = AGC_ERROR_FRACTION_BITS + 2
AGC_CORRECTION_BITS = GAIN_BITS + AGC_ERROR_BITS + 2
"""Of the gain times the error."""
AGC_JUMP = 2**AGC_ERROR_FRACTION_BITS // 8
"""An error beyond 1/8, or 0.5 dB, restarts the averaging."""
AGC_TIMER_BITS = 12
AGC_MU_SHIFT_BITS = 3
AGC_COUNT_BITS = 7
AGC_FIRST_COUNT = 7
"""After reset the gain of 1 counts as the average of so many blocks."""

# Phases, and the carrier frequency offset (CFO).
PHASE_BITS = 32
"""2^32 counts are 2π. A frequency is the counts from one sample to the next, in a word of the same width."""
SINCOS_ADDRESS_BITS = 10
CFO_BITS = 29
"""So the CFO estimate stays within ±1/8 of the symbol rate."""
PHASE_ERROR_BITS = SIGNAL_BITS + POINT_BITS
PHASE_HEADROOM = 13
SAME_POLARIZATION_WEIGHT = 5
OTHER_POLARIZATION_WEIGHT = 3
"""Each PLL takes 3/8 of its error from the other, so that both settle on the same multiple of 90°."""
CFO_HEADROOM = 16
CFO_LAGS = 15
"""The CFO detector compares a symbol with so many before it."""
CFO_ERROR_BITS = 9
TAN_22_5_NUMERATOR = 13
TAN_22_5_DENOMINATOR = 32
FINE_NEIGHBOURS = 16
"""Without a frame, the fine phase comes from so many symbols on each side."""
FINE_GAIN_BITS = 16
FINE_SHIFT = 16
CFO_RATIO_FRACTION_BITS = 16
"""Of the constant that turns a frequency for half a symbol into one for a sample of the chain."""
PHASE_NOISE_FACTOR_BITS = 12
PHASE_NOISE_PRODUCT_BITS = 22
PHASE_NOISE_AVERAGE_SHIFT = 10
"""The register PHASE_NOISE is a leaky sum of 2^this products of two angles."""
PHASE_NOISE_PILOTS = 4
"""With a frame, an angle is the change of the phase over so many pilots."""
PHASE_NOISE_ANGLE_SHIFT = 4
"""The low bits that it loses, so that three fit a factor. Without a frame, both angles are the fine phase."""

# The coarse CFO, from the band's edges.
EDGE_SAMPLE_BITS = 6
"""It takes a sample's top bits, at most so many."""
EDGE_WEIGHT_BITS = 4
EDGE_SUM_BITS = 8
EDGE_ERROR_BITS = 2 * EDGE_SUM_BITS + 2
COARSE_HEADROOM = 16
COARSE_TIMER_BITS = 16
COARSE_GEARS = 3
"""Each has half the step size of the one before, and ends after twice as many beats."""

# Timing recovery.
POSITION_FRACTION_BITS = 24
"""Of the interpolator's position and step, in its input samples."""
CLOCK_BITS = REGISTER_BITS
CLOCK_SHIFT = 18
"""The clock offset has so many more fraction bits than the step to which it is added."""
STEP_RANGE = 2 ** (CLOCK_BITS - 1 - CLOCK_SHIFT)
"""So the step stays this near to the nominal one."""
TIMING_STEP_BITS = POSITION_FRACTION_BITS - 2
"""A word moves the position by less than 1/8 of a sample."""
TIMING_TAP_BITS = 8
"""What the timing error detector keeps of an equalizer's tap."""
TIMING_ERROR_SHIFT = 2
TIMING_ERROR_BITS = 30
MOMENT_BITS = SIGNAL_BITS
"""Of a filter's gain at the band's centre, and of its first moment."""
GROUP_DELAY_BITS = 16
MOMENT_WEIGHT_BITS = 9
MOMENT_FRACTION_BITS = 5
MOMENT_SHIFT = MOMENT_FRACTION_BITS + 2
"""The gain and the moment have two more whole bits than a tap."""
GROUP_DELAY_SHIFT = FRACTION_BITS - 2 * (MOMENT_SHIFT - MOMENT_FRACTION_BITS)
"""Of the weights on the taps in those two sums."""
ANCHOR_HEADROOM = 14
TIMING_HEADROOM = 6
CLOCK_HEADROOM = 8

# The frame and its pilots.
SEARCH_SAMPLE_BITS = 4
SEARCH_GROUP_PILOTS = 16
"""The correlator adds so many pilots' signs in its first clock."""
PEAK_BITS = 10
PILOT_PRODUCT_SHIFT = 7
PILOT_PRODUCT_BITS = 16
COHERENT_PILOTS = 2
"""During pull-in, a pilot's phase also comes from so many on each side."""
PILOT_SUM_BITS = PILOT_PRODUCT_BITS + 2
ANGLE_BITS = 14
"""Of a pilot's phase. 2^this counts are 2π."""
CORDIC_STEPS = 10
CORDIC_STEPS_A_CLOCK = 2
CORDIC_BITS = PILOT_SUM_BITS + 2
SHRINK_GAIN_BITS = 8
SHRINK_BITS = FRACTION_BITS - 1
"""The symbols count as up to a quarter smaller than they are, which undoes the bias of the MMSE solution."""
SMOOTHING_FRACTION_BITS = 8
INTERVAL_FRACTION_BITS = 8
"""Of a symbol's place between two pilots."""
SPACING_RECIPROCAL_BITS = 10
"""What the reciprocal of the pilots' spacing has in addition."""
PILOT_CFO_HEADROOM = 14
ALIAS_TRIALS = 4
ALIAS_BITS = 4
TABLE_ADDRESS_BITS = 6
"""A slicer for points off the grid looks up so many bits of I, and as many of Q."""

# The equalizer.
TAP_BITS = 32
TAP_SHIFT = TAP_BITS - SIGNAL_BITS
"""A tap accumulates so many more fraction bits than it multiplies with."""
TAP_ONE = 2 ** (TAP_SHIFT + FRACTION_BITS)
TAP_HEADROOM = 10
COARSE_SHIFT = 5
COARSE_BITS = SIGNAL_BITS - COARSE_SHIFT
"""What the LMS gradient keeps of a sample."""
WHITENING_FRACTION_BITS = 2
LEAKLESS_MU_SHIFT = 16
"""From this step size down the equalizer all but stands still, and so its taps must not leak."""
TAP_CHANGE_BITS = 16
TAP_CHANGE_SHIFT = TAP_BITS - TAP_CHANGE_BITS
"""A commit adds a register to each tap's top bits."""

# The tracker of the state of polarization (SOP).
SOP_BITS = 24
SOP_FRACTION_BITS = 20
SOP_SUM_BITS = 2 * SOP_BITS + 5

# The signal monitor.
MONITOR_SYMBOLS = 512
"""Its block has so many, give or take a quarter."""
LEVEL_BITS = 25
"""Of a block's sum of squares. They are of COARSE_BITS of four components, so it cannot overflow."""
CLASS_COUNT_BITS = 10

# Acquisition, and the snapshot.
STAGE_BITS = 4
STAGE_TIMER_BITS = 16
MU_SHIFT_BITS = 5
MU_SHIFT_OFF = 2**MU_SHIFT_BITS - 1
"""The smallest step size, which all but stops a loop."""
THRESHOLD_BITS = MSE_BITS - 1
SNAPSHOT_LENGTH_BITS = 20


class BitField(NamedTuple):
    """The bits from `low` to `high` of a register."""

    name: str
    low: int
    bits: int

    @property
    def high(self) -> int:
        return self.low + self.bits - 1

    @property
    def mask(self) -> int:
        return (2**self.bits - 1) << self.low


def bit_fields(**widths: int) -> dict[str, BitField]:
    """Lay fields of these widths side by side, the first lowest."""
    fields = {}
    low = 0
    for name, bits in widths.items():
        fields[name] = BitField(name, low, bits)
        low += bits
    return fields


STAGE_FIELDS = bit_fields(
    last_word=STAGE_TIMER_BITS,
    equalizer_mu_shift=MU_SHIFT_BITS,
    phase_mu_shift=MU_SHIFT_BITS,
    cfo_mu_shift=MU_SHIFT_BITS,
)
"""Each stage's register in GEARS."""
MU_SHIFT_NAMES = tuple(name for name in STAGE_FIELDS if name.endswith("mu_shift"))
STAGE_SETTINGS_BITS = sum(field.bits for field in STAGE_FIELDS.values())
TIMING_FIELDS = bit_fields(
    timing_mu_shift=MU_SHIFT_BITS, clock_mu_shift=MU_SHIFT_BITS, anchor_shift=MU_SHIFT_BITS
)
"""Each stage's register in TIMING_GEARS."""
TIMING_GEAR_BITS = sum(field.bits for field in TIMING_FIELDS.values())
CONTROL_FIELDS = bit_fields(COMMIT=1, CANCEL=1, SNAPSHOT=1)
STATUS_FIELDS = bit_fields(LOCKED=1, BUSY=1, SNAPSHOT_READY=1, LOSS_OF_SIGNAL=1, COVERED=1)


def sincos_table() -> IntArray:
    """Return (cos, sin) at the middle of each address's range, so that one quadrant gives the other three."""
    entries = 2**SINCOS_ADDRESS_BITS
    angles = 2 * np.pi * (np.arange(entries) + 0.5) / entries
    return np.round(2**FRACTION_BITS * np.stack([np.cos(angles), np.sin(angles)], 1)).astype(np.int64)


def cordic_angles() -> IntArray:
    """Return atan(2^−k) for each step of the CORDIC."""
    radians = np.arctan(2.0 ** -np.arange(CORDIC_STEPS))
    return np.round(radians / (2 * np.pi) * 2**ANGLE_BITS).astype(np.int64)


def dither_table() -> IntArray:
    """Return what each word adds to the gradient's samples before they are truncated, round and round.

    It is the word's number with its bits reversed, which takes every value once and spreads them evenly.
    """
    return np.array([int(f"{word:0{COARSE_SHIFT}b}"[::-1], 2) for word in range(2**COARSE_SHIFT)])
