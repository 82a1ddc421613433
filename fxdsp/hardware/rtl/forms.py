"""Choosing each CD filter's form: direct, or overlap-save with an FFT of the best size.

The choice changes a design's bits, so it cannot follow an export's lanes. It is made for line rate at the
default clock, which is where the design will be built in the end.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fxdsp.chain.chain import Block, Chain
from fxdsp.config.design_options import CdFilters
from fxdsp.config.export_options import MAX_LANES, ExportOptions
from fxdsp.config.schema import MAX_FFT_SIZE, Config
from fxdsp.fixed.design import FixedBlock, FixedChain
from fxdsp.fixed.fft_formats import FftPlan, ResponseRounder, fft_formats
from fxdsp.fixed.grid import largest_count
from fxdsp.fixed.node import Node
from fxdsp.fixed.overlap_save import MIN_FFT_SIZE
from fxdsp.hardware.rtl.cost import block_cost
from fxdsp.hardware.rtl.fft_engine import busy_share
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.hardware.rtl.rate import Rate
from fxdsp.support.errors import FxdspError

MOST_DIRECT_TAPS = 1001
_SURELY_DIRECT_TAPS = 31
_SURELY_FFT_TAPS = 201
"""Outside these two, the smaller area is plain, and no adders need be found to tell."""
_MOST_SIZE_OVER_TAPS = 32
_HOPS_A_SIZE = (64, 32, 16, 8, 4)
_LONGEST_PERIOD = 2**20
"""A design's period bounds the integer model's memory. Hops are taken from ever coarser grids to keep to it."""
_NEARLY_BEST = 0.98

Burden = Callable[[Cost], float]


def area_of(cost: Cost) -> float:
    return cost.gate_equivalents


def line_rate_lanes(config: Config) -> int:
    return Rate.of(config, 1, ExportOptions().clock_mhz).needed_lanes


@dataclass(frozen=True)
class FormChooser:
    """Chooses by the cost of stand-ins: blocks whose values are simply rounded to `coef_bits`.

    `burden` is what to minimize. An FFT's size also weighs its multiplications, which follow its energy.
    """

    lanes: int
    coef_bits: int
    signal_bits: int
    burden: Burden = area_of

    def plans(self, chain: Chain, forms: CdFilters) -> dict[int, FftPlan]:
        """Return the overlap-save filters, by their blocks' numbers."""
        filters = {index: block for index, block in enumerate(chain.blocks) if block.traits.hard_wired}
        longest = max((block.length for block in filters.values()), default=0)
        if forms is CdFilters.DIRECT and longest > MOST_DIRECT_TAPS:
            raise FxdspError(
                f"A CD filter has {longest:,} taps, and a direct form takes up to {MOST_DIRECT_TAPS:,}. Use "
                "--cd-filters auto, or train with more model.steps."
            )
        by_length = {block.length: block for block in filters.values()}
        chosen = {length: self._plan(block, forms) for length, block in by_length.items()}
        for hops_a_size in _HOPS_A_SIZE:
            plans = {
                index: _with_hop(plan.size, block.length, hops_a_size)
                for index, block in filters.items()
                if (plan := chosen[block.length])
            }
            if math.lcm(*(plan.hop for plan in plans.values())) <= _LONGEST_PERIOD:
                break
        return plans

    def _plan(self, block: Block, forms: CdFilters) -> FftPlan | None:
        by_area = self.burden is area_of
        is_short = block.length <= (_SURELY_DIRECT_TAPS if by_area else 1)
        if forms is CdFilters.DIRECT or (forms is CdFilters.AUTO and is_short):
            return None
        costs = {plan: self._overlap_save_cost(block, plan) for plan in _possible_plans(block.length)}
        if by_area:
            best = min(
                costs, key=lambda plan: costs[plan].gate_equivalents * costs[plan].real_multiplications
            )
        else:
            best = min(costs, key=lambda plan: self.burden(costs[plan]))
        if forms is CdFilters.FFT or block.length >= _SURELY_FFT_TAPS:
            return best
        return best if self.burden(costs[best]) < self.burden(self._direct_cost(block)) else None

    def _overlap_save_cost(self, block: Block, plan: FftPlan) -> Cost:
        signal = Node(bits=self.signal_bits, lsb=1)
        formats = fft_formats(block, plan, signal, signal, (self.signal_bits, self.coef_bits))
        fft = ResponseRounder().rounded(block, formats)
        return self._cost(block, coefficients=(), output=formats.output, fft=fft)

    def _direct_cost(self, block: Block) -> Cost:
        counts = np.round(block.values * largest_count(self.coef_bits) / abs(block.values).max()).astype(int)
        output = Node(bits=self.signal_bits, shift=self.coef_bits, lsb=1)
        fewest_products = self.burden is not area_of
        return self._cost(
            block, coefficients=tuple(counts.tolist()), output=output, three_multipliers=fewest_products
        )

    def _cost(self, block: Block, **fields: object) -> Cost:
        shape = {"step": 0, "kind": block.kind, "input_bits": self.signal_bits, "coef_bits": self.coef_bits}
        return block_cost(FixedBlock.model_validate(shape | fields), booth=True, lanes=self.lanes)


def _possible_plans(taps: int) -> Iterator[FftPlan]:
    least = max(1 << (2 * (taps - 1) - 1).bit_length(), MIN_FFT_SIZE)
    if least > MAX_FFT_SIZE:
        raise FxdspError(
            f"A CD filter of {taps:,} taps needs an FFT of more than {MAX_FFT_SIZE:,} points, which is the limit. "
            "Train with more model.steps."
        )
    most = min(max(_MOST_SIZE_OVER_TAPS * taps, 2 * MAX_LANES), MAX_FFT_SIZE)
    for size in (least << doublings for doublings in range((most // least).bit_length())):
        yield _with_hop(size, taps, _HOPS_A_SIZE[0])


def _with_hop(size: int, taps: int, hops_a_size: int) -> FftPlan:
    """Return the plan with the longest hop that is a whole number of such parts of the FFT."""
    unit = max(size // hops_a_size, 2)
    return FftPlan(size, (size - (taps - 1)) // unit * unit)


def used_share(design: FixedChain, lanes: int) -> float:
    """Return the share of the FFT engines' clocks that these lanes use, weighted by the engines' widths."""
    ffts = [block.fft for block in design.blocks if block.fft]
    needed = [fft.size / fft.hop for fft in ffts]
    built = [work / busy_share(fft, lanes) for work, fft in zip(needed, ffts, strict=True)]
    return sum(needed) / sum(built) if ffts else 1.0


def efficient_lanes(design: FixedChain) -> dict[int, float]:
    """Return the numbers of lanes that waste the least, each with its `used_share`. Empty without FFTs.

    An engine's width is a power of two, so the share rises with the lanes until an engine has to double. Of
    each such peak, the nearest number that is whole groups of a decimated power is taken too.
    """
    if not design.has_ffts:
        return {}
    shares = {lanes: used_share(design, lanes) for lanes in range(1, MAX_LANES + 2)}
    best = max(shares.values())
    group = math.lcm(*(block.period for block in design.blocks if block.stokes))
    peaks = [
        lanes for lanes in range(1, MAX_LANES + 1) if shares[lanes + 1] < shares[lanes] >= _NEARLY_BEST * best
    ]
    whole_groups = [lanes - lanes % group for lanes in peaks if lanes >= group]
    chosen = {*peaks, *(lanes for lanes in whole_groups if shares[lanes] >= _NEARLY_BEST * best)}
    return {lanes: shares[lanes] for lanes in sorted(chosen)}
