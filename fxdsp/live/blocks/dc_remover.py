"""DC removal on each of the four channels: a notch whose integrator follows what is left at the output.

    out = in − dc,    dc = the register's value + tracked,    tracked ← tracked + μ·Σ out

μ is about 1 / the samples since reset, so that `tracked` is their mean, but no less than 2^−max_mu_shift. The
notch also takes a slice of the signal, μ of the sample rate wide, so a high SNR needs a small μ.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import saturate_complex, truncate_complex
from fxdsp.live.blocks.signals import (
    Clock,
    Registers,
    Signal,
    after,
    new_pipeline,
    new_registers,
    new_signal,
    read,
    rows,
    slot,
    write,
)
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype([("samples", int), ("mu_shift", int)])
_GUARD = 2.0**formats.GUARD_BITS


class DcRemover(NamedTuple):
    exact: bool
    out_bits: int
    registers: Registers
    sums: Any
    step: ComplexArray
    tracked: ComplexArray
    dc: ComplexArray
    """Two channels in each, as in the registers DC."""
    out: Signal


def reset_dc_remover(design: LiveDesign, exact: bool) -> DcRemover:
    registers = new_registers(_REGISTERS)
    registers["mu_shift"] = design.corrections.dc_first_mu_shift if design.corrections else 0
    registers["samples"] = 2 ** registers["mu_shift"]
    return DcRemover(
        exact=exact,
        out_bits=design.chain.input.bits + formats.GUARD_BITS,
        registers=registers,
        sums=new_pipeline(2, dtype=complex),
        step=np.zeros(2, complex),
        tracked=np.zeros(2, complex),
        dc=np.zeros(2, complex),
        out=new_signal(design.lanes, design.corrections.oldest_age if design.corrections else 0),
    )


@inlined
def dc_remover(
    state: DcRemover, clock: Clock, beat: ComplexArray, known_dc: ComplexArray, max_mu_shift: int
) -> None:
    mu_shift = min(state.registers.mu_shift, max_mu_shift)
    for p in range(2):
        total = 0j
        for lane, row in enumerate(rows(clock)):
            total += read(state.out, row, p)
            out = saturate_complex(beat[lane, p] * _GUARD - state.dc[p], state.out_bits)
            write(state.out, after(clock, row, latencies.DC_REMOVER), p, out)
        state.sums[slot(clock, latencies.LONG_ADDER_TREE), p] = total

        found = truncate_complex(state.tracked[p], formats.DC_FRACTION_BITS, state.exact)
        state.dc[p] = saturate_complex(known_dc[p] + found, state.out_bits)
        tracked = state.tracked[p] + state.step[p]
        state.tracked[p] = saturate_complex(tracked, state.out_bits + formats.DC_FRACTION_BITS)
        state.step[p] = state.sums[slot(clock, 0), p] * (1 << formats.DC_FRACTION_BITS - mu_shift)
    _count_samples(state.registers, clock.size)


@inlined
def _count_samples(registers: Registers, lanes: int) -> None:
    """Halve the step size each time the count has doubled."""
    if registers.mu_shift < formats.DC_FRACTION_BITS:
        if registers.samples >= 2 << registers.mu_shift:
            registers.mu_shift += 1
        registers.samples += lanes
