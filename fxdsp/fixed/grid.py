"""The values that a block's coefficients may take.

With prices, CD taps go to values with few non-zero digits in canonical signed-digit (CSD) form, where the
adders saved are worth the error.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fxdsp.support.arrays import FloatArray

_REACH = 6
"""The counts on each side of the nearest that are searched for a cheaper one."""
_DITHER = 0.35
"""In counts: how far from a tie `chance` may still decide."""
_GATES_AN_ADDER_BIT = 12


def largest_count(bits: int) -> int:
    """Return the largest magnitude that a signed word holds with either sign."""
    return (1 << (bits - 1)) - 1


def digit_count(value: int) -> int:
    """Return the non-zero digits of the CSD form, which lie where n and 3n differ in binary."""
    return (abs(value) ^ (3 * abs(value))).bit_count()


@dataclass(frozen=True)
class Prices:
    """What a bit operation, a real multiplication and a gate equivalent are worth, in mean squared error."""

    bit_operation: float
    multiplication: float
    gate: float = 0.0

    @property
    def adder_bit(self) -> float:
        """One bit of an adder in a CD filter, with its share of the registers."""
        return self.bit_operation + _GATES_AN_ADDER_BIT * self.gate


@dataclass(frozen=True)
class TapPricing:
    """The price of a CD filter's constants, whose adders are about `adder_bits` wide."""

    prices: Prices
    adder_bits: float
    three_multipliers: bool

    def of_tap(self, re: int, im: int) -> float:
        """Return the price of one complex tap on both polarizations."""
        factors = tap_factors(re, im, self.three_multipliers)
        digits = sum(map(digit_count, factors))
        products = len(factors) - factors.count(0)
        return 2 * (self.prices.adder_bit * self.adder_bits * digits + self.prices.multiplication * products)

    def choose(
        self, position: int, wanted: float, limit: int, stiffness: float, done: Mapping[int, int]
    ) -> int:
        """Return the count for value `position` of the filter. `done` has those that are rounded already."""
        centre = min(max(round(wanted), -limit), limit)
        partner = done.get(position ^ 1)  # the other part of the same complex tap

        def total(count: int) -> float:
            if partner is None:
                price = self.of_tap(count, 0)
            else:
                price = self.of_tap(partner, count) if position % 2 else self.of_tap(count, partner)
            return stiffness * (count - wanted) ** 2 + price

        return min(range(max(centre - _REACH, -limit), min(centre + _REACH, limit) + 1), key=total)


@dataclass
class Grid:
    """Multiples of `lsb` in `bits` bits, or each in its `tap_bits`. An `lsb` of 0 leaves the values free.

    With `chance`, a near tie may go either way, so each rounding of the same values is another good one.
    """

    lsb: float
    bits: int
    tap_bits: tuple[int, ...] = ()
    pricing: TapPricing | None = None
    pinned: FloatArray | None = None
    chance: np.random.Generator | None = None
    _done: dict[int, int] = field(default_factory=dict)

    @classmethod
    def pinned_to(cls, values: FloatArray) -> "Grid":
        """Return a grid of just these values. It is so coarse that they are rounded before all others."""
        return cls(1e6, 1, pinned=values)

    def snap(self, position: int, wanted: float, stiffness: float) -> float:
        """Return the value for `position`, where an error e costs stiffness·e²."""
        if self.pinned is not None:
            return float(self.pinned[position])
        limit = largest_count(self.tap_bits[position] if self.tap_bits else self.bits)
        dither = self.chance.uniform(-_DITHER, _DITHER) if self.chance else 0.0
        count = min(max(round(wanted / self.lsb + dither), -limit), limit)
        if self.pricing:
            count_stiffness = stiffness * self.lsb**2
            count = self.pricing.choose(position, wanted / self.lsb, limit, count_stiffness, self._done)
            self._done[position] = count
        return count * self.lsb


def tap_factors(re: int, im: int, three_multipliers: bool) -> tuple[int, ...]:
    """Return the real constants that a complex tap is built from: four, or three by Gauss's method."""
    return (re, re + im, im - re) if three_multipliers and re and im else (re, re, im, im)
