"""The angle of a complex number, by the CORDIC in vectoring mode.

The left half-plane is first mirrored through the origin. Step k then rotates by ±atan(2^−k) towards the real
axis, with shifts and adders alone, and the angles add up.
"""

import math

import numpy as np

from fxdsp.live import formats
from fxdsp.live.blocks.arithmetic import wrap_angle
from fxdsp.support.simd import inlined

_ANGLES = formats.cordic_angles()
_HALF_TURN = 2 ** (formats.ANGLE_BITS - 1)


@inlined
def cordic(value: complex, exact: bool) -> float:
    if not exact:
        return math.atan2(value.imag, value.real) / np.pi * _HALF_TURN
    is_mirrored = value.real < 0
    real = int(-value.real if is_mirrored else value.real)
    imaginary = int(-value.imag if is_mirrored else value.imag)
    angle = _HALF_TURN if is_mirrored else 0
    for k in range(formats.CORDIC_STEPS):
        sign = -1 if imaginary < 0 else 1
        real, imaginary = real + sign * (imaginary >> k), imaginary - sign * (real >> k)
        angle += sign * _ANGLES[k]
    return wrap_angle(float(angle))
