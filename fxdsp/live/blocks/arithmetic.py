"""Rounding and saturation, as the Verilog's adder_tree and mac do them after an exact sum."""

import numpy as np

from fxdsp.live import formats
from fxdsp.support.simd import inlined


@inlined
def saturate(value: float, bits: int) -> float:
    top = float(1 << (bits - 1))
    return min(max(value, -top), top - 1)


@inlined
def truncate(value: float, shift: int, exact: bool) -> float:
    """Shift right, and drop the bits that fall off."""
    value *= 1 / (1 << shift)
    return np.floor(value) if exact else value


@inlined
def requantize(value: float, shift: int, bits: int, exact: bool) -> float:
    """Shift right, round half up and saturate."""
    value *= 1 / (1 << shift)
    return saturate(np.floor(value + 0.5) if exact else value, bits)


@inlined
def times_mu(value: float, headroom: int, mu_shift: int, exact: bool) -> float:
    """Multiply by a loop's step size, 2^(headroom − mu_shift), and truncate."""
    value *= (1 << headroom) / (1 << mu_shift)
    return np.floor(value) if exact else value


@inlined
def saturate_complex(value: complex, bits: int) -> complex:
    return complex(saturate(value.real, bits), saturate(value.imag, bits))


@inlined
def truncate_complex(value: complex, shift: int, exact: bool) -> complex:
    return complex(truncate(value.real, shift, exact), truncate(value.imag, shift, exact))


@inlined
def requantize_complex(value: complex, shift: int, bits: int, exact: bool) -> complex:
    return complex(requantize(value.real, shift, bits, exact), requantize(value.imag, shift, bits, exact))


@inlined
def power_of(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def wrap_phase(phase: float) -> float:
    return phase - 2.0**formats.PHASE_BITS * np.floor(phase * 2.0**-formats.PHASE_BITS)


@inlined
def wrap_angle(angle: float) -> float:
    """Take whole turns off a pilot's angle, until it lies from −π up to π."""
    turn = 2.0**formats.ANGLE_BITS
    return angle - turn * np.floor(angle / turn + 0.5)
