"""The widths that follow from a receiver's design, and its constant multipliers as shifts and adders."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from fxdsp.hardware.rtl.shift_add import csd_digits
from fxdsp.live import formats
from fxdsp.live.design import LiveDesign

_DIGITS_A_CLOCK = 9
"""So many terms can be added in the time of one multiplier."""


def matched_sum_bits(live: LiveDesign) -> int:
    return live.chain.output.bits + 1 + sum(map(abs, live.matched_taps)).bit_length()


def matched_parts(live: LiveDesign) -> list[slice]:
    """Return the matched filter's taps in groups, each of which one clock can weight and add.

    The next clock adds the groups, so a long filter gets as many of them as each has terms.
    """
    most_digits = max(_DIGITS_A_CLOCK, math.isqrt(sum(len(csd_digits(tap)) for tap in live.matched_taps)) + 1)
    starts = [0]
    digits = 0
    for place, tap in enumerate(live.matched_taps):
        tap_digits = len(csd_digits(tap))
        if digits + tap_digits > most_digits:
            starts.append(place)
            digits = 0
        digits += tap_digits
    return [slice(*ends) for ends in pairwise([*starts, len(live.matched_taps)])]


def gradient_bits(live: LiveDesign) -> int:
    return formats.ERROR_BITS + formats.COARSE_BITS + (2 * live.gradient_symbols - 1).bit_length()


def whitened_bits(live: LiveDesign) -> int:
    return gradient_bits(live) + max(sum(map(abs, row)) for row in live.whitening).bit_length()


def lms_step_bits(live: LiveDesign) -> int:
    """Return the width of the largest step, which with the constraint is the sum of two gradients."""
    return whitened_bits(live) + 1 + formats.TAP_HEADROOM


def tap_update_bits(live: LiveDesign) -> int:
    """Return the width that holds a tap, its step and its leak together."""
    return max(lms_step_bits(live), formats.TAP_BITS) + 2


class WhiteningHalves(NamedTuple):
    """The weights on the sums of mirrored inputs, centre last, and those on their differences.

    Row k of each gives a part of output k. The mirrored output is the even part less the odd one.
    """

    even: list[list[int]]
    odd: list[list[int]]


def whitening_halves(live: LiveDesign) -> WhiteningHalves:
    half = live.equalizer_taps // 2
    rows = live.whitening
    return WhiteningHalves(
        even=[[(row[j] + row[-1 - j]) // 2 for j in range(half + 1)] for row in rows[: half + 1]],
        odd=[[(row[j] - row[-1 - j]) // 2 for j in range(half)] for row in rows[:half]],
    )


def csd_adders(weights: Sequence[int]) -> int:
    """Return how many adders `csd_sum` takes."""
    return max(sum(len(csd_digits(weight)) for weight in weights) - 1, 0)


def csd_sum(weights: Sequence[int], names: Sequence[str]) -> str:
    """Return Verilog for the sum of these signals times these constants, in canonical signed digits."""
    terms = [
        f"{'+' if sign > 0 else '-'} {_shifted(name, shift)}"
        for weight, name in zip(weights, names, strict=True)
        for shift, sign in csd_digits(weight)
    ]
    return " ".join(terms).removeprefix("+ ") or "0"


def binary_sum(weights: Sequence[int], names: Sequence[str]) -> str:
    """The same for small positive constants, with no subtraction."""
    return " + ".join(
        _shifted(name, shift)
        for weight, name in zip(weights, names, strict=True)
        for shift in reversed(range(weight.bit_length()))
        if weight >> shift & 1
    )


def _shifted(name: str, shift: int) -> str:
    return f"({name} << {shift})" if shift else name


def constants(values: Iterable[int], bits: int) -> str:
    """Return Verilog for these constants side by side, the first lowest."""
    values = list(values)
    packed = sum(int(value) % 2**bits << bits * place for place, value in enumerate(values))
    return f"{bits * len(values)}'h{packed:x}"
