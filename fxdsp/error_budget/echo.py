"""Echoes: copies of the signal that come later than an equalizer reaches, as from a cable's reflection.

An echo is a narrow peak in the cross-correlation of the error with the signal, at a positive delay only. Its
fraction of a sample and its frequency response are fitted with a few taps about that peak.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from fxdsp.capture.meter import energy
from fxdsp.error_budget.tones import decibels
from fxdsp.error_budget.trace import Trace, best_taps, by_chance, filtered
from fxdsp.support.arrays import BoolArray, ComplexArray, FloatArray, IntArray

LEAST_DELAY = 16
MOST_DELAY = 2100
_REACH = 4
"""Of an echo's taps, in symbols to each side."""
_LEAST_PEAK = 25.0
"""Over the correlation's floor. Chance gives this with a probability of exp(−25) at each delay."""
_ISOLATION = 8.0
"""Over the delays around it, and over the same advance. A filter's tails are smooth, or two-sided."""
_SURROUNDING = 12
_MOST_ECHOES = 6
_GHOST = 0.02
"""Where the signal correlates with itself by this much, any error that follows it would look like an echo."""


class Echo(NamedTuple):
    """Its delay in symbols, its power over the signal's, and its taps, (2, sources, lags in samples)."""

    delay: float
    power: float
    taps: ComplexArray
    lags: IntArray

    def of(self, sources: ComplexArray, *, periodic: bool) -> ComplexArray:
        """Return this echo of these sources."""
        copy = filtered(sources, self.taps, self.lags)
        if not periodic:
            copy[..., : self.lags[-1]] = 0
        return copy


class Echoes(NamedTuple):
    """Some echoes, strongest first, their sum, and the number of complex taps that were fitted."""

    echoes: tuple[Echo, ...]
    waveform: ComplexArray
    parameters: int


def with_images(signal: ComplexArray, image_phasors: ComplexArray | float = 1.0) -> ComplexArray:
    """Return the four sources: x, y, and their conjugates, which an echo in only I or Q holds too."""
    return np.concatenate([signal, signal.conj() * image_phasors], axis=1).astype(np.complex64)


def find_echoes(trace: Trace, sources: ComplexArray) -> Echoes:
    """Find the echoes of `sources`, (blocks, 4, n), in the error."""
    rate = trace.samples_per_symbol
    spectra = scipy.fft.fft(sources)
    searched = _searched_lags(trace, spectra)
    echoes = []
    waveform = np.zeros_like(trace.error)
    for _ in range(_MOST_ECHOES):
        left = trace.without(waveform)
        strength = _correlation_strength(left.error, spectra)
        lag = _best_lag(strength, searched, rate)
        if lag is None:
            break
        lags = lag + np.arange(-_REACH * rate, _REACH * rate + 1)
        heard = _heard(trace, lags)
        taps = np.zeros((2, sources.shape[1], len(lags)), complex)
        for polarization, is_source in enumerate((strength * searched)[..., lags].max(-1) > by_chance(1)):
            if is_source.any():
                error = left.error[:, polarization, None]
                taps[polarization, is_source] = best_taps(error, sources[:, is_source], lags, heard)[0]
        found = Echo(lag / rate, 0.0, taps, lags)
        copy = found.of(sources, periodic=trace.periodic)
        waveform += copy
        echoes.append(found._replace(power=float(energy(copy * heard) / energy(trace.signal * heard))))
    parameters = sum(np.count_nonzero(echo.taps) for echo in echoes) // rate
    return Echoes(tuple(echoes), waveform, int(parameters))


def _heard(trace: Trace, lags: IntArray) -> BoolArray:
    """Return the examined samples whose echo comes from within the block."""
    return trace.valid if trace.periodic else trace.valid & (np.arange(len(trace.valid)) >= lags[-1])


def _correlation_power(signals: ComplexArray, spectra: ComplexArray) -> FloatArray:
    """Return |Σ signal[n]·source*[n − lag]|², (2, sources, lags)."""
    return abs(scipy.fft.ifft(np.einsum("bon,bsn->osn", scipy.fft.fft(signals), spectra.conj()))) ** 2


def _correlation_strength(error: ComplexArray, spectra: ComplexArray) -> FloatArray:
    """The same over its floor. Noise is exponentially distributed, so its mean is its median / ln 2."""
    power = _correlation_power(error, spectra)
    return power / (np.median(power[..., ::3], axis=-1, keepdims=True) / math.log(2) + 1e-30)


def _searched_lags(trace: Trace, spectra: ComplexArray) -> BoolArray:
    """Return where an echo can be told, (2, sources, lags): not where the pattern repeats or is copied."""
    rate = trace.samples_per_symbol
    length = len(trace.valid)
    lags = np.arange(length)
    period = trace.symbols / 2 / trace.repeats if trace.repeats > 1 else math.inf
    most = min(MOST_DELAY * rate, length // 2 - _REACH * rate, period * rate)
    in_range = (lags >= LEAST_DELAY * rate) & (lags <= most)
    likeness = _correlation_power(trace.signal * trace.valid, spectra)
    is_ghost = likeness > max(_GHOST, 40 / trace.symbols) * likeness.max()
    near_ghost = scipy.ndimage.maximum_filter1d(is_ghost, 2 * LEAST_DELAY * rate - 1, mode="wrap")
    return in_range & ~near_ghost


def _best_lag(strength: FloatArray, searched: BoolArray, rate: int) -> int | None:
    """Return the lag of the highest peak, if that is an echo."""
    output, source, lag = np.unravel_index(np.argmax(strength * searched), strength.shape)
    row = strength[output, source]
    if not searched[output, source, lag] or row[lag] < _LEAST_PEAK:
        return None
    around = np.arange(-_SURROUNDING * rate, _SURROUNDING * rate + 1)
    surrounding = np.median(row.take(lag + around, mode="wrap"))
    in_advance = row.take(-lag + np.arange(-rate, rate + 1), mode="wrap").mean()
    return int(lag) if row[lag] > _ISOLATION * max(surrounding, in_advance) else None


def describe_echoes(echoes: Sequence[Echo], symbol_rate_gbaud: float) -> str:
    first = max(echoes, key=lambda echo: echo.power)
    text = (
        f"{decibels(first.power)}, {first.delay:.0f} symbols or {first.delay / symbol_rate_gbaud:.3g} ns late"
    )
    others = {echo.delay for echo in echoes if abs(echo.delay - first.delay) > 2 * _REACH}
    return f"{text}, and {len(others)} weaker" if others else text
