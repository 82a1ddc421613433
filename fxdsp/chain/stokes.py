"""The plain Stokes Kerr step, for NumPy and for PyTorch.

To first order, the Kerr effect of a long stretch of fibre multiplies the field u by 1 + j·Φ, where the
Hermitian matrix Φ is a low-pass filtered ‖u‖²·I + u·uᴴ. The enhanced split-step Fourier method (ESSFM,
Secondini et al., 2016) keeps only the part that is a multiple of I, and so filters the power S₀. The rest is
cross-polarization modulation (XPolM), a quarter of the distortion, and follows the other Stokes parameters:

    Φ = (a ∗ (S₀ − mean power))·I + (b ∗ S₁)·σ₁ + (b ∗ S₂)·σ₂ + (b ∗ S₃)·σ₃

Here S₁ = |x|² − |y|² and S₂ + j·S₃ = 2·x·y*. The mean power would only rotate the carrier's phase. Without it
Φ is small, so that 1 + j·Φ can stand for exp(j·Φ). A rotation of the polarizations commutes with the step.
"""

from typing import Any

import numpy as np

from fxdsp.chain.kinds import mirrored
from fxdsp.kernels.stokes import MEAN_POWER

STOKES_PRODUCTS = 17
"""The real multiplications a sample, beside the filters': four squares, x·y* in three, and Φ·u in ten."""


def stokes_kerr(field: Any, values: Any, decimation: int, xp: Any = np) -> Any:
    """Apply the step to periodic blocks, (..., 2, n). `xp` is numpy or torch."""
    x = field[..., 0, :]
    y = field[..., 1, :]
    samples = field.shape[-1]
    power_taps, stokes_taps = values.reshape(2, -1)

    def phase(parameter: Any, taps: Any, mean: float = 0.0) -> Any:
        zeros = [0 * parameter[..., :1]] * (-samples % decimation)  # they fill the last group
        groups = xp.concatenate([parameter, *zeros], -1).reshape(*parameter.shape[:-1], -1, decimation)
        means = groups.mean(-1) - mean
        filtered: Any = sum(
            tap * xp.roll(means, lag, -1) for lag, tap in enumerate(mirrored(taps), 1 - len(taps))
        )
        return filtered[..., np.arange(samples) // decimation]

    x_power = x.real**2 + x.imag**2
    y_power = y.real**2 + y.imag**2
    common = phase(x_power + y_power, power_taps, MEAN_POWER)
    differential = phase(x_power - y_power, stokes_taps)
    cross = phase(2 * x * y.conj(), stokes_taps)
    added = [(common + differential) * x + cross * y, cross.conj() * x + (common - differential) * y]
    return field + 1j * xp.stack(added, -2)
