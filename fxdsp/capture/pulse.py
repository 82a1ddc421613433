"""The root-raised-cosine (RRC) pulse of the transmitter and the matched filter, and its band."""

import math

import numpy as np

from fxdsp.support.arrays import ComplexArray, FloatArray, rms

_SAMPLES = 2**16


def root_raised_cosine(symbols: int, samples_per_symbol: int, rolloff: float) -> FloatArray:
    """Return the pulse's spectrum on the FFT grid of a periodic block, 1 in the flat part.

    With f in symbol rates and the roll-off β, it falls as cos(π/(2β)·(|f| − (1 − β)/2)) to 0 at (1 + β)/2.
    """
    length = symbols * samples_per_symbol
    bins = np.arange(length)
    beyond_nyquist = np.minimum(bins, length - bins) / symbols - 0.5
    position = np.clip(beyond_nyquist / rolloff, -0.5, 0.5) if rolloff else 0.5 * np.sign(beyond_nyquist)
    return np.cos(np.pi / 2 * (position + 0.5))


def in_band(samples: int, rolloff: float) -> np.ndarray:
    """Tell which FFT bins of a block at two samples a symbol the pulse reaches."""
    return abs(np.fft.fftfreq(samples, 0.5)) <= (1 + rolloff) / 2


def channel_gain(rx: ComplexArray, rolloff: float) -> float:
    """Return the RMS of samples, (blocks, 2, n), over that of the channel's band alone, to 0.1 dB.

    Up to 0.2 dB is taken for noise, and gives 1. More comes from WDM neighbours in the sampled band.
    """
    start = rx[: max(1, _SAMPLES // rx.shape[-1]), :, :_SAMPLES]
    spectrum = np.fft.fft(start / rms(start))
    inside = in_band(start.shape[-1], rolloff)
    gain_db = round(20 * math.log10(rms(spectrum) / max(rms(spectrum * inside), 1e-9)), 1)
    return 10 ** (gain_db / 20) if gain_db > 0.2 else 1.0
