"""A CD filter as overlap-save: its formats and its response, and the stages of its two FFTs.

The FFT is a radix-2² decimation in frequency (He and Torkelson, 1996), which leaves the bins in bit-reversed
order. The inverse is the same flow graph backwards with conjugate twiddles, so nothing is ever reordered.
Butterflies are exact. After each pair of them a rotator multiplies by a twiddle, or in the middle by the
response, and rounds half up to a word that saturates.
"""

from functools import lru_cache
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from fxdsp.config.schema import MAX_FFT_SIZE
from fxdsp.fixed.node import Bits, Value, fit
from fxdsp.support.arrays import IntArray

MIN_FFT_SIZE = 16
FACTOR_EXTRA_BITS = 2
"""A factor's sign and whole bit. They also hold the sum of its two parts, which a product in three needs."""


class Butterflies(NamedTuple):
    """Samples `distance` apart become their sum and their difference.

    Where the later sample's position has the bit `turned` set, it is first multiplied by `turn`·j.
    """

    distance: int
    turned: int = 0
    turn: int = 0


class Rotator(NamedTuple):
    """The sample at position p is multiplied by factors[p mod len(factors)], which are rows (re, im)."""

    factors: IntArray
    shift: int
    is_response: bool = False


Stage = Butterflies | Rotator


class OverlapSave(Value):
    """How a CD filter is computed by FFT.

    From reset on, block b is the `size` input samples before sample (b + 1)·`hop`. The middle `hop` results
    of its circular convolution are the outputs from that same sample on. The outputs before block 0 are zero.

    Attributes:
        size: The FFT's points, a power of two.
        hop: The new samples in each block: an even number, and at least half of `size`.
        taps: The float filter that the response stands for, as (re, im) from the centre tap outwards.
        word_bits: The signed width of each part of a sample, behind each rotator.
        fraction_bits: Those of a twiddle. A twiddle's and the response's parts have two bits more in all.
        shifts: The bits that each rotator drops, in the order that the signal passes them.
        response: (re, im) for each bin, in the order of their frequencies from 0 up.
    """

    size: int = Field(ge=MIN_FFT_SIZE, le=MAX_FFT_SIZE)
    hop: int
    taps: tuple[float, ...]
    word_bits: Bits
    fraction_bits: int = Field(ge=2, le=30)
    shifts: tuple[Annotated[int, Field(ge=-24, le=60)], ...]
    response: tuple[tuple[int, int], ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.size & (self.size - 1) or self.hop % 2 or not self.size // 2 <= self.hop <= self.size:
            raise ValueError("an FFT needs a power of two, and an even hop of at least half of that")
        if len(self.taps) % 2 or not 0 < len(self.taps) // 2 <= self.margin + 1:
            raise ValueError("an FFT's overlap must hold its filter")
        if len(self.shifts) != rotator_count(self.size) or len(self.response) != self.size:
            raise ValueError("an FFT needs a shift for each rotator, and a response for each bin")
        re, im = np.array(self.response, float).T
        if not fit([re, im, re + im, im - re], self.factor_bits):
            raise ValueError("an FFT's response does not fit its width")
        return self

    @property
    def margin(self) -> int:
        """The results at each end of a block that are dropped."""
        return (self.size - self.hop) // 2

    @property
    def factor_bits(self) -> int:
        """The signed width of each part of a twiddle, and of the response."""
        return self.fraction_bits + FACTOR_EXTRA_BITS

    def stages(self) -> list[Stage]:
        """Return the stages of the FFT, the response, and the stages of the inverse FFT."""
        forward: list[Stage] = []
        inverse: list[Stage] = []
        for number, length in enumerate(twiddled_lengths(self.size)):
            factors = twiddles(length, self.fraction_bits)
            forward += [*_pair(length), Rotator(factors, self.shifts[number])]
            inverse = [
                Rotator(factors * np.array([1, -1], np.int64), self.shifts[-1 - number]),
                *_inverse_pair(length),
                *inverse,
            ]
        is_even_power = self.size.bit_length() % 2 == 1
        response = np.array(self.response)[bit_reversed(self.size)]
        return [
            *forward,
            *(_pair(4) if is_even_power else [Butterflies(1)]),
            Rotator(response, self.shifts[len(self.shifts) // 2], is_response=True),
            *(_inverse_pair(4) if is_even_power else [Butterflies(1)]),
            *inverse,
        ]


def _pair(length: int) -> list[Butterflies]:
    """Return the two radix-2 stages that make a DFT of four points, for transforms of this length."""
    return [Butterflies(length // 2), Butterflies(length // 4, turned=length // 2, turn=-1)]


def _inverse_pair(length: int) -> list[Butterflies]:
    return [Butterflies(length // 4), Butterflies(length // 2, turned=length // 4, turn=1)]


def twiddled_lengths(size: int) -> list[int]:
    """Return the lengths of the ever shorter transforms within an FFT, as far as they have twiddles."""
    return [size >> shift for shift in range(0, size.bit_length() - 3, 2)]


def rotator_count(size: int) -> int:
    return 2 * len(twiddled_lengths(size)) + 1


@lru_cache(256)
def twiddles(length: int, fraction_bits: int) -> IntArray:
    """Return the rounded exp(−2πj·k·n/length) for place n of each quarter, whose k are 0, 2, 1 and 3."""
    cycles = np.outer([0, 2, 1, 3], np.arange(length // 4)).ravel() / length
    exact = np.exp(-2j * np.pi * cycles) * 2**fraction_bits
    return np.round(np.column_stack([exact.real, exact.imag])).astype(np.int64)


def bit_reversed(size: int) -> IntArray:
    """Return the bin at each position behind the FFT."""
    order = np.zeros(1, np.int64)
    while len(order) < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order
