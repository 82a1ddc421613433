"""The scale of every node and coefficient.

Scales are real numbers, not powers of two: each block's coefficients carry the gain from its input's
scale to its output's. Only the Kerr step, which has no gain, ties two scales together.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fxdsp.chain.chain import Block, Chain
from fxdsp.fixed.design import Node
from fxdsp.fixed.grid import largest_count
from fxdsp.fixed.levels import Level
from fxdsp.fixed.widths import Widths

_UPDATE_MARGIN = 1.12
_OUTER_TAP_MARGIN = 1.5
_LEAST_TAP_BITS = 3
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
        peak, limit = coefficient_peak(block, *levels[index : index + 2]), largest_count(own.coef)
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


def tap_widths(chain: Chain, block: Block, lsb: float, bits: int) -> tuple[int, ...]:
    """Return a width for each coefficient of a rewritable filter, or nothing if none is below `bits`.

    Taps away from the centre stay small. How large another PMD may make them is judged by the largest at that
    distance, over its filter's gain, in all the chain's filters of this kind and length.
    """
    peers = [b for b in chain.blocks if (b.kind, b.length) == (block.kind, block.length)]
    largest = np.max([np.abs(b.values) / max(b.white_gain, 1e-30) for b in peers], 0)
    widths = [bits]
    for lag in range(1, block.length // 2 + 1):
        counts = _OUTER_TAP_MARGIN * largest[block.lags == lag].max() * block.white_gain / lsb
        widths.append(min(max(math.ceil(counts).bit_length() + 1, _LEAST_TAP_BITS), bits))
    return tuple(widths[lag] for lag in block.lags) if min(widths) < bits else ()


def coefficient_peak(block: Block, before: Level, after: Level) -> float:
    """Return the largest value to hold. Another PMD may put all of a block's gain into one coefficient."""
    peak = float(np.abs(block.values).max())
    if block.traits.rewritable:
        peak = max(peak, _UPDATE_MARGIN * min(after.rms / before.rms, block.white_gain))
    return max(peak, 1e-6)
