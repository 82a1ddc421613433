"""Coarse alignment: the dispersion, and where each pattern lies in a recording to half a symbol.

Each real channel is freed of a trial dispersion on its own, which leaves its share of the signal and a mirror
image that acts as noise. Then z[n] = Σ v[n]·v*[n − 1 symbol], summed over the channels, is correlated with
the same product of the pattern. Neither the polarization state nor the order and polarity of the channels
change z, and a frequency offset only turns it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.importer.patterns import MOST_LAGS, Pattern, Sent, nearest_turn
from fxdsp.importer.sampler import Sampler
from fxdsp.importer.stretch import carrying, products, symbol_products
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.errors import FxdspError

_LOOK = 2**15
_LEAST_PEAK = 35.0
"""A peak's power over the noise's. Chance gives this with a probability of 1e-15 at each delay."""
_PEAK_WIDTH = 6
_SLOPE = 64
"""How many symbols from the true peak a hit may be, when the trial dispersion is wrong."""
_COMPARABLE = 0.1
_STEP = 3 / math.tau
"""Trial dispersions differ by three symbols in how far they spread a pulse."""
_NEAR, _FAR, _LEAST_FAR = 0.15, 1.5, 300 / math.tau


class NoAlignment(FxdspError):
    """The sent symbols are nowhere in the recording."""


@dataclass(frozen=True)
class Acquisition:
    """`carried` is a stretch of symbols in which both patterns are there."""

    sampler: Sampler
    sent: Sent
    conjugated: bool
    carried: range


class _Hit(NamedTuple):
    strength: float
    pattern: int
    conjugated: bool
    sample: int


class _Look:
    """A stretch of the recording, ready for any number of trial dispersions."""

    def __init__(self, sampler: Sampler, part: range, rolloff: float) -> None:
        self.part = part
        self.spectrum = scipy.fft.fft(sampler.channels(part), scipy.fft.next_fast_len(2 * len(part)))
        cycles = scipy.fft.fftfreq(self.spectrum.shape[1], 0.5)
        self.spectrum *= abs(cycles) < 0.55 + rolloff / 4
        self.curve = -0.5 * (math.tau * cycles) ** 2

    def products(self, dispersion: float) -> ComplexArray:
        """Return z, (2, symbols): on the symbols, and half a symbol later."""
        angles = (dispersion * self.curve).astype(np.float32)
        lanes = scipy.fft.ifft(self.spectrum * (np.cos(angles) + 1j * np.sin(angles)), overwrite_x=True)
        return products(lanes[:, : 2 * len(self.part)], 2).sum(0).reshape(-1, 2).T


def acquire(sampler: Sampler, patterns: Sequence[Pattern], rolloff: float) -> Acquisition:
    """Find the reading of the symbols that fits best, searching outwards from the sampler's dispersion.

    The symbols are tried conjugated too, which stands for dispersion of the other sign.
    """
    spectra = [_spectrum(pattern.symbols[0]) for pattern in patterns]
    for look, dispersion in _trials(sampler, rolloff):
        z = look.products(dispersion)
        if (hit := _best_hit(z, look.part, spectra)).strength > _LEAST_PEAK:
            break
    else:
        raise NoAlignment(
            "No alignment with the sent symbols was found, in any order of the channels and with up to "
            f"{1 + _FAR:g} times the stated dispersion. Likely causes: a wrong sample rate or symbol rate; "
            "the wrong symbols or variables; a signal on one polarization only; much more dispersion; or a "
            "frequency offset above a fifth of the symbol rate."
        )
    expected = Sent(_as_hit(patterns, hit), (hit.sample // 2,) * 2)
    if len(look.part) > _LOOK:
        look = _Look(sampler, _strongest_part(z[hit.sample % 2], expected, look.part), rolloff)
    dispersion = _sharpest(look, dispersion, expected)
    z = look.products(dispersion)
    hit = _best_hit(z, look.part, spectra)
    sent = _both_starts(z, look.part, _as_hit(patterns, hit), hit)
    return Acquisition(
        replace(sampler, start=sampler.start + hit.sample % 2 * sampler.step, dispersion=dispersion),
        sent,
        hit.conjugated,
        carrying(z.T.ravel(), sent, look.part, look.part, 0).part,
    )


def _trials(sampler: Sampler, rolloff: float) -> Iterator[tuple[_Look, float]]:
    """Yield what to try, the likeliest and cheapest first. A pattern sent once may be anywhere."""
    stated, whole = sampler.dispersion, sampler.symbols
    steps = np.arange(1, max(_FAR * abs(stated), _LEAST_FAR) / _STEP)
    errors = _STEP * np.array([0, *np.column_stack([steps, -steps]).ravel()])
    errors = errors[abs(stated) + errors > -_STEP] * math.copysign(1, stated)
    near = abs(errors) < _NEAR * abs(stated) + _STEP
    first = _Look(sampler, whole[:_LOOK], rolloff)
    yield from ((first, stated + error) for error in errors[near])
    rest = [_Look(sampler, whole, rolloff)] if len(whole) > _LOOK else []
    yield from ((look, stated) for look in rest)
    yield from ((first, stated + error) for error in errors[~near])
    yield from ((look, stated + error) for look in rest for error in errors[near][1:])


def _as_hit(patterns: Sequence[Pattern], hit: _Hit) -> Pattern:
    return patterns[hit.pattern].conjugate() if hit.conjugated else patterns[hit.pattern]


def _spectrum(symbols: ComplexArray) -> ComplexArray:
    return scipy.fft.fft(symbol_products(symbols))


def _folded(z: ComplexArray, part: range, period: int) -> ComplexArray:
    """Return the spectrum of z, wrapped round a loop of this length."""
    before = part.start % period
    padded = np.pad(z, [(0, 0), (before, -(before + len(part)) % period)])
    return scipy.fft.fft(padded.reshape(2, -1, period).sum(1))


def _power(folded: ComplexArray, spectrum: ComplexArray) -> FloatArray:
    """Return the correlation's power over its noise, for a pattern that starts at each sample."""
    power = abs(scipy.fft.ifft(folded * spectrum.conj(), overwrite_x=True)).T.ravel() ** 2
    floor = float(np.median(power[:: 2 * (len(power) // _LOOK) + 1])) / math.log(2)
    return power / max(floor, 1e-30)


def _best_hit(z: ComplexArray, part: range, spectra: list[ComplexArray]) -> _Hit:
    folded = {period: _folded(z, part, period) for period in {len(spectrum) for spectrum in spectra}}
    hits = []
    for index, spectrum in enumerate(spectra):
        for conjugated in (False, True):
            power = _power(
                folded[len(spectrum)], np.roll(spectrum[::-1], 1).conj() if conjugated else spectrum
            )
            hits.append(_Hit(float(power.max()), index, conjugated, int(power.argmax())))
    # Of readings that are as good within the noise, the first is the likeliest.
    return next(hit for hit in hits if hit.strength >= 0.97 * max(hits).strength)


def _strongest_part(z: ComplexArray, expected: Sent, whole: range) -> range:
    agreeing = z * symbol_products(expected.symbols(whole)[0]).conj()
    running = np.cumsum(agreeing, dtype=complex)
    first = int(np.argmax(abs(running[_LOOK:] - running[:-_LOOK])))
    return whole[first : first + _LOOK]


def _sharpest(look: _Look, dispersion: float, expected: Sent) -> float:
    """Return the dispersion near this one that gives the highest peak.

    The first hit may be on a slope, where the conjugated symbols can fit as well as the right ones.
    """
    wide = range(look.part.start - _SLOPE, look.part.stop + _SLOPE)
    size = scipy.fft.next_fast_len(len(wide))
    known = symbol_products(expected.symbols(wide)[0])
    spectra = scipy.fft.fft([known, known.conj()], size)[:, None]

    def peak(trial: float) -> float:
        correlations = scipy.fft.ifft(spectra * scipy.fft.fft(look.products(trial), size).conj())
        return float(abs(correlations[..., : 2 * _SLOPE]).max())

    # Each round halves the grid and narrows it, since the peak rises steadily but for small ripples.
    for steps in (4.0 * np.arange(-5, 6), 2.0 * np.arange(-2, 3), np.arange(-2, 3), np.arange(-1, 2) / 2):
        dispersion = float(max(dispersion + _STEP * steps, key=peak))
    return dispersion


def _both_starts(z: ComplexArray, part: range, pattern: Pattern, hit: _Hit) -> Sent:
    """Find y, given the hit of x. If y is a copy of x, that hit may be either of them."""
    symbols, period = pattern.symbols, pattern.period
    x, y = _spectrum(symbols[0]), _spectrum(symbols[-1])
    likeness = abs(scipy.fft.ifft(y * x.conj())) * period / (np.linalg.norm(x) * np.linalg.norm(y))
    stored = int(likeness.argmax()) if likeness.max() > 0.5 else None
    power = _power(_folded(z, part, period), y)
    if stored is not None:
        power[(hit.sample - 2 * stored + np.arange(-_PEAK_WIDTH, _PEAK_WIDTH + 1)) % (2 * period)] = 0
    if power.max() < max(_LEAST_PEAK, _COMPARABLE * hit.strength):
        raise FxdspError(
            "The sent symbols are in the recording once, and two polarizations need them twice. Likely "
            "causes: a signal on one polarization only, which fxdsp has no receiver for; y's symbols are "
            "missing or wrong; a pattern of under 250 symbols; or both carry one pattern with less than "
            "four symbols of delay."
        )
    first = hit.sample // 2
    second = first + round((int(power.argmax()) - hit.sample) / 2)
    if stored is None:
        return Sent(pattern, _together(first, second, period))
    stored, delay = nearest_turn(stored, period), nearest_turn(second + stored - first, period)
    if abs(nearest_turn(-delay - stored, period)) < abs(nearest_turn(delay - stored, period)):
        first, second, delay = second + stored, first - stored, -delay
    return Sent(
        pattern, _together(first, second, period) if abs(stored) > MOST_LAGS else (first, second), delay
    )


def _together(first: int, second: int, period: int) -> tuple[int, int]:
    """Take stored symbols as simultaneous if they nearly are: PMD and skews move the peaks too."""
    apart = nearest_turn(second - first, period)
    return (first + apart // 2,) * 2 if abs(apart) <= MOST_LAGS // 2 else (first, second)
