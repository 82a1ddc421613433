"""The root-raised-cosine pulse, shared by the transmitter and the matched filter."""

import numpy as np

from fxdsp.support.arrays import FloatArray


def root_raised_cosine(symbols: int, samples_per_symbol: int, rolloff: float) -> FloatArray:
    """Return the pulse's spectrum on the FFT grid of a periodic block, 1 in the flat part."""
    length = symbols * samples_per_symbol
    bins = np.arange(length)
    beyond_nyquist = np.minimum(bins, length - bins) / symbols - 0.5
    position = np.clip(beyond_nyquist / rolloff, -0.5, 0.5) if rolloff else 0.5 * np.sign(beyond_nyquist)
    return np.cos(np.pi / 2 * (position + 0.5))
