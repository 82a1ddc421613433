"""From a float chain to a fixed-point design. Only training data is used."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Block, Chain
from fxdsp.chain.model import Model
from fxdsp.config.design_options import (
    DEFAULT_BITS,
    DEFAULT_GUARD_BITS,
    DEFAULT_ROUNDING,
    Rounding,
    check_bits,
    check_choice,
)
from fxdsp.fixed.design import SHAPING_ORDER, FixedBlock, FixedChain, Node, Shaping
from fxdsp.fixed.engine import EXACT_BITS
from fxdsp.fixed.grid import Grid, Prices, TapPricing
from fxdsp.fixed.kerr_table import power_branch
from fxdsp.fixed.levels import Level, measure_levels
from fxdsp.fixed.scaling import BlockScale, choose_scales, tap_widths
from fxdsp.fixed.segments import Segment, cut, rounded_blocks
from fxdsp.fixed.shaping import best_shaping, noise_share
from fxdsp.fixed.widths import Widths
from fxdsp.gauss_newton.noisy_chain import noise_correlations
from fxdsp.support import progress
from fxdsp.support.arrays import FloatArray

_PROBE_SYMBOLS = 2**12
_WORTH_SHAPING = 0.9


def quantize(
    model: Model,
    bits: int = DEFAULT_BITS,
    *,
    coef_bits: int | None = None,
    signal_bits: int | None = None,
    guard_bits: int = DEFAULT_GUARD_BITS,
    rounding: Rounding | str = DEFAULT_ROUNDING,
) -> FixedChain:
    """Return a design with `bits` bits in each coefficient and in each signal between steps.

    `coef_bits` and `signal_bits` each override `bits`. Inside a step, signals keep `guard_bits` more.
    """
    check_bits(bits, coef_bits, signal_bits, guard_bits=guard_bits)
    check_choice(rounding, Rounding)
    widths = Widths.uniform(model.chain, coef_bits or bits, signal_bits or bits, guard_bits)
    with progress.task("Quantizing"):
        design = Quantizer.of(model).design(widths, Rounding(rounding))
    options = f"--coef-bits {coef_bits or bits} --signal-bits {signal_bits or bits} --guard-bits {guard_bits}"
    return design.model_copy(update={"made_by": f"export {options} --rounding {rounding}"})


@dataclass(frozen=True, eq=False)
class Quantizer:
    """Makes designs from one chain, measuring its levels and its curvature only once."""

    chain: Chain
    data: Dataset
    model_id: str

    @classmethod
    def of(cls, model: Model) -> "Quantizer":
        return cls(model.chain, model.calibration_blocks(), model.chain.identifier())

    @cached_property
    def levels(self) -> list[Level]:
        return measure_levels(self.chain, self.data)

    @cached_property
    def noise_correlations(self) -> FloatArray:
        data = self.data.first(self.data.blocks_for(_PROBE_SYMBOLS))
        return noise_correlations(self.chain, data, SHAPING_ORDER + 1)

    @cached_property
    def shaping(self) -> Shaping:
        """The taps that suit the steps' outputs together."""
        powers = [
            level.rms**2 * (not inside)
            for level, inside in zip(self.levels[1:], self.chain.inside_step(), strict=True)
        ]
        return best_shaping(np.array(powers) @ self.noise_correlations[1:])

    @cached_property
    def shaped_shares(self) -> list[float]:
        """What shaping leaves of each block's rounding noise. It is used between steps, where it helps."""
        shares = [noise_share(self.shaping, row) for row in self.noise_correlations[1:]]
        between = [a.step != b.step for a, b in pairwise(self.chain.blocks)] + [False]
        return [s if used and s < _WORTH_SHAPING else 1.0 for s, used in zip(shares, between, strict=True)]

    @cached_property
    def whole(self) -> Segment:
        """The chain as one segment, which has its curvature."""
        return Segment(self.chain, self.data)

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

        Given `prices`, CD taps get few signed digits where that pays, and the outer taps of rewritable
        filters get narrower words. Without `feedback`, each coefficient is simply rounded.
        """
        shaped = rounding is Rounding.SHAPED
        shares = [
            s if shaped and own.shaped else 1.0
            for s, own in zip(self.shaped_shares, widths.blocks, strict=True)
        ]
        source, scales = choose_scales(self.chain, self.levels, widths, shares)
        coef_lsbs = [_coef_lsb(block, scale) for block, scale in zip(self.chain.blocks, scales, strict=True)]
        three = prices is not None and prices.multiplication > 0
        grids = [Grid(lsb, own.coef) for lsb, own in zip(coef_lsbs, widths.blocks, strict=True)]
        for block, grid, input_bits in zip(self.chain.blocks, grids, widths.inputs, strict=True):
            if prices and block.traits.hard_wired:
                grid.pricing = TapPricing(prices, input_bits + grid.bits / 3, three)
            elif prices and block.traits.rewritable:
                grid.tap_bits = tap_widths(self.chain, block, grid.lsb, grid.bits)
        rounded = self.rounded(grids, [scale.output for scale in scales], shares, feedback)
        first, blocks = source, []
        for index, block in enumerate(rounded.blocks):
            own, lsb, output, kerr = widths.blocks[index], coef_lsbs[index], scales[index].output, None
            if block.traits.nonlinear:
                kerr = power_branch(block, source, self.levels[index], own, lsb)
                output = Node(bits=output.bits, shift=output.shift + kerr.table_shift, lsb=output.lsb)
            output = output.model_copy(update={"shaped": shares[index] < 1})
            blocks.append(
                FixedBlock(
                    step=block.step,
                    kind=block.kind,
                    input_bits=source.bits,
                    coef_bits=own.coef,
                    coefficients=tuple(round(value / lsb) for value in block.values) if lsb else (),
                    output=output,
                    kerr=kerr,
                    three_multipliers=three and block.traits.hard_wired,
                    tap_bits=grids[index].tap_bits,
                )
            )
            source = output
        design = FixedChain(
            model_id=self.model_id,
            static_id=self.chain.static_identifier(),
            input_scale=self.chain.input_scale,
            output_scale=self.chain.output_scale,
            rounding=rounding,
            shaping=self.shaping if shaped else None,
            input=first,
            blocks=tuple(blocks),
        )
        design.require_exact("fixed", EXACT_BITS)
        return design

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
        noise, power = [], 0.0  # each step's noise over its RMS, all of it put at the step's end
        inside_step = self.chain.inside_step()
        for node, share, level, inside in zip(outputs, shares, self.levels[1:], inside_step, strict=True):
            power += share * (node.lsb / level.rms) ** 2 / 12
            noise.append(0.0 if inside else power**0.5)
            power *= inside
        return replace(self.chain, blocks=tuple(rounded_blocks(self._segments, grids, noise)))


def _coef_lsb(block: Block, scale: BlockScale) -> float:
    """Return the value of one count, or 0 for a plain Kerr factor, which lives on in its table.

    A power filter's count has the sign of its sum, which keeps the table address positive.
    """
    if not block.traits.nonlinear:
        return scale.coef_lsb
    return float(np.copysign(scale.coef_lsb, block.taps.sum().real)) if block.length > 1 else 0.0
