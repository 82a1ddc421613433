"""Symbols and pulse shaping."""

import math

import numpy as np
import scipy.fft

from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.config.signal import Modulation, Signal
from fxdsp.support.arrays import ComplexArray

QAM_ORDERS = {"qpsk": 4, "16qam": 16, "64qam": 64, "256qam": 256}


def complex_normal(shape: tuple[int, ...], rng: np.random.Generator) -> ComplexArray:
    """Return circular Gaussian values of unit power."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)


def draw_symbols(modulation: Modulation, shape: tuple[int, ...], rng: np.random.Generator) -> ComplexArray:
    """Return independent symbols of unit mean power."""
    if modulation == "gaussian":
        return complex_normal(shape, rng)
    order = QAM_ORDERS[modulation]
    side = math.isqrt(order)
    levels = (2 * rng.integers(side, size=(*shape, 2)) - (side - 1)) / math.sqrt(2 * (order - 1) / 3)
    return levels.astype(np.float32).view(np.complex64)[..., 0]


def launch_spectrum(symbols: ComplexArray, signal: Signal, samples_per_symbol: int) -> ComplexArray:
    """Return the FFT of the launched field in √W, for periodic blocks of unit-power symbols."""
    pulse = root_raised_cosine(symbols.shape[-1], samples_per_symbol, signal.rolloff)
    gain = samples_per_symbol * math.sqrt(signal.power_w / 2)
    return np.tile(scipy.fft.fft(symbols), samples_per_symbol) * (gain * pulse).astype(symbols.real.dtype)
