"""A model's rewritable blocks, pruned ever further, for a chain with other steps to take those that pay."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, groupby, takewhile
from typing import NamedTuple

import numpy as np

from fxdsp.chain.chain import Block, Chain
from fxdsp.config.design_options import Objective
from fxdsp.fixed.levels import measure_levels
from fxdsp.fixed.segments import Segment
from fxdsp.gauss_newton.retrain import retrain_rewritable, unbiased
from fxdsp.hardware.rtl.forms import line_rate_lanes
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.search.estimate import typical_cost
from fxdsp.search.prune import prune
from fxdsp.search.trials import Trials, error_of
from fxdsp.support import progress

_SHARE_A_ROUND = 0.25
_RETRAINING_ITERATIONS = 6
_RETRAINING_SYMBOLS = 2**15
_HOPELESS_DB = 1.0
"""More steps will not win back so much below the budget."""


class _Section(NamedTuple):
    """Rewritable blocks of one step, and the share of the Kerr steps that the signal passes before them."""

    blocks: tuple[Block, ...]
    place: float


@dataclass(frozen=True, eq=False)
class Sections:
    """Blocks of unit gain: those in `front` of the first CD filter, and the others by step.

    `added_error` is what the model loses with these in place of its own.
    """

    front: tuple[Block, ...]
    inner: tuple[_Section, ...]
    added_error: float
    cost: Cost

    @classmethod
    def of(cls, chain: Chain, trials: Trials, added_error: float) -> "Sections":
        levels = [level.rms for level in measure_levels(chain, trials.start.data)]
        blocks = [
            replace(block, values=block.values * levels[index] / levels[index + 1])
            for index, block in enumerate(chain.blocks)
        ]
        front = tuple(takewhile(lambda block: block.traits.rewritable, blocks))
        kerr_steps = [block.step for block in blocks if block.traits.nonlinear]
        rewritable = (block for block in blocks[len(front) :] if block.traits.rewritable)
        inner = tuple(
            _Section(tuple(members), np.searchsorted(kerr_steps, step) / max(len(kerr_steps), 1))
            for step, members in groupby(rewritable, lambda block: block.step)
        )
        lanes = line_rate_lanes(trials.model.config)
        cost = sum((typical_cost(block, lanes) for block in blocks if block.traits.rewritable), Cost())
        return cls(front, inner, added_error, cost)

    def put_into(self, static: Chain) -> Chain:
        """Put each section behind the CD filter nearest its place. More than one there add steps."""
        kerr_steps = sum(block.traits.nonlinear for block in static.blocks)
        numbers = count()
        blocks = list(self.front)
        for old_step, members in groupby(static.blocks, lambda block: block.step):
            cd_filter, *kerr = members
            here = [section.blocks for section in self.inner if round(section.place * kerr_steps) == old_step]
            steps = [list(section) for section in here] or [[]]
            steps[0].insert(0, cd_filter)
            steps[-1] += kerr
            for step, number in zip(steps, numbers, strict=False):
                blocks += [replace(block, step=number) for block in step]
        return replace(static, blocks=tuple(blocks))


def retrained(chain: Chain, trials: Trials, iterations: int = _RETRAINING_ITERATIONS) -> Chain:
    """Train what is rewritable, if anything is, and set the output's scale."""
    data = trials.start.data
    if not chain.is_static:
        some = data.first(data.blocks_for(_RETRAINING_SYMBOLS * iterations // _RETRAINING_ITERATIONS))
        chain = retrain_rewritable(chain, some, np.random.default_rng(0), iterations)
    return unbiased(chain, data, trials.start.chain.output_scale)


def ever_fewer_sections(trials: Trials) -> Iterator[Sections]:
    """Yield the model's own, and then what each round of pruning and retraining leaves."""
    data = trials.start.data
    chain = trials.start.chain
    yield Sections.of(chain, trials, 0.0)
    prices = trials.prices(1.0, Objective.MULTIPLICATIONS if trials.request.limits_multiplications else None)
    while True:
        static = frozenset(index for index, block in enumerate(chain.blocks) if not block.traits.rewritable)
        if len(static) == len(chain.blocks):
            return
        with progress.task(f"Pruning {len(chain.blocks) - len(static)} rewritable block(s)"):
            pruned = prune(Segment(chain, data, frozen=static), prices, _SHARE_A_ROUND, math.inf)
            if pruned is None:
                return
            chain = retrained(pruned, trials)
        float_db = trials.float_db(chain)
        if float_db < trials.required_db - _HOPELESS_DB:
            return
        yield Sections.of(chain, trials, max(error_of(float_db) - error_of(trials.judge.float_db), 0))
