"""Picks a word's pilots out of the equalized symbols y, and measures their phase and the equalizer's error.

    θ = arg Σ_p y_p·a_p*        error_p = a_p·exp(jθ) − (1 − s_p)·y_p

a is the known pilot. Each pilot gets its own phase, so the equalizer's loop does not wait for carrier
recovery, and neither the lasers nor the CFO disturb it. But a closed eye then pulls only weakly, as one phase
fits any one pilot fairly well. So until the loops have settled, the sum for θ takes in two more pilots on
each side.

The MMSE solution shrinks the symbols by their relative MSE, which would bias the decisions. So once settled,
y counts as smaller by that share s, and comes out unbiased.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import power_of, requantize, requantize_complex, saturate_complex, truncate
from fxdsp.live.blocks.cordic import cordic
from fxdsp.live.blocks.frame_counter import FrameCounter, pilot_row, word_before
from fxdsp.live.blocks.pilot_history import pilot_history
from fxdsp.live.blocks.signals import Clock, Signal, new_pipeline, read, slot
from fxdsp.live.blocks.sincos import phasor
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.simd import inlined

_ONE = 2.0**formats.FRACTION_BITS
_ANGLE_TO_PHASE = 2.0 ** (formats.PHASE_BITS - formats.ANGLE_BITS)
_TO_ANGLE = latencies.PILOT_ANGLE - latencies.PILOT_PRODUCT
_CENTRE = formats.COHERENT_PILOTS


class PilotDetector(NamedTuple):
    exact: bool
    values: ComplexArray
    """[pilot, polarization]."""
    mse_shift: int
    shrink_gain: float
    shrink_shift: int
    products: ComplexArray
    symbols: ComplexArray
    known: ComplexArray
    """These three are histories."""
    waiting_symbols: Any
    waiting_known: Any
    angles: Any
    error: Any
    """These four have a value for each slot."""
    squared_errors: Any
    mse: FloatArray
    """Of x and y, as in the registers PILOT_ERROR."""
    shrink: Any


def reset_pilot_detector(design: LiveDesign, exact: bool) -> PilotDetector:
    pilots = design.required_pilots
    slots = design.pilot_slots.slots
    return PilotDetector(
        exact=exact,
        values=np.array(pilots.values, float).view(complex),
        mse_shift=pilots.mse_shift,
        shrink_gain=float(pilots.shrink_gain),
        shrink_shift=pilots.shrink_shift,
        products=np.zeros(slots + 2 * _CENTRE, complex),
        symbols=np.zeros((slots + _CENTRE, 2), complex),
        known=np.zeros((slots + _CENTRE, 2), complex),
        waiting_symbols=new_pipeline(slots, 2, dtype=complex),
        waiting_known=new_pipeline(slots, 2, dtype=complex),
        angles=new_pipeline(slots),
        error=new_pipeline(slots, 2, dtype=complex),
        squared_errors=new_pipeline(2),
        mse=np.zeros(2),
        shrink=new_pipeline(2),
    )


@inlined
def pilot_detector(
    state: PilotDetector, clock: Clock, equalized: Signal, frame: FrameCounter, is_settled: bool
) -> None:
    count = _take_pilots(state, Clock(clock.now - latencies.PILOT_PRODUCT, clock.size), equalized, frame)
    for k in range(count):
        total = state.products[k + _CENTRE]
        if not is_settled:
            for m in range(1, _CENTRE + 1):
                total += state.products[k + _CENTRE - m] + state.products[k + _CENTRE + m]
        total = saturate_complex(total, formats.PILOT_SUM_BITS)
        state.angles[slot(clock, _TO_ANGLE), k] = cordic(total, state.exact)
        for p in range(2):
            state.waiting_symbols[slot(clock, _TO_ANGLE + latencies.SINCOS), k, p] = state.symbols[
                k + _CENTRE, p
            ]
            state.waiting_known[slot(clock, _TO_ANGLE + latencies.SINCOS), k, p] = state.known[k + _CENTRE, p]
    _detect_errors(state, clock, count_after(frame, clock, latencies.PILOT_ANGLE + latencies.SINCOS))
    _average_errors(
        state, clock, count_after(frame, clock, latencies.PILOT_ERROR + latencies.LONG_MAC) > 0, is_settled
    )


@inlined
def count_after(frame: FrameCounter, clock: Clock, latency: int) -> int:
    """Return the pilots in the word that the equalizer gave so many clocks ago."""
    return int(word_before(frame, clock, latencies.LONG_MAC + latency).count)


@inlined
def _take_pilots(state: PilotDetector, clock: Clock, equalized: Signal, frame: FrameCounter) -> int:
    """Put those of the equalizer's present word into the histories, and return their number."""
    word = word_before(frame, clock, latencies.LONG_MAC)
    pilot_history(state.products, word.count)
    pilot_history(state.symbols, word.count)
    pilot_history(state.known, word.count)
    for k in range(word.count):
        product = 0j
        for p in range(2):
            state.symbols[k, p] = read(equalized, pilot_row(frame, clock, word, k), p)
            state.known[k, p] = state.values[(word.pilot - k) % frame.pilot_count, p]
            product += state.symbols[k, p] * np.conj(state.known[k, p])
        state.products[k] = requantize_complex(
            product, formats.PILOT_PRODUCT_SHIFT, formats.PILOT_PRODUCT_BITS, state.exact
        )
    return int(word.count)


@inlined
def _detect_errors(state: PilotDetector, clock: Clock, count: int) -> None:
    """For the word whose phasors are there now. A slot without a pilot has no error."""
    now = slot(clock, 0)
    errors = state.error[slot(clock, latencies.MAC)]
    errors[:] = 0
    for k in range(count):
        carrier = phasor(state.angles[slot(clock, -latencies.SINCOS), k] * _ANGLE_TO_PHASE, state.exact)
        for p in range(2):
            shrunk = state.waiting_symbols[now, k, p] * (_ONE - state.shrink[now, p])
            error = state.waiting_known[now, k, p] * carrier - shrunk
            errors[k, p] = requantize_complex(error, formats.FRACTION_BITS, formats.ERROR_BITS, state.exact)


@inlined
def _average_errors(state: PilotDetector, clock: Clock, has_pilots: bool, is_settled: bool) -> None:
    """A leaky integrator, which steps with each word that has a pilot."""
    errors = state.error[slot(clock, 0)]
    for p in range(2):
        total = 0.0
        for k in range(len(errors)):
            total += power_of(errors[k, p])
        state.squared_errors[slot(clock, latencies.LONG_MAC), p] = total
        shrink = requantize(
            state.mse[p] * state.shrink_gain, state.shrink_shift, formats.SHRINK_BITS, state.exact
        )
        state.shrink[slot(clock, latencies.MAC + latencies.REGISTER), p] = shrink if is_settled else 0.0
        if has_pilots:
            forgotten = truncate(state.mse[p], state.mse_shift, state.exact)
            state.mse[p] += state.squared_errors[slot(clock, 0), p] - forgotten
