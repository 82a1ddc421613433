"""The correction of the converters' order, skews, gains and quadrature errors: a real 2×2 FIR a polarization.

    I' = h_II ∗ I + h_IQ ∗ Q        Q' = h_QQ ∗ Q + h_QI ∗ I

It lies before the NCO. Behind it, the mirror image that these errors make would rotate at twice the CFO, and
no fixed filter could cancel it.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import requantize_complex
from fxdsp.live.blocks.signals import Clock, Signal, after, new_signal, read, rows, write
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import FloatArray, IntArray
from fxdsp.support.simd import inlined


class IqCorrection(NamedTuple):
    exact: bool
    out_bits: int
    channels: IntArray
    ages: IntArray
    """Of the sample that each tap meets, as [output][tap]."""
    out: Signal


def reset_iq_correction(design: LiveDesign, exact: bool) -> IqCorrection:
    corrections = design.corrections
    sources = np.array([corrections.sources(output) if corrections else [(0, 0)] for output in range(4)])
    return IqCorrection(
        exact=exact,
        out_bits=design.chain.input.bits + formats.GUARD_BITS,
        channels=sources[..., 0].copy(),
        ages=sources[..., 1].copy(),
        out=new_signal(design.lanes),
    )


@inlined
def iq_correction(state: IqCorrection, clock: Clock, samples: Signal, taps: FloatArray) -> None:
    """`taps` are [output][tap]."""
    for row in rows(clock):
        newest = after(clock, row, -latencies.SHIFT_REGISTER)
        for p in range(2):
            i = _filtered(state, samples, newest, taps, 2 * p)
            q = _filtered(state, samples, newest, taps, 2 * p + 1)
            out = requantize_complex(complex(i, q), formats.IQ_TAP_FRACTION_BITS, state.out_bits, state.exact)
            write(state.out, after(clock, row, latencies.LONG_MAC), p, out)


@inlined
def _filtered(state: IqCorrection, samples: Signal, newest: int, taps: FloatArray, output: int) -> float:
    total = 0.0
    for k in range(taps.shape[1]):
        channel = state.channels[output, k]
        pair = read(samples, newest - state.ages[output, k], channel >> 1)
        total += taps[output, k] * (pair.imag if channel & 1 else pair.real)
    return total
