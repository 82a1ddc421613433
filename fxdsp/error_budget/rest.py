"""Whether the error that no cause explains is white noise: flat in frequency, steady in time, not impulsive.

Each test gives the share of that error which lies above a white floor, less what chance would put there.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.error_budget.trace import Trace
from fxdsp.support.arrays import FloatArray

BANDS = 64
_COARSE_BANDS = 16
_STRETCH_SYMBOLS = 256
_FLOOR_QUANTILE = 0.25
_CHANCE_DEVIATIONS = 3.0
_NATURAL_RIPPLE = 0.15
"""Kerr distortion and noise behind an equalizer are this uneven on any link."""
_IMPULSE = 16.0
"""An error of this many times the median power. Gaussian noise has 2e-4 of its power there."""


class Structure(NamedTuple):
    """The `share` of the rest that is not white, and how, in words."""

    share: float
    words: str


def spectrum(trace: Trace) -> FloatArray:
    """Return the error's power in `BANDS` bands, lowest frequency first. Their mean is its power."""
    examined = trace.error[..., trace.valid]
    power = scipy.fft.fftshift((abs(scipy.fft.fft(examined)) ** 2).mean((0, 1))) / examined.shape[-1]
    return np.interp(
        (np.arange(BANDS) + 0.5) / BANDS,
        (np.arange(min(BANDS, len(power))) + 0.5) / min(BANDS, len(power)),
        [band.mean() for band in np.array_split(power, min(BANDS, len(power)))],
    )


def structure(traces: list[Trace], symbol_rate_gbaud: float) -> Structure:
    """Return the way in which the errors are furthest from white noise."""
    values = sum(trace.symbols / trace.repeats for trace in traces)
    bands = np.mean([spectrum(trace) for trace in traces], axis=0).reshape(_COARSE_BANDS, -1).mean(1)
    peak_ghz = ((np.argmax(bands) + 0.5) / _COARSE_BANDS - 0.5) * symbol_rate_gbaud
    powers = np.concatenate([(abs(trace.error[..., trace.valid]) ** 2).mean(1).ravel() for trace in traces])
    stretches = np.array(
        [part.mean() for part in np.array_split(powers, max(len(powers) // _STRETCH_SYMBOLS, 1))]
    )
    impulses = powers[powers > _IMPULSE * np.median(powers)]
    return max(
        Structure(
            _above_floor(bands, values / _COARSE_BANDS), f"its spectrum is highest near {peak_ghz:+z.0f} GHz"
        ),
        Structure(_above_floor(stretches, 2 * _STRETCH_SYMBOLS), "it comes and goes in time"),
        Structure(
            float(impulses.sum() / max(powers.sum(), 1e-30)),
            "it comes in short impulses, as Kerr distortion of high order does",
        ),
    )


def _above_floor(levels: FloatArray, values_each: float) -> float:
    ceiling = np.quantile(levels, _FLOOR_QUANTILE) * (
        1 + _NATURAL_RIPPLE + _CHANCE_DEVIATIONS / math.sqrt(values_each)
    )
    return float(np.maximum(levels - ceiling, 0).sum() / max(levels.sum(), 1e-30))
