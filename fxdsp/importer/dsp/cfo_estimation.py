"""Coarse estimation of the carrier frequency offset (CFO), with the sent symbols or without.

Data-aided, it is the peak of the periodogram of the signals with their modulation removed:

    cfo = argmax_ω Σ | Σₙ r[n] · s*[n − k] · exp(−jωn) |²,    summed over signals, polarizations and lags k

Blind, it is the shift at which the power spectrum best overlaps the pulse's. The fine estimate is
`Response.residual_cfo`.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.fft

from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.importer.dsp.front_end import FrontEnd
from fxdsp.support.arrays import ComplexArray, rms

_LAGS = (-1, 0, 1)
"""In symbols: the timing is still coarse."""
_SPECTRUM_BINS = 4096
_MOST_BLIND_CFO = 0.2
"""As a share of the symbol rate."""
_CLIPPING_QUANTILE = 0.65
"""The power spectrum is clipped here, so that only the band's edges count, and not a tilt between them."""


def data_aided_cfo(signals: ComplexArray, symbols: ComplexArray) -> float:
    """Return a CFO of any size, in radians a symbol, from signals at one sample a symbol."""
    size = scipy.fft.next_fast_len(2 * symbols.shape[1])
    periodogram = sum(
        (abs(scipy.fft.fft(signals * np.roll(polarization, lag).conj(), size)) ** 2).sum(0)
        for polarization in (symbols / rms(symbols)).astype(np.complex64)
        for lag in _LAGS
    )
    return float(math.tau * scipy.fft.fftfreq(size)[np.argmax(periodogram)])


def blind_cfo(field: ComplexArray, rolloff: float, most: float = _MOST_BLIND_CFO) -> float:
    """Return the middle of the spectrum, in cycles a sample, of a field at two samples a symbol."""
    bins = min(_SPECTRUM_BINS, field.shape[-1])
    segments = field[:, : field.shape[-1] // bins * bins].reshape(-1, bins)
    power = (abs(scipy.fft.fft(segments)) ** 2).mean(0)
    clipped = np.minimum(power, np.quantile(power, _CLIPPING_QUANTILE))
    pulse_power = root_raised_cosine(bins // 2, 2, rolloff) ** 2
    overlap = scipy.fft.ifft(scipy.fft.fft(clipped) * scipy.fft.fft(pulse_power)).real
    cycles = scipy.fft.fftfreq(bins)
    allowed = abs(cycles) < most / 2
    return float(cycles[np.argmax(np.where(allowed, overlap, -np.inf))])


def without_cfo(front_end: FrontEnd, residual_cfo: float) -> FrontEnd:
    """Remove more CFO. Through the CD compensation it had looked like a delay of β₂L·cfo, which goes too."""
    delay = front_end.dispersion * residual_cfo
    return replace(
        front_end, cfo=front_end.cfo + residual_cfo, start=front_end.start - 2 * front_end.step * delay
    )
