"""The frame search: a sliding differential correlation with a segment of the pilots, at every half symbol.

    c[m] = Σ_p r_p[m]·r_p[m − 2P]*        peak = max_m |Σ_k sign(c[m − 2P·k])·w[k]*|

P is the pilots' spacing, and w the signs of the same products of the pilots themselves. The sum over both
polarizations makes c blind to their rotation, and the product blind to the lasers. A CFO only rotates the
correlation. Its size is taken as max(|re|, |im|) + min(|re|, |im|) / 2.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import requantize_complex
from fxdsp.live.blocks.signals import Clock, Signal, after, new_pipeline, new_signal, read, rows, slot, write
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.simd import inlined

_SIGNS = latencies.SHIFT_REGISTER + latencies.DIFFERENTIAL_PRODUCT + latencies.SHIFT_REGISTER
"""From a sample to its product's signs in the correlator."""
_BOTH_POLARIZATIONS = 0


class Peak(NamedTuple):
    size: int
    sample: int
    """In its word."""


class FrameSearch(NamedTuple):
    exact: bool
    shift: int
    lag: int
    weights: ComplexArray
    """The newest first."""
    coarse: Signal
    is_negative: Signal
    """1 for a negative real part, plus j for a negative imaginary one."""
    peak_size: Any
    peak_sample: Any


def reset_frame_search(design: LiveDesign, exact: bool) -> FrameSearch:
    pilots = design.required_pilots
    lag = 2 * pilots.spacing
    return FrameSearch(
        exact=exact,
        shift=pilots.search_shift,
        lag=lag,
        weights=np.array(pilots.search_weights[::-1]) @ [1, 1j],
        coarse=new_signal(design.word_samples, lag),
        is_negative=new_signal(design.word_samples, lag * len(pilots.search_weights)),
        peak_size=new_pipeline(dtype=int),
        peak_sample=new_pipeline(dtype=int),
    )


@inlined
def frame_search(state: FrameSearch, clock: Clock, samples: Signal, fills: bool, correlates: bool) -> None:
    """`clock` counts samples. Outside a search the block gets zeros, so that nothing in it switches."""
    for row in rows(clock):
        product = 0j
        for p in range(2):
            sample = requantize_complex(
                read(samples, row, p), state.shift, formats.SEARCH_SAMPLE_BITS, state.exact
            )
            write(state.coarse, row, p, sample if fills else 0j)
            product += read(state.coarse, row, p) * np.conj(read(state.coarse, row - state.lag, p))
        is_negative = (product.real < 0) + 1j * (product.imag < 0)
        write(state.is_negative, after(clock, row, _SIGNS), _BOTH_POLARIZATIONS, is_negative)

    peak = Peak(0, 0)
    if correlates:
        for sample, row in enumerate(rows(clock)):
            size = _correlation_size(state, row)
            if size > peak.size:
                peak = Peak(size, sample)
    arrives = slot(clock, latencies.CORRELATION + latencies.MAXIMUM)
    state.peak_size[arrives] = peak.size
    state.peak_sample[arrives] = peak.sample


@inlined
def peak_of(state: FrameSearch, clock: Clock) -> Peak:
    return Peak(state.peak_size[slot(clock, 0)], state.peak_sample[slot(clock, 0)])


@inlined
def _correlation_size(state: FrameSearch, newest: int) -> int:
    total = 0j
    for k in range(len(state.weights)):
        signs = 1 + 1j - 2 * read(state.is_negative, newest - k * state.lag, _BOTH_POLARIZATIONS)
        total += signs * np.conj(state.weights[k])
    real = int(abs(total.real))
    imaginary = int(abs(total.imag))
    return max(real, imaginary) + min(real, imaginary) // 2
