"""From a float chain to a fixed-point design. Only training data is used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Block, Chain
from fxdsp.chain.model import Model
from fxdsp.config.design_options import (
    DEFAULT_GUARD_BITS,
    DEFAULT_ROUNDING,
    Rounding,
)
from fxdsp.fixed.design import SHAPING_ORDER, FixedBlock, FixedChain, Shaping
from fxdsp.fixed.engine import EXACT_BITS
from fxdsp.fixed.fft_formats import FftPlan, ResponseRounder
from fxdsp.fixed.grid import Grid, Prices, TapPricing
from fxdsp.fixed.kerr_table import power_branch
from fxdsp.fixed.levels import Level, measure_levels
from fxdsp.fixed.node import Node
from fxdsp.fixed.scaling import BlockScale, choose_scales, tap_widths
from fxdsp.fixed.segments import Segment, cut, rounded_blocks
from fxdsp.fixed.shaping import best_shaping, noise_share
from fxdsp.fixed.widths import Widths
from fxdsp.gauss_newton.noisy_chain import noise_correlations
from fxdsp.support.arrays import FloatArray

_PROBE_SYMBOLS = 2**12
_WORTH_SHAPING = 0.9
"""A node is shaped only if that leaves less than this share of its noise."""


def export_command(coef_bits: int, signal_bits: int, guard_bits: int, rounding: Rounding | str) -> str:
    """Return the `made_by` of a uniform design."""
    widths = f"--coef-bits {coef_bits} --signal-bits {signal_bits} --guard-bits {guard_bits}"
    return f"export {widths} --rounding {rounding}"


@dataclass(frozen=True, eq=False)
class Quantizer:
    """Makes designs from one chain, measuring its levels and its Gauss-Newton matrix only once.

    `ffts` has the CD filters that are computed by overlap-save, by their blocks' numbers.
    """

    chain: Chain
    data: Dataset
    model_id: str
    ffts: Mapping[int, FftPlan] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model) -> "Quantizer":
        return cls(model.chain, model.calibration_blocks(), model.chain.identifier())

    @cached_property
    def levels(self) -> list[Level]:
        """The level of the input and of each block's output."""
        return measure_levels(self.chain, self.data)

    @cached_property
    def noise_correlations(self) -> FloatArray:
        """How noise at the input and at each block's output reaches the symbols: (nodes, lags)."""
        data = self.data.first(self.data.blocks_for(_PROBE_SYMBOLS))
        return noise_correlations(self.chain, data, SHAPING_ORDER + 1)

    @cached_property
    def shaping(self) -> Shaping:
        """The taps that suit the steps' outputs together."""
        powers = [
            0.0 if inside else level.rms**2
            for level, inside in zip(self.levels[1:], self.chain.inside_step(), strict=True)
        ]
        return best_shaping(np.array(powers) @ self.noise_correlations[1:])

    @cached_property
    def shaped_shares(self) -> list[float]:
        """What shaping leaves of each block's rounding noise. It is used between steps, where it helps."""
        shares = [noise_share(self.shaping, row) for row in self.noise_correlations[1:]]
        between = [a.step != b.step for a, b in pairwise(self.chain.blocks)] + [False]
        between = [used and index not in self.ffts for index, used in enumerate(between)]
        return [s if used and s < _WORTH_SHAPING else 1.0 for s, used in zip(shares, between, strict=True)]

    @cached_property
    def whole(self) -> Segment:
        """The chain as one segment, which has its Gauss-Newton matrix."""
        return Segment(self.chain, self.data, frozen=frozenset(self.ffts))

    @cached_property
    def _segments(self) -> list[Segment]:
        return cut(self.whole)

    def uniform_design(self, bits: int, rounding: Rounding = DEFAULT_ROUNDING) -> FixedChain:
        """Return the design of one word length, with the usual guard bits."""
        return self.design(Widths.uniform(self.chain, bits, bits, DEFAULT_GUARD_BITS), rounding)

    def design(
        self,
        widths: Widths,
        rounding: Rounding = DEFAULT_ROUNDING,
        *,
        prices: Prices | None = None,
        feedback: bool = True,
    ) -> FixedChain:
        """Return the design with these widths.

        Given `prices`, CD taps get few CSD digits where that pays, and the outer taps of rewritable filters
        get narrower words. Without `feedback`, each coefficient is simply rounded.
        """
        shaped = rounding is Rounding.SHAPED
        shares = [
            share if shaped and wanted.shaped else 1.0
            for share, wanted in zip(self.shaped_shares, widths.blocks, strict=True)
        ]
        first, scales = choose_scales(self.chain, self.levels, widths, shares, self.ffts)
        grids = self._grids(widths, scales, prices)
        rounded = self.rounded(grids, [scale.output for scale in scales], shares, feedback)
        source = first
        responses = ResponseRounder()
        blocks = []
        for index, (block, grid) in enumerate(zip(rounded.blocks, grids, strict=True)):
            output = scales[index].output
            kerr = None
            formats = scales[index].fft
            if block.traits.nonlinear and not block.traits.stokes:
                kerr = power_branch(block, source, self.levels[index], widths.blocks[index], grid.lsb)
                output = Node(bits=output.bits, shift=output.shift + kerr.table_shift, lsb=output.lsb)
            output = output.model_copy(update={"shaped": shares[index] < 1})
            blocks.append(
                FixedBlock(
                    step=block.step,
                    kind=block.kind,
                    input_bits=source.bits,
                    coef_bits=grid.bits,
                    coefficients=tuple(round(value / grid.lsb) for value in block.values) if grid.lsb else (),
                    output=output,
                    kerr=kerr,
                    three_multipliers=grid.pricing is not None and grid.pricing.three_multipliers,
                    tap_bits=grid.tap_bits,
                    fft=responses.rounded(block, formats) if formats else None,
                    stokes=scales[index].stokes,
                )
            )
            source = output
        design = FixedChain(
            model_id=self.model_id,
            static_id=self.chain.static_identifier(),
            input_scale=self.chain.input_scale,
            output_scale=self.chain.output_scale,
            samples_per_symbol=float(self.data.meter.oversampling),
            rounding=rounding,
            shaping=self.shaping if shaped else None,
            input=first,
            blocks=tuple(blocks),
        )
        design.require_exact("fixed", EXACT_BITS)
        return design

    def _grids(self, widths: Widths, scales: Sequence[BlockScale], prices: Prices | None) -> list[Grid]:
        """Return the values that each block's coefficients may take."""
        grids = []
        for index, block in enumerate(self.chain.blocks):
            grid = Grid(_coef_lsb(block, scales[index]), widths.blocks[index].coef)
            if prices and block.traits.hard_wired and index not in self.ffts:
                adder_bits = widths.inputs[index] + grid.bits / 3  # an estimate of the adders' mean width
                grid.pricing = TapPricing(prices, adder_bits, three_multipliers=prices.multiplication > 0)
            elif prices and block.traits.rewritable:
                grid.tap_bits = tap_widths(self.chain, block, grid.lsb, grid.bits)
            grids.append(grid)
        return grids

    def rounded(
        self, grids: Sequence[Grid], outputs: Sequence[Node], shares: Sequence[float], feedback: bool = True
    ) -> Chain:
        """Return the chain with each block's values on its grid, refined for the noise of its output node.

        `shares` has what shaping leaves of that noise.
        """
        if not feedback:
            pairs = zip(self.chain.blocks, grids, strict=True)
            values = [
                grid.snap(k, v, 1) if grid.lsb else v for b, grid in pairs for k, v in enumerate(b.values)
            ]
            return self.chain.with_values(np.array(values))
        noise = []  # each step's noise over its RMS, all of it put at the step's end
        power = 0.0
        inside_step = self.chain.inside_step()
        for node, share, level, inside in zip(outputs, shares, self.levels[1:], inside_step, strict=True):
            power += share * (node.lsb / level.rms) ** 2 / 12
            if inside:
                noise.append(0.0)
            else:
                noise.append(power**0.5)
                power = 0.0
        return replace(self.chain, blocks=tuple(rounded_blocks(self._segments, grids, noise)))


def _coef_lsb(block: Block, scale: BlockScale) -> float:
    """Return the value of one count, or 0 for a plain Kerr factor, which lives on in its table.

    A power filter's count has the sign of its sum, which keeps the table address positive.
    """
    if not block.traits.nonlinear or block.traits.stokes:
        return scale.coef_lsb
    return float(np.copysign(scale.coef_lsb, block.taps.sum().real)) if block.length > 1 else 0.0
