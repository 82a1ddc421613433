"""The chain's output, gradient and Jacobian in single precision, on all cores."""

import math
from collections.abc import Collection

import numpy as np

from fxdsp.chain.chain import Chain
from fxdsp.chain.kinds import Kind
from fxdsp.kernels import whole_chain as kernels
from fxdsp.kernels.kerr import ROWS
from fxdsp.kernels.memory import aligned_empty
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.simd import WIDTH
from fxdsp.support.threads import parallel_map, pieces, thread_count

_TAPE_SAMPLES, _LEAST_STRETCH = 2**19, 32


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
        values, out = _single(values), np.array(field, np.complex64, order="C")
        parallel_map(
            lambda part: self._forward(values, out[part], self._signals(2, field)), _shares(len(field))
        )
        return out

    def backward(
        self, values: FloatArray, field: ComplexArray, upstream: ComplexArray, kinds: Collection[Kind]
    ) -> tuple[FloatArray, ComplexArray]:
        """Return the gradients of Re<upstream, output> in the values of `kinds`, and in `field`."""
        values, flowing = _single(values), np.array(upstream, np.complex64, order="C")
        wanted = np.array([kind in kinds for kind in self._kinds], np.int64)
        gradients = np.zeros((len(field), len(values)), np.float32)
        # The tape of a long chain would fill the memory, so each stretch of it is made again when it is due.
        stretches = pieces(len(self._plan), max(_TAPE_SAMPLES // field.shape[-1], _LEAST_STRETCH))

        def run(part: slice) -> None:
            tape, scratch = self._signals(stretches[0].stop + 1, field), self._signals(2, field)
            for block in pieces(len(field), 1)[part]:
                inputs = [np.array(field[block], np.complex64, order="C")]
                for stretch in stretches[:-1]:
                    inputs.append(self._forward(values, inputs[-1].copy(), scratch, stretch))
                for stretch in reversed(stretches):
                    self._forward(values, inputs.pop(), tape, stretch)
                    work = flowing[block].view(np.float32), wanted[stretch], gradients[block]
                    kernels.sweep(
                        kernels.BACKWARD, self._plan[stretch], values, *work, tape, scratch, self._margin
                    )

        parallel_map(run, _shares(len(field)))
        return gradients.sum(0, dtype=np.float64), flowing

    def tangents(
        self, values: FloatArray, field: ComplexArray, owners: IntArray, directions: FloatArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """Return one block's output, (2, n), and its derivatives, (len(owners), 2, n).

        Derivative p moves the values of block owners[p] along the start of directions[p].
        """
        values, tape = _single(values), self._signals(len(self._plan) + 1, field)
        [out] = self._forward(values, np.array(field[None], np.complex64, order="C"), tape)
        result, scratch = np.empty((len(owners), *field.shape), np.complex64), self._signals(2, field)
        work = result.view(np.float32), owners.astype(np.int64), _single(directions)
        kernels.sweep(kernels.TANGENTS, self._plan, values, *work, tape, scratch, self._margin)
        return out, result

    def _forward(
        self, values: FloatArray, fields: ComplexArray, tape: FloatArray, stretch: slice = slice(None)
    ) -> ComplexArray:
        """Take `fields` through these blocks, in place."""
        work = fields.view(np.float32), np.empty(0, np.int64), values[None]
        kernels.sweep(kernels.FORWARD, self._plan[stretch], values, *work, tape, tape, self._margin)
        return fields

    def _signals(self, count: int, field: ComplexArray) -> FloatArray:
        """Return zeroed signals whose rows start on a vector boundary."""
        shape = (count, ROWS, WIDTH * math.ceil(field.shape[-1] / WIDTH) + 2 * self._margin)
        signals = aligned_empty(shape, np.float32)
        signals.fill(0)
        return signals


def _single(values: FloatArray) -> FloatArray:
    return np.array(values, np.float32, order="C")


def _shares(blocks: int) -> list[slice]:
    return pieces(blocks, math.ceil(blocks / thread_count()))
