"""Feed-forward fine phase recovery, the final decisions, and the slicer's mean squared error (MSE).

The fine phase θ is the mean phase error of the neighbouring symbols on both polarizations, and a symbol is
multiplied by 1 − jθ. Its own error is left out, or it would be pulled towards its decision.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import power_of, requantize, requantize_complex, saturate_complex, truncate
from fxdsp.live.blocks.signals import (
    Clock,
    Signal,
    after,
    before,
    first_row,
    new_pipeline,
    new_signal,
    read,
    rows,
    slot,
    write,
)
from fxdsp.live.blocks.slicer import Slicer, slicer, slicer_of
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import inlined

_BOTH_POLARIZATIONS = 0
"""The column of the fine phase, which they share."""


class Decisions(NamedTuple):
    exact: bool
    grid: Slicer
    neighbours: int
    fine_gain: float
    mse_shift: int
    fine_phase: Signal
    refined: Signal
    slicer_error: Signal
    squared_errors: Any
    """Summed over a word."""
    mse: FloatArray
    """Of x and y, as in the registers ERROR_X and ERROR_Y."""
    out: Signal


def reset_decisions(design: LiveDesign, exact: bool) -> Decisions:
    size = design.word_symbols
    return Decisions(
        exact=exact,
        grid=slicer_of(design),
        neighbours=design.fine_neighbours,
        fine_gain=float(design.fine_gain),
        mse_shift=design.mse_shift,
        fine_phase=new_signal(size, dtype=float),
        refined=new_signal(size),
        slicer_error=new_signal(size),
        squared_errors=new_pipeline(2),
        mse=np.zeros(2),
        out=new_signal(size),
    )


@inlined
def decisions(state: Decisions, clock: Clock, derotated: Signal, phase_error: Signal) -> None:
    for symbol in rows(clock):
        _estimate_fine_phase(state, clock, symbol, phase_error)
        derotation = complex(2**formats.FRACTION_BITS, -read(state.fine_phase, symbol, _BOTH_POLARIZATIONS))
        waiting = before(clock, symbol, latencies.FINE_PHASE) - state.neighbours
        registered = after(clock, symbol, latencies.REGISTER)
        for p in range(2):
            product = read(derotated, waiting, p) * derotation
            product = requantize_complex(product, formats.FRACTION_BITS, formats.SIGNAL_BITS, state.exact)
            write(state.refined, after(clock, symbol, latencies.COMPLEX_MULTIPLIER), p, product)

            refined = read(state.refined, symbol, p)
            error = refined - slicer(state.grid, refined) * state.grid.point_unit
            write(state.slicer_error, registered, p, saturate_complex(error, formats.ERROR_BITS))
            write(state.out, registered, p, refined)
    _average_errors(state, clock)


@inlined
def first_fine_phase(state: Decisions, clock: Clock) -> float:
    return float(read(state.fine_phase, first_row(clock), _BOTH_POLARIZATIONS))


@inlined
def _estimate_fine_phase(state: Decisions, clock: Clock, symbol: int, phase_error: Signal) -> None:
    centre = before(clock, symbol, latencies.SHIFT_REGISTER) - state.neighbours
    total = 0.0
    for k in range(1, state.neighbours + 1):
        for p in range(2):
            total += read(phase_error, centre - k, p) + read(phase_error, centre + k, p)
    angle = requantize(total * state.fine_gain, formats.FINE_SHIFT, formats.FRACTION_BITS, state.exact)
    write(state.fine_phase, after(clock, symbol, latencies.FINE_PHASE_SUM), _BOTH_POLARIZATIONS, angle)


@inlined
def _average_errors(state: Decisions, clock: Clock) -> None:
    """A leaky integrator: mse ← mse + Σ|error|² − mse / 2^mse_shift."""
    for p in range(2):
        total = 0.0
        for symbol in rows(clock):
            total += power_of(read(state.slicer_error, symbol, p))
        state.squared_errors[slot(clock, latencies.LONG_MAC), p] = total
        forgotten = truncate(state.mse[p], state.mse_shift, state.exact)
        state.mse[p] += state.squared_errors[slot(clock, 0), p] - forgotten
