"""The phase noise meter: a leaky sum of the products of two angles.

With a frame, they are d and d + 2·d′, where d is the change of the phase over the last few pilots, and d′
that over as many before. White noise of variance r adds 2r to E d² and takes r from E d·d′. So only the
random walk of the two lasers is left: 4π·Δν·τ.
Without a frame, both are the fine phase, which is what the PLL has missed.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import saturate, truncate
from fxdsp.live.blocks.signals import Clock, Registers, new_pipeline, new_registers, slot
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype([("average", float)])


class PhaseNoise(NamedTuple):
    exact: bool
    registers: Registers
    product: Any
    is_valid: Any


def reset_phase_noise(exact: bool) -> PhaseNoise:
    return PhaseNoise(exact, new_registers(_REGISTERS), new_pipeline(), new_pipeline(dtype=bool))


@inlined
def phase_noise(state: PhaseNoise, clock: Clock, product: float, is_valid: bool) -> None:
    state.product[slot(clock, latencies.MAC)] = saturate(product, formats.PHASE_NOISE_PRODUCT_BITS)
    state.is_valid[slot(clock, latencies.MAC)] = is_valid
    if state.is_valid[slot(clock, 0)]:
        forgotten = truncate(state.registers.average, formats.PHASE_NOISE_AVERAGE_SHIFT, state.exact)
        state.registers.average += state.product[slot(clock, 0)] - forgotten
