"""Choosing an overlap-save filter's formats, and rounding its response."""

import math
from typing import NamedTuple

import numpy as np

from fxdsp.chain.chain import Block
from fxdsp.chain.fft_filter import cd_response
from fxdsp.fixed.node import Node
from fxdsp.fixed.overlap_save import FACTOR_EXTRA_BITS, OverlapSave, bit_reversed, twiddled_lengths, twiddles
from fxdsp.support.arrays import ComplexArray, FloatArray

_HEADROOM_BITS = 2
"""Over the signal's own full scale. A tone's bin grows twice as fast as noise does, and needs the room."""
_FINER_BITS = 2
"""Then all the rotators together add less noise than one rounding of the signal."""
WORD_EXTRA_BITS = _HEADROOM_BITS + _FINER_BITS


class FftPlan(NamedTuple):
    """The points of a filter's FFT, and the new samples in each block."""

    size: int
    hop: int

    @property
    def delay(self) -> int:
        """The filter's group delay: a block, and the margin before it."""
        return (self.size + self.hop) // 2


class FftFormats(NamedTuple):
    """All of an overlap-save filter but its response, and what a gain of 1 counts in that."""

    plan: FftPlan
    word_bits: int
    fraction_bits: int
    shifts: tuple[int, ...]
    unit_gain: float
    output: Node


def fft_formats(block: Block, plan: FftPlan, source: Node, output: Node, bits: tuple[int, int]) -> FftFormats:
    """Return the formats for the signals' and the coefficients' `bits`. The output's shift is set too.

    A pair of butterflies doubles the RMS of a signal that is like noise, so each rotator halves it.
    """
    signal_bits, fraction_bits = bits
    word_bits = signal_bits + WORD_EXTRA_BITS
    halving = fraction_bits + 1
    levels = len(twiddled_lengths(plan.size))
    forward = [halving - (word_bits - _HEADROOM_BITS - source.bits), *[halving] * (levels - 1)]
    # Where the middle has single butterflies, those on both sides of the response double the RMS together.
    is_even_power = plan.size.bit_length() % 2 == 1
    inverse = [halving if is_even_power else fraction_bits, *[halving] * (levels - 1)]
    output_shift = 1 + word_bits - _HEADROOM_BITS - output.bits

    # The response makes up the gain, with the largest shift at which the sum of its two parts still fits.
    dropped = sum(forward) + sum(inverse) + output_shift - 2 * levels * fraction_bits
    unshifted_gain = source.lsb / output.lsb * 2.0**dropped / plan.size
    peak = max(float(abs(cd_response(block.values, plan.size)).max()), 1e-6) * unshifted_gain
    shift = math.floor(
        math.log2((2 ** (fraction_bits + FACTOR_EXTRA_BITS - 1) - 4) / (1.02 * math.sqrt(2) * peak))
    )
    return FftFormats(
        plan=plan,
        word_bits=word_bits,
        fraction_bits=fraction_bits,
        shifts=(*forward, shift, *inverse),
        unit_gain=unshifted_gain * 2.0**shift,
        output=output.model_copy(update={"shift": output_shift}),
    )


class ResponseRounder:
    """Rounds the responses of a chain's filters in turn, each against the errors of those before it.

    Equal steps would otherwise repeat their errors, which then add in amplitude. With error feedback, the
    whole chain's error in a bin stays that of one rounding.
    """

    def __init__(self) -> None:
        self._errors: dict[int, ComplexArray] = {}
        """By FFT size: each bin's relative error so far."""

    def rounded(self, block: Block, formats: FftFormats) -> OverlapSave:
        size = formats.plan.size
        wanted = (
            cd_response(block.values, size) * formats.unit_gain / twiddle_gains(size, formats.fraction_bits)
        )
        aimed = wanted * (1 - self._errors.get(size, 0))
        # Each part's limit is half of the room for their sum, unless the other leaves it more.
        room = 2 ** (formats.fraction_bits + FACTOR_EXTRA_BITS - 1) - 2
        aimed *= np.minimum(1, room / np.maximum(abs(aimed.real) + abs(aimed.imag), 1))
        counts = np.round(aimed)
        # In a stop band a relative error may be huge, and means nothing.
        passes = abs(wanted) > abs(wanted).max() / 4
        self._errors[size] = np.divide(counts - aimed, wanted, out=np.zeros(size, complex), where=passes)
        return OverlapSave(
            size=size,
            hop=formats.plan.hop,
            taps=tuple(block.values.tolist()),
            word_bits=formats.word_bits,
            fraction_bits=formats.fraction_bits,
            shifts=formats.shifts,
            response=tuple(
                zip(counts.real.astype(int).tolist(), counts.imag.astype(int).tolist(), strict=True)
            ),
        )


def twiddle_gains(size: int, fraction_bits: int) -> FloatArray:
    """Return the gain that the rounded twiddles give each bin, there and back.

    It is the mean over all paths into the bin of their twiddles' squared magnitudes. That error is the same
    in every step, so the response is made to undo it.
    """
    gains = np.ones(size)
    for length in twiddled_lengths(size):
        squared = (twiddles(length, fraction_bits) ** 2).sum(1) / 4**fraction_bits
        gains *= np.resize(np.repeat(squared.reshape(4, -1).mean(1), length // 4), size)
    return gains[bit_reversed(size)]
