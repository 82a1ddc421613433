"""The registers and the arithmetic that every module of the specification is built from."""

from collections import deque
from typing import Any

import numpy as np
from fxpmath import Fxp

from fxdsp.fixed.reference import EXACT_BITS
from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import IntArray, to_components, to_field

_SINCOS = formats.sincos_table()


def requantize(exact: Any, shift: int, bits: int, mode: str = "nearest_posinf") -> IntArray:
    """Shift right, round, and saturate to a signed word."""
    value = np.asarray(exact, np.int64) / 2.0**shift
    return np.asarray(Fxp(value, True, bits, 0, rounding=mode, overflow="saturate").val, np.int64)


def saturate(exact: Any, bits: int) -> IntArray:
    return requantize(exact, 0, bits)


def truncate(exact: Any, shift: int) -> IntArray:
    """Drop low bits. A negative shift appends zeros."""
    return requantize(exact, shift, EXACT_BITS, "floor")


def times(signal: IntArray, real: Any, imaginary: Any) -> IntArray:
    """Multiply rows of (i, q, i, q) by real + j·imaginary."""
    i, q = signal[0::2], signal[1::2]
    return interleaved(i * real - q * imaginary, q * real + i * imaginary)


def imaginary_part_of_correlation(signal: IntArray, reference: IntArray) -> IntArray:
    """Return Im(signal · reference*), for x and y."""
    return times(signal, reference[0::2], -reference[1::2])[1::2]


def interleaved(i: IntArray, q: IntArray) -> IntArray:
    return np.stack([i, q], 1).reshape(-1, *i.shape[1:])


def slicer(design: LiveDesign, signal: IntArray) -> IntArray:
    """Return the nearest point of the grid, as odd whole numbers."""
    spacings = truncate(signal, design.point_unit.bit_length())
    return np.clip(2 * spacings + 1, -design.outer_level, design.outer_level)


def nearest_point(design: LiveDesign, signal: IntArray) -> IntArray:
    """Return it in counts, on a grid or off it."""
    if design.table_points:
        return to_components(design.points(design.labels(to_field(signal)))).astype(np.int64)
    return slicer(design, signal) * design.point_unit


class Delay:
    """Registers in a row. Each holds `first` after a reset."""

    def __init__(self, latency: int, shape: tuple[int, ...] = (), first: Any = 0) -> None:
        self._values = deque([np.full(shape, first, np.int64)] * latency)

    @property
    def out(self) -> Any:
        return self._values[0]

    def step(self, value: Any) -> Any:
        """Take a value, and return the one that comes out in the same clock."""
        self._values.append(np.asarray(value, np.int64))
        return self._values.popleft()


class ShiftRegister:
    """The latest columns of a signal, the oldest first."""

    def __init__(self, *shape: int) -> None:
        self.window = np.zeros(shape, np.int64)

    def step(self, columns: IntArray) -> IntArray:
        """Shift columns in, and return the window as it was before."""
        window = self.window
        self.window = np.concatenate([window, columns], -1)[..., columns.shape[-1] :]
        return window


class Sincos:
    def __init__(self, *shape: int) -> None:
        self._address = Delay(latencies.REGISTER, shape)
        self._out = Delay(latencies.SINCOS - latencies.REGISTER, (2, *shape))

    def step(self, phases: IntArray) -> Any:
        """Take phases, and return the cosines and the sines that come out in the same clock."""
        top_bits = truncate(phases, formats.PHASE_BITS - formats.SINCOS_ADDRESS_BITS)
        address = self._address.step(top_bits % len(_SINCOS))
        return self._out.step(np.moveaxis(_SINCOS[address], -1, 0))
