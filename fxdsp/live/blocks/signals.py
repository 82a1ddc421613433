"""How the model keeps the hardware's pipelines and shift registers.

A signal is a ring with a row for each sample or symbol, and a column for each polarization. Rows are numbered
as they pass since reset. A module with a latency writes its result ahead, in the row at which it will appear;
a shift register is just a read from an earlier row. A value that belongs to a whole clock has a row a clock.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.support.simd import inlined

Signal = Any
Registers = Any
"""One record, with a named field for each of a module's scalar registers."""
_KEPT_CLOCKS = 32
"""More than any signal is written ahead and read behind, together."""


class Clock(NamedTuple):
    """The enabled clock number `now`, in which `size` samples or symbols pass."""

    now: int
    size: int


def new_signal(size: int, history: int = 0, dtype: type = complex) -> Signal:
    """Return a signal of `size` rows a clock, from which a shift register reads `history` rows more."""
    rows = 2 ** (_KEPT_CLOCKS * size + history - 1).bit_length()
    return np.zeros((rows, 2), dtype)


def new_pipeline(*shape: int, dtype: Any = float) -> Any:
    """Return a pipeline of values that belong to a whole clock. `slot` gives its index."""
    return np.zeros((_KEPT_CLOCKS, *shape), dtype)


def new_registers(layout: np.dtype[Any]) -> Registers:
    return np.zeros(1, layout)[0]


@inlined
def slot(clock: Clock, later: int) -> Any:
    """Return where a pipeline keeps what appears `later` clocks from now."""
    return np.uint64((clock.now + later) & (_KEPT_CLOCKS - 1))


@inlined
def first_row(clock: Clock) -> int:
    return clock.now * clock.size


@inlined
def rows(clock: Clock) -> range:
    """Return the rows that pass in this clock."""
    return range(first_row(clock), first_row(clock) + clock.size)


@inlined
def after(clock: Clock, row: int, latency: int) -> int:
    """Return the row in the same lane, `latency` clocks later."""
    return row + latency * clock.size


@inlined
def before(clock: Clock, row: int, latency: int) -> int:
    return row - latency * clock.size


@inlined
def read(signal: Signal, row: int, polarization: int) -> Any:
    return signal[np.uint64(row & (len(signal) - 1)), polarization]


@inlined
def write(signal: Signal, row: int, polarization: int, value: Any) -> None:
    signal[np.uint64(row & (len(signal) - 1)), polarization] = value
