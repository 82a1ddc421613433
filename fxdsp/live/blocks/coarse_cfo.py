"""The coarse search for the carrier frequency offset (CFO): a band-edge frequency-locked loop round the NCO.

With C and S a window of the NCO's output, weighted by a cosine and a sine at half the symbol rate, the band's
upper and lower edge are C − jS and C + jS. The difference of their powers is the error:

    cfo ← cfo + μ·Σ_p Im(C_p*·S_p)

It needs no timing, polarization or constellation, and lies before the chain, whose filters would cut a signal
that is far off. The loop runs once through its gears, and then stands still. The pilots do the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import requantize_complex, times_mu, truncate_complex
from fxdsp.live.blocks.signals import (
    Clock,
    Registers,
    Signal,
    new_pipeline,
    new_registers,
    new_signal,
    read,
    rows,
    slot,
    write,
)
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype([("cfo", float), ("update", float), ("timer", int), ("gear", int)])


class CoarseSettings(NamedTuple):
    first_gear_beats: int
    first_mu_shift: int


class CoarseCfo(NamedTuple):
    exact: bool
    dropped_bits: int
    cosine: FloatArray
    sine: FloatArray
    shift: int
    cfo_limit: float
    dead_zone: float
    registers: Registers
    window: Signal
    error: Any


def reset_coarse_cfo(design: LiveDesign, exact: bool) -> CoarseCfo:
    """A blind receiver's has passed its last gear already."""
    edges = design.pilots.band_edges if design.pilots else None
    registers = new_registers(_REGISTERS)
    registers["gear"] = 0 if edges else formats.COARSE_GEARS
    return CoarseCfo(
        exact=exact,
        dropped_bits=design.chain.input.bits - design.edge_sample_bits,
        cosine=np.array(edges.cosine if edges else (), float),
        sine=np.array(edges.sine if edges else (), float),
        shift=edges.shift if edges else 0,
        cfo_limit=float(edges.cfo_limit if edges else 0),
        dead_zone=float(edges.dead_zone if edges else 0),
        registers=registers,
        window=new_signal(design.lanes, len(edges.cosine) if edges else 0),
        error=new_pipeline(),
    )


@inlined
def coarse_cfo(
    state: CoarseCfo, clock: Clock, samples: Signal, settings: CoarseSettings, restarts: bool
) -> None:
    registers = state.registers
    searching = registers.gear < formats.COARSE_GEARS
    for row in rows(clock):
        for p in range(2):
            top_bits = truncate_complex(read(samples, row, p), state.dropped_bits, state.exact)
            write(state.window, row, p, top_bits if searching else 0j)
    state.error[slot(clock, latencies.EDGE_ERROR)] = _edge_error(state, (clock.now + 1) * clock.size)

    if searching:
        registers.cfo = min(max(registers.cfo + registers.update, -state.cfo_limit), state.cfo_limit)
    elif abs(registers.cfo) < state.dead_zone:
        registers.cfo = 0.0
    mu_shift = settings.first_mu_shift + registers.gear
    registers.update = times_mu(state.error[slot(clock, 0)], formats.COARSE_HEADROOM, mu_shift, state.exact)

    if searching:
        if registers.timer >= settings.first_gear_beats << registers.gear:
            registers.gear += 1
        registers.timer += 1
    if restarts:
        registers.cfo = 0.0
        registers.timer = 0
        registers.gear = 0


@inlined
def _edge_error(state: CoarseCfo, stop_row: int) -> float:
    error = 0.0
    for p in range(2):
        by_cosine = 0j
        by_sine = 0j
        for k in range(len(state.cosine)):
            sample = read(state.window, stop_row - len(state.cosine) + k, p)
            by_cosine += state.cosine[k] * sample
            by_sine += state.sine[k] * sample
        by_cosine = requantize_complex(by_cosine, state.shift, formats.EDGE_SUM_BITS, state.exact)
        by_sine = requantize_complex(by_sine, state.shift, formats.EDGE_SUM_BITS, state.exact)
        error += (np.conj(by_cosine) * by_sine).imag
    return error
