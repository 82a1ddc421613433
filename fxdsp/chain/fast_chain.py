"""The chain's output, gradient and Jacobian in single precision, by compiled kernels and FFTs."""

from collections.abc import Collection
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fxdsp.chain.chain import Block, Chain
from fxdsp.chain.compiled_chain import CompiledChain, Moves
from fxdsp.chain.fft_filter import FftFilter
from fxdsp.chain.kinds import Kind
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray

MOST_DIRECT_TAPS = 301
"""About here an FFT overtakes the compiled direct form."""


class _Part(NamedTuple):
    """Neighbouring blocks that one engine runs, their numbers, and their place in the chain's values."""

    engine: CompiledChain | FftFilter
    blocks: range
    place: slice


class FastChain:
    """The structure of a chain, ready to run with any values on periodic blocks, (blocks, 2, n).

    The chain's input and output scales are not applied.
    """

    def __init__(self, chain: Chain) -> None:
        places = [place for _, place in chain.places()]
        self._parts = []
        # Each long filter is a part of its own, and so is each run of other blocks.
        runs = groupby(range(len(places)), lambda index: index if _is_long(chain.blocks[index]) else -1)
        for long_filter, run in runs:
            numbers = list(run)
            blocks = range(numbers[0], numbers[-1] + 1)
            members = chain.blocks[blocks.start : blocks.stop]
            engine = CompiledChain(Chain(members)) if long_filter < 0 else FftFilter(members[0])
            self._parts.append(_Part(engine, blocks, slice(places[blocks[0]].start, places[blocks[-1]].stop)))
        self.uses_ffts = any(map(_is_long, chain.blocks))

    def forward(self, values: FloatArray, field: ComplexArray) -> ComplexArray:
        """Return the output for these values."""
        for part in self._parts:
            field = part.engine.forward(values[part.place], field)
        return field

    def backward(
        self, values: FloatArray, field: ComplexArray, upstream: ComplexArray, kinds: Collection[Kind]
    ) -> tuple[FloatArray, ComplexArray]:
        """Return the gradients of Re<upstream, output> in the values of `kinds`, and in `field`."""
        inputs = [field]
        for part in self._parts[:-1]:
            inputs.append(part.engine.forward(values[part.place], inputs[-1]))
        gradient = np.empty(len(values))
        for part in reversed(self._parts):
            gradient[part.place], upstream = part.engine.backward(
                values[part.place], inputs.pop(), upstream, kinds
            )
        return gradient, upstream

    def tangents(
        self, values: FloatArray, field: ComplexArray, owners: IntArray, directions: FloatArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """Return one block's output, (2, n), and its derivatives, (len(owners), 2, n).

        Derivative p moves the values of block owners[p] along the start of directions[p].
        """
        changes = np.empty((0, *field.shape), np.complex64)
        order = []
        for part in self._parts:
            chosen = np.flatnonzero(np.isin(owners, part.blocks))
            moves = Moves(owners[chosen] - part.blocks.start, directions[chosen])
            field, changes = part.engine.tangents(values[part.place], field, moves, changes)
            order.append(chosen)
        return field, changes[np.argsort(np.concatenate(order))] if len(order) > 1 else changes


def _is_long(block: Block) -> bool:
    return block.traits.hard_wired and block.length > MOST_DIRECT_TAPS
