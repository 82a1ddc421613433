"""The matched filter and the whitening matrix as shifts and adders."""

from collections.abc import Sequence
from itertools import pairwise

from fxdsp.hardware.rtl.shift_add import csd_digits
from fxdsp.live import design as d
from fxdsp.live.design import LiveDesign

_DIGITS_A_STEP = 13


def matched_bits(live: LiveDesign) -> int:
    return live.chain.output.bits + 1 + sum(map(abs, live.matched)).bit_length()


def matched_parts(live: LiveDesign) -> list[slice]:
    """Return the taps in groups, each of which one step can weight and add."""
    starts, digits = [0], 0
    for place, tap in enumerate(live.matched):
        if (digits := digits + len(csd_digits(tap))) > _DIGITS_A_STEP:
            starts, digits = [*starts, place], len(csd_digits(tap))
    return [slice(*ends) for ends in pairwise([*starts, len(live.matched)])]


def gradient_bits(live: LiveDesign) -> int:
    return d.ERROR_BITS + d.COARSE_BITS + (2 * live.symbols - 1).bit_length()


def whitened_bits(live: LiveDesign) -> int:
    return gradient_bits(live) + max(sum(map(abs, row)) for row in live.whitening).bit_length()


def whitening_halves(live: LiveDesign) -> tuple[list[list[int]], list[list[int]]]:
    """Return the weights on the sums of mirrored inputs, centre last, and those on their differences.

    Row k of each gives a part of output k. The mirrored output is the first part less the second.
    """
    half, rows = live.taps // 2, live.whitening
    even = [[(row[j] + row[-1 - j]) // 2 for j in range(half + 1)] for row in rows[: half + 1]]
    return even, [[(row[j] - row[-1 - j]) // 2 for j in range(half)] for row in rows[:half]]


def adders(weights: Sequence[int]) -> int:
    """Return how many adders `weighted_sum` takes."""
    return max(sum(len(csd_digits(weight)) for weight in weights) - 1, 0)


def weighted_sum(weights: Sequence[int], names: Sequence[str]) -> str:
    """Return Verilog for the sum of these signals times these constants."""
    terms = [
        f"{'+' if sign > 0 else '-'} {f'({name} << {shift})' if shift else name}"
        for weight, name in zip(weights, names, strict=True)
        for shift, sign in csd_digits(weight)
    ]
    return " ".join(terms).removeprefix("+ ") or "0"
