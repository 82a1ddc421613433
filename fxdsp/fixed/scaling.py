"""The scale of every node and coefficient.

Scales are real numbers, not powers of two: each block's coefficients carry the gain from its input's
scale to its output's. Only the Kerr step, which has no gain, ties two scales together.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fxdsp.fixed.design import Node
from fxdsp.fixed.levels import Level
from fxdsp.fixed.widths import Widths
from fxdsp.receiver.chain import Block, Chain

_UPDATE_MARGIN = 1.12
_SPARE_BITS = 6
"""A signal with this many bits more than the coefficients gives up part of one, so that they fill theirs."""


@dataclass(frozen=True)
class BlockScale:
    """A block's output format, and the float value of one count of its coefficients."""

    output: Node
    coef_lsb: float


def choose_scales(
    chain: Chain, levels: list[Level], widths: Widths, shares: Sequence[float]
) -> tuple[Node, list[BlockScale]]:
    """Return the input's format and each block's scales. A Kerr block's shift is that of its widths alone.

    `shares` has the part of each output's rounding noise that counts: less than 1 where it is shaped.
    """
    first = source = Node(bits=widths.input, lsb=levels[0].lsb(widths.input))
    scales = []
    for index, (block, own) in enumerate(zip(chain.blocks, widths.blocks, strict=True)):
        peak, limit = (
            _peak(block, levels[index + 1].rms / levels[index].rms, widths.room_for_updates),
            2 ** (own.coef - 1) - 1,
        )
        if block.traits.nonlinear:
            shift = source.bits - own.output
            scale = BlockScale(Node(bits=own.output, shift=shift, lsb=source.lsb * 2.0**shift), peak / limit)
        else:
            tied = index + 1 < len(chain.blocks) and chain.blocks[index + 1].traits.nonlinear
            bits = min(own.output, widths.blocks[index + tied].output)
            lsb = levels[index + 1 + tied].lsb(bits, shares[index + tied]) * 2.0 ** (bits - own.output)
            room = math.log2(limit / peak * lsb / source.lsb)
            shift = math.floor(room)
            if bits >= own.coef + _SPARE_BITS and room - shift > 0.1:
                shift += 1
                lsb *= 2 ** (shift - room)
            scale = BlockScale(Node(bits=own.output, shift=shift, lsb=lsb), lsb / source.lsb / 2.0**shift)
        scales.append(scale)
        source = scale.output
    return first, scales


def _peak(block: Block, gain: float, room_for_updates: bool) -> float:
    """Return the largest value to hold. Another PMD may put all of a block's gain into one coefficient."""
    peak = float(np.abs(block.values).max())
    if room_for_updates and block.traits.rewritable:
        peak = max(peak, _UPDATE_MARGIN * min(gain, block.white_gain))
    return max(peak, 1e-6)
