"""The numerically controlled oscillator (NCO) with its mixer: out[n] = in[n]·exp(−j·Σ cfo)."""

from typing import NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import requantize_complex, wrap_phase
from fxdsp.live.blocks.signals import (
    Clock,
    Registers,
    Signal,
    after,
    new_registers,
    new_signal,
    read,
    rows,
    write,
)
from fxdsp.live.blocks.sincos import Sincos, reset_sincos, sincos
from fxdsp.live.design import LiveDesign
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype([("phase", float)])
_SHIFT = formats.FRACTION_BITS + formats.GUARD_BITS
_BOTH_POLARIZATIONS = 0
"""The column of the carrier, which they share."""


class Nco(NamedTuple):
    exact: bool
    out_bits: int
    registers: Registers
    carrier: Sincos
    out: Signal


def reset_nco(design: LiveDesign, exact: bool) -> Nco:
    return Nco(
        exact=exact,
        out_bits=design.chain.input.bits,
        registers=new_registers(_REGISTERS),
        carrier=reset_sincos(design.lanes, exact),
        out=new_signal(design.lanes),
    )


@inlined
def nco(state: Nco, clock: Clock, samples: Signal, cfo: float) -> None:
    phase = state.registers.phase
    for lane, row in enumerate(rows(clock)):
        sincos(state.carrier, clock, row, _BOTH_POLARIZATIONS, phase + lane * cfo)
        carrier = read(state.carrier.out, row, _BOTH_POLARIZATIONS)
        for p in range(2):
            mixed = read(samples, row, p) * np.conj(carrier)
            out = requantize_complex(mixed, _SHIFT, state.out_bits, state.exact)
            write(state.out, after(clock, row, latencies.NCO), p, out)
    state.registers.phase = wrap_phase(phase + clock.size * cfo)
