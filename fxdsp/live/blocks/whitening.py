"""The whitening of the LMS gradient: a constant matrix near R⁻¹, the inverse of the samples' correlation."""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import latencies
from fxdsp.live.blocks.signals import Clock, new_pipeline, slot
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.simd import inlined


class Whitening(NamedTuple):
    matrix: FloatArray
    out: Any


def reset_whitening(design: LiveDesign) -> Whitening:
    return Whitening(
        matrix=np.array(design.whitening, float),
        out=new_pipeline(2, 2, design.equalizer_taps, dtype=complex),
    )


@inlined
def whitening(state: Whitening, clock: Clock, gradient: ComplexArray) -> None:
    out = state.out[slot(clock, latencies.WHITENING)]
    length = len(state.matrix)
    for p in range(2):
        for q in range(2):
            for k in range(length):
                real = 0.0
                imaginary = 0.0
                for j in range(length):
                    real += state.matrix[k, j] * gradient[p, q, j].real
                    imaginary += state.matrix[k, j] * gradient[p, q, j].imag
                out[p, q, k] = complex(real, imaginary)
