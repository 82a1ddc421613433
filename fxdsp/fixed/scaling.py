"""The scale of every node and coefficient.

Scales are real numbers, not powers of two: each block's coefficients carry the gain from its input's
scale to its output's. Only the Kerr step, which has no gain, ties two scales together.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fxdsp.chain.chain import Block, Chain
from fxdsp.fixed.fft_formats import FftFormats, FftPlan, fft_formats
from fxdsp.fixed.grid import largest_count
from fxdsp.fixed.levels import Level
from fxdsp.fixed.node import Node
from fxdsp.fixed.stokes_branch import StokesBranch, stokes_formats
from fxdsp.fixed.widths import BlockWidths, Widths

_UPDATE_MARGIN = 1.12
_OUTER_TAP_MARGIN = 1.5
"""Room for the coefficients of a later update: over a block's gain, and over its outer taps."""
LEAST_TAP_BITS = 3
_SPARE_BITS = 6
"""A signal with this many bits more than the coefficients gives up part of one, so that they fill theirs."""
_LEAST_UNUSED_BITS = 0.1


@dataclass(frozen=True)
class BlockScale:
    """A block's output format, and the float value of one count of its coefficients, or 0 if it has none."""

    output: Node
    coef_lsb: float
    fft: FftFormats | None = None
    stokes: StokesBranch | None = None


def choose_scales(
    chain: Chain, levels: list[Level], widths: Widths, shares: Sequence[float], ffts: Mapping[int, FftPlan]
) -> tuple[Node, list[BlockScale]]:
    """Return the input's format and each block's scales. A Kerr block's shift is that of its widths alone.

    `shares` has the part of each output's rounding noise that counts: less than 1 where it is shaped.
    `ffts` has the overlap-save filters, by their blocks' numbers.
    """
    first = source = Node(bits=widths.input, lsb=levels[0].lsb(widths.input))
    scales = []
    delay = 0
    for index, (block, wanted) in enumerate(zip(chain.blocks, widths.blocks, strict=True)):
        peak = coefficient_peak(block, levels[index], levels[index + 1])
        if block.traits.nonlinear:
            shift = source.bits - wanted.output
            output = Node(bits=wanted.output, shift=shift, lsb=source.lsb * 2.0**shift)
            scale = BlockScale(output, peak / largest_count(wanted.coef))
            if block.traits.stokes:
                branch, coef_lsb = stokes_formats(block, source, wanted, delay)
                scale = BlockScale(
                    output.model_copy(update={"shift": shift + branch.phase_shift}), coef_lsb, stokes=branch
                )
        else:
            # The full scale is chosen for the output of the Kerr step that follows, if one does.
            before_kerr = index + 1 < len(chain.blocks) and chain.blocks[index + 1].traits.nonlinear
            deciding = index + 1 if before_kerr else index
            bits = min(wanted.output, widths.blocks[deciding].output)
            lsb = levels[deciding + 1].lsb(bits, shares[deciding]) * 2.0 ** (bits - wanted.output)
            if index in ffts:
                output = Node(bits=wanted.output, lsb=lsb)
                formats = fft_formats(block, ffts[index], source, output, (wanted.narrow, wanted.coef))
                scale = BlockScale(formats.output, 0.0, fft=formats)
            else:
                scale = _filter_scale(
                    source, wanted, peak, lsb, may_coarsen=bits >= wanted.coef + _SPARE_BITS
                )
        delay += ffts[index].delay if index in ffts else block.length // 2
        scales.append(scale)
        source = scale.output
    return first, scales


def _filter_scale(
    source: Node, wanted: BlockWidths, peak: float, lsb: float, *, may_coarsen: bool
) -> BlockScale:
    """Return a filter's scales, with the largest shift at which a coefficient of `peak` still fits.

    `lsb` is the best for its output. With `may_coarsen`, that may grow to fill the coefficients' range.
    """
    room = math.log2(largest_count(wanted.coef) / peak * lsb / source.lsb)
    shift = math.floor(room)
    if may_coarsen and room - shift > _LEAST_UNUSED_BITS:
        shift += 1
        lsb *= 2 ** (shift - room)
    return BlockScale(Node(bits=wanted.output, shift=shift, lsb=lsb), lsb / source.lsb / 2.0**shift)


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
        widths.append(min(max(math.ceil(counts).bit_length() + 1, LEAST_TAP_BITS), bits))
    return tuple(widths[lag] for lag in block.lags) if min(widths) < bits else ()


def coefficient_peak(block: Block, before: Level, after: Level) -> float:
    """Return the largest value to hold. Another PMD may put all of a block's gain into one coefficient."""
    peak = float(np.abs(block.values).max())
    if block.traits.rewritable:
        peak = max(peak, _UPDATE_MARGIN * min(after.rms / before.rms, block.white_gain))
    return max(peak, 1e-6)
