"""What real equipment adds: low-passes, phase noise, neighbouring channels, and an imperfect receiver."""

import math

import numpy as np
import scipy.fft

from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.config.link import spread_over
from fxdsp.config.schema import Config, Transceiver
from fxdsp.link.fibre import angular_frequencies
from fxdsp.link.transmitter import draw_symbols, launch_spectrum
from fxdsp.support.arrays import ComplexArray, FloatArray, rms, to_components, to_field

_ADC_FULL_SCALE_RMS = 4.5
_BESSEL = (1, 10, 45, 105, 105)
_BESSEL_CORNER = 2.1139177
"""The fourth-order Bessel polynomial for a delay of 1, and the angular frequency at which it loses 3 dB."""


def lowpass(omega: FloatArray, corner_ghz: float | None) -> ComplexArray:
    """Return a fourth-order Bessel response that loses 3 dB at `corner_ghz`, less its delay."""
    if corner_ghz is None:
        return np.ones(len(omega), complex)
    s = 1j * _BESSEL_CORNER * omega / (2 * math.pi * corner_ghz / 1000)
    return _BESSEL[-1] / np.polyval(_BESSEL, s) * np.exp(s)


def launched(symbols: ComplexArray, config: Config, oversampling: int) -> ComplexArray:
    """Return a channel's spectra after the transmitter's low-pass, at the launch power."""
    signal, spectrum = config.signal, launch_spectrum(symbols, config.signal, oversampling)
    if corner_ghz := config.transceiver.tx_lowpass_ghz:
        response = lowpass(
            angular_frequencies(spectrum.shape[-1], oversampling * signal.symbol_rate_thz), corner_ghz
        )
        pulse = root_raised_cosine(symbols.shape[-1], oversampling, signal.rolloff)
        spectrum *= response * (rms(pulse) / rms(pulse * response))
    return spectrum


def detected(field: ComplexArray, equipment: Transceiver, sample_rate_thz: float) -> ComplexArray:
    """Return what the receiver's four channels make of a field, (..., 2, n).

    A quadrature error φ gives Q·cos φ + I·sin φ for Q. Then each channel has its gain, delay and low-pass.
    """
    if not equipment.distorts:
        return field
    parts, angles = to_components(field), np.radians(spread_over(equipment.rx_quadrature_deg, 2))[:, None]
    parts[..., 1::2, :] = parts[..., 1::2, :] * np.cos(angles) + parts[..., 0::2, :] * np.sin(angles)
    omega = 2 * np.pi * scipy.fft.rfftfreq(field.shape[-1], 1 / sample_rate_thz)
    gains, skews = (
        np.array(spread_over(key, 4))[:, None] for key in (equipment.rx_gain_db, equipment.rx_skew_ps)
    )
    response = 10 ** (gains / 20) * np.exp(-1j * skews * omega) * lowpass(omega, equipment.rx_lowpass_ghz)
    return to_field(scipy.fft.irfft(scipy.fft.rfft(parts) * response, field.shape[-1]))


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
        own = launched(
            draw_symbols(config.signal.modulation, shape, rng, config.signal.entropy_bits),
            config,
            spectrum.shape[-1] // symbols,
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
