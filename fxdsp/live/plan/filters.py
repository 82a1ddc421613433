"""The back end's constant filters: the matched filter, and the matrix that whitens the LMS gradient."""

import math

import numpy as np
import scipy.linalg

from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.live import formats
from fxdsp.support.arrays import FloatArray, IntArray

_GRID_SAMPLES = 2048
_MAX_REACH = 96
_MATCHED_MARGIN_DB = 23.0
"""The matched filter's own error lies so far below the noise, which costs 0.02 dB."""
_WHITENING_FLOOR = 0.1
"""Added to the correlation's diagonal. Outside the band it has no inverse."""


def matched_filter_taps(rolloff: float, esnr_db: float) -> FloatArray:
    """Return the shortest filter, centre outwards, that costs about 0.02 dB at this eSNR.

    It minimizes the intersymbol interference plus the noise that its distance from the root-raised-cosine
    pulse lets through, by least squares. So it beats a truncated pulse.
    """
    pulse = np.fft.ifft(root_raised_cosine(_GRID_SAMPLES, 2, rolloff)).real
    noise = math.sqrt(2 * 10 ** (-esnr_db / 10))
    no_interference = np.eye(1, _GRID_SAMPLES)[0]
    target = np.append(no_interference, noise * pulse)
    for reach in range(4, _MAX_REACH + 1, 2):
        lags = np.arange(reach + 1)
        tap_pairs = np.zeros((reach + 1, len(pulse)))
        tap_pairs[lags, lags] = 1
        tap_pairs[lags, -lags] = 1
        at_symbols = 2 * np.fft.ifft(np.fft.fft(tap_pairs) * np.fft.fft(pulse)).real[:, ::2]
        system = np.hstack([at_symbols, noise * tap_pairs]).T
        taps = np.linalg.lstsq(system, target)[0]
        if ((system @ taps - target) ** 2).sum() < 10 ** (-(esnr_db + _MATCHED_MARGIN_DB) / 10):
            break
    return taps


def whitening_matrix(taps: int, rolloff: float) -> IntArray:
    """Return about 2·(R + floor·I)⁻¹ in quarters, where R is the correlation of the samples under the taps.

    R's eigenvalues are 2 in the middle of the band, so the step size stays as it is there. Without it, the
    band's edges settle hundreds of times more slowly, and a sampling clock half a symbol off costs a decibel
    for microseconds. The even and the odd part are rounded apart, because the Verilog multiplies by those.
    """
    correlation = 2 * np.fft.ifft(root_raised_cosine(_GRID_SAMPLES, 2, rolloff) ** 4).real[:taps]
    inverse = np.linalg.inv(scipy.linalg.toeplitz(correlation) + _WHITENING_FLOOR * np.eye(taps))
    half = 2**formats.WHITENING_FRACTION_BITS * (2 + _WHITENING_FLOOR) * (inverse + inverse[::-1, ::-1]) / 4
    even = np.round(half + half[::-1])
    odd = np.round(half - half[::-1])
    return (even + odd).astype(int)
