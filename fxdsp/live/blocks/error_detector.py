"""Derotates each equalized symbol y to z = y·exp(−jφ), and detects the loops' errors on it.

                          decision-directed          CMA
    the point d           the nearest to z           the corner in z's quadrant, if |y| is a corner's; else 0
    phase error           Im(z·d*)                   Im(z·d*)
    equalizer's error     (d − z)·exp(jφ)            y·(R − |y|²), with Godard's modulus R

For the CFO detector it also gives the signs of z⁴, which is free of a corner's modulation.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import power_of, requantize, requantize_complex, saturate
from fxdsp.live.blocks.signals import Clock, Signal, after, before, new_signal, read, rows, write
from fxdsp.live.blocks.slicer import Slicer, slicer, slicer_of
from fxdsp.live.design import LiveDesign
from fxdsp.support.simd import inlined


class ErrorDetector(NamedTuple):
    exact: bool
    grid: Slicer
    cma_modulus: float
    corner_above: float
    corner_up_to: float
    power: Signal
    derotated: Signal
    phase_error: Signal
    fourth_power: Signal
    """±1 ± j for a corner, and else 0."""
    equalizer_error: Signal


def reset_error_detector(design: LiveDesign, exact: bool) -> ErrorDetector:
    size = design.word_symbols
    return ErrorDetector(
        exact=exact,
        grid=slicer_of(design),
        cma_modulus=float(design.cma_modulus),
        corner_above=float(design.corner_above),
        corner_up_to=float(design.corner_up_to),
        power=new_signal(size, dtype=float),
        derotated=new_signal(size, design.fine_neighbours),
        phase_error=new_signal(size, 2 * design.fine_neighbours, dtype=float),
        fourth_power=new_signal(size, formats.CFO_LAGS),
        equalizer_error=new_signal(size),
    )


@inlined
def error_detector(state: ErrorDetector, clock: Clock, equalized: Signal, carrier: Signal, cma: bool) -> None:
    for symbol in rows(clock):
        earlier = before(clock, symbol, latencies.DEROTATION)
        for p in range(2):
            _derotate(
                state,
                after(clock, symbol, latencies.DEROTATION),
                p,
                read(equalized, symbol, p),
                read(carrier, symbol, p),
            )

            z = read(state.derotated, symbol, p)
            power = read(state.power, symbol, p)
            is_corner = state.corner_above < power <= state.corner_up_to
            if cma:
                point = _corner(z, state.grid.outer_level) if is_corner else 0j
                error = read(equalized, earlier, p) * saturate(state.cma_modulus - power, formats.SIGNAL_BITS)
            else:
                point = slicer(state.grid, z)
                error = (point * state.grid.point_unit - z) * read(carrier, earlier, p)
            error = requantize_complex(error, formats.FRACTION_BITS, formats.ERROR_BITS, state.exact)
            write(state.equalizer_error, after(clock, symbol, latencies.EQUALIZER_ERROR), p, error)

            detected = after(clock, symbol, latencies.PHASE_ERROR)
            write(state.phase_error, detected, p, z.imag * point.real - z.real * point.imag)
            write(state.fourth_power, detected, p, _signs_of_fourth_power(z) if is_corner else 0j)


@inlined
def _derotate(state: ErrorDetector, row: int, p: int, y: complex, carrier: complex) -> None:
    z = requantize_complex(y * np.conj(carrier), formats.FRACTION_BITS, formats.SIGNAL_BITS, state.exact)
    write(state.derotated, row, p, z)
    write(state.power, row, p, requantize(power_of(y), formats.POWER_SHIFT, formats.POWER_BITS, state.exact))


@inlined
def _corner(z: complex, level: float) -> complex:
    return complex(level if z.real >= 0 else -level, level if z.imag >= 0 else -level)


@inlined
def _signs_of_fourth_power(z: complex) -> complex:
    """Re z⁴ is positive within 22.5° of an axis, and Im z⁴ changes its sign every 45°."""
    i = abs(z.real)
    q = abs(z.imag)
    near_axis = formats.TAN_22_5_DENOMINATOR * min(i, q) < formats.TAN_22_5_NUMERATOR * max(i, q)
    even_octant = (z.real < 0) ^ (z.imag < 0) ^ (i > q)
    return complex(1.0 if near_axis else -1.0, 1.0 if even_octant else -1.0)
