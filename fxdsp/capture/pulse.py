"""The root-raised-cosine (RRC) pulse of the transmitter and the matched filter, and its band."""

import math
from fractions import Fraction

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.config.schema import Config
from fxdsp.support.arrays import ComplexArray, FloatArray, rms

_SAMPLES = 2**16
_NEIGHBOUR_DENSITY = 0.3


def root_raised_cosine(symbols: int, samples_per_symbol: int | Fraction, rolloff: float) -> FloatArray:
    """Return the pulse's spectrum on the FFT grid of a periodic block, 1 in the flat part.

    With f in symbol rates and the roll-off β, it falls as cos(π/(2β)·(|f| − (1 − β)/2)) to 0 at (1 + β)/2.
    """
    length = int(symbols * samples_per_symbol)
    bins = np.arange(length)
    beyond_nyquist = np.minimum(bins, length - bins) / symbols - 0.5
    position = np.clip(beyond_nyquist / rolloff, -0.5, 0.5) if rolloff else 0.5 * np.sign(beyond_nyquist)
    return np.cos(np.pi / 2 * (position + 0.5))


def in_band(samples: int, rolloff: float, samples_per_symbol: float) -> np.ndarray:
    """Tell which FFT bins of a block the pulse reaches."""
    return abs(np.fft.fftfreq(samples, 1 / samples_per_symbol)) <= (1 + rolloff) / 2


def channel_gain(capture: Capture, rolloff: float) -> float:
    """Return the RMS of the samples over that of the channel's band alone, to 0.1 dB.

    Up to 0.2 dB is taken for noise, and gives 1. More comes from WDM neighbours in the sampled band.
    """
    rx = capture.rx
    start = rx[: max(1, _SAMPLES // rx.shape[-1]), :, :_SAMPLES]
    spectrum = np.fft.fft(start / rms(start))
    inside = in_band(start.shape[-1], rolloff, capture.samples_per_symbol)
    gain_db = round(20 * math.log10(rms(spectrum) / max(rms(spectrum * inside), 1e-9)), 1)
    return 10 ** (gain_db / 20) if gain_db > 0.2 else 1.0


def channel_alone(field: ComplexArray, config: Config, gain: float) -> ComplexArray:
    """Return blocks without the neighbours, if `channel_gain` found any, and at their former power again."""
    if gain == 1:
        return field
    inside = in_band(field.shape[-1], config.signal.rolloff, config.model.samples_per_symbol)
    return scipy.fft.ifft(scipy.fft.fft(field) * (inside * np.float32(gain)))


def shows_neighbours(capture: Capture, rolloff: float) -> bool:
    """Tell whether other channels lie beside the channel's band: a density there that is near its own.

    Noise is weaker than that wherever a Kerr step is of any use, and so is what the Kerr effect spreads.
    """
    start = capture.rx[: max(1, _SAMPLES // capture.rx.shape[-1]), :, :_SAMPLES]
    density = (abs(np.fft.fft(start / rms(start))) ** 2).mean((0, 1))
    inside = in_band(len(density), rolloff, capture.samples_per_symbol)
    # Bands of a twentieth of the symbol rate, so that a neighbour's edge is enough.
    width = math.ceil(len(density) / capture.samples_per_symbol / 20)
    outside = density[~inside]
    bands = outside[: len(outside) // width * width].reshape(-1, width).mean(1)
    return int(np.count_nonzero(bands > _NEIGHBOUR_DENSITY * density[inside].mean())) > 1
