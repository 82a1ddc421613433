"""Bit allocation: word lengths for each node and block, from their predicted errors and costs.

At given prices, each width in turn is set to minimize error plus price, until none moves. That is coordinate
descent on a Lagrangian.
"""

import math
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fxdsp.config.design_options import MAX_BITS, MIN_BITS, Rounding
from fxdsp.fixed.grid import Prices
from fxdsp.fixed.kerr_table import MAX_EXTRA_SHIFT, address_width
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.rounding import ordered_factor
from fxdsp.fixed.scaling import coefficient_peak
from fxdsp.fixed.widths import BlockWidths, Widths
from fxdsp.search.estimate import TableSize, block_price

_UNUSED_RANGE = 1.4
"""Scales are set in powers of two, which on average leave this factor of a word's range unused."""
_PEAK_POWER = 11
"""A Kerr table reaches about this many times the mean power."""
_LEAST_COEF_BITS = 5
_RANGE_OVER_RMS = 10
"""A signal's counts span about this many times its RMS, from the lowest to the highest."""
_START = BlockWidths(coef=9, output=12, narrow=8, table=8, shaped=False)


class Allocation(NamedTuple):
    """Word lengths, and the mean squared error that they are predicted to add."""

    widths: Widths
    error: float


class Allocator:
    """Predicts the mean squared error that each width of one chain adds."""

    def __init__(self, quantizer: Quantizer, rounding: Rounding) -> None:
        self._blocks = quantizer.chain.blocks
        self._levels = quantizer.levels
        self._shares = quantizer.shaped_shares if rounding is Rounding.SHAPED else [1.0] * len(self._blocks)
        self._gains = quantizer.noise_correlations[:, 0]
        self._coefficient_errors = _coefficient_errors(quantizer)
        self._node_error = cache(self._uncached_node_error)
        self._table = cache(self._uncached_table)
        self._error = cache(self._uncached_error)

    def allocate(self, prices: Prices) -> Allocation:
        """Return the best widths at these prices, and their predicted error."""
        first = _START.output
        widths = [_START] * len(self._blocks)

        def total(index: int, input_bits: int, choice: BlockWidths) -> float:
            table = self._table(index, choice.table, choice.output)
            price = block_price(self._blocks[index], input_bits, choice, prices, table)
            return self._error(index, choice) + price

        def with_next(index: int, choice: BlockWidths) -> float:
            """A block's output width is the next one's input width, and so changes its price too."""
            input_bits = widths[index - 1].output if index else first
            after = total(index + 1, choice.output, widths[index + 1]) if index + 1 < len(widths) else 0
            return total(index, input_bits, choice) + after

        for _ in range(MAX_BITS):
            before = Widths(first, tuple(widths))
            first = min(_near(first), key=lambda bits: self._node_error(0, bits) + total(0, bits, widths[0]))
            for index, block in enumerate(self._blocks):
                names = (
                    ("output", "coef", "narrow", "table") if block.traits.nonlinear else ("output", "coef")
                )
                for name in names:
                    choices = self._neighbours(index, widths[index], name)
                    widths[index] = min(choices, key=partial(with_next, index))
            if before == Widths(first, tuple(widths)):
                break
        error = self._node_error(0, first) + sum(map(self._error, range(len(widths)), widths))
        return Allocation(Widths(first, tuple(widths)), error)

    def _neighbours(self, index: int, present: BlockWidths, name: str) -> list[BlockWidths]:
        """Return the choices that differ a little in one width. An output may also change its shaping."""
        least = _LEAST_COEF_BITS if name == "coef" else MIN_BITS
        changes: list[dict[str, Any]] = [{name: bits} for bits in _near(getattr(present, name), least)]
        choices = [replace(present, **change) for change in changes]
        if name == "output" and self._shares[index] < 1:
            choices += [replace(choice, shaped=not choice.shaped) for choice in choices]
        return choices

    def _uncached_node_error(self, node: int, bits: int, share: float = 1.0) -> float:
        """The gains are for white noise, so the 2 puts back the half that `Level.error` leaves out."""
        level = self._levels[node]
        relative_error = level.error(bits, share)[level.scale(bits, share)]
        return float(2 * relative_error * level.spread**2 * self._gains[node])

    def _mean_phase(self, index: int) -> float:
        """Return a Kerr step's mean phase: the power of four components, times the sum of all its taps."""
        taps = self._blocks[index].values
        return float(4 * self._levels[index].rms ** 2 * abs(2 * taps.sum() - taps[0]))

    def _uncached_table(self, index: int, bits: int, output_bits: int) -> TableSize:
        """Return the likely size of a Kerr step's table. No entry, exp(jφ) − 1, is larger than 2."""
        if not self._blocks[index].traits.nonlinear:
            return TableSize()
        peak_rad = _PEAK_POWER * self._mean_phase(index)
        largest_entry = min(max(peak_rad, 1e-9), 2)
        shift = min(bits - 1 - math.ceil(math.log2(largest_entry)), bits + MAX_EXTRA_SHIFT)
        return TableSize(shift, address_width(peak_rad, _RANGE_OVER_RMS / 2**output_bits))

    def _uncached_error(self, index: int, choice: BlockWidths) -> float:
        share = self._shares[index] if choice.shaped else 1.0
        error = self._node_error(index + 1, choice.output, share)
        error += self._coefficient_errors[index] / 4**choice.coef
        if self._blocks[index].traits.nonlinear:
            # The narrow copy's rounding noise beats with the field, and the table's adds to the phasor.
            narrow = 1.5 * self._mean_phase(index) ** 2 * (_RANGE_OVER_RMS / 2**choice.narrow) ** 2 / 12
            rounded_parts = 1 if self._blocks[index].linear else 2
            table = rounded_parts / 4.0 ** self._table(index, choice.table, choice.output).shift / 12
            error += (narrow + table) * self._levels[index + 1].rms ** 2 * self._gains[index + 1]
        return float(error)


def _coefficient_errors(quantizer: Quantizer) -> list[float]:
    """Return the error of rounding each block's coefficients with feedback, times 4 to the power of its bits.

    A coefficient with the step Δ and the diagonal entry d in the Cholesky factor adds (d·Δ)²/12.
    """
    blocks = quantizer.chain.blocks
    peaks = []
    for block, (before, after) in zip(blocks, pairwise(quantizer.levels), strict=True):
        is_plain_kerr = block.traits.nonlinear and block.length == 1
        peaks.append(0.0 if is_plain_kerr else coefficient_peak(block, before, after))
    ranges = 2 * _UNUSED_RANGE * np.repeat(peaks, [len(block.values) for block in blocks])
    order, factor = ordered_factor(quantizer.whole.damped_matrix, ranges)
    errors = (factor.diagonal()[np.argsort(order)] * ranges) ** 2 / 12
    return [float(errors[place].sum()) for _, place in quantizer.chain.places()]


def _near(bits: int, least: int = MIN_BITS) -> list[int]:
    """A Booth multiplier grows with every second bit, so a step of two may pay where one does not."""
    return [b for b in (bits, bits - 1, bits + 1, bits - 2, bits + 2) if least <= b <= MAX_BITS]
