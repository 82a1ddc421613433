"""Standing in for a recording's sent symbols: decisions, which the import then aligns like any others."""

from dataclasses import replace

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.capture.meter import Meter, edge_symbols
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.chain.blind import blind_decisions, sharpest_dispersion
from fxdsp.config.schema import Config
from fxdsp.importer.acquire import Acquisition, NoAlignment
from fxdsp.importer.patterns import Pattern, Sent
from fxdsp.importer.resample import resample
from fxdsp.importer.sampler import Sampler
from fxdsp.link.fibre import angular_frequencies, dispersion
from fxdsp.support.arrays import ComplexArray, FloatArray, to_field

_LOOK_SAMPLES, _CLOCK_SAMPLES, _BINS = 2**15, 2**20, 4096
_MOST_PPM, _MOST_OFFSET, _LEAST_TONE = 500, 0.2, 8.0


def acquire_blind(stated: Sampler, config: Config) -> Acquisition:
    """Decide on channels that are XI, XQ, YI and YQ in this order. Both Q may be inverted."""
    raw, signal, total = stated.raw, config.signal, config.link.total_beta2_ps2
    offset = _centre(_resampled(raw, stated.step, 0.0), signal.rolloff)
    field, meter = _resampled(raw, stated.step, offset), Meter(signal.rolloff, edge_symbols(config))
    look = field[None, :, :_LOOK_SAMPLES]
    plain, mirrored = (sharpest_dispersion(own, config, meter) for own in (look, look.conj()))
    sign = -1 if mirrored[1] < plain[1] and config.spread_symbols(total) > 1 else 1
    beta2_ps2 = sign * total * (plain if sign > 0 else mirrored)[0]
    step = stated.step * (1 + _clock_offset(field[:, :_CLOCK_SAMPLES], beta2_ps2, config))
    field = _resampled(raw, step, offset)
    capture = Capture(field if sign > 0 else field.conj(), np.ones_like(field[:, ::2]))
    found = blind_decisions(config, capture, with_offset=True)
    sampler = replace(
        stated, step=step, offset=sign * 4 * np.pi * offset, dispersion=stated.dispersion * found.dispersion
    )
    sent = Sent(Pattern(found.sent[0], reading="decided blind"), (0, 0))
    return Acquisition(sampler, sent, False, range(capture.symbols))


def _resampled(raw: FloatArray, step: float, offset: float) -> ComplexArray:
    count = 2 * int(raw.shape[1] / step / 2)
    field = to_field(resample(raw, np.zeros(4), step, count))
    return field * np.exp(-2j * np.pi * offset * np.arange(count)).astype(np.complex64)


def _centre(field: ComplexArray, rolloff: float) -> float:
    """Return the middle of the spectrum, in cycles a sample, from where its two edges lie."""
    bins = min(_BINS, field.shape[-1])
    parts = field[:, : field.shape[-1] // bins * bins].reshape(-1, bins)
    power = (abs(scipy.fft.fft(parts)) ** 2).mean(0)
    flat = np.minimum(power, np.quantile(power, 0.65))  # so that a tilt in the band does not count
    shape = root_raised_cosine(bins // 2, 2, rolloff) ** 2
    overlap, cycles = scipy.fft.ifft(scipy.fft.fft(flat) * scipy.fft.fft(shape)).real, scipy.fft.fftfreq(bins)
    return float(cycles[np.argmax(np.where(abs(cycles) < _MOST_OFFSET / 2, overlap, -np.inf))])


def _clock_offset(field: ComplexArray, beta2_ps2: float, config: Config) -> float:
    """Return how much longer a symbol is than two samples. The band's two edges beat at the symbol rate."""
    count = field.shape[-1]
    cycles = scipy.fft.fftfreq(count, 0.5)
    spectrum = scipy.fft.fft(field) * dispersion(
        -beta2_ps2, angular_frequencies(count, 2 * config.signal.symbol_rate_thz)
    )
    width = config.signal.rolloff / 2 + 0.003
    upper, lower = (scipy.fft.ifft(spectrum * (abs(cycles - side) < width)) for side in (0.5, -0.5))
    beats = (upper[:, None] * lower.conj())[..., ::2].reshape(4, -1)
    rates = scipy.fft.fftfreq(8 * count)
    near = np.flatnonzero(abs(rates) < 1e-6 * _MOST_PPM + 20 / count)
    tone = sum(abs(scipy.fft.fft(own, 8 * count)[near]) ** 2 for own in beats)
    if np.max(tone) < _LEAST_TONE * np.median(tone):
        raise NoAlignment(
            "The recording shows no symbol clock. Check the sample rate, signal.symbol_rate_gbaud and "
            "signal.rolloff, or give the sent symbols with --symbols."
        )
    return float(-rates[near[np.argmax(tone)]])
