"""The interpolator: from the converters' clock to two samples a symbol, by a polyphase FIR.

    out[m] = Σ_k h[k, frac(t_m)]·in[floor(t_m) + k],    t_m = position + m·step

The position counts from the oldest sample that is kept. A beat lowers it by its samples, a word raises it by
its steps, and timing recovery adds its correction. A word is made as soon as its samples are there, so every
symbol comes out exactly once.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import requantize_complex
from fxdsp.live.blocks.signals import (
    Clock,
    Registers,
    Signal,
    first_row,
    new_pipeline,
    new_registers,
    new_signal,
    read,
    slot,
    write,
)
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype([("position", float), ("gain_of_a_word", float), ("words", int)])
_ONE_SAMPLE = 2.0**formats.POSITION_FRACTION_BITS


class Interpolator(NamedTuple):
    exact: bool
    table: FloatArray
    word_samples: int
    window: int
    due_below: float
    registers: Registers
    word_is_there: Any
    word_start: Any
    """Its first sample's row in the input, with a fraction. No hardware needs this."""
    out: Signal


def reset_interpolator(design: LiveDesign, exact: bool) -> Interpolator:
    resampling = design.resampling
    registers = new_registers(_REGISTERS)
    registers["position"] = design.first_position
    registers["gain_of_a_word"] = design.word_samples * resampling.nominal_step
    search_history = 2 * design.pilots.spacing if design.pilots else 0
    return Interpolator(
        exact=exact,
        table=np.array(design.timing.interpolator if design.timing else [()], float),
        word_samples=design.word_samples,
        window=resampling.window(design.interpolator_taps),
        due_below=float(resampling.due_below),
        registers=registers,
        word_is_there=new_pipeline(dtype=bool),
        word_start=new_pipeline(),
        out=new_signal(design.word_samples, design.equalizer_taps + search_history),
    )


@inlined
def interpolator(state: Interpolator, clock: Clock, samples: Signal, step: float, correction: float) -> None:
    """`clock` counts the input's samples. The correction counts once, with the word that comes out."""
    registers = state.registers
    position = registers.position
    is_due = position < state.due_below
    oldest_row = first_row(clock) - state.window
    if is_due:
        _make_word(state, samples, oldest_row, position, step)
        registers.position += registers.gain_of_a_word
    if has_word(state, clock):
        registers.position += correction
    registers.position -= clock.size * _ONE_SAMPLE
    registers.gain_of_a_word = state.word_samples * step
    state.word_is_there[slot(clock, latencies.INTERPOLATION)] = is_due
    state.word_start[slot(clock, latencies.INTERPOLATION)] = oldest_row + position / _ONE_SAMPLE


@inlined
def has_word(state: Interpolator, clock: Clock) -> bool:
    return bool(state.word_is_there[slot(clock, 0)])


@inlined
def _make_word(state: Interpolator, samples: Signal, oldest_row: int, position: float, step: float) -> None:
    phases = len(state.table)
    for m in range(state.word_samples):
        whole, phase = divmod(int((position + m * step) * (phases / _ONE_SAMPLE)), phases)
        for p in range(2):
            real = 0.0
            imaginary = 0.0
            for k in range(state.table.shape[1]):
                sample = read(samples, oldest_row + whole + k, p)
                real += state.table[phase, k] * sample.real
                imaginary += state.table[phase, k] * sample.imag
            total = complex(real, imaginary)
            out = requantize_complex(total, formats.FRACTION_BITS, formats.SIGNAL_BITS, state.exact)
            write(state.out, state.registers.words * state.word_samples + m, p, out)
    state.registers.words += 1
