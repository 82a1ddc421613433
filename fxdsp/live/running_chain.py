"""The chain inside the live receiver: it filters a stream piece by piece, and takes commits in between."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.trace import NodeTrace
from fxdsp.fixed.update import changes_over
from fxdsp.support.arrays import ComplexArray, to_components, to_field


class _Change(NamedTuple):
    sample: int
    design: FixedChain


class RunningChain:
    """Takes counts, (2, n), and gives as many. With a `float_chain`, that runs in the design's place."""

    def __init__(self, design: FixedChain, float_chain: Chain | None = None) -> None:
        self._design = design
        self._filter = (
            _integer_filter(design) if float_chain is None else partial(_float_filter, float_chain, design)
        )
        self._memory = design.lead_in + design.delay
        self._history = np.zeros((2, self._memory + 2 * design.period), complex)
        self._samples = 0
        self._changes: list[_Change] = []
        """The commits that some of the chain's memory is older than."""

    def commit(self, design: FixedChain) -> None:
        """Let new coefficients come in with the next sample."""
        self._changes.append(_Change(self._samples, design))

    def __call__(self, samples: ComplexArray) -> ComplexArray:
        """Filter anew from a sample that starts a group of shaped rounding, and is far enough back."""
        count = samples.shape[1]
        lead = self._memory + (self._samples - self._memory) % self._design.period
        start = self._samples - lead
        known = np.concatenate([self._history, samples], 1)
        source = known[:, -lead - count :]
        self._history = known[:, count:]
        self._samples += count

        while self._changes and self._changes[0].sample <= start:
            self._design = self._changes.pop(0).design
            self._filter = _integer_filter(self._design)
        if not self._changes:
            return self._filter(source)[:, lead:]
        commits = [(change.sample - start, change.design) for change in self._changes]
        return _output(changes_over(self._design, commits, to_components(source).astype(np.int64)))[:, lead:]


def _output(nodes: Iterable[NodeTrace]) -> ComplexArray:
    return to_field(deque(nodes, maxlen=1)[0].values)


def _integer_filter(design: FixedChain) -> Callable[[ComplexArray], ComplexArray]:
    engine = FastEngine(design)
    return lambda source: _output(engine(to_components(source).astype(np.int32), False))


def _float_filter(chain: Chain, design: FixedChain, source: ComplexArray) -> ComplexArray:
    """It gets the design's delay, which the back end counts on, even if its own filters are shorter."""
    out = FastChain(chain).forward(chain.values, source[None] * design.input.lsb)[0]
    scale = chain.output_scale / (design.output_scale * design.output.lsb)
    return np.roll(out, design.delay, -1).astype(complex) * scale
