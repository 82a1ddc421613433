"""The matched filter: a symmetric FIR, which also scales to the slicer's grid.

Below two samples a symbol, a zero follows each input sample, so that it doubles the rate as well.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import requantize_complex
from fxdsp.live.blocks.signals import Clock, Signal, after, new_signal, read, rows, write
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.simd import inlined


class MatchedFilter(NamedTuple):
    exact: bool
    taps: FloatArray
    """From the centre outwards."""
    shift: int
    upsampling: int
    window: Signal
    out: Signal


def reset_matched_filter(design: LiveDesign, exact: bool) -> MatchedFilter:
    return MatchedFilter(
        exact=exact,
        taps=np.array(design.matched_taps, float),
        shift=design.matched_shift,
        upsampling=design.resampling.upsampling,
        window=new_signal(design.matched_samples, 2 * len(design.matched_taps)),
        out=new_signal(design.matched_samples, design.equalizer_taps + design.interpolator_taps),
    )


@inlined
def matched_filter(state: MatchedFilter, clock: Clock, samples: ComplexArray) -> None:
    """`clock` counts the output's samples."""
    reach = len(state.taps) - 1
    for lane, row in enumerate(rows(clock)):
        centre = row - reach
        sample, zeros_after = divmod(lane, state.upsampling)
        for p in range(2):
            write(state.window, row, p, 0j if zeros_after else samples[sample, p])
            real = state.taps[0] * read(state.window, centre, p).real
            imaginary = state.taps[0] * read(state.window, centre, p).imag
            for k in range(1, reach + 1):
                pair = read(state.window, centre - k, p) + read(state.window, centre + k, p)
                real += state.taps[k] * pair.real
                imaginary += state.taps[k] * pair.imag
            out = requantize_complex(complex(real, imaginary), state.shift, formats.SIGNAL_BITS, state.exact)
            write(state.out, after(clock, row, latencies.MATCHED_FILTER), p, out)
