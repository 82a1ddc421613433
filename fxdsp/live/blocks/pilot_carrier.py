"""Feed-forward carrier recovery from the pilots. It has no loop, so the lanes do not limit the linewidth.

The pilots' phases θ are smoothed to φ by a symmetric FIR, and each symbol is derotated by the straight line
between its two pilots. The FIR works on the steps d[i] = θ[i] − θ[i + 1] within ±π, so nothing is unwrapped,
and a wrong step can leave no cycle slip behind. With the newest pilot first:

    φ[i] = θ[i] + Σ_m a[m]·(d[i − 1 − m] − d[i + m])

A symbol waits for whole pilot spacings, so that it meets the pilots in the lanes of a later word. The phase
error against the nearest point then lets `decisions` refine the phase.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import requantize, requantize_complex, wrap_angle
from fxdsp.live.blocks.frame_counter import FrameCounter, word_before
from fxdsp.live.blocks.pilot_detector import count_after
from fxdsp.live.blocks.pilot_history import pilot_history
from fxdsp.live.blocks.signals import (
    Clock,
    Signal,
    after,
    before,
    new_signal,
    read,
    rows,
    slot,
    write,
)
from fxdsp.live.blocks.sincos import Sincos, reset_sincos, sincos
from fxdsp.live.blocks.slicer import Slicer, slicer, slicer_of
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import FloatArray, IntArray
from fxdsp.support.simd import inlined

_FRACTIONS = 2**formats.INTERVAL_FRACTION_BITS
_TO_PHASE = 2.0 ** (formats.PHASE_BITS - formats.ANGLE_BITS - formats.INTERVAL_FRACTION_BITS)
_TO_HISTORY = latencies.PILOT_ANGLE + latencies.PILOT_HISTORY
_TO_PHASOR = latencies.PILOT_CARRIER - latencies.DEROTATION
_BOTH_POLARIZATIONS = 0


class PilotCarrier(NamedTuple):
    exact: bool
    grid: Slicer
    smoothing: FloatArray
    lookahead_symbols: int
    lane_places: IntArray
    spacing_reciprocal: int
    angles: FloatArray
    steps: FloatArray
    """Both are the history, with the newest pilot first."""
    smoothed: FloatArray
    """φ at the ends of the word's intervals, the oldest first."""
    phases: Signal
    carrier: Sincos
    derotated: Signal
    phase_error: Signal


def reset_pilot_carrier(design: LiveDesign, exact: bool) -> PilotCarrier:
    slots = design.pilot_slots
    size = design.word_symbols
    return PilotCarrier(
        exact=exact,
        grid=slicer_of(design),
        smoothing=np.array(slots.pilots.smoothing, float),
        lookahead_symbols=slots.pilots.lookahead_symbols,
        lane_places=np.array([slots.lane_place(lane) for lane in range(size)]),
        spacing_reciprocal=slots.spacing_reciprocal,
        angles=np.zeros(slots.angle_history),
        steps=np.zeros(slots.step_history),
        smoothed=np.zeros(slots.intervals + 1),
        phases=new_signal(size, dtype=float),
        carrier=reset_sincos(size, exact),
        derotated=new_signal(size, design.fine_neighbours),
        phase_error=new_signal(size, 2 * design.fine_neighbours, dtype=float),
    )


@inlined
def pilot_carrier(
    state: PilotCarrier, clock: Clock, equalized: Signal, angles: Any, frame: FrameCounter
) -> None:
    _smooth(state)
    _interpolate(state, clock, word_before(frame, clock, latencies.LONG_MAC + _TO_HISTORY).pilot_age)
    _remember(
        state,
        angles[slot(clock, -latencies.REGISTER)],
        count_after(frame, clock, _TO_HISTORY - latencies.REGISTER),
    )

    for row in rows(clock):
        sincos(state.carrier, clock, row, _BOTH_POLARIZATIONS, read(state.phases, row, _BOTH_POLARIZATIONS))
        carrier = read(state.carrier.out, row, _BOTH_POLARIZATIONS)
        waiting = before(clock, row, _TO_PHASOR) - state.lookahead_symbols
        for p in range(2):
            product = read(equalized, waiting, p) * np.conj(carrier)
            product = requantize_complex(product, formats.FRACTION_BITS, formats.SIGNAL_BITS, state.exact)
            write(state.derotated, after(clock, row, latencies.DEROTATION), p, product)

            z = read(state.derotated, row, p)
            point = slicer(state.grid, z)
            error = z.imag * np.floor(point.real + 0.5) - z.real * np.floor(point.imag + 0.5)
            write(state.phase_error, after(clock, row, latencies.PHASE_ERROR), p, error)


@inlined
def _remember(state: PilotCarrier, angles: FloatArray, count: int) -> None:
    pilot_history(state.angles, count)
    pilot_history(state.steps, count)
    for k in range(count - 1, -1, -1):
        state.angles[k] = angles[k]
        state.steps[k] = wrap_angle(angles[k] - state.angles[k + 1])


@inlined
def _smooth(state: PilotCarrier) -> None:
    reach = len(state.smoothing)
    for end in range(len(state.smoothed)):
        i = len(state.steps) - reach - end
        total = 0.0
        for m in range(reach):
            total += state.smoothing[m] * (state.steps[i - 1 - m] - state.steps[i + m])
        correction = requantize(total, formats.SMOOTHING_FRACTION_BITS, formats.ANGLE_BITS, state.exact)
        state.smoothed[end] = wrap_angle(state.angles[i] + correction)


@inlined
def _interpolate(state: PilotCarrier, clock: Clock, pilot_age: int) -> None:
    shift = pilot_age * state.spacing_reciprocal >> formats.SPACING_RECIPROCAL_BITS
    for lane, row in enumerate(rows(clock)):
        interval, fraction = divmod(state.lane_places[lane] + shift, _FRACTIONS)
        start = state.smoothed[interval]
        slope = wrap_angle(state.smoothed[interval + 1] - start)
        phase = (start * _FRACTIONS + slope * fraction) * _TO_PHASE
        arrives = after(clock, row, latencies.PILOT_PHASE - latencies.PILOT_HISTORY)
        write(state.phases, arrives, _BOTH_POLARIZATIONS, phase)
