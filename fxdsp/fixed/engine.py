"""The fast integer engine: the arithmetic of `reference`, compiled, in 32-bit words where they suffice."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from fxdsp.chain.kinds import mirrored
from fxdsp.chain.stream import Samples
from fxdsp.config.design_options import Rounding
from fxdsp.fixed.design import FRACTION_BITS, SHAPING_ORDER, SHAPING_TAP_SHIFT, FixedBlock, FixedChain, Node
from fxdsp.fixed.trace import FixedRun, NodeTrace, run_engine
from fxdsp.kernels import integers
from fxdsp.kernels.integers import Rule
from fxdsp.kernels.memory import aligned_empty
from fxdsp.kernels.words import LANES
from fxdsp.support.arrays import FloatArray, IntArray

EXACT_BITS = 64
_PIECE_SAMPLES = 2**15
_UNEVENTFUL = NodeTrace(np.empty((0, 0), int), None)


def run_fixed(design: FixedChain, capture: Samples) -> FixedRun:
    """Run the integer model on a capture."""
    return run_engine(design, partial(FastEngine(design), inner_values=False), capture, _PIECE_SAMPLES)


@dataclass(frozen=True)
class _Stage:
    """A block as the kernels take it. `rules` has one for each node; a shaped output then has `shaping`."""

    reach: int
    terms: IntArray
    ends: IntArray
    phasors: IntArray | None
    rules: list[Rule]
    shaping: Rule | None
    smooths: bool


class _Memory:
    """The signals of one run, laid out as `kernels.integers` says."""

    def __init__(self, counts: IntArray, reach: int, period: int, word: Any) -> None:
        self.first, self._samples = 4 * reach, counts.shape[1]
        self._times = period * max(math.ceil(self._samples / LANES / period), 1)
        rows = self.first + 4 * self._times
        self.x, self.y, self.power, self.smoothed = aligned_empty((4, rows, LANES), word)
        self.flags: Any = np.zeros((2, rows), np.uint32)
        padded = np.zeros((4, LANES * self._times), word)
        padded[:, : self._samples] = counts
        self._in_order(self.x)[...] = padded.reshape(4, LANES, -1)

    def values(self, signal: IntArray, components: int = 4) -> IntArray:
        return self._in_order(signal)[:components].copy().reshape(components, -1)[:, : self._samples]

    def saturated(self, flags: Any, components: int) -> Any:
        words = flags[self.first :].reshape(-1, 4)[:, :components]
        time, component = np.nonzero(words)
        event, lane = np.nonzero(words[time, component, None] >> np.arange(LANES) & 1)
        sample = lane * self._times + time[event]
        marks = np.zeros((components, self._samples), np.bool_)
        marks[component[event][own := sample < self._samples], sample[own]] = True
        return marks if own.any() else None

    def _in_order(self, signal: IntArray) -> IntArray:
        return signal[self.first :].reshape(-1, 4, LANES).transpose(1, 2, 0)


class FastEngine:
    """Takes input counts, (4, n), and yields every node in the order computed.

    Without `inner_values`, all but the last have only their saturations, which is far quicker.
    """

    def __init__(self, design: FixedChain) -> None:
        design.require_exact("fixed", EXACT_BITS)
        self._design = design
        self._word: Any = np.int32 if max(block.widest_bits for block in design.blocks) <= 32 else np.int64
        self._stages = [self._stage(block, _taps(block)) for block in design.blocks]
        self._reach = max(block.length for block in design.blocks) - 1
        taps = design.shaping.taps if design.shaping else ()
        self._taps: Any = np.array([own + (0,) * (SHAPING_ORDER - len(own)) for own in taps], self._word)

    def __call__(self, counts: IntArray, inner_values: bool = True) -> Iterator[NodeTrace]:
        return self._run(self._stages, counts, inner_values)

    def sums(self, counts: IntArray) -> IntArray:
        """Return the exact output of the design's first block, which must be linear."""
        stage = replace(self._stages[0], rules=[self._cut(0)], shaping=None)
        return next(self._run([stage], counts, True)).values

    def requantized(self, exact: IntArray) -> NodeTrace:
        """Return the first block's output node, given `sums`."""
        stage = self._stage(self._design.blocks[0], np.eye(4)[..., None])
        return next(self._run([stage], exact, True))

    def _run(self, stages: list[_Stage], counts: IntArray, inner_values: bool) -> Iterator[NodeTrace]:
        memory = _Memory(counts, self._reach, self._design.period, self._word)
        x, y, first, flags = memory.x, memory.y, memory.first, memory.flags[0]

        def node(signal: IntArray, marks: Any, saturated: bool, components: int, wanted: bool) -> NodeTrace:
            if not (wanted or saturated):
                return _UNEVENTFUL
            values = memory.values(signal, components) if wanted else _UNEVENTFUL.values
            return NodeTrace(values, memory.saturated(marks, components) if saturated else None)

        for stage in stages:
            filtering, rules = (flags, first, stage.reach, stage.terms, stage.ends), stage.rules
            if stage.phasors is None:
                saturated = integers.filter_pairs(x, y, *filtering, rules[0])
            else:
                address = memory.power
                in_narrow, in_power = integers.power(x, y, address, memory.flags, first, (rules[0], rules[1]))
                yield node(y, flags, in_narrow, 4, inner_values)
                yield node(address, memory.flags[1], in_power, 1, inner_values)
                if stage.smooths:
                    saturated = integers.filter_pairs(
                        address, address := memory.smoothed, *filtering, rules[2]
                    )
                    yield node(address, flags, saturated, 1, inner_values)
                saturated = integers.turn(
                    x, y, flags, first, stage.reach // 2, address, stage.phasors, rules[-1]
                )
            if stage.shaping:
                saturated = integers.shape(y, flags, first, self._taps, SHAPING_TAP_SHIFT, stage.shaping)
            yield node(y, flags, saturated, 4, inner_values or stage is stages[-1])
            x, y = y, x

    def _stage(self, block: FixedBlock, taps: FloatArray) -> _Stage:
        rules, shaping = [self._rule(node, node.shift) for _, node, _ in block.nodes()], None
        if block.output.shaped:
            rules[-1] = self._cut(block.output.shift - FRACTION_BITS)
            shaping = self._rule(block.output, FRACTION_BITS)
        terms, ends = _terms(taps, block.traits.symmetric)
        phasors = None
        if kerr := block.kerr:
            phasors = np.fromiter(chain.from_iterable(kerr.table), self._word).reshape(-1, 2)
            phasors[:, 0] += 1 << kerr.table_shift
        return _Stage(
            taps.shape[-1] - 1,
            terms.astype(self._word),
            ends,
            phasors,
            rules,
            shaping,
            bool(kerr and kerr.smoothed),
        )

    def _rule(self, node: Node, shift: int) -> Rule:
        right, rounding = max(shift, 0), self._design.rounding
        half = 0 if rounding is Rounding.FLOOR else (1 << right) >> 1
        to_even = int(rounding is Rounding.HALF_EVEN and right > 0)
        return max(-shift, 0), right, half - to_even, to_even, *node.limits

    def _cut(self, shift: int) -> Rule:
        """Return the rule that only shifts."""
        limits = np.iinfo(self._word)
        return max(-shift, 0), max(shift, 0), 0, 0, limits.min, limits.max


def _taps(block: FixedBlock) -> FloatArray:
    """Return the block's filter, (outputs, inputs, length). A power filter gets a second output of zeros."""
    values = np.array(block.coefficients or [0], float)
    if block.kerr:
        return np.stack([mirrored(values), 0 * mirrored(values)])[:, None]
    return np.asarray(block.traits.component_taps(values))


def _terms(taps: FloatArray, symmetric: bool) -> tuple[IntArray, IntArray]:
    """Return the `terms` and `ends` of `integers.filter_pairs`, without those that are all zeros."""
    last, terms, ends = taps.shape[-1] - 1, list[tuple[int, ...]](), [0]
    for pair in zip(taps[0::2].tolist(), taps[1::2].tolist(), strict=True):
        folded = (last + 1) // 2 if symmetric else 0
        for source, (for_i, for_q) in enumerate(zip(*pair, strict=True)):
            used = (lag for lag in range(folded) if for_i[lag] or for_q[lag])
            terms += [(source - 4 * lag, source - 4 * (last - lag), for_i[lag], for_q[lag]) for lag in used]
        ends.append(len(terms))
        lags = range(folded, last + 1 - folded)
        singles = (
            [(source - 4 * lag, own[lag]) for source, own in enumerate(output) for lag in lags if own[lag]]
            for output in pair
        )
        terms += [(i[0], q[0], i[1], q[1]) for i, q in zip_longest(*singles, fillvalue=(0, 0))]
        ends.append(len(terms))
    return np.array(terms, np.int64).reshape(-1, 4), np.array(ends)
