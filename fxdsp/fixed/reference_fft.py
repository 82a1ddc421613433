"""The specification of an overlap-save filter, in fxpmath: a recursion of radix 4.

A transform of length L falls into four of length L/4, for the bins k, k + 4, k + 8 and so on. So a filter of
length L is a DFT of four points and twiddles, four filters of length L/4, and the same backwards.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from fxpmath import Fxp
from numpy.typing import NDArray

from fxdsp.config.design_options import Rounding
from fxdsp.fixed.node import Node
from fxdsp.fixed.overlap_save import OverlapSave
from fxdsp.fixed.reference_arithmetic import accumulate, requantize, word
from fxdsp.support.arrays import ComplexArray, IntArray


class _Signal(NamedTuple):
    """The two parts in `bits` bits, and marks on the values that depend on a saturated one."""

    re: IntArray
    im: IntArray
    marks: NDArray[np.bool_]
    bits: int

    def reshaped(self, *shape: int) -> "_Signal":
        return _Signal(self.re.reshape(shape), self.im.reshape(shape), self.marks.reshape(shape), self.bits)


def overlap_save(fft: OverlapSave, signal: IntArray, input_bits: int) -> tuple[list[Fxp], NDArray[np.bool_]]:
    """Return the four exact outputs, and their marks."""
    samples = signal.shape[1]
    ends = fft.hop * np.arange(1, math.ceil(samples / fft.hop) + 1)
    padded = np.pad(signal, [(0, 0), (fft.size, fft.hop)])
    blocks = padded[:, ends[:, None] + np.arange(fft.size)]
    source = _Signal(blocks[0::2], blocks[1::2], np.zeros(blocks[0::2].shape, bool), input_bits)
    response = np.array(fft.response) @ [1, 1j]
    result = _filtered(fft, source, response, fft.shifts)

    def in_order(values: NDArray[Any]) -> NDArray[Any]:
        kept = values[..., fft.margin : fft.margin + fft.hop].reshape(2, -1)
        return np.pad(kept, [(0, 0), (fft.hop, 0)])[:, :samples]

    xi, yi = in_order(result.re)
    xq, yq = in_order(result.im)
    return [word(part, result.bits) for part in (xi, xq, yi, yq)], in_order(result.marks).repeat(2, 0)


def _filtered(fft: OverlapSave, signal: _Signal, response: ComplexArray, shifts: tuple[int, ...]) -> _Signal:
    """Return the circular convolution along the last axis, whose bins are those of `response`."""
    shape = signal.re.shape
    length = shape[-1]
    radix = min(length, 4)
    parts = _small_dft(signal.reshaped(*shape[:-1], radix, length // radix), sign=-1)
    responses = response.reshape(*response.shape[:-1], length // radix, radix).swapaxes(-1, -2)
    if length == radix:
        parts = _rotated(fft, parts, responses, shifts[0])
    else:
        cycles = np.outer(np.arange(radix), np.arange(length // radix)) / length
        twiddles = np.round(np.exp(-2j * np.pi * cycles) * 2**fft.fraction_bits)
        parts = _filtered(fft, _rotated(fft, parts, twiddles, shifts[0]), responses, shifts[1:-1])
        parts = _rotated(fft, parts, twiddles.conj(), shifts[-1])
    return _small_dft(parts, sign=1).reshaped(*shape)


def _small_dft(signal: _Signal, sign: int) -> _Signal:
    """Return the exact DFT of two or four points, along the last axis but one. It only adds and subtracts."""
    radix = signal.re.shape[-2]
    matrix = np.round(np.exp(sign * 2j * np.pi * np.outer(np.arange(radix), np.arange(radix)) / radix))
    cos = matrix.real.astype(np.int64)
    sin = matrix.imag.astype(np.int64)
    bits = signal.bits + radix // 2
    re = word(cos @ signal.re - sin @ signal.im, bits).val
    im = word(cos @ signal.im + sin @ signal.re, bits).val
    return _Signal(re, im, signal.marks.any(-2, keepdims=True).repeat(radix, -2), bits)


def _rotated(fft: OverlapSave, signal: _Signal, factors: ComplexArray, shift: int) -> _Signal:
    shape = signal.re.shape
    cos, sin = (
        np.broadcast_to(part, shape).astype(np.int64).ravel() for part in (factors.real, factors.imag)
    )
    re = signal.re.ravel()
    im = signal.im.ravel()
    sums = [[(+1, re, cos), (-1, im, sin)], [(+1, im, cos), (+1, re, sin)]]
    exact = [accumulate(terms, signal.bits, fft.factor_bits, signal.bits + fft.factor_bits) for terms in sums]
    node = requantize(exact, Node(bits=fft.word_bits, shift=shift, lsb=1), Rounding.HALF_UP)
    assert node.saturated is not None
    marks = signal.marks | node.saturated.any(0).reshape(shape)
    return _Signal(node.values[0].reshape(shape), node.values[1].reshape(shape), marks, fft.word_bits)
