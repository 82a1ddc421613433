"""The timing loop's step sizes.

Its gain K is the share of a timing error that it corrects per symbol. The integral gain K²/(4ζ²) gives the
damping ζ. A clock offset ε that it does not know yet leaves a passing error of about ε/K symbols.
"""

import math
from dataclasses import dataclass

import numpy as np

from fxdsp.live import formats
from fxdsp.live.geometry import Resampling
from fxdsp.live.parts import Timing
from fxdsp.live.settings import TimingGear
from fxdsp.support.arrays import IntArray

STOPPED = TimingGear(**dict.fromkeys(formats.TIMING_FIELDS, formats.MU_SHIFT_OFF))
_CLOCK_LIMIT_PPM = 130
_WINDOW_TAPS = 2.8
"""The standard deviation of the group delay's Gaussian window."""
_HALF_SYMBOL_SLOPE = 8 / math.pi
"""E[(y(t + T/2) − y(t − T/2))·y′(t)*] of a signal with a flat spectrum and unit power."""


def mu_shift(gain_at_zero: float, wanted_gain: float) -> int:
    """Return the register that comes nearest to a wanted gain."""
    if wanted_gain <= 0:
        return formats.MU_SHIFT_OFF
    return min(max(round(math.log2(gain_at_zero / wanted_gain)), 0), formats.MU_SHIFT_OFF)


@dataclass(frozen=True)
class TimingPlanner:
    resampling: Resampling
    symbol_power: float
    """In counts."""
    detector_share: float
    """The detector's slope while it pulls in, against that on the decisions of all symbols."""

    @property
    def _slope(self) -> float:
        """The timing error's counts for each symbol that is a whole symbol late."""
        tap_fraction_bits = formats.FRACTION_BITS - formats.SIGNAL_BITS + formats.TIMING_TAP_BITS
        gained_bits = tap_fraction_bits - formats.COARSE_SHIFT - formats.TIMING_ERROR_SHIFT
        return 2 * _HALF_SYMBOL_SLOPE * self.symbol_power * self.detector_share * 2.0**gained_bits

    @property
    def _anchor_at_zero(self) -> float:
        """α at a shift of 0. The group delay counts 2^FRACTION_BITS a half symbol on each polarization."""
        counts = 4 * 2 ** (formats.FRACTION_BITS + formats.ANCHOR_HEADROOM)
        return float(counts / (self._slope * self.resampling.word_symbols))

    def timing(self, interpolator: IntArray, equalizer_taps: int) -> Timing:
        """The moment's weights are scaled so that one of the shifts gives α = 1.

        The loop then does not see what the equalizer does.
        """
        places = np.arange(equalizer_taps) - equalizer_taps // 2
        width = max(_WINDOW_TAPS, equalizer_taps / 6)
        window = 2**formats.MOMENT_FRACTION_BITS * np.exp(-((places / width) ** 2) / 2)
        scale = 2 ** round(math.log2(self._anchor_at_zero)) / self._anchor_at_zero
        return Timing(
            interpolator=tuple(map(tuple, interpolator.tolist())),
            gain_weights=tuple(np.round(window).astype(int).tolist()),
            moment_weights=tuple(np.round(scale * places * window).astype(int).tolist()),
        )

    @property
    def clock_limit(self) -> int:
        return round(1e-6 * _CLOCK_LIMIT_PPM * self.resampling.nominal_step * 2**formats.CLOCK_SHIFT)

    def gear(self, gain: float, damping: float, anchor: float, weaker: float = 1.0) -> TimingGear:
        """`anchor` is the group delay's weight α. In this gear the detector has `weaker` times its slope."""
        slope = self._slope * weaker
        step = self.resampling.nominal_step
        timing_gain = slope * 2**formats.TIMING_HEADROOM / (2 * step)
        clock_gain = slope * 2.0 ** (formats.CLOCK_HEADROOM - formats.CLOCK_SHIFT) / step
        return TimingGear(
            timing_mu_shift=mu_shift(timing_gain, gain),
            clock_mu_shift=mu_shift(clock_gain, gain**2 / (4 * damping**2)),
            anchor_shift=mu_shift(self._anchor_at_zero, anchor * weaker),
        )
