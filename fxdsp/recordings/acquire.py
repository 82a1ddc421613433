"""Coarse alignment: where each pattern lies in a recording, to half a symbol.

It correlates z[n] = u[n]ᴴ·u[n − 1 symbol], summed over the polarizations, with the same product of each
pattern. A polarization rotation leaves z alone, and a frequency offset only turns it by a constant angle.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.fft

from fxdsp.config.schema import Config
from fxdsp.receiver.baselines import undo_dispersion
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import FxdspError

_FIRST_LOOK = 2**17
_LEAST_PEAK = 35.0
"""A peak's power over the mean. Chance gives this with a probability of 1e-15 at each delay."""
_PEAK_WIDTH = 6
_LEAST_SEGMENT = 400


@dataclass(frozen=True)
class Acquisition:
    """`starts` has, for each sent polarization, a sample at which its pattern starts."""

    conjugated: tuple[bool, ...]
    starts: tuple[int, int]
    cycles_per_symbol: float
    strength: float


def conjugate(field: ComplexArray, which: tuple[bool, ...]) -> ComplexArray:
    return np.where(np.array(which)[:, None], field.conj(), field)


def linear_receiver(field: ComplexArray, config: Config) -> ComplexArray:
    """Undo the dispersion, and keep little more than the signal's band."""
    padded = np.pad(field, [(0, 0), (0, scipy.fft.next_fast_len(field.shape[1]) - field.shape[1])])
    inside = abs(np.fft.fftfreq(padded.shape[1], 0.5)) < 0.55 + config.signal.rolloff / 4
    return scipy.fft.ifft(scipy.fft.fft(undo_dispersion(padded, config)) * inside)[:, : field.shape[1]]


def _products(field: ComplexArray, lag: int) -> ComplexArray:
    products = field * np.roll(field, lag, -1).conj()
    return products - products.mean(-1, keepdims=True)


def acquire(field: ComplexArray, patterns: ComplexArray, config: Config) -> Acquisition:
    """Search a field at two samples a symbol, trying each polarization plain and conjugated."""
    for length in dict.fromkeys([min(_FIRST_LOOK, field.shape[1]), field.shape[1]]):
        trials = [
            _correlate(field[:, :length], patterns, config, which)
            for which in itertools.product((False, True), repeat=2)
        ]
        best = max(trials, key=lambda trial: trial.strength)
        if best.strength > _LEAST_PEAK:
            return best
    raise FxdspError(
        "No alignment with the sent symbols was found. Likely causes: a wrong sample rate or symbol rate; "
        "a link whose length or dispersion is not the recording's; the wrong symbols; channels that are not "
        "in the order XI, XQ, YI, YQ; a frequency offset above a tenth of the symbol rate"
        + (
            "; or one pattern sent on both polarizations with no delay between them."
            if len(patterns) == 1
            else "."
        )
    )


def _correlate(
    field: ComplexArray, patterns: ComplexArray, config: Config, which: tuple[bool, ...]
) -> Acquisition:
    period = 2 * patterns.shape[1]
    z = _products(linear_receiver(conjugate(field, which), config), 2).sum(0)
    folded = np.pad(z, (0, -len(z) % period)).reshape(-1, period).sum(0)
    correlations = scipy.fft.ifft(
        scipy.fft.fft(folded) * np.tile(scipy.fft.fft(_products(patterns, 1)), 2).conj()
    )
    power = abs(correlations) ** 2
    power /= np.median(power, axis=1, keepdims=True) / np.log(2) + 1e-300
    first, others = int(power[0].argmax()), power[-1].copy()
    if len(patterns) == 1:
        others[np.arange(first - _PEAK_WIDTH, first + _PEAK_WIDTH + 1) % period] = 0
    second = int(others.argmax())
    turn = np.angle(correlations[0, first] + correlations[-1, second]) / (2 * np.pi)
    comparable = min(power[0, first], others[second]) > 0.15 * max(power[0, first], others[second])
    return Acquisition(
        which, (first, second), float(turn), float(min(power[0, first], others[second]) * comparable)
    )


def stretch_with_pattern(field: ComplexArray, pattern: ComplexArray, start: int) -> tuple[int, int]:
    """Return the symbols that carry a pattern which would start at symbol `start` and loop.

    `field` has been through `linear_receiver`, with symbol n at sample 2n.
    """
    count = field.shape[1] // 2
    agreement = (
        _products(field[:, : 2 * count : 2], 1).sum(0)
        * _products(pattern, 1).take(np.arange(count) - start, mode="wrap").conj()
    )
    period = len(pattern) * -(-4 * _LEAST_SEGMENT // len(pattern))
    edges = np.unique([0, *range(start % len(pattern), count, period), count])
    sizes = np.diff(edges)
    scores = abs(np.add.reduceat(agreement, edges[:-1])) / sizes
    judged = sizes >= min(_LEAST_SEGMENT, sizes.max())
    good = np.flatnonzero(judged & (scores > 0.4 * scores[judged].max()))
    return int(edges[good[0]]), int(edges[good[-1] + 1])
