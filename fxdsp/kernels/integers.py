"""The integer engine's kernels.

A stream is cut into `LANES` stretches of equal length that run side by side, so that a delay is just an
earlier vector. Row 4·t + c of a signal, (rows, LANES), has component c at time t of every stretch. The rows
before `first` are for what came before each stretch.

A `rule` says how a node is requantized: (left shift, right shift, offset, to even, lowest, highest).
`flags` gets a word for each row of the node, with a bit for each lane that saturated. A kernel that
requantizes returns whether any did.
"""

import numpy as np

from fxdsp.kernels.words import LANES, Words, limited, load, store, zeros
from fxdsp.support.arrays import IntArray
from fxdsp.support.simd import inlined, kernel

Rule = tuple[int, int, int, int, int, int]


@inlined
def _requantized(exact: Words, rule: Rule) -> tuple[Words, int]:
    """For ties to even, the offset is one less than half, and the lowest kept bit makes up the rest."""
    left, right, offset, to_even, low, high = rule
    if left | to_even:
        exact = (exact << left) + (exact >> right & to_even)
    return limited(exact + offset >> right, low, high)


@inlined
def _continue(x: IntArray, first: int, reach: int) -> None:
    """Put the end of each stretch before the next, for `reach` samples. Before the first are zeros."""
    for row in range(first - 1, first - 1 - 4 * reach, -1):
        end = np.uintp(row + len(x) - first)
        for lane in range(LANES - 1):
            x[np.uintp(row), lane + 1] = x[end, lane]
        x[row, 0] = 0


@kernel
def filter_pairs(
    x: IntArray,
    y: IntArray,
    flags: IntArray,
    first: int,
    reach: int,
    terms: IntArray,
    ends: IntArray,
    rule: Rule,
) -> bool:
    """Filter x into y, the I and the Q of a polarization at a time.

    A term is (row, other row, coefficient for I, coefficient for Q), with rows counted from the present.
    Polarization p has the terms from ends[2p] on. In those before ends[2p + 1] the rows are symmetric taps,
    and both coefficients multiply their sum. In the rest, the first row is for I and the other for Q.
    """
    _continue(x, first, reach)
    saturated = np.uint32(0)
    for now in range(first, len(x), 4):
        for out in range(0, len(ends) - 1, 2):
            i = q = zeros(x)
            for k in range(np.uintp(ends[out]), np.uintp(ends[out + 1])):
                operand = load(x, now + terms[k, 0]) + load(x, now + terms[k, 1])
                i, q = i + operand * terms[k, 2], q + operand * terms[k, 3]
            for k in range(np.uintp(ends[out + 1]), np.uintp(ends[out + 2])):
                i = i + load(x, now + terms[k, 0]) * terms[k, 2]
                q = q + load(x, now + terms[k, 1]) * terms[k, 3]
            saturated |= _put(y, flags, now + out, i, rule) | _put(y, flags, now + out + 1, q, rule)
    return bool(saturated)


@inlined
def _put(y: IntArray, flags: IntArray, row: int, exact: Words, rule: Rule) -> int:
    value, changed = _requantized(exact, rule)
    store(y, row, value)
    flags[np.uintp(row)] = changed
    return changed


@kernel
def power(
    x: IntArray, narrow: IntArray, y: IntArray, flags: IntArray, first: int, rules: tuple[Rule, Rule]
) -> tuple[bool, bool]:
    """Set `narrow` to a coarse copy of x, and component 0 of y to the sum of its squares."""
    narrow_flags, power_flags = flags[0], flags[1]
    in_narrow = in_power = np.uint32(0)
    for now in range(first, len(x), 4):
        total = zeros(x)
        for row in range(now, now + 4):
            in_narrow |= _put(narrow, narrow_flags, row, load(x, row), rules[0])
            total = total + load(narrow, row) * load(narrow, row)
        in_power |= _put(y, power_flags, now, total, rules[1])
    return bool(in_narrow), bool(in_power)


@kernel
def turn(
    x: IntArray,
    y: IntArray,
    flags: IntArray,
    first: int,
    delay: int,
    address: IntArray,
    phasors: IntArray,
    rule: Rule,
) -> bool:
    """Multiply x, delayed as the power filter delays the address, by the addressed phasors.

    Component 0 of `address` addresses them, and its components 2 and 3 are scratch.
    """
    _continue(x, first, delay)
    for now in range(first, len(x), 4):
        row = np.uintp(now)
        for lane in range(LANES):
            entry = np.uintp(address[row, lane])
            address[row + np.uintp(2), lane] = phasors[entry, 0]
            address[row + np.uintp(3), lane] = phasors[entry, 1]
    saturated = np.uint32(0)
    for now in range(first, len(x), 4):
        cos, sin = load(address, now + 2), load(address, now + 3)
        for out in range(now, now + 4, 2):
            i, q = load(x, out - 4 * delay), load(x, out + 1 - 4 * delay)
            saturated |= _put(y, flags, out, i * cos - q * sin, rule)
            saturated |= _put(y, flags, out + 1, q * cos + i * sin, rule)
    return bool(saturated)


@kernel
def shape(x: IntArray, flags: IntArray, first: int, taps: IntArray, tap_shift: int, rule: Rule) -> bool:
    """Round in place with shaping. `taps` has three for each phase, and the rule drops the fraction bits."""
    saturated, half = np.uint32(0), rule[2]
    for group in range(first, len(x), 4 * len(taps)):
        for component in range(4):
            a = b = c = zeros(x)
            for phase in range(len(taps)):
                row = group + 4 * phase + component
                weighted = a * taps[phase, 0] + b * taps[phase, 1] + c * taps[phase, 2]
                total = load(x, row) - (weighted >> tap_shift)
                a, b, c = (total + half & 2 * half - 1) - half, a, b
                saturated |= _put(x, flags, row, total, rule)
    return bool(saturated)
