"""Arithmetic for the loops' kernels.

They compute in doubles, which hold every sum exactly. With `exact` they round as the hardware does, and give
its bits. Without, they keep the fractions and are the float model, with the same loops, delays and limits.
"""

import math

import numpy as np

from fxdsp.live.design import FRACTION, PHASE_BITS, TABLE_BITS, phasor_table
from fxdsp.support.simd import inlined

RING = 16
"""A kernel keeps this many beats or words of each pipeline register, by the time at which they appear."""
PHASORS = phasor_table() @ np.array([1, 1j])


@inlined
def floored(value: float, exact: bool) -> float:
    return np.floor(value) if exact else value


@inlined
def limited(value: float, bits: int) -> float:
    top = float(1 << bits - 1)
    return min(max(value, -top), top - 1)


@inlined
def rounded(value: float, shift: int, bits: int, exact: bool) -> float:
    """Shift right, round half up and saturate."""
    value *= 1 / (1 << shift)
    return limited(np.floor(value + 0.5) if exact else value, bits)


@inlined
def both_rounded(value: complex, shift: int, bits: int, exact: bool) -> complex:
    return complex(rounded(value.real, shift, bits, exact), rounded(value.imag, shift, bits, exact))


@inlined
def both_floored(value: complex, shift: int, exact: bool) -> complex:
    scale = 1 / (1 << shift)
    return complex(floored(value.real * scale, exact), floored(value.imag * scale, exact))


@inlined
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def wrapped(phase: float) -> float:
    return phase - 2.0**PHASE_BITS * np.floor(phase * 2.0**-PHASE_BITS)


@inlined
def phasor(phase: float, exact: bool) -> complex:
    if exact:
        return PHASORS[int(wrapped(phase)) >> PHASE_BITS - TABLE_BITS]
    angle = phase * (2 * math.pi / 2.0**PHASE_BITS)
    return 2**FRACTION * complex(math.cos(angle), math.sin(angle))
