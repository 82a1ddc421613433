"""What real equipment adds: laser phase noise, neighbouring channels, and an oscilloscope."""

import math

import numpy as np
import scipy.fft

from fxdsp.config.schema import Config
from fxdsp.link.transmitter import draw_symbols, launch_spectrum
from fxdsp.support.arrays import ComplexArray, FloatArray, rms, to_components

_ADC_FULL_SCALE_RMS = 4.5


def laser_phase(
    shape: tuple[int, ...], seconds: float, linewidth_khz: float, rng: np.random.Generator
) -> FloatArray:
    """Return Wiener phase noise over blocks of this duration, tied to its start so that it wraps round."""
    steps = rng.normal(0, math.sqrt(2 * math.pi * 1e3 * linewidth_khz * seconds / shape[-1]), shape)
    return np.cumsum(steps - steps.mean(-1, keepdims=True), axis=-1)


def with_laser(
    spectrum: ComplexArray, config: Config, symbols: int, rng: np.random.Generator
) -> ComplexArray:
    """Return spectra, (blocks, 2, n), turned by one laser's phase noise."""
    if not config.transceiver.linewidth_khz:
        return spectrum
    seconds = symbols / (1e9 * config.signal.symbol_rate_gbaud)
    phase = laser_phase(
        (len(spectrum), 1, spectrum.shape[-1]), seconds, config.transceiver.linewidth_khz, rng
    )
    return scipy.fft.fft(scipy.fft.ifft(spectrum) * np.exp(1j * phase).astype(spectrum.dtype))


def add_neighbours(spectrum: ComplexArray, config: Config, symbols: int, rng: np.random.Generator) -> None:
    """Add the other WDM channels: the same format and power, other symbols, on the nearest FFT bins."""
    reach, shape = config.transceiver.wdm_channels // 2, (len(spectrum), 2, symbols)
    for channel in filter(None, range(-reach, reach + 1)):
        own = launch_spectrum(
            draw_symbols(config.signal.modulation, shape, rng), config.signal, spectrum.shape[-1] // symbols
        )
        bins = round(channel * config.transceiver.wdm_spacing_ghz / config.signal.symbol_rate_gbaud * symbols)
        spectrum += np.roll(own, bins, axis=-1)


def sampled(spectrum: ComplexArray, samples: int) -> ComplexArray:
    """Return the field at `samples` points a block, after an ideal low-pass filter."""
    kept, result = min(samples, spectrum.shape[-1]), np.zeros((*spectrum.shape[:-1], samples), spectrum.dtype)
    result[..., : (kept + 1) // 2], result[..., -(kept // 2) :] = (
        spectrum[..., : (kept + 1) // 2],
        spectrum[..., -(kept // 2) :],
    )
    return scipy.fft.ifft(result) * (samples / spectrum.shape[-1])


def digitize(field: ComplexArray, bits: int) -> tuple[FloatArray, float]:
    """Return a converter's counts, (..., 4, n), and the value of one count."""
    components = to_components(field)
    lsb = _ADC_FULL_SCALE_RMS * rms(components) / 2 ** (bits - 1)
    return np.clip(np.round(components / lsb), -(2 ** (bits - 1)), 2 ** (bits - 1) - 1), lsb
