"""The phasor exp(jφ), from a table."""

import math
from typing import NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import wrap_phase
from fxdsp.live.blocks.signals import Clock, Signal, after, new_signal, read, write
from fxdsp.support.simd import inlined

_PHASORS = formats.sincos_table() @ np.array([1, 1j])


class Sincos(NamedTuple):
    exact: bool
    address: Signal
    out: Signal


def reset_sincos(size: int, exact: bool) -> Sincos:
    return Sincos(exact, address=new_signal(size, dtype=float), out=new_signal(size))


@inlined
def sincos(state: Sincos, clock: Clock, row: int, column: int, phase: float) -> None:
    """Look one phase up."""
    write(state.address, after(clock, row, latencies.REGISTER), column, phase)
    looked_up = phasor(read(state.address, row, column), state.exact)
    write(state.out, after(clock, row, latencies.SINCOS - latencies.REGISTER), column, looked_up)


@inlined
def phasor(phase: float, exact: bool) -> complex:
    if exact:
        return _PHASORS[int(wrap_phase(phase)) >> (formats.PHASE_BITS - formats.SINCOS_ADDRESS_BITS)]
    angle = phase * (2 * math.pi / 2.0**formats.PHASE_BITS)
    return 2**formats.FRACTION_BITS * complex(math.cos(angle), math.sin(angle))
