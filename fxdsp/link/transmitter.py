"""Random symbols, and their root-raised-cosine (RRC) pulse shaping."""

import math

import numpy as np
import scipy.fft

from fxdsp.capture.constellation import maxwell_boltzmann, qam
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.config.signal import Modulation, Signal, qam_order
from fxdsp.support.arrays import ComplexArray


def complex_normal(shape: tuple[int, ...], rng: np.random.Generator) -> ComplexArray:
    """Return circular Gaussian values of unit power."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)


def draw_symbols(
    modulation: Modulation,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    entropy_bits: float | None = None,
) -> ComplexArray:
    """Return independent symbols of unit mean power, probabilistically shaped if an entropy is given."""
    order = qam_order(modulation)
    if order is None:
        return complex_normal(shape, rng)
    side = math.isqrt(order)
    if entropy_bits is not None or side**2 != order:
        points = qam(order)
        probabilities = maxwell_boltzmann(points, entropy_bits or math.inf)
        points = points / math.sqrt(probabilities @ abs(points) ** 2)
        return rng.choice(points.astype(np.complex64), shape, p=probabilities)
    # Square M-QAM on the odd whole numbers has a mean power of 2(M − 1)/3.
    levels = (2 * rng.integers(side, size=(*shape, 2)) - (side - 1)) / math.sqrt(2 * (order - 1) / 3)
    return levels.astype(np.float32).view(np.complex64)[..., 0]


def launch_spectrum(symbols: ComplexArray, signal: Signal, samples_per_symbol: int) -> ComplexArray:
    """Return the FFT of the launched field in √W, for periodic blocks of unit-power symbols."""
    pulse = root_raised_cosine(symbols.shape[-1], samples_per_symbol, signal.rolloff)
    gain = samples_per_symbol * math.sqrt(signal.power_w / 2)
    return np.tile(scipy.fft.fft(symbols), samples_per_symbol) * (gain * pulse).astype(symbols.real.dtype)
