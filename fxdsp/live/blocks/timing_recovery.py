"""Timing recovery: a timing error detector on the equalizer's gradient, and a second-order loop filter.

The detector is the part of the LMS gradient G that points along a shift of the taps w:

    e = Σ Re(G[k]·(w[k + 1] − w[k − 1])*)

So it minimizes whatever the equalizer does: the error on the pilots, on the decisions or of the CMA. Unlike
Gardner's or Godard's, it needs no roll-off, and half a symbol of DGD does not blind it. The equalizer would
take up a part of any delay, so its group delay D is taken off, which anchors the taps. A window g averages D
over the middle of the band:

    D = Σ_filters Re((Σ g[k]·w[k])*·Σ (k − centre)·g[k]·w[k])        error = e − α·D
    correction = μ_t·error        clock ← clock + μ_c·error        step = nominal step + clock
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import (
    requantize,
    requantize_complex,
    saturate,
    times_mu,
    truncate,
    truncate_complex,
)
from fxdsp.live.blocks.signals import Clock, Registers, new_pipeline, new_registers, slot
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import Settings, Stage
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.simd import inlined

_GEAR = [(name, int) for name in formats.TIMING_FIELDS]
_REGISTERS = np.dtype(
    [*_GEAR, *((name, float) for name in ("anchor", "error", "correction", "clock_update", "clock", "step"))]
)
_COARSE_TAP_SHIFT = formats.TAP_BITS - formats.TIMING_TAP_BITS


class TimingRecovery(NamedTuple):
    exact: bool
    nominal_step: float
    gain_weights: FloatArray
    moment_weights: FloatArray
    group_delay_words: int
    registers: Registers
    slopes: ComplexArray
    """w[k + 1] − w[k − 1] of the inner taps, from their top bits."""
    detected: Any
    group_delay: Any


def timing_gears(settings: Settings) -> Any:
    """Return a record for each stage."""
    gears = [tuple(getattr(gear, name) for name in formats.TIMING_FIELDS) for gear in settings.timing_gears]
    return np.array(gears or [(0, 0, 0)] * len(Stage), _GEAR)


def reset_timing_recovery(design: LiveDesign, exact: bool) -> TimingRecovery:
    registers = new_registers(_REGISTERS)
    registers["step"] = design.resampling.nominal_step
    return TimingRecovery(
        exact=exact,
        nominal_step=float(design.resampling.nominal_step),
        gain_weights=np.array(design.timing.gain_weights if design.timing else (), float),
        moment_weights=np.array(design.timing.moment_weights if design.timing else (), float),
        group_delay_words=design.group_delay_words,
        registers=registers,
        slopes=np.zeros((2, 2, design.equalizer_taps - 2), complex),
        detected=new_pipeline(),
        group_delay=new_pipeline(),
    )


class TimingControls(NamedTuple):
    gear: Registers
    clock_limit: int
    clears: bool
    """The clock offset goes back to zero."""
    half_symbol_later: bool


@inlined
def timing_recovery(
    state: TimingRecovery, clock: Clock, gradient: ComplexArray, taps: ComplexArray, controls: TimingControls
) -> None:
    """Each register is set before those that it follows from, so that it finds their old values."""
    registers = state.registers
    exact = state.exact
    now = slot(clock, 0)
    registers.step = state.nominal_step + truncate(registers.clock, formats.CLOCK_SHIFT, exact)
    moved_clock = min(
        max(registers.clock + registers.clock_update, -controls.clock_limit), controls.clock_limit
    )
    registers.clock = 0.0 if controls.clears else moved_clock
    registers.clock_update = times_mu(
        registers.error, formats.CLOCK_HEADROOM, registers.clock_mu_shift, exact
    )
    correction = times_mu(registers.error, formats.TIMING_HEADROOM, registers.timing_mu_shift, exact)
    registers.correction = saturate(correction, formats.TIMING_STEP_BITS)
    if controls.half_symbol_later:
        registers.correction = state.nominal_step
    registers.error = saturate(state.detected[now] - registers.anchor, formats.TIMING_ERROR_BITS)
    registers.anchor = times_mu(
        state.group_delay[now], formats.ANCHOR_HEADROOM, registers.anchor_shift, exact
    )
    registers.timing_mu_shift = controls.gear.timing_mu_shift
    registers.clock_mu_shift = controls.gear.clock_mu_shift
    registers.anchor_shift = controls.gear.anchor_shift

    state.detected[slot(clock, latencies.TIMING_ERROR)] = _detect(state, gradient, taps)
    state.group_delay[slot(clock, state.group_delay_words)] = _group_delay(state, taps)


@inlined
def _detect(state: TimingRecovery, gradient: ComplexArray, taps: ComplexArray) -> float:
    """Take the product with the slopes of a clock ago, and register the new ones."""
    total = 0.0
    for p in range(2):
        for q in range(2):
            for k in range(1, taps.shape[2] - 1):
                total += (gradient[p, q, k] * np.conj(state.slopes[p, q, k - 1])).real
                older = truncate_complex(taps[p, q, k + 1], _COARSE_TAP_SHIFT, state.exact)
                newer = truncate_complex(taps[p, q, k - 1], _COARSE_TAP_SHIFT, state.exact)
                state.slopes[p, q, k - 1] = older - newer
    return requantize(total, formats.TIMING_ERROR_SHIFT, formats.TIMING_ERROR_BITS, state.exact)


@inlined
def _group_delay(state: TimingRecovery, taps: ComplexArray) -> float:
    total = 0.0
    for p in range(2):
        for q in range(2):
            gain = 0j
            moment = 0j
            for k in range(taps.shape[2]):
                tap = truncate_complex(taps[p, q, k], formats.TAP_SHIFT, state.exact)
                gain += state.gain_weights[k] * tap
                moment += state.moment_weights[k] * tap
            gain = requantize_complex(gain, formats.MOMENT_SHIFT, formats.MOMENT_BITS, state.exact)
            moment = requantize_complex(moment, formats.MOMENT_SHIFT, formats.MOMENT_BITS, state.exact)
            total += (np.conj(gain) * moment).real
    return requantize(total, formats.GROUP_DELAY_SHIFT, formats.GROUP_DELAY_BITS, state.exact)
