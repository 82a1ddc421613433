"""Multiple constant multiplication with shifts and adders, by common subexpression elimination.

Constants are written in canonical signed digit (CSD) form. The pair of digits that occurs most often, at any
shift and in any output, then becomes one adder, until no pair occurs twice (Hartley, 1996).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fxdsp.hardware.rtl.adder_graph import AdderGraph, Signal, Term

Digits = dict[tuple[int, int], int]
"""A sum, as the sign of each (signal index, shift) in it."""
_MAX_OFFSET = 64
"""No two digits lie this many bits apart, so adding it makes their offset a valid index."""


class Digit(NamedTuple):
    """sign · 2^shift."""

    shift: int
    sign: int


class Product(NamedTuple):
    signal: Signal
    constant: int


class _Pair(NamedTuple):
    """The subexpression first + sign · second · 2^offset, of two signals' indices."""

    first: int
    second: int
    offset: int
    sign: int


def csd_digits(value: int) -> list[Digit]:
    """Return the non-zero CSD digits, lowest first: the fewest powers of two that add up to `value`."""
    digits = []
    shift = 0
    while value:
        if value & 1:
            sign = 1 if value % 4 == 1 else -1  # leaves a multiple of four, so the next digit is zero
            digits.append(Digit(shift, sign))
            value -= sign
        value >>= 1
        shift += 1
    return digits


def shared_sums(graph: AdderGraph, sums: Sequence[Sequence[Product]]) -> list[Term | None]:
    """Return each sum of products. A signal may occur once in each."""
    outputs: list[Digits] = [
        {(signal.index, shift): sign for signal, constant in products for shift, sign in csd_digits(constant)}
        for products in sums
    ]
    while pair := _commonest_pair(graph, outputs):
        both = graph.add(
            Term(graph.signals[pair.first]), Term(graph.signals[pair.second], pair.offset, pair.sign)
        )
        for digits in outputs:
            _substitute(digits, pair, both)
    return [
        graph.total(Term(graph.signals[index], shift, sign) for (index, shift), sign in digits.items())
        for digits in outputs
    ]


def _substitute(digits: Digits, pair: _Pair, both: Term) -> None:
    """Replace each occurrence of the pair by one digit of its sum, `both`."""
    for shift in sorted(shift for index, shift in digits if index == pair.first):
        sign = digits.get((pair.first, shift), 0)
        partner = (pair.second, shift + pair.offset)
        if digits.get(partner) == sign * pair.sign:
            del digits[pair.first, shift]
            del digits[partner]
            digits[both.signal.index, shift + both.shift] = sign * both.sign


def _commonest_pair(graph: AdderGraph, outputs: list[Digits]) -> _Pair | None:
    """Return the pair that occurs most often, if twice at least. Ties go to the shallowest pair."""
    # To count them, each pair becomes one number: its flat index in [first, second, offset, signs alike].
    shape = (len(graph.signals), len(graph.signals), 2 * _MAX_OFFSET, 2)
    keys = []
    for digits in filter(None, outputs):
        index, shift, sign = np.array([(*place, sign) for place, sign in sorted(digits.items())]).T
        a, b = np.triu_indices(len(index), 1)
        places = (index[a], index[b], shift[b] - shift[a] + _MAX_OFFSET, sign[a] == sign[b])
        keys.append(np.ravel_multi_index(places, shape))
    pairs, counts = np.unique(np.concatenate(keys or [[0]]), return_counts=True)
    if counts.max(initial=0) < 2:
        return None
    first, second, raised_offset, alike = np.unravel_index(pairs[counts == counts.max()], shape)
    offset = raised_offset - _MAX_OFFSET
    stage = np.array([signal.stage for signal in graph.signals])
    deeper = np.maximum(stage[first], stage[second])
    best = np.lexsort((abs(offset), stage[first] + stage[second], deeper))[0]
    return _Pair(int(first[best]), int(second[best]), int(offset[best]), 1 if alike[best] else -1)
