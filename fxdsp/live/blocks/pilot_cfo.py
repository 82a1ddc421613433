"""The fine carrier frequency offset (CFO): the mean phase step d from one pilot to the next.

    cfo ← cfo + μ·Σ (d − ω),    ω = 2P·(cfo − applied cfo)

P is the pilots' spacing. Only the NCO needs the result; carrier recovery follows a residual CFO by itself.
The pilots cannot see a whole turn between them, so acquisition may add such an alias.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import saturate, times_mu, truncate, wrap_angle
from fxdsp.live.blocks.phase_noise import PhaseNoise, phase_noise, reset_phase_noise
from fxdsp.live.blocks.signals import Clock, Registers, new_pipeline, new_registers, slot
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype([(name, float) for name in ("cfo", "update", "residual_cfo", "expected_step")])


class CfoControls(NamedTuple):
    mu_shift: int
    clears: bool
    aliases: int
    """So many are added."""


class PilotCfo(NamedTuple):
    exact: bool
    spacing: int
    alias_cfo: float
    registers: Registers
    error_sums: Any
    phase_noise: PhaseNoise
    noise_product: Any
    has_pilots: Any


def reset_pilot_cfo(design: LiveDesign, exact: bool) -> PilotCfo:
    pilots = design.required_pilots
    return PilotCfo(
        exact=exact,
        spacing=pilots.spacing,
        alias_cfo=float(pilots.alias_cfo),
        registers=new_registers(_REGISTERS),
        error_sums=new_pipeline(),
        phase_noise=reset_phase_noise(exact),
        noise_product=new_pipeline(),
        has_pilots=new_pipeline(dtype=bool),
    )


class NewPilots(NamedTuple):
    """The history of their phases, the newest first, of which `arrived` came with this word."""

    angles: FloatArray
    arrived: int
    are_settled: bool
    """Whether they count for the phase noise."""


@inlined
def pilot_cfo(
    state: PilotCfo, clock: Clock, new: NewPilots, controls: CfoControls, applied_cfo: float
) -> None:
    registers = state.registers
    now = slot(clock, 0)
    total = 0.0
    for k in range(new.arrived):
        total += wrap_angle(new.angles[k] - new.angles[k + 1] - registers.expected_step)
    state.error_sums[slot(clock, latencies.REGISTER + latencies.LONG_ADDER_TREE)] = total

    lag = formats.PHASE_NOISE_PILOTS
    newest = wrap_angle(new.angles[0] - new.angles[lag] - lag * registers.expected_step)
    before = wrap_angle(new.angles[lag] - new.angles[2 * lag] - lag * registers.expected_step)
    newest = truncate(newest, formats.PHASE_NOISE_ANGLE_SHIFT, state.exact)
    before = truncate(before, formats.PHASE_NOISE_ANGLE_SHIFT, state.exact)
    state.noise_product[slot(clock, latencies.REGISTER)] = newest * (newest + 2 * before)
    state.has_pilots[slot(clock, latencies.REGISTER)] = new.arrived > 0
    phase_noise(state.phase_noise, clock, state.noise_product[now], state.has_pilots[now] and new.are_settled)

    in_a_spacing = 2 * state.spacing * registers.residual_cfo
    angle_shift = formats.PHASE_BITS - formats.ANGLE_BITS
    registers.expected_step = wrap_angle(truncate(in_a_spacing, angle_shift, state.exact))
    registers.residual_cfo = registers.cfo - applied_cfo
    registers.cfo = 0.0 if controls.clears else saturate(registers.cfo + registers.update, formats.CFO_BITS)
    registers.update = 0.0
    if controls.aliases:
        registers.update = controls.aliases * state.alias_cfo
    elif controls.mu_shift != formats.MU_SHIFT_OFF:
        registers.update = times_mu(
            state.error_sums[now], formats.PILOT_CFO_HEADROOM, controls.mu_shift, state.exact
        )
