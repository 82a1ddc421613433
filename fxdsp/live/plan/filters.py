"""The back end's constant filters: the matched filter, the interpolator, and the LMS gradient's whitening."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.live import formats
from fxdsp.live.parts import INTERPOLATOR_PHASE_BITS, MAX_INTERPOLATOR_TAPS
from fxdsp.support.arrays import FloatArray, IntArray

_GRID_SAMPLES = 2048
_GRID_BINS = 1024
"""In one symbol rate."""
_MAX_REACH_SYMBOLS = 48
_MARGIN_DB = 25.0
"""A filter's own error lies so far below the noise, which costs 0.014 dB."""
_MOST_ERROR_DB = -42.0
"""At a low eSNR the filters are short, and a little more of them is cheap."""

Density = Callable[[FloatArray], FloatArray]
"""A power spectral density at frequencies in symbol rates, against the signal's in the middle of its band."""


def _allowed_error(esnr_db: float) -> float:
    return float(10 ** (min(-esnr_db - _MARGIN_DB, _MOST_ERROR_DB) / 10))


def pulse_spectrum(frequencies: FloatArray, rolloff: float) -> FloatArray:
    """Return the root-raised-cosine spectrum at frequencies in symbol rates."""
    position = np.clip((abs(frequencies) - 0.5) / max(rolloff, 1e-9), -0.5, 0.5)
    return np.cos(np.pi / 2 * (position + 0.5))


def matched_filter_taps(
    rolloff: float, esnr_db: float, oversampling: float, interference: Density
) -> FloatArray:
    """Return the shortest filter, centre outwards, whose error is negligible at this eSNR.

    By least squares, it minimizes the intersymbol interference, plus the noise that its distance from the
    root-raised-cosine pulse lets through, plus the `interference` from outside the band. So it beats a
    truncated pulse. Its gain in the band is 1.
    """
    in_band = (np.arange(_GRID_BINS) + 0.5) / _GRID_BINS
    whole = (np.arange(round(_GRID_BINS * oversampling / 2)) + 0.5) / _GRID_BINS
    noise = math.sqrt(2 * 10 ** (-esnr_db / 10))  # the factor 2 counts the negative frequencies
    outside = np.sqrt(2 * interference(whole))
    target = np.concatenate(
        [np.ones(_GRID_BINS), noise * pulse_spectrum(whole, rolloff), np.zeros(len(whole))]
    )

    def responses(frequencies: FloatArray, reach: int) -> FloatArray:
        lags = np.arange(reach + 1)
        return np.cos(2 * np.pi * np.outer(frequencies / oversampling, lags)) * np.where(lags, 2, 1)

    for reach in range(4, round(_MAX_REACH_SYMBOLS * oversampling) + 1, 2):
        folded = sum(
            pulse_spectrum(f, rolloff)[:, None] * responses(f, reach) for f in (in_band, in_band - 1)
        )
        system = np.vstack(
            [folded, noise * responses(whole, reach), outside[:, None] * responses(whole, reach)]
        )
        taps = np.linalg.lstsq(system, target)[0]
        if ((system @ taps - target) ** 2).sum() / _GRID_BINS < _allowed_error(esnr_db):
            break
    return taps


def fractional_delays(
    taps: int, delays: FloatArray, frequencies: FloatArray, density: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the least-squares FIRs, (delays, taps), for a signal of this density, and their relative errors.

    Tap k is k samples old, and frequencies are in cycles a sample.
    """
    weights = density / density.sum()

    def correlation(lags: FloatArray) -> FloatArray:
        return np.cos(2 * np.pi * lags[..., None] * frequencies) @ weights

    lags = np.arange(taps, dtype=float)
    wanted = correlation(delays[:, None] - lags)
    filters = np.linalg.solve(scipy.linalg.toeplitz(correlation(lags)) + 1e-9 * np.eye(taps), wanted.T).T
    return filters, 1 - (filters * wanted).sum(1)


def interpolator_table(rolloff: float, esnr_db: float, oversampling: float) -> IntArray:
    """Return the shortest interpolator behind the matched filter whose error is negligible at this eSNR.

    Each row serves the middle of its range of fractions, and has the oldest sample's tap first.
    """
    # An instant that is τ symbols off leaves an error of (π·τ)² / 3, and τ is even within a phase.
    least_phases = math.pi / oversampling / math.sqrt(3 * 12 * _allowed_error(esnr_db))
    enough_bits = (bits for bits in INTERPOLATOR_PHASE_BITS if 2**bits >= least_phases)
    phases = 2 ** next(enough_bits, INTERPOLATOR_PHASE_BITS[-1])
    fractions = (np.arange(phases) + 0.5) / phases
    frequencies = np.linspace(0, oversampling / 2, _GRID_BINS)
    density = pulse_spectrum(frequencies, rolloff) ** 4 + 10 ** (-(esnr_db + 2 * _MARGIN_DB) / 10)
    for taps in range(4, MAX_INTERPOLATOR_TAPS + 1, 2):
        filters, errors = fractional_delays(taps, taps / 2 - fractions, frequencies / oversampling, density)
        if errors.mean() < _allowed_error(esnr_db):
            break
    return np.round(filters[:, ::-1] * 2**formats.FRACTION_BITS).astype(np.int64)


def whitening_matrix(taps: int, rolloff: float, floor: float, scale: float) -> IntArray:
    """Return about 2·scale·(R + floor·I)⁻¹ in quarters.

    R is the correlation of the samples under the taps, which has no inverse outside the band. Its
    eigenvalues are 2 in the middle of the band, so the step size stays as it is there. Without it, the
    band's edges settle hundreds of times more slowly, and a sampling clock half a symbol off costs a decibel
    for microseconds. The even and the odd part are rounded apart, because the Verilog multiplies by those.
    """
    correlation = 2 * np.fft.ifft(root_raised_cosine(_GRID_SAMPLES, 2, rolloff) ** 4).real[:taps]
    inverse = np.linalg.inv(scipy.linalg.toeplitz(correlation) + floor * np.eye(taps))
    half = scale * 2**formats.WHITENING_FRACTION_BITS * (2 + floor) * (inverse + inverse[::-1, ::-1]) / 4
    even = np.round(half + half[::-1])
    odd = np.round(half - half[::-1])
    return (even + odd).astype(int)
