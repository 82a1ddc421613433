"""The equalizer's taps, and their update once a word: a leaky block LMS with a whitened gradient.

    w_pq ← w_pq + μ·R⁻¹·Σ_n e_p[n]·x_q[2n − k]* − 2^−leak_shift·w_pq

The error e comes from `error_detector`, or for the pilots alone from `pilot_detector`.
The gradient takes only the top bits of x. Truncation alone would err in step with the decisions, and that
bias drives the taps outside the band, where no signal holds them. So x is dithered first.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import saturate_complex, times_mu, truncate_complex
from fxdsp.live.blocks.equalizer import newest_sample
from fxdsp.live.blocks.signals import Clock, Signal, before, new_pipeline, new_signal, read, rows, slot, write
from fxdsp.live.blocks.whitening import Whitening, reset_whitening, whitening
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import LmsControls
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.simd import inlined


class LmsUpdate(NamedTuple):
    exact: bool
    sample_parity: int
    leak_shift: int
    dither: FloatArray
    first_taps: ComplexArray
    taps: ComplexArray
    """[output, input, k], as in the registers TAPS."""
    update: ComplexArray
    """What the taps take in this clock."""
    coarse_samples: Signal
    gradient: Any
    whitening: Whitening


def reset_lms_update(design: LiveDesign, exact: bool) -> LmsUpdate:
    length = design.equalizer_taps
    first_taps = np.zeros((2, 2, length), complex)
    first_taps[:, :, length // 2] = formats.TAP_ONE * np.eye(2)
    dither = formats.dither_table().astype(float)
    return LmsUpdate(
        exact=exact,
        sample_parity=design.sample_parity,
        leak_shift=design.leak_shift,
        dither=dither if exact else np.zeros_like(dither),
        first_taps=first_taps,
        taps=first_taps.copy(),
        update=np.zeros_like(first_taps),
        coarse_samples=new_signal(design.word_samples, length),
        gradient=new_pipeline(2, 2, length, dtype=complex),
        whitening=reset_whitening(design),
    )


@inlined
def lms_update(state: LmsUpdate, clock: Clock, samples: Signal, controls: LmsControls) -> None:
    """The gradient comes from `correlate_symbols`, or from `correlate_pilots`."""
    _keep_coarse_samples(state, clock, samples)
    whitening(state.whitening, clock, state.gradient[slot(clock, 0)])
    whitened = state.whitening.out[slot(clock, 0)]
    for p in range(2):
        for q in range(2):
            for k in range(state.taps.shape[2]):
                tap = state.taps[p, q, k]
                if controls.resets:
                    state.taps[p, q, k] = state.first_taps[p, q, k]
                else:
                    state.taps[p, q, k] = saturate_complex(tap + state.update[p, q, k], formats.TAP_BITS)
                gradient = whitened[p, q, k]
                if controls.constrained:
                    # Each tap's matrix stays [[a, b], [−b*, a*]], so the two outputs stay orthogonal.
                    across = np.conj(whitened[1 - p, 1 - q, k])
                    gradient += across if p == q else -across
                state.update[p, q, k] = _update(state, tap, gradient, controls.mu_shift)


@inlined
def commit_tap_change(state: LmsUpdate, tap_change: ComplexArray) -> None:
    """Put a host's change in the place of the update that this clock made."""
    for p in range(2):
        for q in range(2):
            for k in range(state.taps.shape[2]):
                state.update[p, q, k] = tap_change[p, q, k] * 2.0**formats.TAP_CHANGE_SHIFT


@inlined
def _keep_coarse_samples(state: LmsUpdate, clock: Clock, samples: Signal) -> None:
    dither = state.dither[clock.now & (len(state.dither) - 1)]
    for row in rows(Clock(clock.now, 2 * clock.size)):
        for p in range(2):
            dithered = read(samples, row, p) + complex(dither, dither)
            top_bits = truncate_complex(dithered, formats.COARSE_SHIFT, state.exact)
            write(state.coarse_samples, row, p, saturate_complex(top_bits, formats.COARSE_BITS))


@inlined
def correlate_symbols(state: LmsUpdate, clock: Clock, error: Signal) -> None:
    """Sum the error times the conjugates of the samples that were under the taps for it."""
    gradient = state.gradient[slot(clock, latencies.LONG_MAC)]
    gradient[:] = 0
    for symbol in rows(clock):
        newest = newest_sample(clock, before(clock, symbol, latencies.WINDOW_TO_ERROR), state.sample_parity)
        for q in range(2):
            for k in range(gradient.shape[2]):
                sample = read(state.coarse_samples, newest - k, q)
                for p in range(2):
                    gradient[p, q, k] += read(error, symbol, p) * np.conj(sample)


@inlined
def correlate_pilots(state: LmsUpdate, clock: Clock, error: ComplexArray, samples: ComplexArray) -> None:
    """The same for each slot's error, [slot, output], and its samples from `pilot_samples`."""
    gradient = state.gradient[slot(clock, latencies.LONG_MAC)]
    gradient[:] = 0
    for pilot in range(len(error)):
        for q in range(2):
            for k in range(gradient.shape[2]):
                for p in range(2):
                    gradient[p, q, k] += error[pilot, p] * np.conj(samples[pilot, q, k])


@inlined
def _update(state: LmsUpdate, tap: complex, gradient: complex, mu_shift: int) -> complex:
    update = complex(
        times_mu(gradient.real, formats.TAP_HEADROOM, mu_shift, state.exact),
        times_mu(gradient.imag, formats.TAP_HEADROOM, mu_shift, state.exact),
    )
    if mu_shift < formats.LEAKLESS_MU_SHIFT:
        update -= truncate_complex(tap, state.leak_shift, state.exact)
    return update
