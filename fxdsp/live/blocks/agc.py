"""Automatic gain control (AGC). After each block of beats, the gain takes a Newton step towards the level:

    g ← g + μ·g·(1 − P / P₀) / 2

P is the block's power behind the gain, and P₀ the chain's. μ is about 1 / the blocks since the level last
jumped, so that the gain is their mean, but no less than 2^−max_mu_shift.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import power_of, truncate, truncate_complex
from fxdsp.live.blocks.signals import Clock, Registers, Signal, new_pipeline, new_registers, read, rows, slot
from fxdsp.live.design import LiveDesign
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype([("gain", float), ("timer", int), ("energy", float), ("blocks_since_jump", int)])
_ERROR_ONE = 2.0**formats.AGC_ERROR_FRACTION_BITS
_MAX_ENERGY = 2.0**formats.AGC_ENERGY_BITS - 1
_MAX_COUNT = 2**formats.AGC_COUNT_BITS - 1


class AgcSettings(NamedTuple):
    last_beat: int
    scale: int
    max_mu_shift: int


class Agc(NamedTuple):
    exact: bool
    dropped_bits: int
    """What a sample loses before it is squared."""
    registers: Registers
    beat_power: Any
    block_energy: Any
    error: Any
    correction: Any
    """The gain times the error."""
    correction_due: Any
    gain_step: Any


def reset_agc(design: LiveDesign, exact: bool) -> Agc:
    registers = new_registers(_REGISTERS)
    registers["gain"] = 2**formats.GAIN_FRACTION_BITS
    registers["blocks_since_jump"] = formats.AGC_FIRST_COUNT
    return Agc(
        exact=exact,
        dropped_bits=design.chain.input.bits + formats.GUARD_BITS - design.agc_sample_bits,
        registers=registers,
        beat_power=new_pipeline(),
        block_energy=new_pipeline(),
        error=new_pipeline(),
        correction=new_pipeline(),
        correction_due=new_pipeline(dtype=bool),
        gain_step=new_pipeline(),
    )


@inlined
def agc(state: Agc, clock: Clock, samples: Signal, settings: AgcSettings) -> None:
    _measure(state, clock, samples, settings.last_beat)
    now = slot(clock, 0)
    registered = slot(clock, latencies.REGISTER)
    gain = state.registers.gain

    measured = truncate(state.block_energy[now] * settings.scale, formats.AGC_SCALE_SHIFT, state.exact)
    state.error[slot(clock, latencies.AGC_ERROR)] = max(_ERROR_ONE - measured, -_ERROR_ONE)
    state.correction[registered] = gain * state.error[now]
    state.gain_step[registered] = 0.0
    if state.correction_due[now]:
        jumped = abs(state.error[slot(clock, -latencies.REGISTER)]) > formats.AGC_JUMP
        mu_shift = _count_block(state.registers, jumped, settings.max_mu_shift)
        halved = formats.AGC_ERROR_FRACTION_BITS + 1
        state.gain_step[registered] = truncate(state.correction[now], halved + mu_shift, state.exact)
    state.registers.gain = min(max(gain + state.gain_step[now], formats.MIN_GAIN), formats.MAX_GAIN)


@inlined
def _measure(state: Agc, clock: Clock, samples: Signal, last_beat: int) -> None:
    """Sum the squares of the samples' top bits over a block."""
    power = 0.0
    for row in rows(clock):
        for p in range(2):
            power += power_of(truncate_complex(read(samples, row, p), state.dropped_bits, state.exact))
    state.beat_power[slot(clock, latencies.LONG_MAC)] = power

    registers = state.registers
    energy = registers.energy
    if registers.timer >= latencies.AGC_SETTLING:
        energy = min(energy + state.beat_power[slot(clock, 0)], _MAX_ENERGY)
    block_ends = registers.timer >= last_beat
    state.block_energy[slot(clock, latencies.REGISTER)] = energy
    state.correction_due[slot(clock, latencies.AGC_CORRECTION)] = block_ends
    registers.energy = 0.0 if block_ends else energy
    registers.timer = 0 if block_ends else registers.timer + 1


@inlined
def _count_block(registers: Registers, jumped: bool, max_mu_shift: int) -> int:
    """Count a block, and return its mu_shift: log₂ of the blocks that the gain then stands for."""
    if jumped:
        registers.blocks_since_jump = 0
        return 0
    blocks = registers.blocks_since_jump + 1
    registers.blocks_since_jump = min(blocks, _MAX_COUNT)
    mu_shift = 0
    while mu_shift < max_mu_shift and blocks >= 2 << mu_shift:
        mu_shift += 1
    return mu_shift
