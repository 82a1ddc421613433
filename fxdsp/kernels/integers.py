"""The integer engine's kernels.

A stream is cut into `STRETCHES` of equal length that run side by side, one in each element of a vector, so
that a delay is just an earlier vector. Row 4·t + c of a signal, (rows, STRETCHES), has component c at time t
of every stretch. The rows before `first` are for what came before each stretch.

A kernel that requantizes returns whether any value saturated.

The kernels take the named tuples below as plain ones. Numba needs a microsecond to find a named tuple's type,
and a live receiver calls each kernel for only a few hundred samples.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fxdsp.kernels.integer_simd import ELEMENTS, IntVector, load, saturate, store, zeros
from fxdsp.support.arrays import IntArray
from fxdsp.support.simd import inlined, kernel

STRETCHES = ELEMENTS
ROW, OTHER_ROW, I_COEFFICIENT, Q_COEFFICIENT = range(4)
"""The columns of `Filter.terms`."""

Plain = tuple[Any, ...]
PlainRule = tuple[int, ...]


class Rule(NamedTuple):
    """How a node is requantized: shift left, add `offset`, shift right, and saturate.

    For ties to even, `offset` is one less than half, and the mask `to_even` is 1: the lowest bit that is kept
    makes up the rest.
    """

    left_shift: int
    right_shift: int
    offset: int
    to_even: int
    lowest: int
    highest: int


class Target(NamedTuple):
    """A node to write. `flags` gets a mask for each row, with a bit for each stretch that saturated."""

    signal: IntArray
    flags: NDArray[np.uint32]
    rule: PlainRule


class Filter(NamedTuple):
    """A FIR filter as a list of products, which look `reach` samples back.

    A term has two rows, counted from the present, and a coefficient for each of the output's I and Q.
    Polarization p has the terms from ends[2p] on. In those before ends[2p + 1] the rows are symmetric taps,
    and both coefficients multiply their sum. In the rest, the first row is for I and the other for Q.
    """

    terms: IntArray
    ends: IntArray
    reach: int


class Phasors(NamedTuple):
    """A Kerr step's table, in rows (cos, sin), and the samples by which its address lags the field."""

    table: IntArray
    delay: int


@inlined
def _put(target: Target, row: int, exact: IntVector) -> int:
    """Requantize into a row of the target, and return that row's flags."""
    rule = Rule(*target.rule)
    if rule.left_shift | rule.to_even:
        exact = (exact << rule.left_shift) + ((exact >> rule.right_shift) & rule.to_even)
    value, flags = saturate((exact + rule.offset) >> rule.right_shift, rule.lowest, rule.highest)
    store(target.signal, row, value)
    target.flags[np.uintp(row)] = flags
    return flags


@inlined
def _continue(x: IntArray, first: int, reach: int) -> None:
    """Put the end of each stretch before the next, for `reach` samples. Before the first are zeros."""
    for row in range(first - 1, first - 1 - 4 * reach, -1):
        end = np.uintp(row + len(x) - first)
        for stretch in range(STRETCHES - 1):
            x[np.uintp(row), stretch + 1] = x[end, stretch]
        x[row, 0] = 0


@kernel
def filter_pairs(x: IntArray, output: Plain, first: int, taps: Plain) -> bool:
    """Filter x into the output, the I and the Q of a polarization at a time."""
    target = Target(*output)
    terms, ends, reach = Filter(*taps)
    _continue(x, first, reach)
    saturated = np.uint32(0)
    for now in range(first, len(x), 4):
        for out in range(0, len(ends) - 1, 2):
            i = q = zeros(x)
            for k in range(np.uintp(ends[out]), np.uintp(ends[out + 1])):
                operand = load(x, now + terms[k, ROW]) + load(x, now + terms[k, OTHER_ROW])
                i = i + operand * terms[k, I_COEFFICIENT]
                q = q + operand * terms[k, Q_COEFFICIENT]
            for k in range(np.uintp(ends[out + 1]), np.uintp(ends[out + 2])):
                i = i + load(x, now + terms[k, ROW]) * terms[k, I_COEFFICIENT]
                q = q + load(x, now + terms[k, OTHER_ROW]) * terms[k, Q_COEFFICIENT]
            saturated |= _put(target, now + out, i)
            saturated |= _put(target, now + out + 1, q)
    return bool(saturated)


@kernel
def power(x: IntArray, narrow_output: Plain, squares_output: Plain, first: int) -> tuple[bool, bool]:
    """Set `narrow` to a coarse copy of x, and component 0 of `squares` to the sum of that copy's squares."""
    narrow = Target(*narrow_output)
    squares = Target(*squares_output)
    in_narrow = in_squares = np.uint32(0)
    for now in range(first, len(x), 4):
        total = zeros(x)
        for row in range(now, now + 4):
            in_narrow |= _put(narrow, row, load(x, row))
            total = total + load(narrow.signal, row) * load(narrow.signal, row)
        in_squares |= _put(squares, now, total)
    return bool(in_narrow), bool(in_squares)


@kernel
def rotate(x: IntArray, output: Plain, first: int, address: IntArray, phasors: Plain) -> bool:
    """Multiply x, delayed as the power filter delays the address, by the addressed phasors.

    Component 0 of `address` addresses them, and its components 2 and 3 are scratch.
    """
    target = Target(*output)
    table, delay = Phasors(*phasors)
    _continue(x, first, delay)
    for now in range(first, len(x), 4):
        row = np.uintp(now)
        for stretch in range(STRETCHES):
            entry = np.uintp(address[row, stretch])
            address[row + np.uintp(2), stretch] = table[entry, 0]
            address[row + np.uintp(3), stretch] = table[entry, 1]
    saturated = np.uint32(0)
    for now in range(first, len(x), 4):
        cos, sin = load(address, now + 2), load(address, now + 3)
        for out in range(now, now + 4, 2):
            i, q = load(x, out - 4 * delay), load(x, out + 1 - 4 * delay)
            saturated |= _put(target, out, i * cos - q * sin)
            saturated |= _put(target, out + 1, q * cos + i * sin)
    return bool(saturated)


@kernel
def shape(output: Plain, first: int, taps: IntArray, tap_shift: int) -> bool:
    """Round in place with error feedback. `taps` has three for each phase; the rule drops the fraction."""
    target = Target(*output)
    x = target.signal
    half = Rule(*target.rule).offset
    saturated = np.uint32(0)
    for group in range(first, len(x), 4 * len(taps)):
        for component in range(4):
            newest = middle = oldest = zeros(x)  # the last three rounding errors
            for phase in range(len(taps)):
                row = group + 4 * phase + component
                weighted = newest * taps[phase, 0] + middle * taps[phase, 1] + oldest * taps[phase, 2]
                total = load(x, row) - (weighted >> tap_shift)
                oldest = middle
                middle = newest
                newest = ((total + half) & (2 * half - 1)) - half
                saturated |= _put(target, row, total)
    return bool(saturated)
