"""Which part of a recording carries the pattern: it may be sent once, or samples may have been lost.

This is change-point detection by a cumulative sum (CUSUM). From the differential products z, the evidence

    e[n] = Re( z[n] · z*_sent[n] / m ),    with m the mean of that product in the best block,

averages 1 where the pattern is and 0 elsewhere. So Σ (e[n] − threshold) rises only along the pattern.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.importer.dsp.differential import symbol_products
from fxdsp.importer.patterns import MOST_LAGS, Sent, smallest_shift
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.errors import FxdspError

LEAST_SYMBOLS = 1024
_BLOCK_SYMBOLS = 1024
_LAGS = range(-MOST_LAGS, MOST_LAGS + 1)
_THRESHOLD = 0.45
"""Just below halfway between 0 and 1, since m comes from the best block."""
_BREAK_FALL = 40
"""A fall of the cumulative sum that chance does not give, in units of the evidence's variance."""
_EDGE_UNCERTAINTY = 60
"""How many symbols a detected edge may be off, in the same units."""


class Extent(NamedTuple):
    """`broken` says that `part` ends where neither the recording nor the pattern does."""

    part: range
    broken: bool


def require_symbols(count: int) -> None:
    if count < LEAST_SYMBOLS:
        raise FxdspError(
            f"Only {max(count, 0)} symbols are usable, and {LEAST_SYMBOLS} are needed. Record for longer."
        )


def unbroken_extent(products: ComplexArray, sent: Sent, whole: range, known: range, blur: int) -> Extent:
    """Return the longest unbroken part of `whole` in which the products agree with both polarizations.

    `products` has two samples a symbol, and the pattern is there in the symbols `known`. Dispersion may have
    smeared an edge over `blur` symbols.
    """
    first = whole.start
    stop = whole.stop
    broken = False
    inside = slice(known.start - whole.start, known.stop - whole.start)
    for symbols, start in zip(sent.symbols(whole), sent.starts, strict=True):
        evidence, variance = _evidence(products, symbols, inside)
        run = _longest_rise(evidence - _THRESHOLD, _BREAK_FALL * variance)
        uncertainty = round(_EDGE_UNCERTAINTY * variance) + blur
        detected = range(whole.start + run.start, whole.start + run.stop)
        extent = _snapped(detected, whole, start, sent.pattern.period, uncertainty)
        first = max(first, extent.part.start)
        stop = min(stop, extent.part.stop)
        broken |= extent.broken
    part = range(first, stop)
    require_symbols(len(part))
    return Extent(part, broken)


def _evidence(products: ComplexArray, symbols: ComplexArray, known: slice) -> tuple[FloatArray, float]:
    """Return e[n] for one polarization, and its variance where the pattern is.

    PMD and skews move the products, so they are first lined up on the symbols `known`.
    """
    expected = symbol_products(symbols).conj()
    nearby = products[2 * known.start : 2 * known.stop]
    lag = _LAGS[np.argmax([abs(np.roll(nearby, lag)[::2] @ expected[known]) for lag in _LAGS])]
    agreement = np.roll(products, lag)[::2] * expected
    size = min(_BLOCK_SYMBOLS, len(symbols))
    block_means = agreement[: len(symbols) // size * size].reshape(-1, size).mean(1)
    best = int(np.argmax(abs(block_means)))
    evidence = (agreement / block_means[best]).real
    return evidence, float(evidence[best * size :][:size].var())


def _snapped(detected: range, whole: range, pattern_start: int, period: int, uncertainty: int) -> Extent:
    """Move each edge to an end of the recording or of the pattern, if one is near, or else safely inwards."""

    def nearest_end(edge: int, recording_end: int) -> int:
        ends = [recording_end]
        if period >= LEAST_SYMBOLS:
            ends.append(edge + smallest_shift(pattern_start - edge, period))
        return min(ends, key=lambda end: abs(end - edge))

    broken = False
    first = nearest_end(detected.start, whole.start)
    if abs(first - detected.start) > uncertainty:
        first = detected.start + uncertainty
        broken = True
    stop = nearest_end(detected.stop, whole.stop)
    if abs(stop - detected.stop) > uncertainty:
        stop = detected.stop - uncertainty
        broken = True
    return Extent(range(first, stop), broken)


def _longest_rise(increments: FloatArray, most_fall: float) -> range:
    """Return the range over which the cumulative sum rises most, with no greater fall on the way."""
    running = np.concatenate([[0], np.cumsum(increments, dtype=float)])
    stop = int(np.argmax(running - np.minimum.accumulate(running)))
    first = int(np.argmin(running[: stop + 1]))
    inside = running[first : stop + 1]
    fall = np.maximum.accumulate(inside) - inside
    if fall.max() <= most_fall:
        return range(first, stop)
    cut = first + int(fall.argmax())
    before = _longest_rise(increments[first:cut], most_fall)
    after = _longest_rise(increments[cut:stop], most_fall)
    if len(before) >= len(after):
        return range(first + before.start, first + before.stop)
    return range(cut + after.start, cut + after.stop)
