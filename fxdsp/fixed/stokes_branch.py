"""The formats of a Stokes Kerr step, from its input to the four phases that make its Jones matrix."""

import math
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from fxdsp.chain.chain import Block
from fxdsp.chain.kinds import mirrored
from fxdsp.config.design_options import MIN_BITS
from fxdsp.config.schema import Decimation
from fxdsp.fixed.grid import largest_count
from fxdsp.fixed.node import Node, Value, fit
from fxdsp.fixed.widths import BlockWidths
from fxdsp.kernels.stokes import MEAN_POWER

_PEAK_DEVIATIONS = 8
"""The range of a sum and of a phase. Both have a tail that is longer than a Gaussian's."""
_PEAK_POWER = 10
"""A single sample's, over the mean."""
_LEVEL_MARGIN = 0.6
"""The phases have room for a mean power that is off by this share."""
_FULL_WIDTH_RAD = 0.2
"""With phases this large, the narrow copy is as wide as the signal. Half of them take a bit less."""
_SUM_EXTRA_BITS = 2


class StokesBranch(Value):
    """The branch of a Stokes Kerr step that works out its phases φ₀ to φ₃.

    The samples form groups of `decimation`. A group's phases hold for as many outputs, from its last sample
    on. All nodes here are rounded half up.

    Attributes:
        decimation: The samples in a group.
        first_phase: The place in its group of the first sample after a reset.
        narrow: The format of a coarse copy of the input.
        sums: The format of a group's sum of each of that copy's four Stokes parameters.
        mean: What is taken off the power's sums, in their counts.
        phase: The format of each filtered sum. Its `lsb` is 2^−`phase_shift` radians.
        phase_shift: The fraction bits of a phase.
    """

    decimation: Decimation
    first_phase: int = Field(ge=0)
    narrow: Node
    sums: Node
    mean: int = Field(ge=0)
    phase: Node
    phase_shift: int = Field(ge=0, le=40)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.first_phase >= self.decimation or not fit([self.mean], self.sums.bits):
            raise ValueError("a Stokes Kerr step's first_phase or mean is out of range")
        if any(node.shaped or not node.signed for node in (self.narrow, self.sums, self.phase)):
            raise ValueError("a Stokes Kerr step's inner nodes are signed, and not shaped")
        return self

    @property
    def parameter_bits(self) -> int:
        """The signed width in which one sample's Stokes parameters are exact."""
        return 2 * self.narrow.bits + 2

    @property
    def group_sum_bits(self) -> int:
        """The same for a group's sums."""
        return self.parameter_bits + self.decimation.bit_length() - 1


class StokesFormats(NamedTuple):
    """A branch, and the float value of one count of its taps."""

    branch: StokesBranch
    coef_lsb: float


def stokes_formats(block: Block, source: Node, widths: BlockWidths, delay: int) -> StokesFormats:
    """Return the formats for a step that the stream reaches `delay` samples late.

    `widths.table` gives a phase's fraction bits. The ranges follow from the taps: at unit power, each Stokes
    parameter has a variance of 2, and at two samples a symbol half of the samples are independent.
    """
    decimation = block.decimation
    filters = [mirrored(taps) for taps in block.values.reshape(2, -1)]
    mean_deviation = math.sqrt(2 * min(2 / decimation, 1))
    phase_rms = max(max(float(np.linalg.norm(taps)) for taps in filters) * mean_deviation, 1e-9)

    spared_bits = max(math.floor(math.log2(_FULL_WIDTH_RAD / phase_rms)), 0)
    dropped = max(source.bits - max(widths.narrow - spared_bits, MIN_BITS + 1), 0)
    narrow = Node(bits=source.bits - dropped, shift=dropped, lsb=source.lsb * 2**dropped)

    peak_sum = decimation * (MEAN_POWER + _PEAK_DEVIATIONS * mean_deviation) + _PEAK_POWER
    sum_bits = narrow.bits + _SUM_EXTRA_BITS
    sum_shift = math.ceil(math.log2(peak_sum / narrow.lsb**2)) - (sum_bits - 1)
    sums = Node(bits=sum_bits, shift=sum_shift, lsb=narrow.lsb**2 * 2.0**sum_shift)

    peak_tap = max(float(abs(block.values).max()), 1e-9)
    peak_rad = _PEAK_DEVIATIONS * phase_rms + _PEAK_POWER * peak_tap / decimation
    peak_rad += _LEVEL_MARGIN * MEAN_POWER * abs(filters[0].sum())
    phase_lsb = 2.0**-widths.table
    unshifted_lsb = decimation * phase_lsb / sums.lsb
    shift = min(math.floor(math.log2(largest_count(widths.coef) * unshifted_lsb / peak_tap)), 30)
    phase_bits = max(math.ceil(math.log2(peak_rad / phase_lsb)) + 1, 2)
    branch = StokesBranch.model_validate(
        {
            "decimation": decimation,
            "first_phase": -delay % decimation,
            "narrow": narrow,
            "sums": sums,
            "mean": round(decimation * MEAN_POWER / sums.lsb),
            "phase": Node(bits=phase_bits, shift=shift, lsb=phase_lsb),
            "phase_shift": widths.table,
        }
    )
    return StokesFormats(branch, unshifted_lsb / 2.0**shift)
