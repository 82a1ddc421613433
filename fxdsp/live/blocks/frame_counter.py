"""The frame counter: it takes its place from the highest peak of a search, and then counts the symbols."""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live.blocks.frame_search import Peak
from fxdsp.live.blocks.signals import Clock, Registers, new_pipeline, new_registers, slot
from fxdsp.live.design import LiveDesign
from fxdsp.live.geometry import FramePlace
from fxdsp.support.simd import inlined

_PLACE = [(name, int) for name in FramePlace._fields]
_REGISTERS = np.dtype([*_PLACE, ("peak", int), ("is_late", bool)])
_WORD = np.dtype([("pilot_age", int), ("pilot", int), ("count", int)])


class FrameCounter(NamedTuple):
    spacing: int
    pilot_count: int
    slots: int
    last_slot_below: int
    places_after_peak: Any
    registers: Registers
    """`peak` is the highest of this search, and `is_late` whether it lay on a symbol's second sample."""
    words: Any
    """The pilots of this word and of the earlier ones, for the blocks further on."""


def reset_frame_counter(design: LiveDesign) -> FrameCounter:
    pilots = design.required_pilots
    places = [tuple(design.place_after_peak(lane)) for lane in range(design.word_symbols)]
    words = new_pipeline(dtype=_WORD)
    words[0]["count"] = design.pilot_slots.slots
    return FrameCounter(
        spacing=pilots.spacing,
        pilot_count=len(pilots.values),
        slots=design.pilot_slots.slots,
        last_slot_below=design.pilot_slots.last_slot_below,
        places_after_peak=np.array(places, _PLACE),
        registers=new_registers(_REGISTERS),
        words=words,
    )


@inlined
def frame_counter(state: FrameCounter, clock: Clock, peak: Peak, forgets: bool, peak_above: int) -> None:
    registers = state.registers
    if peak.size > max(registers.peak, peak_above):
        place = state.places_after_peak[peak.sample // 2]
        registers.pilot_age = place.pilot_age
        registers.pilot = place.pilot
        registers.position = place.position
        registers.peak = peak.size
        registers.is_late = peak.sample % 2 == 1
    else:
        passed, registers.pilot_age = divmod(registers.pilot_age + clock.size, state.spacing)
        registers.pilot = (registers.pilot + passed) % state.pilot_count
        registers.position = (registers.position + clock.size) % (state.pilot_count * state.spacing)
    if forgets:
        registers.peak = 0
    word = state.words[slot(clock, 1)]
    word.pilot_age = registers.pilot_age
    word.pilot = registers.pilot
    word.count = state.slots if registers.pilot_age < state.last_slot_below else state.slots - 1


@inlined
def word_before(state: FrameCounter, clock: Clock, clocks: int) -> Registers:
    """Return the pilots of the word that lay under the equalizer's taps so many clocks ago."""
    return state.words[slot(clock, -clocks)]


@inlined
def pilot_row(state: FrameCounter, clock: Clock, word: Registers, k: int) -> int:
    """Return the row, in this clock's word, of the k-th newest pilot."""
    return (clock.now + 1) * clock.size - 1 - word.pilot_age - k * state.spacing
