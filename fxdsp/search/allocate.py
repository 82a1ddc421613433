"""Word lengths for each node and block, from their predicted errors and costs.

At a given price of cost, each width is set to minimize error plus price, in turn, until none moves.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fxdsp.config.design_options import MAX_BITS, MIN_BITS, Rounding
from fxdsp.fixed.grid import Prices
from fxdsp.fixed.kerr_table import address_width
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.rounding import ordered_factor
from fxdsp.fixed.scaling import coefficient_peak
from fxdsp.fixed.widths import BlockWidths, Widths
from fxdsp.search.estimate import block_price

_UNUSED_RANGE = 1.4
"""Scales are set in powers of two, which on average leave this factor of a word's range unused."""
_PEAK_POWER = 11
"""A Kerr table reaches about this many times the mean power."""
_LEAST_COEF_BITS = 5


class Allocation(NamedTuple):
    """Word lengths, and the mean squared error that they are predicted to add."""

    widths: Widths
    error: float


class Allocator:
    """Predicts the mean squared error that each width of one chain adds."""

    def __init__(self, quantizer: Quantizer, rounding: Rounding) -> None:
        self._shares = (
            quantizer.shaped_shares if rounding is Rounding.SHAPED else [1.0] * len(quantizer.chain.blocks)
        )
        self._blocks, self._levels = quantizer.chain.blocks, quantizer.levels
        self._gains = quantizer.noise_correlations[:, 0]
        peaks = [
            0.0 if b.traits.nonlinear and b.length == 1 else coefficient_peak(b, *self._levels[k : k + 2])
            for k, b in enumerate(self._blocks)
        ]
        ranges = 2 * _UNUSED_RANGE * np.repeat(peaks, [len(block.values) for block in self._blocks])
        order, factor = ordered_factor(quantizer.whole.damped_matrix, ranges)
        errors = (factor.diagonal()[np.argsort(order)] * ranges) ** 2 / 12
        self._coefficient_errors = [float(errors[place].sum()) for _, place in quantizer.chain.places()]
        self._node_error, self._table = cache(self._uncached_node_error), cache(self._uncached_table)
        self._error = cache(self._uncached_error)

    def allocate(self, prices: Prices) -> Allocation:
        """Return the best widths at these prices, and their predicted error."""
        first, widths = 12, [BlockWidths(9, 12, 8, 8, shaped=False)] * len(self._blocks)

        def total(index: int, input_bits: int, own: BlockWidths) -> float:
            table = self._table(index, own.table, own.output)
            return self._error(index, own) + block_price(self._blocks[index], input_bits, own, prices, *table)

        def with_next(index: int, own: BlockWidths) -> float:
            after = total(index + 1, own.output, widths[index + 1]) if index + 1 < len(widths) else 0
            return total(index, widths[index - 1].output if index else first, own) + after

        for _ in range(MAX_BITS):
            before = (first, list(widths))
            first = min(_near(first), key=lambda bits: self._node_error(0, bits) + total(0, bits, widths[0]))
            for index, block in enumerate(self._blocks):
                for name in ("output", "coef", *(("narrow", "table") if block.traits.nonlinear else ())):
                    least = _LEAST_COEF_BITS if name == "coef" else MIN_BITS
                    changes: list[dict[str, Any]] = [
                        {name: b} for b in _near(getattr(widths[index], name), least)
                    ]
                    choices = [replace(widths[index], **change) for change in changes]
                    if name == "output" and self._shares[index] < 1:
                        choices += [replace(own, shaped=not own.shaped) for own in choices]
                    widths[index] = min(choices, key=lambda own, index=index: with_next(index, own))  # type: ignore[misc]
            if before == (first, widths):
                break
        error = self._node_error(0, first) + sum(self._error(index, own) for index, own in enumerate(widths))
        return Allocation(Widths(first, tuple(widths)), error)

    def _uncached_node_error(self, node: int, bits: int, share: float = 1.0) -> float:
        level = self._levels[node]
        return float(
            2 * level.error(bits, share)[level.scale(bits, share)] * level.spread**2 * self._gains[node]
        )

    def _mean_phase(self, index: int) -> float:
        return float(
            4
            * self._levels[index].rms ** 2
            * abs(2 * self._blocks[index].values.sum() - self._blocks[index].values[0])
        )

    def _uncached_table(self, index: int, bits: int, output_bits: int) -> tuple[int, int]:
        """Return the likely shift and address bits of a Kerr step's table."""
        if not self._blocks[index].traits.nonlinear:
            return 0, 0
        peak_rad = _PEAK_POWER * self._mean_phase(index)
        shift = min(bits - 1 - math.ceil(math.log2(min(max(peak_rad, 1e-9), 2))), bits + 4)
        return shift, address_width(peak_rad, 10 / 2**output_bits)

    def _uncached_error(self, index: int, own: BlockWidths) -> float:
        share = self._shares[index] if own.shaped else 1.0
        error = self._node_error(index + 1, own.output, share) + self._coefficient_errors[index] / 4**own.coef
        if self._blocks[index].traits.nonlinear:
            # The narrow copy's rounding noise beats with the field, and the table's adds to the phasor.
            narrow = 1.5 * self._mean_phase(index) ** 2 * (10 / 2**own.narrow) ** 2 / 12
            table = (
                (1 if self._blocks[index].linear else 2)
                / 4.0 ** self._table(index, own.table, own.output)[0]
                / 12
            )
            error += (narrow + table) * self._levels[index + 1].rms ** 2 * self._gains[index + 1]
        return float(error)


def _near(bits: int, least: int = MIN_BITS) -> list[int]:
    """A Booth multiplier grows with every second bit, so a step of two may pay where one does not."""
    return [b for b in (bits, bits - 1, bits + 1, bits - 2, bits + 2) if least <= b <= MAX_BITS]
