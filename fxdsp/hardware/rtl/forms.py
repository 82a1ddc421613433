"""Choosing each CD filter's form: direct, or overlap-save with an FFT of the best size.

The choice changes a design's bits, so it cannot follow an export's lanes. It is made for line rate at the
default clock, which is where the design will be built in the end.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fxdsp.chain.chain import Block, Chain, cd_block
from fxdsp.chain.kinds import Kind
from fxdsp.config.design_options import CdFilters
from fxdsp.config.export_options import MAX_LANES, ExportOptions
from fxdsp.config.schema import MAX_FFT_SIZE, Config
from fxdsp.fixed.design import FixedBlock, FixedChain
from fxdsp.fixed.fft_formats import FftPlan, ResponseRounder, fft_formats
from fxdsp.fixed.grid import largest_count
from fxdsp.fixed.node import Node
from fxdsp.fixed.overlap_save import MIN_FFT_SIZE
from fxdsp.hardware.rtl.cost import lane_share
from fxdsp.hardware.rtl.fft_engine import busy_share
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.hardware.rtl.rate import Rate
from fxdsp.support.errors import FxdspError

MOST_DIRECT_TAPS = 1001
_SURELY_DIRECT_TAPS = 31
_SURELY_FFT_TAPS = 201
"""Outside these two, the smaller area is plain, and no adders need be found to tell."""
_MOST_SIZE_OVER_TAPS = 32
_ALWAYS_TRIED_SIZE = 1024
_HOPS_A_SIZE = (64, 32, 16, 8, 4)
_LONGEST_PERIOD = 2**20
"""A design's period bounds the integer model's memory. Hops come from ever coarser grids to keep to it."""
_NEARLY_BEST = 0.98

Burden = Callable[[Cost], float]


def line_rate_lanes(config: Config) -> int:
    return Rate.of(config, 1, ExportOptions().clock_mhz).needed_lanes


def longest_filter(chain: Chain) -> int:
    """Return the taps of the longest CD filter."""
    return max((block.length for block in chain.blocks if block.traits.hard_wired), default=0)


class Forms(NamedTuple):
    """The overlap-save filters by their blocks' numbers, and one lane's share of all CD filters' cost."""

    plans: dict[int, FftPlan]
    cost: Cost


@dataclass(frozen=True)
class FormChooser:
    """Chooses by the cost of stand-ins: blocks whose values are simply rounded to `coef_bits`.

    `burden` is what a search minimizes. Without one, a filter's form goes by its area, and an FFT's size also
    by its multiplications, which follow its energy.
    """

    lanes: int
    coef_bits: int
    signal_bits: int
    burden: Burden | None = None

    def plans(self, chain: Chain, forms: CdFilters) -> dict[int, FftPlan]:
        """Return the overlap-save filters, by their blocks' numbers."""
        filters = _by_length(chain, forms)
        return _on_one_grid(chain, {length: self._by_area(block, forms) for length, block in filters.items()})

    def ever_fewer_multiplications(self, chain: Chain, forms: CdFilters) -> Iterator[Forms]:
        """Yield the forms of the least burden, and then change one filter at a time for fewer products."""
        burden = self.burden
        assert burden
        costs = {length: self._costs(block, forms) for length, block in _by_length(chain, forms).items()}
        chosen = {length: min(each, key=lambda plan: burden(each[plan])) for length, each in costs.items()}
        while True:
            plans = _on_one_grid(chain, chosen)
            filters = ((index, block) for index, block in enumerate(chain.blocks) if block.traits.hard_wired)
            each_cost = (self._cost(block, plans.get(index)) for index, block in filters)
            yield Forms(plans, sum(each_cost, Cost()))
            changes = [
                (_added_area_for_each_product(each[chosen[length]], cost), length, plan)
                for length, each in costs.items()
                for plan, cost in each.items()
                if cost.real_multiplications < each[chosen[length]].real_multiplications
            ]
            if not changes:
                return
            _, length, plan = min(changes, key=itemgetter(0))
            chosen[length] = plan

    def _by_area(self, block: Block, forms: CdFilters) -> FftPlan | None:
        if forms is CdFilters.DIRECT or (forms is CdFilters.AUTO and block.length <= _SURELY_DIRECT_TAPS):
            return None
        costs = self._costs(block, forms)
        direct = costs.pop(None, None)
        best = min(costs, key=lambda plan: costs[plan].gate_equivalents * costs[plan].real_multiplications)
        return None if direct and direct.gate_equivalents <= costs[best].gate_equivalents else best

    def _costs(self, block: Block, forms: CdFilters) -> dict[FftPlan | None, Cost]:
        """Return the cost of each form that is in question. None stands for the direct one."""
        plans: list[FftPlan | None] = [] if forms is CdFilters.DIRECT else [*_possible_plans(block.length)]
        if forms is CdFilters.DIRECT or (forms is CdFilters.AUTO and block.length < _SURELY_FFT_TAPS):
            plans.append(None)
        return {plan: self._cost(block, plan) for plan in plans}

    def _cost(self, block: Block, plan: FftPlan | None) -> Cost:
        if plan:
            return _overlap_save_cost(self, plan)
        counts = np.round(block.values * largest_count(self.coef_bits) / abs(block.values).max())
        return _direct_cost(self, block.kind, tuple(counts.astype(int).tolist()))


@lru_cache(1024)
def _overlap_save_cost(chooser: FormChooser, plan: FftPlan) -> Cost:
    """A chirp over the whole overlap stands for any filter."""
    margin = (plan.size - plan.hop) // 2
    chirp = np.exp(1j * np.pi * np.arange(margin + 1) ** 2 / (2 * margin + 1)) / math.sqrt(2 * margin + 1)
    block = cd_block(0, chirp.astype(complex))
    signal = Node(bits=chooser.signal_bits, lsb=1)
    formats = fft_formats(block, plan, signal, signal, (chooser.signal_bits, chooser.coef_bits))
    return _stand_in_cost(
        chooser,
        block.kind,
        coefficients=(),
        output=formats.output,
        fft=ResponseRounder().rounded(block, formats),
    )


@lru_cache(1024)
def _direct_cost(chooser: FormChooser, kind: Kind, counts: tuple[int, ...]) -> Cost:
    output = Node(bits=chooser.signal_bits, shift=chooser.coef_bits, lsb=1)
    return _stand_in_cost(
        chooser, kind, coefficients=counts, output=output, three_multipliers=bool(chooser.burden)
    )


def _stand_in_cost(chooser: FormChooser, kind: Kind, **fields: object) -> Cost:
    shape = {
        "step": 0,
        "kind": kind,
        "input_bits": chooser.signal_bits,
        "coef_bits": chooser.coef_bits,
    }
    return lane_share(FixedBlock.model_validate(shape | fields), chooser.lanes)


def _added_area_for_each_product(before: Cost, after: Cost) -> float:
    """Return what a change of form adds in area, for each multiplication that it saves."""
    saved = before.real_multiplications - after.real_multiplications
    return (after.gate_equivalents - before.gate_equivalents) / saved


def _by_length(chain: Chain, forms: CdFilters) -> dict[int, Block]:
    """Return one CD filter of each length. Filters of one length get the same form."""
    if forms is CdFilters.DIRECT and longest_filter(chain) > MOST_DIRECT_TAPS:
        raise FxdspError(
            f"A CD filter has {longest_filter(chain):,} taps, and a direct form takes up to "
            f"{MOST_DIRECT_TAPS:,}. Use --cd-filters auto, or train with more model.steps."
        )
    return {block.length: block for block in chain.blocks if block.traits.hard_wired}


def _on_one_grid(chain: Chain, by_length: Mapping[int, FftPlan | None]) -> dict[int, FftPlan]:
    """Return each filter's plan, with hops that keep the design's period within its limit."""
    for hops_a_size in _HOPS_A_SIZE:
        plans = {
            index: _with_hop(plan.size, block.length, hops_a_size)
            for index, block in enumerate(chain.blocks)
            if block.traits.hard_wired and (plan := by_length[block.length])
        }
        if math.lcm(*(plan.hop for plan in plans.values())) <= _LONGEST_PERIOD:
            break
    return plans


def _possible_plans(taps: int) -> Iterator[FftPlan]:
    least = max(1 << (2 * (taps - 1) - 1).bit_length(), MIN_FFT_SIZE)
    if least > MAX_FFT_SIZE:
        raise FxdspError(
            f"A CD filter of {taps:,} taps needs an FFT of more than {MAX_FFT_SIZE:,} points, which is the "
            "limit. Train with more model.steps."
        )
    most = min(max(_MOST_SIZE_OVER_TAPS * taps, _ALWAYS_TRIED_SIZE), MAX_FFT_SIZE)
    for size in (least << doublings for doublings in range((most // least).bit_length())):
        yield _with_hop(size, taps, _HOPS_A_SIZE[0])


def _with_hop(size: int, taps: int, hops_a_size: int) -> FftPlan:
    """Return the plan with the longest hop that is a whole number of such parts of the FFT."""
    unit = max(size // hops_a_size, 2)
    return FftPlan(size, (size - (taps - 1)) // unit * unit)


def fft_sizes(design: FixedChain) -> list[int | None]:
    """Return each CD filter's FFT size, or None for a direct form."""
    return [block.fft.size if block.fft else None for block in design.blocks if block.traits.hard_wired]


def used_share(design: FixedChain, lanes: int) -> float:
    """Return the share of the FFT engines' clocks that these lanes use, weighted by the engines' widths."""
    ffts = [block.fft for block in design.blocks if block.fft]
    needed = [fft.size / fft.hop for fft in ffts]
    built = [work / busy_share(fft, lanes) for work, fft in zip(needed, ffts, strict=True)]
    return sum(needed) / sum(built) if ffts else 1.0


def efficient_lanes(design: FixedChain, needed_lanes: int) -> dict[int, float]:
    """Return the numbers of lanes that waste the least, each with its `used_share`. Empty without FFTs.

    An engine's width is a power of two, so the share rises with the lanes until an engine has to double. Of
    each such peak, the nearest number that is whole groups of a decimated power is taken too. Up to twice
    the `needed_lanes` of the line rate are in question, so one peak lies beyond those.
    """
    if not design.has_ffts:
        return {}
    in_question = range(1, min(2 * needed_lanes, MAX_LANES) + 1)
    shares = {lanes: used_share(design, lanes) for lanes in range(1, in_question.stop + 1)}
    peaks = [lanes for lanes in in_question if shares[lanes] > shares[lanes + 1]] or [in_question[-1]]
    best = max(shares[lanes] for lanes in peaks)
    group = math.lcm(*(block.period for block in design.blocks if block.stokes))
    whole_groups = [lanes - lanes % group for lanes in peaks if lanes >= group]
    chosen = sorted({*peaks, *whole_groups})
    return {lanes: shares[lanes] for lanes in chosen if shares[lanes] >= _NEARLY_BEST * best}
