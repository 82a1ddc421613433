"""The polarization rotator: out = g·[[a, b], [−b*, a*]]·in, where g is the AGC's gain."""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import requantize_complex, truncate_complex
from fxdsp.live.blocks.signals import Clock, Signal, after, new_pipeline, new_signal, read, rows, slot, write
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.simd import inlined


class Rotator(NamedTuple):
    exact: bool
    shift: int
    out_bits: int
    rotation: Any
    """(a, b)."""
    scaled_rotation: Any
    """(a, b) times the gain."""
    held: Signal
    out: Signal


def as_pair(rotation: tuple[Any, ...]) -> ComplexArray:
    """Return four registers as two complex numbers, such as a rotation's (a, b)."""
    return np.array(rotation, float).view(complex)


def reset_rotator(design: LiveDesign, exact: bool) -> Rotator:
    return Rotator(
        exact=exact,
        shift=design.rotator_shift,
        out_bits=design.chain.input.bits + formats.GUARD_BITS,
        rotation=new_pipeline(2, dtype=complex) + as_pair(formats.NO_ROTATION),
        scaled_rotation=new_pipeline(2, dtype=complex),
        held=new_signal(design.lanes),
        out=new_signal(design.lanes),
    )


@inlined
def rotator(state: Rotator, clock: Clock, beat: ComplexArray, rotation: ComplexArray, gain: float) -> None:
    now = slot(clock, 0)
    registered = slot(clock, latencies.REGISTER)
    for k in range(2):
        state.rotation[registered, k] = rotation[k]
        scaled = truncate_complex(state.rotation[now, k] * gain, formats.GAIN_FRACTION_BITS, state.exact)
        state.scaled_rotation[registered, k] = scaled

    a = state.scaled_rotation[now, 0]
    b = state.scaled_rotation[now, 1]
    for lane, row in enumerate(rows(clock)):
        x = read(state.held, row, 0)
        y = read(state.held, row, 1)
        rotated = (a * x + b * y, np.conj(a) * y - np.conj(b) * x)
        for p in range(2):
            write(state.held, after(clock, row, latencies.REGISTER), p, beat[lane, p])
            out = requantize_complex(rotated[p], state.shift, state.out_bits, state.exact)
            write(state.out, after(clock, row, latencies.MAC), p, out)
