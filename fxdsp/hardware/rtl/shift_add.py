"""Multiplying by constants with shifts and shared adders.

Constants are written in canonical signed digits. The pair of digits that occurs most often, at any shift
and in any output, then becomes one adder, until no pair occurs twice (Hartley's subexpression sharing).
"""

from collections.abc import Sequence

import numpy as np

from fxdsp.hardware.rtl.adder_graph import AdderGraph, Signal, Term

Digits = dict[tuple[int, int], int]
"""A sum, as the sign of each (signal index, shift) in it."""


def csd_digits(value: int) -> list[tuple[int, int]]:
    """Return (shift, sign) of the fewest powers of two that add up to `value`."""
    digits, shift = [], 0
    while value:
        if value & 1:
            digits.append((shift, 2 - (value & 3)))
            value -= digits[-1][1]
        value, shift = value >> 1, shift + 1
    return digits


def shared_sums(graph: AdderGraph, sums: Sequence[Sequence[tuple[Signal, int]]]) -> list[Term | None]:
    """Return each sum of (signal, constant) products. A signal may occur once in each."""
    outputs: list[Digits] = [
        {(signal.index, shift): sign for signal, constant in products for shift, sign in csd_digits(constant)}
        for products in sums
    ]
    while pair := _commonest_pair(graph, outputs):
        first, second, offset, relative = pair
        both = graph.add(Term(graph.signals[first]), Term(graph.signals[second], offset, relative))
        for digits in outputs:
            for shift in sorted(shift for index, shift in digits if index == first):
                sign = digits.get((first, shift), 0)
                if digits.get((second, shift + offset)) == sign * relative:
                    del digits[first, shift], digits[second, shift + offset]
                    digits[both.signal.index, shift + both.shift] = sign * both.sign
    return [
        graph.total(Term(graph.signals[index], shift, sign) for (index, shift), sign in digits.items())
        for digits in outputs
    ]


def _commonest_pair(graph: AdderGraph, outputs: list[Digits]) -> tuple[int, int, int, int] | None:
    """Return two signals, the second's extra shift and its relative sign. Ties go to the shallowest pair."""
    shape, keys = (len(graph.signals), len(graph.signals), 128, 2), []
    for digits in filter(None, outputs):
        index, shift, sign = np.array([(*place, sign) for place, sign in sorted(digits.items())]).T
        a, b = np.triu_indices(len(index), 1)
        keys.append(
            np.ravel_multi_index((index[a], index[b], shift[b] - shift[a] + 64, sign[a] == sign[b]), shape)
        )
    pairs, counts = np.unique(np.concatenate(keys or [[0]]), return_counts=True)
    if counts.max(initial=0) < 2:
        return None
    first, second, offset, alike = np.unravel_index(pairs[counts == counts.max()], shape)
    stage = np.array([signal.stage for signal in graph.signals])
    best = np.lexsort(
        (abs(offset - 64), stage[first] + stage[second], np.maximum(stage[first], stage[second]))
    )[0]
    return int(first[best]), int(second[best]), int(offset[best]) - 64, 1 if alike[best] else -1
