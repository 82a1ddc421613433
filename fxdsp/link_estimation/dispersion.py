"""A capture's total dispersion, found by correlation with the sent symbols."""

import math

import numpy as np
import scipy.fft

from fxdsp.capture.dataset import Dataset
from fxdsp.config.schema import Config
from fxdsp.link import fibre

_SYMBOLS = 2**14
_LAGS = range(-4, 5)
_LEAST_PEAK = 6.0
"""The peak over the median. Unrelated data, summed over these lags and both polarizations, stays below 3."""
_PEAK_REACH = 64
"""The points on each side of the highest that may belong to the peak."""


def scan_dispersion(data: Dataset, config: Config) -> float | None:
    """Return the dispersion, β₂·L in ps², at which the samples best match the symbols, or None if at none.

    It tries every value of either sign that a block can hold. Dispersion is a phase that is linear in ω²,
    so one FFT over ω² tries them all. Summing powers over a few lags, the blocks and all four pairs of
    polarizations makes it blind to PMD, skew and the carrier phase.
    """
    data = data.first(data.blocks_for(_SYMBOLS))
    count = data.tx.shape[-1]
    omega = fibre.angular_frequencies(count, config.signal.symbol_rate_thz)
    received = scipy.fft.fft(data.rx)[..., np.fft.fftfreq(count, 1 / count).round().astype(int)]
    products = (received[:, :, None] * scipy.fft.fft(data.tx).conj()[:, None]).reshape(-1, count)
    spacing = float((omega**2).max()) / count
    places = np.round(omega**2 / spacing).astype(int)
    size = scipy.fft.next_fast_len(4 * count)
    order = np.argsort(places)
    used, starts = np.unique(places[order], return_index=True)
    power = np.zeros(size)
    binned = np.zeros((len(products), size), np.complex64)
    for lag in _LAGS:
        delayed = products * np.exp(-1j * np.pi * lag * np.fft.fftfreq(count))
        binned[:, used] = np.add.reduceat(delayed[:, order], starts, axis=1)
        power += (abs(scipy.fft.fft(binned)) ** 2).sum(0)
    if not power.max() > _LEAST_PEAK * np.median(power):
        return None
    # Several lags make the peak flat, so its centre is the centroid of what lies above half its height.
    offsets = np.arange(-_PEAK_REACH, _PEAK_REACH + 1)
    weights = np.maximum(power.take(power.argmax() + offsets, mode="wrap") - 0.5 * power.max(), 0)
    cycles = np.fft.fftfreq(size)[power.argmax()] + np.average(offsets, weights=weights) / size
    # The phase β₂·L·ω²/2 advances by 2π·cycles over one spacing of ω².
    return float(4 * math.pi * cycles / spacing)
