"""What real equipment adds: low-passes, phase noise, WDM neighbours, I/Q imbalance, skew and the ADC."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.config.link import spread_over
from fxdsp.config.schema import Config, Transceiver
from fxdsp.link.fibre import angular_frequencies, dispersion
from fxdsp.link.transmitter import draw_symbols, launch_spectrum
from fxdsp.support.arrays import ComplexArray, FloatArray, rms, to_components, to_field

_ADC_FULL_SCALE_RMS = 4.5
_BESSEL = (1, 10, 45, 105, 105)
_BESSEL_CORNER = 2.1139177
"""The fourth-order Bessel polynomial for a delay of 1, and the angular frequency at which it loses 3 dB."""


class Digitized(NamedTuple):
    """An ADC's counts for XI, XQ, YI and YQ, (..., 4, n), and the value of one count."""

    counts: FloatArray
    lsb: float

    @property
    def field(self) -> ComplexArray:
        return to_field(self.counts * self.lsb)


def lowpass(omega: FloatArray, corner_ghz: float | None) -> ComplexArray:
    """Return a fourth-order Bessel response that loses 3 dB at `corner_ghz`, less its delay."""
    if corner_ghz is None:
        return np.ones(len(omega), complex)
    s = 1j * _BESSEL_CORNER * omega / (2 * math.pi * corner_ghz / 1000)
    return _BESSEL[-1] / np.polyval(_BESSEL, s) * np.exp(s)


def launched(symbols: ComplexArray, config: Config, oversampling: int) -> ComplexArray:
    """Return a channel's spectra after the transmitter's pre-dispersion and low-pass, at the launch power."""
    signal = config.signal
    spectrum = launch_spectrum(symbols, signal, oversampling)
    omega = angular_frequencies(spectrum.shape[-1], oversampling * signal.symbol_rate_thz)
    if config.link.pre_beta2_ps2:
        spectrum *= dispersion(config.link.pre_beta2_ps2, omega)
    if corner_ghz := config.transceiver.tx_lowpass_ghz:
        response = lowpass(omega, corner_ghz)
        pulse = root_raised_cosine(symbols.shape[-1], oversampling, signal.rolloff)
        spectrum *= response * (rms(pulse) / rms(pulse * response))
    return spectrum


def detected(field: ComplexArray, equipment: Transceiver, sample_rate_thz: float) -> ComplexArray:
    """Return what the receiver's four channels make of a field, (..., 2, n).

    A quadrature error φ gives Q·cos φ + I·sin φ for Q. Then each channel has its gain, delay and low-pass.
    """
    if not equipment.distorts:
        return field
    parts = to_components(field)
    angles = np.radians(spread_over(equipment.rx_quadrature_deg, 2))[:, None]
    parts[..., 1::2, :] = parts[..., 1::2, :] * np.cos(angles) + parts[..., 0::2, :] * np.sin(angles)
    omega = 2 * np.pi * scipy.fft.rfftfreq(field.shape[-1], 1 / sample_rate_thz)
    gains_db = np.array(spread_over(equipment.rx_gain_db, 4))[:, None]
    skews_ps = np.array(spread_over(equipment.rx_skew_ps, 4))[:, None]
    response = (
        10 ** (gains_db / 20) * np.exp(-1j * skews_ps * omega) * lowpass(omega, equipment.rx_lowpass_ghz)
    )
    return to_field(scipy.fft.irfft(scipy.fft.rfft(parts) * response, field.shape[-1]))


def laser_phase(
    shape: tuple[int, ...], seconds: float, linewidth_khz: float, rng: np.random.Generator
) -> FloatArray:
    """Return Wiener phase noise over blocks of this duration, tied to its start so that it wraps round.

    With a linewidth Δν, the phase's step over a sample of duration T has the variance 2π·Δν·T.
    """
    steps = rng.normal(0, math.sqrt(2 * math.pi * 1e3 * linewidth_khz * seconds / shape[-1]), shape)
    return np.cumsum(steps - steps.mean(-1, keepdims=True), axis=-1)


def with_laser(
    spectrum: ComplexArray, config: Config, symbols: int, rng: np.random.Generator
) -> ComplexArray:
    """Return spectra, (blocks, 2, n), rotated by one laser's phase noise."""
    if not config.transceiver.linewidth_khz:
        return spectrum
    seconds = symbols / (1e9 * config.signal.symbol_rate_gbaud)
    phase = laser_phase(
        (len(spectrum), 1, spectrum.shape[-1]), seconds, config.transceiver.linewidth_khz, rng
    )
    return scipy.fft.fft(scipy.fft.ifft(spectrum) * np.exp(1j * phase).astype(spectrum.dtype))


def add_neighbours(spectrum: ComplexArray, config: Config, symbols: int, rng: np.random.Generator) -> None:
    """Add the other WDM channels: the same format and power, other symbols, on the nearest FFT bins."""
    signal = config.signal
    each_side = config.transceiver.wdm_channels // 2
    oversampling = spectrum.shape[-1] // symbols
    for channel in range(-each_side, each_side + 1):
        if channel == 0:
            continue
        sent = draw_symbols(signal.modulation, (len(spectrum), 2, symbols), rng, signal.entropy_bits)
        bins = round(channel * config.transceiver.wdm_spacing_ghz / signal.symbol_rate_gbaud * symbols)
        spectrum += np.roll(launched(sent, config, oversampling), bins, axis=-1)


def digitize(field: ComplexArray, bits: int) -> Digitized:
    """Round and clip a field as an ADC does whose full scale is 4.5 times a component's RMS."""
    components = to_components(field)
    full_scale = 2 ** (bits - 1)
    lsb = _ADC_FULL_SCALE_RMS * rms(components) / full_scale
    return Digitized(np.clip(np.round(components / lsb), -full_scale, full_scale - 1), lsb)
