"""Samples a symbol. Files and configurations hold a number, such as 1.125, which stands for a fraction."""

import math
from fractions import Fraction
from typing import Any

DEFAULT_OVERSAMPLING = Fraction(2)
MAX_OVERSAMPLING = 4
MAX_DENOMINATOR = 16
"""The limits of a chain's rate."""
_CAPTURE_DENOMINATOR = 1024
_TYPED_TOLERANCE = 5e-4
"""So that 1.333 stands for 4/3. Any two of a chain's rates are eight times as far apart."""


def as_fraction(samples_per_symbol: float) -> Fraction:
    """Return the fraction that a stored rate stands for."""
    return Fraction(samples_per_symbol).limit_denominator(_CAPTURE_DENOMINATOR)


def describe(oversampling: Fraction) -> str:
    """Return a rate as it can be typed: 1.125, or 4/3."""
    is_short_decimal = 10_000 % oversampling.denominator == 0
    return f"{float(oversampling):g}" if is_short_decimal else str(oversampling)


def lowest_oversampling(rolloff: float, max_denominator: int = MAX_DENOMINATOR) -> Fraction:
    """Return the lowest rate that holds the signal's band, which is 1 + the roll-off symbol rates wide."""
    return min(
        Fraction(math.ceil(round((1 + rolloff) * denominator, 9)), denominator)
        for denominator in range(1, max_denominator + 1)
    )


def checked_oversampling(value: Any) -> Any:
    """Turn a number, or a text such as "9/8", into a chain's rate. Other types are left to pydantic."""
    if isinstance(value, bool) or not isinstance(value, int | float | str | Fraction):
        return value
    try:
        given = Fraction(value.replace(" ", "") if isinstance(value, str) else value)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ValueError('give a number, such as 1.125, or a fraction, such as "9/8"') from None
    nearest = min(max(given.limit_denominator(MAX_DENOMINATOR), Fraction(1)), Fraction(MAX_OVERSAMPLING))
    if abs(nearest - given) > _TYPED_TOLERANCE:
        raise ValueError(
            f"it must lie from 1 + the roll-off to {MAX_OVERSAMPLING}, and be a fraction with a denominator "
            f"up to {MAX_DENOMINATOR}. The nearest such fraction is {describe(nearest)}"
        )
    return float(nearest)


def samples_in(symbols: int, oversampling: Fraction) -> int:
    """Return the samples that lie before a symbol's instant."""
    return math.ceil(symbols * oversampling)


def whole_periods(symbols: float, oversampling: Fraction) -> int:
    """Round up to a number of symbols that last a whole number of samples."""
    return oversampling.denominator * math.ceil(symbols / oversampling.denominator)
