"""The fast integer engine: the arithmetic of `reference`, compiled, in 32-bit integers where they suffice."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from fxdsp.chain.kinds import mirrored
from fxdsp.chain.stream import Samples
from fxdsp.config.design_options import Rounding
from fxdsp.fixed.block_engines import Exact, OverlapSaveEngine, StokesKerrEngine
from fxdsp.fixed.design import FRACTION_BITS, SHAPING_ORDER, SHAPING_TAP_SHIFT, FixedBlock, FixedChain, Kerr
from fxdsp.fixed.node import Node
from fxdsp.fixed.trace import FixedRun, NodeTrace, run_engine
from fxdsp.kernels import integers
from fxdsp.kernels.integers import STRETCHES, Filter, Phasors, PlainRule, Rule, Target
from fxdsp.kernels.memory import aligned_empty
from fxdsp.support.arrays import FloatArray, IntArray

EXACT_BITS = 64
_PIECE_SAMPLES = 2**15
_UNEVENTFUL = NodeTrace(np.empty((0, 0), int), None)


def run_fixed(design: FixedChain, capture: Samples) -> FixedRun:
    """Run the integer model on a capture."""
    return run_engine(design, partial(FastEngine(design), inner_values=False), capture, _PIECE_SAMPLES)


@dataclass(frozen=True)
class _PowerBranch:
    """The rules for a Kerr step's inner nodes, and its table."""

    narrow: PlainRule
    power: PlainRule
    smoothed: PlainRule | None
    phasors: Phasors


@dataclass(frozen=True)
class _Stage:
    """A block as the kernels take it. In a Kerr step, `taps` is the power filter.

    A shaped output is first cut to its fraction bits by `output`, and then rounded by `shaping`.
    Where `exact` does a block's work, `taps` only passes its result on to be requantized.
    """

    taps: Filter
    output: PlainRule
    shaping: PlainRule | None
    kerr: _PowerBranch | None
    exact: Callable[[IntArray], Exact] | None


class _Memory:
    """The signals of one run, laid out as `kernels.integers` says. Each block takes `x` to `y`."""

    def __init__(self, counts: IntArray, reach: int, period: int, dtype: Any) -> None:
        self.first = 4 * reach
        self._samples = counts.shape[1]
        self._stretch_samples = period * max(math.ceil(self._samples / STRETCHES / period), 1)
        rows = self.first + 4 * self._stretch_samples
        self.x, self.y, self.power, self.smoothed = aligned_empty((4, rows, STRETCHES), dtype)
        self.flags, self.power_flags = np.zeros((2, rows), np.uint32)
        self.load(counts)

    def load(self, counts: IntArray) -> None:
        """Make these counts, (4, n), the next block's input."""
        padded = np.zeros((4, STRETCHES * self._stretch_samples), self.x.dtype)
        padded[:, : self._samples] = counts
        self._in_order(self.x)[...] = padded.reshape(4, STRETCHES, -1)

    def input(self) -> IntArray:
        """Return the next block's input, (4, n)."""
        return self._values(self.x, 4)

    def trace(self, target: Target, components: int, *, saturated: bool, with_values: bool) -> NodeTrace:
        """Return the node that a kernel has just written."""
        if not (with_values or saturated):
            return _UNEVENTFUL
        values = self._values(target.signal, components) if with_values else _UNEVENTFUL.values
        return NodeTrace(values, self._saturated(target.flags, components) if saturated else None)

    def _values(self, signal: IntArray, components: int) -> IntArray:
        return self._in_order(signal)[:components].copy().reshape(components, -1)[:, : self._samples]

    def _saturated(self, flags: Any, components: int) -> Any:
        masks = flags[self.first :].reshape(-1, 4)[:, :components]
        time, component = np.nonzero(masks)
        event, stretch = np.nonzero((masks[time, component, None] >> np.arange(STRETCHES)) & 1)
        sample = stretch * self._stretch_samples + time[event]
        unpadded = sample < self._samples
        marks = np.zeros((components, self._samples), np.bool_)
        marks[component[event][unpadded], sample[unpadded]] = True
        return marks if unpadded.any() else None

    def _in_order(self, signal: IntArray) -> IntArray:
        """Return a view of shape (components, stretches, time)."""
        return signal[self.first :].reshape(-1, 4, STRETCHES).transpose(1, 2, 0)


class FastEngine:
    """Takes input counts, (4, n), and yields every node in the order computed.

    Without `inner_values`, all but the last have only their saturations, which is far quicker.
    """

    def __init__(self, design: FixedChain) -> None:
        design.require_exact("fixed", EXACT_BITS)
        self._design = design
        self._dtype: Any = np.int32 if max(block.widest_bits for block in design.blocks) <= 32 else np.int64
        self._stages = [self._stage(block, _taps(block)) for block in design.blocks]
        self._reach = max(stage.taps.reach for stage in self._stages)
        phases = design.shaping.taps if design.shaping else ()
        padded = [taps + (0,) * (SHAPING_ORDER - len(taps)) for taps in phases]
        self._shaping_taps: Any = np.array(padded, self._dtype)

    def __call__(self, counts: IntArray, inner_values: bool = True) -> Iterator[NodeTrace]:
        return self._run(self._stages, counts, inner_values=inner_values)

    def sums(self, counts: IntArray) -> IntArray:
        """Return the exact output of the design's first block, which must be linear."""
        stage = replace(self._stages[0], output=self._shift_only(0), shaping=None)
        return next(self._run([stage], counts, inner_values=True)).values

    def requantized(self, exact: IntArray) -> NodeTrace:
        """Return the first block's output node, given `sums`."""
        stage = self._stage(self._design.blocks[0], np.eye(4)[..., None])
        return next(self._run([stage], exact, inner_values=True))

    def _run(self, stages: list[_Stage], counts: IntArray, *, inner_values: bool) -> Iterator[NodeTrace]:
        memory = _Memory(counts, self._reach, self._design.shaping_period, self._dtype)
        for stage in stages:
            output = Target(memory.y, memory.flags, stage.output)
            marks = None
            if stage.exact:
                exact, marks = stage.exact(memory.input())
                memory.load(exact)
            if stage.kerr:
                yield from _power_branch(memory, stage.kerr, stage.taps, with_values=inner_values)
                address = memory.smoothed if stage.kerr.smoothed else memory.power
                saturated = integers.rotate(
                    memory.x, tuple(output), memory.first, address, tuple(stage.kerr.phasors)
                )
            else:
                saturated = integers.filter_pairs(memory.x, tuple(output), memory.first, tuple(stage.taps))
            if stage.shaping:
                output = Target(memory.y, memory.flags, stage.shaping)
                saturated = integers.shape(tuple(output), memory.first, self._shaping_taps, SHAPING_TAP_SHIFT)
            node = memory.trace(
                output, 4, saturated=saturated, with_values=inner_values or stage is stages[-1]
            )
            if marks is not None:
                node = NodeTrace(node.values, marks if node.saturated is None else marks | node.saturated)
            yield node
            memory.x, memory.y = memory.y, memory.x

    def _stage(self, block: FixedBlock, taps: FloatArray) -> _Stage:
        output = self._rule(block.output, block.output.shift)
        shaping = None
        if block.output.shaped:
            output = self._shift_only(block.output.shift - FRACTION_BITS)
            shaping = self._rule(block.output, FRACTION_BITS)
        kerr = self._branch(block.kerr, delay=block.length // 2) if block.kerr else None
        exact: Callable[[IntArray], Exact] | None = None
        if block.fft:
            exact = OverlapSaveEngine(block.fft)
        elif block.stokes:
            exact = StokesKerrEngine(block, block.stokes)
        terms = _as_terms(taps, self._dtype, symmetric=block.traits.symmetric)
        return _Stage(terms, output, shaping, kerr, exact)

    def _branch(self, kerr: Kerr, delay: int) -> _PowerBranch:
        table = np.fromiter(chain.from_iterable(kerr.table), self._dtype).reshape(-1, 2)
        table[:, 0] += 1 << kerr.table_shift
        return _PowerBranch(
            narrow=self._rule(kerr.narrow, kerr.narrow.shift),
            power=self._rule(kerr.power, kerr.power.shift),
            smoothed=self._rule(kerr.smoothed, kerr.smoothed.shift) if kerr.smoothed else None,
            phasors=Phasors(table, delay),
        )

    def _rule(self, node: Node, shift: int) -> PlainRule:
        """Return the rule that drops `shift` bits by the design's rounding, and saturates to the node."""
        rounding = self._design.rounding
        right_shift = max(shift, 0)
        half = 0 if rounding is Rounding.FLOOR else (1 << right_shift) >> 1
        to_even = 1 if rounding is Rounding.HALF_EVEN and right_shift > 0 else 0
        lowest, highest = node.limits
        return tuple(Rule(max(-shift, 0), right_shift, half - to_even, to_even, lowest, highest))

    def _shift_only(self, shift: int) -> PlainRule:
        limits = np.iinfo(self._dtype)
        rule = Rule(max(-shift, 0), max(shift, 0), offset=0, to_even=0, lowest=limits.min, highest=limits.max)
        return tuple(rule)


def _power_branch(
    memory: _Memory, kerr: _PowerBranch, taps: Filter, *, with_values: bool
) -> Iterator[NodeTrace]:
    """Yield a Kerr step's inner nodes. The narrow copy borrows the memory of the step's output."""
    narrow = Target(memory.y, memory.flags, kerr.narrow)
    power = Target(memory.power, memory.power_flags, kerr.power)
    in_narrow, in_power = integers.power(memory.x, tuple(narrow), tuple(power), memory.first)
    yield memory.trace(narrow, 4, saturated=in_narrow, with_values=with_values)
    yield memory.trace(power, 1, saturated=in_power, with_values=with_values)
    if kerr.smoothed:
        smoothed = Target(memory.smoothed, memory.flags, kerr.smoothed)
        saturated = integers.filter_pairs(memory.power, tuple(smoothed), memory.first, tuple(taps))
        yield memory.trace(smoothed, 1, saturated=saturated, with_values=with_values)


def _taps(block: FixedBlock) -> FloatArray:
    """Return the block's filter, (outputs, inputs, length). A power filter gets a second output of zeros."""
    if block.fft or block.stokes:
        return np.eye(4)[..., None]
    values = np.array(block.coefficients or [0], float)
    if block.kerr:
        return np.stack([mirrored(values), 0 * mirrored(values)])[:, None]
    return np.asarray(block.traits.component_taps(values))


def _as_terms(taps: FloatArray, dtype: Any, *, symmetric: bool) -> Filter:
    """Return a filter as the kernel takes it, without the terms that are all zeros."""
    last = taps.shape[-1] - 1
    folded = (last + 1) // 2 if symmetric else 0
    unfolded_lags = range(folded, last + 1 - folded)
    terms: list[tuple[int, ...]] = []
    ends = [0]
    for to_i, to_q in zip(taps[0::2].tolist(), taps[1::2].tolist(), strict=True):
        for source, (for_i, for_q) in enumerate(zip(to_i, to_q, strict=True)):
            used = (lag for lag in range(folded) if for_i[lag] or for_q[lag])
            terms += [(source - 4 * lag, source - 4 * (last - lag), for_i[lag], for_q[lag]) for lag in used]
        ends.append(len(terms))
        pairs = zip_longest(_products(to_i, unfolded_lags), _products(to_q, unfolded_lags), fillvalue=(0, 0))
        terms += [(i_row, q_row, i_tap, q_tap) for (i_row, i_tap), (q_row, q_tap) in pairs]
        ends.append(len(terms))
    return Filter(np.array(terms, np.int64).reshape(-1, 4).astype(dtype), np.array(ends), last)


def _products(filters: list[list[int]], lags: range) -> list[tuple[int, int]]:
    """Return (row, coefficient) for each non-zero tap of one output, given its filter on each input."""
    return [(source - 4 * lag, taps[lag]) for source, taps in enumerate(filters) for lag in lags if taps[lag]]
