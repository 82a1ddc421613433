"""For the LMS gradient: the samples that lay under the equalizer's taps for each pilot, beside its error."""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.equalizer import newest_sample
from fxdsp.live.blocks.frame_counter import FrameCounter, pilot_row, word_before
from fxdsp.live.blocks.pilot_history import pilot_history
from fxdsp.live.blocks.signals import Clock, Signal, new_pipeline, read, slot
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.simd import inlined


class PilotSamples(NamedTuple):
    sample_parity: int
    history: ComplexArray
    """[age, input, tap]."""
    out: Any
    """[slot, input, tap]."""


def reset_pilot_samples(design: LiveDesign) -> PilotSamples:
    slots = design.pilot_slots.slots
    return PilotSamples(
        sample_parity=design.sample_parity,
        history=np.zeros((slots + formats.COHERENT_PILOTS, 2, design.equalizer_taps), complex),
        out=new_pipeline(slots, 2, design.equalizer_taps, dtype=complex),
    )


@inlined
def pilot_samples(state: PilotSamples, clock: Clock, coarse_samples: Signal, frame: FrameCounter) -> None:
    word = word_before(frame, clock, 0)
    out = state.out[slot(clock, latencies.WINDOW_TO_PILOT_ERROR)]
    pilot_history(state.history, word.count)
    for k in range(word.count):
        newest = newest_sample(clock, pilot_row(frame, clock, word, k), state.sample_parity)
        for q in range(2):
            for tap in range(out.shape[2]):
                state.history[k, q, tap] = read(coarse_samples, newest - tap, q)
    for k in range(word.count):
        for q in range(2):
            for tap in range(out.shape[2]):
                out[k, q, tap] = state.history[k + formats.COHERENT_PILOTS, q, tap]
