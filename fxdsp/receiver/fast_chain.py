"""The chain's output, gradient and Jacobian in single precision, on all cores."""

import math
from collections.abc import Collection

import numpy as np

from fxdsp.kernels import whole_chain as kernels
from fxdsp.kernels.kerr import ROWS
from fxdsp.kernels.memory import aligned_empty
from fxdsp.receiver.chain import Chain
from fxdsp.receiver.kinds import Kind
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.simd import WIDTH
from fxdsp.support.threads import parallel_map, pieces, thread_count


class FastChain:
    """The structure of a chain, ready to run with any values on periodic blocks, (blocks, 2, n).

    The chain's input and output scales are not applied.
    """

    def __init__(self, chain: Chain) -> None:
        self._kinds = [block.kind for block in chain.blocks]
        rows = [
            (
                kernels.LINEAR_KERR if b.linear else getattr(kernels, b.kind.name),
                at.start,
                at.stop,
                b.length // 2,
            )
            for b, at in chain.places()
        ]
        self._plan = np.array(rows, np.int64)
        self._margin = WIDTH * (math.ceil(self._plan[:, 3].max() / WIDTH) + 2)

    def forward(self, values: FloatArray, field: ComplexArray) -> ComplexArray:
        values, source = _single(values), _pairs(field)
        out = np.empty_like(source)

        def run(part: slice) -> None:
            tape = self._signals(2, field)
            for block in range(part.start, part.stop):
                kernels.forward(self._plan, values, source[block], out[block], tape, self._margin)

        parallel_map(run, _shares(len(field)))
        return out.view(np.complex64)

    def backward(
        self, values: FloatArray, field: ComplexArray, upstream: ComplexArray, kinds: Collection[Kind]
    ) -> tuple[FloatArray, ComplexArray]:
        """Return the gradients of Re<upstream, output> in the values of `kinds`, and in `field`."""
        values, source, flowing = _single(values), _pairs(field), _pairs(upstream).copy()
        wanted = np.array([kind in kinds for kind in self._kinds], np.int64)
        gradients = np.zeros((len(field), len(values)), np.float32)

        def run(part: slice) -> None:
            tape, scratch = self._signals(len(self._plan) + 1, field), self._signals(2, field)
            out = np.empty_like(source[0])
            for block in range(part.start, part.stop):
                kernels.forward(self._plan, values, source[block], out, tape, self._margin)
                kernels.backward(
                    self._plan, values, wanted, tape, flowing[block], gradients[block], scratch, self._margin
                )

        parallel_map(run, _shares(len(field)))
        return gradients.sum(0, dtype=np.float64), flowing.view(np.complex64)

    def tangents(
        self, values: FloatArray, field: ComplexArray, owners: IntArray, directions: FloatArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """Return one block's output, (2, n), and its derivatives, (len(owners), 2, n).

        Derivative p moves the values of block owners[p] along the start of directions[p].
        """
        values, source = _single(values), _pairs(field)
        tape, out = self._signals(len(self._plan) + 1, field), np.empty_like(source)
        result = np.empty((len(owners), *source.shape), np.float32)
        kernels.forward(self._plan, values, source, out, tape, self._margin)
        owners, directions, scratch = owners.astype(np.int64), _single(directions), self._signals(2, field)
        kernels.tangents(self._plan, values, tape, owners, directions, result, scratch, self._margin)
        return out.view(np.complex64), result.view(np.complex64)

    def _signals(self, count: int, field: ComplexArray) -> FloatArray:
        """Return zeroed signals whose rows start on a vector boundary."""
        shape = (count, ROWS, WIDTH * math.ceil(field.shape[-1] / WIDTH) + 2 * self._margin)
        signals = aligned_empty(shape, np.float32)
        signals.fill(0)
        return signals


def _single(values: FloatArray) -> FloatArray:
    return np.array(values, np.float32, order="C")


def _pairs(field: ComplexArray) -> FloatArray:
    return np.require(field, np.complex64, ["C", "W"]).view(np.float32)


def _shares(blocks: int) -> list[slice]:
    return pieces(blocks, math.ceil(blocks / thread_count()))
