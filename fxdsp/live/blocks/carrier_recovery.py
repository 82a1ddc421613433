"""Carrier recovery: a second-order phase-locked loop (PLL) for each polarization, with one frequency.

Once a word of S symbols, where e_p is the sum of a polarization's phase errors:

    φ_p ← φ_p + 2S·(cfo − applied cfo) + μ_φ·(5·e_p + 3·e_other)
    cfo ← cfo + μ_f·(e_x + e_y)

In a search the CFO detector's errors take the place of e_x + e_y, which makes it a frequency-locked loop.
The NCO has removed the applied CFO already, so only the residual advances the phases.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import saturate, times_mu, wrap_phase
from fxdsp.live.blocks.cfo_detector import CfoDetector, cfo_detector, reset_cfo_detector
from fxdsp.live.blocks.error_detector import ErrorDetector, error_detector, reset_error_detector
from fxdsp.live.blocks.signals import Clock, Registers, Signal, new_pipeline, new_registers, read, rows, slot
from fxdsp.live.blocks.sincos import Sincos, reset_sincos, sincos
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import Controls
from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype([("cfo", float), ("cfo_update", float), ("residual_cfo", float)])


class CarrierRecovery(NamedTuple):
    exact: bool
    registers: Registers
    phases: FloatArray
    carrier: Sincos
    error_detector: ErrorDetector
    cfo_detector: CfoDetector
    phase_error_sums: Any
    cfo_error_sums: Any


def reset_carrier_recovery(design: LiveDesign, exact: bool) -> CarrierRecovery:
    return CarrierRecovery(
        exact=exact,
        registers=new_registers(_REGISTERS),
        phases=np.full(2, float(design.first_phase)),
        carrier=reset_sincos(design.word_symbols, exact),
        error_detector=reset_error_detector(design, exact),
        cfo_detector=reset_cfo_detector(design),
        phase_error_sums=new_pipeline(2),
        cfo_error_sums=new_pipeline(2),
    )


@inlined
def carrier_recovery(
    state: CarrierRecovery, clock: Clock, equalized: Signal, controls: Controls, applied_cfo: float
) -> None:
    for place, symbol in enumerate(rows(clock)):
        for p in range(2):
            sincos(
                state.carrier, clock, symbol, p, state.phases[p] + 2 * place * state.registers.residual_cfo
            )
    error_detector(state.error_detector, clock, equalized, state.carrier.out, controls.cma)
    cfo_detector(state.cfo_detector, clock, state.error_detector.fourth_power)
    _sum_over_word(state.phase_error_sums, clock, state.error_detector.phase_error)
    _sum_over_word(state.cfo_error_sums, clock, state.cfo_detector.error)
    _advance_phases(state, clock, controls)
    _advance_cfo(state, clock, controls, applied_cfo)


@inlined
def _sum_over_word(sums: Any, clock: Clock, errors: Signal) -> None:
    for p in range(2):
        total = 0.0
        for symbol in rows(clock):
            total += read(errors, symbol, p)
        sums[slot(clock, latencies.LONG_ADDER_TREE), p] = total


@inlined
def _advance_phases(state: CarrierRecovery, clock: Clock, controls: Controls) -> None:
    errors = state.phase_error_sums[slot(clock, 0)]
    for p in range(2):
        error = (
            formats.SAME_POLARIZATION_WEIGHT * errors[p] + formats.OTHER_POLARIZATION_WEIGHT * errors[1 - p]
        )
        correction = times_mu(error, formats.PHASE_HEADROOM, controls.phase_mu_shift, state.exact)
        phase = state.phases[p] + 2 * clock.size * state.registers.residual_cfo + correction
        state.phases[p] = 0.0 if controls.search_starts else wrap_phase(phase)


@inlined
def _advance_cfo(state: CarrierRecovery, clock: Clock, controls: Controls, applied_cfo: float) -> None:
    registers = state.registers
    sums = state.cfo_error_sums if controls.searching else state.phase_error_sums
    error = sums[slot(clock, 0), 0] + sums[slot(clock, 0), 1]
    registers.residual_cfo = registers.cfo - applied_cfo
    registers.cfo = (
        0.0 if controls.reset_cfo else saturate(registers.cfo + registers.cfo_update, formats.CFO_BITS)
    )
    registers.cfo_update = times_mu(error, formats.CFO_HEADROOM, controls.cfo_mu_shift, state.exact)
