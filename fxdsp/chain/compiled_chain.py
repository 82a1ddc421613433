"""The compiled kernels' output, gradient and Jacobian in single precision, on all cores."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from fxdsp.chain.chain import Block, Chain
from fxdsp.chain.kinds import Kind
from fxdsp.kernels import kerr, stokes
from fxdsp.kernels import whole_chain as kernels
from fxdsp.kernels.memory import aligned_empty
from fxdsp.kernels.whole_chain import Program, Signals, Work
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.simd import WIDTH
from fxdsp.support.threads import parallel_map, pieces, thread_count

_TAPE_SAMPLES = 2**19
_LEAST_STRETCH = 32
"""A tape holds this many samples, but at least this many blocks of the chain."""


class Moves(NamedTuple):
    """Move p takes the values of block owners[p] along the start of directions[p]."""

    owners: IntArray
    directions: FloatArray


class CompiledChain:
    """A `FastChain` all of whose filters are direct forms."""

    def __init__(self, chain: Chain) -> None:
        self._kinds = [block.kind for block in chain.blocks]
        rows = [
            (_kernel_kind(block), at.start, at.stop, block.length // 2, block.decimation)
            for block, at in chain.places()
        ]
        self._rows = stokes.ROWS if any(kind.traits.stokes for kind in self._kinds) else kerr.ROWS
        self._plan = np.array(rows, np.int64)
        # Room for the longest filter's reach, and for the whole vectors that are stored beyond it.
        self._margin = WIDTH * (math.ceil(self._plan[:, kernels.REACH].max() / WIDTH) + 2)

    def forward(self, values: FloatArray, field: ComplexArray) -> ComplexArray:
        """Return the output for these values."""
        program = Program(self._plan, _single(values))
        out = np.array(field, np.complex64, order="C")
        parallel_map(
            lambda part: self._forward(program, out[part], self._signals(2, field)), _shares(len(field))
        )
        return out

    def backward(
        self, values: FloatArray, field: ComplexArray, upstream: ComplexArray, kinds: Collection[Kind]
    ) -> tuple[FloatArray, ComplexArray]:
        """Return the gradients of Re<upstream, output> in the values of `kinds`, and in `field`."""
        values = _single(values)
        flowing = np.array(upstream, np.complex64, order="C")
        wanted = np.array([kind in kinds for kind in self._kinds], np.int64)
        gradients = np.zeros((len(field), len(values)), np.float32)
        # Checkpointing: a long chain's tape would fill the memory, so each stretch is made again when due.
        stretches = pieces(len(self._plan), max(_TAPE_SAMPLES // field.shape[-1], _LEAST_STRETCH))
        programs = [Program(self._plan[stretch], values) for stretch in stretches]

        def run(part: slice) -> None:
            tape = self._signals(stretches[0].stop + 1, field)
            signals = Signals(tape, self._signals(2, field), self._margin)
            for block in pieces(len(field), 1)[part]:
                inputs = [np.array(field[block], np.complex64, order="C")]
                for program in programs[:-1]:
                    inputs.append(self._forward(program, inputs[-1].copy(), signals.scratch))
                for stretch, program in zip(reversed(stretches), reversed(programs), strict=True):
                    self._forward(program, inputs.pop(), tape)
                    work = Work(flowing[block].view(np.float32), wanted[stretch], gradients[block])
                    kernels.sweep(kernels.BACKWARD, program, work, signals)

        parallel_map(run, _shares(len(field)))
        return gradients.sum(0, dtype=np.float64), flowing

    def tangents(
        self, values: FloatArray, field: ComplexArray, moves: Moves, changes: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """Return one block's output, (2, n), and its derivatives along `changes` and then `moves`."""
        program = Program(self._plan, _single(values))
        tape = self._signals(len(self._plan) + 1, field)
        [out] = self._forward(program, np.array(field[None], np.complex64, order="C"), tape)
        result = np.empty((len(changes) + len(moves.owners), *field.shape), np.complex64)
        result[: len(changes)] = changes
        owners = np.concatenate([np.full(len(changes), -1), moves.owners]).astype(np.int64)
        work = Work(
            result.view(np.float32), owners, _single(np.pad(moves.directions, [(len(changes), 0), (0, 0)]))
        )
        kernels.sweep(kernels.TANGENTS, program, work, Signals(tape, self._signals(2, field), self._margin))
        return out, result

    def _forward(self, program: Program, fields: ComplexArray, tape: FloatArray) -> ComplexArray:
        """Take `fields` through the program's blocks, in place."""
        # This mode reads neither of the last two. They only have the types that the kernel is compiled for.
        work = Work(fields.view(np.float32), chosen=np.empty(0, np.int64), per_value=program.values[None])
        kernels.sweep(kernels.FORWARD, program, work, Signals(tape, tape, self._margin))
        return fields

    def _signals(self, count: int, field: ComplexArray) -> FloatArray:
        """Return zeroed signals whose rows start on a vector boundary."""
        shape = (count, self._rows, WIDTH * math.ceil(field.shape[-1] / WIDTH) + 2 * self._margin)
        signals = aligned_empty(shape, np.float32)
        signals.fill(0)
        return signals


def _kernel_kind(block: Block) -> int:
    return kernels.LINEAR_KERR if block.linear else int(getattr(kernels, block.kind.name))


def _single(values: FloatArray) -> FloatArray:
    return np.array(values, np.float32, order="C")


def _shares(blocks: int) -> list[slice]:
    """Return each thread's part of the blocks."""
    return pieces(blocks, math.ceil(blocks / thread_count()))
