"""Which part of a recording carries the pattern: it may be sent once, or samples may have been lost."""

from typing import NamedTuple

import numpy as np

from fxdsp.importer.patterns import MOST_LAGS, Sent, nearest_turn
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.errors import FxdspError

LEAST_SYMBOLS = 1024
_BLOCK = 1024
_LAGS = range(-MOST_LAGS, MOST_LAGS + 1)
_THRESHOLD = 0.45
_DROP, _DOUBT = 40, 60
"""In units of the evidence's variance: a fall that chance does not give, and how far an edge may be off."""


class Stretch(NamedTuple):
    """`broken` says that it ends where neither the recording nor the pattern does."""

    part: range
    broken: bool


def products(field: ComplexArray, lag: int) -> ComplexArray:
    """Return each value times the conjugate of an earlier one, less the mean."""
    result = field * np.roll(field, lag, -1).conj()
    result -= result.mean(-1, keepdims=True)
    return result


def symbol_products(symbols: ComplexArray) -> ComplexArray:
    """Return the products of neighbouring symbols, at a scale that single precision holds."""
    return products((symbols / abs(symbols).max()).astype(np.complex64), 1)


def require_symbols(count: int) -> None:
    if count < LEAST_SYMBOLS:
        raise FxdspError(
            f"Only {max(count, 0)} symbols are usable, and {LEAST_SYMBOLS} are needed. Record for longer."
        )


def carrying(z: ComplexArray, sent: Sent, whole: range, known: range, blur: int) -> Stretch:
    """Return the longest unbroken part of `whole` in which the products `z` agree with both polarizations.

    `z` has two samples a symbol. PMD and skews move it, so it is first lined up on the symbols `known`.
    Dispersion may have smeared an edge over `blur` symbols.
    """
    firsts: list[int] = []
    stops: list[int] = []
    broken = False
    for symbols, start in zip(sent.symbols(whole), sent.starts, strict=True):
        expected = symbol_products(symbols).conj()
        inside = slice(known.start - whole.start, known.stop - whole.start)
        nearby = z[2 * inside.start : 2 * inside.stop]
        lag = _LAGS[np.argmax([abs(np.roll(nearby, lag)[::2] @ expected[inside]) for lag in _LAGS])]
        agreeing = np.roll(z, lag)[::2] * expected
        size = min(_BLOCK, len(whole))
        means = agreeing[: len(whole) // size * size].reshape(-1, size).mean(1)
        best = int(np.argmax(abs(means)))
        evidence = (agreeing / means[best]).real
        variance = float(evidence[best * size :][:size].var())
        run = _longest_run(evidence - _THRESHOLD, _DROP * variance)
        doubt = round(_DOUBT * variance) + blur
        for edge, end, inwards, edges in (
            (whole.start + run.start, whole.start, 1, firsts),
            (whole.start + run.stop, whole.stop, -1, stops),
        ):
            natural = [end]
            if sent.pattern.period >= LEAST_SYMBOLS:
                natural.append(edge + nearest_turn(start - edge, sent.pattern.period))
            nearest = natural[np.argmin(abs(np.array(natural) - edge))]
            broken |= abs(nearest - edge) > doubt
            edges.append(nearest if abs(nearest - edge) <= doubt else edge + inwards * doubt)
    part = range(max(*firsts, whole.start), min(*stops, whole.stop))
    require_symbols(len(part))
    return Stretch(part, broken)


def _longest_run(evidence: FloatArray, drop: float) -> range:
    """Return the stretch over which the running sum rises most, without a fall of `drop` on the way."""
    running = np.concatenate([[0], np.cumsum(evidence, dtype=float)])
    stop = int(np.argmax(running - np.minimum.accumulate(running)))
    first = int(np.argmin(running[: stop + 1]))
    inside = running[first : stop + 1]
    fall = np.maximum.accumulate(inside) - inside
    if fall.max() <= drop:
        return range(first, stop)
    cut = first + int(fall.argmax())
    before, after = _longest_run(evidence[first:cut], drop), _longest_run(evidence[cut:stop], drop)
    run, shift = (before, first) if len(before) >= len(after) else (after, cut)
    return range(run.start + shift, run.stop + shift)
