"""The formats of a Kerr step's power branch, and its table of phasors."""

import math
from typing import NamedTuple

import numpy as np

from fxdsp.chain.chain import Block
from fxdsp.fixed.design import Kerr
from fxdsp.fixed.grid import largest_count
from fxdsp.fixed.levels import Level
from fxdsp.fixed.node import Node
from fxdsp.fixed.widths import BlockWidths
from fxdsp.support.arrays import FloatArray

MIN_ADDRESS_BITS = 3
MAX_ADDRESS_BITS = 10
_PHASE_STEP = 0.15
"""The phase step, in output counts over the signal's RMS, that adds 2 % to their rounding noise."""
MAX_EXTRA_SHIFT = 4
_FILTER_GUARD_BITS = 1
_CLIPPING_WEIGHT = 10
"""A table's clipping is rare and large, so it must gain this many times what it costs on average."""


class PowerNodes(NamedTuple):
    """The formats in a power branch, as `Kerr` has them."""

    narrow: Node
    power: Node
    smoothed: Node | None


def power_branch(block: Block, source: Node, level: Level, widths: BlockWidths, coef_lsb: float) -> Kerr:
    """Return the branch for a Kerr step on `source`. A power filter's taps are multiples of `coef_lsb`."""
    taps = block.values
    bits = widths.output
    dropped = max(source.bits - widths.narrow, 0)
    narrow = Node(bits=source.bits - dropped, shift=dropped, lsb=source.lsb * 2**dropped)
    # The power of four Gaussian components passes 1.6 times the square of the best full scale less often
    # than one of them clips, and an error there is mild.
    peak_power = 1.6 * (level.lsb(bits) * 2 ** (bits - 1)) ** 2
    range_bits = min(math.ceil(math.log2(peak_power / narrow.lsb**2)), 2 * narrow.bits)
    full_power = 2**range_bits * narrow.lsb**2
    peak_rad = full_power * float(abs(taps[0]) + 2 * np.abs(taps[1:]).sum())
    address_bits = min(address_width(peak_rad, level.lsb(bits) / level.rms), max(range_bits, 1))
    power_bits = address_bits + (_FILTER_GUARD_BITS if len(taps) > 1 else 0)
    power = Node(bits=power_bits, shift=range_bits - power_bits, signed=False, lsb=full_power / 2**power_bits)
    smoothed = None
    rad_per_count = float(taps[0]) * power.lsb
    if len(taps) > 1:
        # The sum has the sign of `coef_lsb`. Averaging lowers the peaks, to no less than half.
        weights = np.concatenate([taps, taps[1:]]) / coef_lsb
        reach = max(weights.max(), weights[weights > 0].sum() / 2, 1) * 2**power_bits
        shift = math.ceil(math.log2(reach)) - address_bits
        smoothed = Node(
            bits=address_bits, shift=shift, signed=False, lsb=abs(coef_lsb) * power.lsb * 2.0**shift
        )
        rad_per_count = math.copysign(smoothed.lsb, coef_lsb)
    entries = _entries(rad_per_count, address_bits, block.linear)
    rad_per_power = float(np.abs(block.taps).sum())
    powers = np.arange(len(entries)) * abs(rad_per_count) / max(rad_per_power * level.spread**2, 1e-30)
    shift = _table_shift(entries, powers, widths.table)
    nodes = PowerNodes(narrow, power, smoothed)
    return with_table(nodes, rad_per_count, linear=block.linear, bits=widths.table, shift=shift)


def address_width(peak_rad: float, relative_lsb: float) -> int:
    """Return the bits for phases up to `peak_rad`, where an output count is `relative_lsb` of the RMS."""
    needed = math.ceil(math.log2(max(peak_rad / (_PHASE_STEP * relative_lsb), 1)))
    return min(max(needed, MIN_ADDRESS_BITS), MAX_ADDRESS_BITS)


def _entries(rad_per_count: float, address_bits: int, linear: bool) -> FloatArray:
    """Return rows (re, im) of exp(jφ) − 1, which lets small phases use all of a word's bits."""
    phases = 1j * rad_per_count * np.arange(1 << address_bits)
    return (phases if linear else np.expm1(phases)).view(float).reshape(-1, 2)


def _table_shift(entries: FloatArray, powers: FloatArray, bits: int) -> int:
    """Return the shift at which all entries fit, or one more if only those that are hardly ever used do not.

    `powers` has each address's power in variances of a component, so it is χ² with four degrees of freedom.
    """
    limit = largest_count(bits)
    shift = math.floor(math.log2(limit / max(np.abs(entries).max(), 1e-30)))
    weights = powers**2 * np.exp(-powers / 2)  # how often an entry is used, times the power that it rotates
    excess = np.maximum(np.abs(entries) * 2.0 ** (shift + 1) - limit, 0)
    saved = 3 / 12  # one more bit takes the rounding noise from 2²/12 to 1/12, in the finer counts
    worth_it = _CLIPPING_WEIGHT * weights @ (excess**2).sum(1) < saved * weights.sum()
    if worth_it:
        shift += 1
    return min(shift, bits + MAX_EXTRA_SHIFT)


def with_table(nodes: PowerNodes, rad_per_count: float, *, linear: bool, bits: int, shift: int) -> Kerr:
    """Return a branch with its table. Entries beyond `bits` saturate."""
    entries = _entries(rad_per_count, (nodes.smoothed or nodes.power).bits, linear)
    limit = largest_count(bits)
    table = np.clip(np.round(entries * 2**shift), -limit, limit).astype(int)
    # Validating thousands of entries one by one would take longer than running them.
    return Kerr.model_construct(
        narrow=nodes.narrow,
        power=nodes.power,
        smoothed=nodes.smoothed,
        rad_per_count=float(rad_per_count),
        linear=linear,
        table_bits=bits,
        table_shift=shift,
        table=tuple(zip(*table.T.tolist(), strict=True)),
    )
