"""The formats of a Kerr step's power branch, and its table of phasors."""

import math

import numpy as np

from fxdsp.fixed.design import Kerr, Node
from fxdsp.fixed.levels import Level

MIN_ADDRESS_BITS, MAX_ADDRESS_BITS = 3, 10
_PHASE_STEP = 0.15
"""The phase step, in counts of the branch over the signal's RMS, that adds 2 % to their rounding noise."""
_MAX_EXTRA_SHIFT = 4
_FILTER_GUARD_BITS = 1


def power_branch(source: Node, level: Level, bits: int, taps: np.ndarray, coef_lsb: float) -> Kerr:
    """Return the branch for a Kerr step on `source`, with `taps` in rad per unit of power.

    `bits` is the width of the narrow copy and of the table. `taps` run from the centre outwards; where
    there are several, they are whole multiples of `coef_lsb`.
    """
    dropped = max(source.bits - bits, 0)
    narrow = Node(bits=source.bits - dropped, shift=dropped, lsb=source.lsb * 2**dropped)
    # The power of four Gaussian components passes 1.6 times the square of the best full scale less often
    # than one of them clips, and an error there is mild.
    peak_power = 1.6 * (level.lsb(bits) * 2 ** (bits - 1)) ** 2
    range_bits = min(math.ceil(math.log2(peak_power / narrow.lsb**2)), 2 * narrow.bits)
    full_power = 2**range_bits * narrow.lsb**2
    peak_rad = full_power * float(abs(taps[0]) + 2 * np.abs(taps[1:]).sum())
    needed = math.ceil(math.log2(max(peak_rad / (_PHASE_STEP * narrow.lsb / level.rms), 1)))
    address_bits = min(max(needed, MIN_ADDRESS_BITS), MAX_ADDRESS_BITS, max(range_bits, 1))
    power_bits = address_bits + (_FILTER_GUARD_BITS if len(taps) > 1 else 0)
    power = Node(bits=power_bits, shift=range_bits - power_bits, signed=False, lsb=full_power / 2**power_bits)
    smoothed, rad_per_count = None, float(taps[0]) * power.lsb
    if len(taps) > 1:
        # The sum has the sign of `coef_lsb`. Averaging lowers the peaks, to no less than half.
        weights = np.concatenate([taps, taps[1:]]) / coef_lsb
        reach = max(weights.max(), weights[weights > 0].sum() / 2, 1) * 2**power_bits
        shift = math.ceil(math.log2(reach)) - address_bits
        smoothed = Node(
            bits=address_bits, shift=shift, signed=False, lsb=abs(coef_lsb) * power.lsb * 2.0**shift
        )
        rad_per_count = math.copysign(smoothed.lsb, coef_lsb)
    return with_table(narrow, power, smoothed, rad_per_count, bits)


def with_table(
    narrow: Node,
    power: Node,
    smoothed: Node | None,
    rad_per_count: float,
    bits: int,
    shift: int | None = None,
) -> Kerr:
    """Return a branch with its table. Storing exp(jφ) − 1 lets small phases use all of the entries' bits."""
    entries = (
        np.expm1(1j * rad_per_count * np.arange(1 << (smoothed or power).bits)).view(float).reshape(-1, 2)
    )
    if shift is None:
        room = (2 ** (bits - 1) - 1) / max(np.abs(entries).max(), 1e-30)
        shift = min(math.floor(math.log2(room)), bits + _MAX_EXTRA_SHIFT)
    table = np.round(entries * 2**shift).astype(int).tolist()
    return Kerr(
        narrow=narrow,
        power=power,
        smoothed=smoothed,
        rad_per_count=rad_per_count,
        table_bits=bits,
        table_shift=shift,
        table=table,
    )
