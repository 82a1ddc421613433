"""The hand-over from the back end to the front end, once an epoch.

What is pending stands for a whole epoch, which is longer than the chain. So the front end always takes it at
the same beat, however far ahead it runs.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.live.blocks.signals import Clock, Registers, new_registers
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import Offer
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype([("pending_cfo", float), ("applied_cfo", float), ("pending_toggle", bool)])


class HandoverState(NamedTuple):
    epoch_ticks: int
    cfo_slew: float
    registers: Registers


def reset_handover(design: LiveDesign) -> HandoverState:
    return HandoverState(design.epoch_ticks, float(design.cfo_slew), new_registers(_REGISTERS))


@inlined
def handover(state: HandoverState, clock: Clock, offer: Offer) -> None:
    registers = state.registers
    if epoch_ends(state, clock):
        registers.applied_cfo = registers.pending_cfo
        registers.pending_toggle = offer.search_toggle
        if offer.at_once:
            registers.pending_cfo = offer.cfo
        elif offer.slowly:
            distance = offer.cfo - registers.pending_cfo
            registers.pending_cfo += min(max(distance, -state.cfo_slew), state.cfo_slew)


@inlined
def epoch_ends(state: HandoverState, clock: Clock) -> bool:
    return clock.now % state.epoch_ticks == state.epoch_ticks - 1
