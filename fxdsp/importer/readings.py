"""Each way in which the variables of the sent symbols might be meant: as symbols, indices or bits.

Frame synchronization then decides among these readings. A `table` here has time on its last axis.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fxdsp.config.signal import Modulation, qam_order
from fxdsp.importer import instrument
from fxdsp.importer.labels import packed, usual_labellings
from fxdsp.importer.patterns import Pattern
from fxdsp.importer.variables import LEAST_LENGTH, MOST_COLUMNS, Variables
from fxdsp.support.arrays import ComplexArray, IntArray, rms, to_field
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays


class _Layout(NamedTuple):
    """One way to get the labels, (1 or 2, symbols), out of a table."""

    name: str
    labels: IntArray


def readings(
    file: Variables, picked: Arrays, modulation: Modulation, points: ComplexArray | None
) -> list[Pattern]:
    """Return each way to read the variables as symbols, the likeliest first."""
    listed = ", ".join(picked)
    table = _table(file, picked)
    if table.ndim > 3 or table.size > 2 * MOST_COLUMNS * table.shape[-1] or table.size < LEAST_LENGTH:
        found = []
    elif np.isrealobj(table) and table.min() >= 0 and not (table % 1).any():
        found = _as_labels(np.atleast_2d(table), listed, modulation, points)
    else:
        found = list(_as_symbols(np.atleast_2d(table)))
    if not found:
        raise FxdspError(
            f"{listed} cannot be read as the symbols of two polarizations, nor as their bits or indices. "
            f"One axis must be time. Check --symbol-variables.\n{file.listing()}"
        )
    found = [pattern for pattern in found if _every_row_varies(pattern.values)]
    if not found:
        raise FxdspError(
            f"In {listed}, a polarization is constant. A signal on one polarization is not enough: fxdsp "
            "builds receivers for two. Check that the symbols of both were saved."
        )
    return found


def _table(file: Variables, picked: Arrays) -> np.ndarray:
    """Stack the variables, without any row of times."""
    arrays = [_time_last(array) for array in picked.values()]
    listed = ", ".join(picked)
    if len({(array.shape, np.iscomplexobj(array)) for array in arrays}) > 1:
        raise FxdspError(
            f"{listed} differ in their shape or type. Check --symbol-variables.\n{file.listing()}"
        )
    table = np.squeeze(np.array(arrays))
    sum_at_each_time = table.T.reshape(table.shape[-1], -1).sum(1)
    file.check_finite(listed, sum_at_each_time)
    return table[[not instrument.is_time(row) for row in table]] if table.ndim == 2 else table


def _every_row_varies(values: np.ndarray) -> bool:
    return bool((values != values[:, :1]).any(1).all())


def _time_last(array: np.ndarray) -> np.ndarray:
    """Take the longest axis for time."""
    array = np.atleast_1d(np.squeeze(array))
    return np.moveaxis(array, int(np.argmax(array.shape)), -1)


def _by_polarization(table: np.ndarray) -> np.ndarray | None:
    """Return a table of three axes as (2, others, time), if one axis can be the polarization."""
    if len(table) == 2:
        return table
    return table.swapaxes(0, 1) if table.shape[1] == 2 else None


def _as_symbols(table: np.ndarray) -> Iterator[Pattern]:
    """Yield complex rows, or real ones paired as I and Q."""
    if np.isrealobj(table):
        table = table.reshape(-1, table.shape[-1])
        if len(table) in (2, 4):
            yield Pattern(_centred(to_field(table.astype(float))))
    elif table.ndim == 2 and len(table) <= 2:
        yield Pattern(_centred(table))
        if len(table) == 1 and table.size % 2 == 0:
            yield Pattern(_centred(table.reshape(-1, 2).T), reading="x and y in turn")
    else:
        yield from _wdm_channels(table)


def _wdm_channels(table: ComplexArray) -> Iterator[Pattern]:
    """Take the axis that is neither time nor the polarization for WDM channels, the middle one first."""
    channels = table[None] if table.ndim == 2 else _by_polarization(table)
    if channels is None:
        return
    count = channels.shape[1]
    for k in sorted(range(count), key=lambda k: abs(k - count // 2)):
        yield Pattern(_centred(channels[:, k]), reading=f"WDM channel {k + 1} of {count}")


def _centred(symbols: ComplexArray) -> ComplexArray:
    """Move levels that are stored as 0, 1, 2… to both sides of zero."""
    if symbols.real.min() < 0 or not rms(symbols):
        return symbols
    return symbols - (symbols.real.min() + symbols.real.max()) / 2 * (1 + 1j)


def _as_labels(
    table: np.ndarray, listed: str, modulation: Modulation, points: ComplexArray | None
) -> list[Pattern]:
    """Return the readings of whole numbers from 0 or 1 upwards. Four rows may also be levels of I and Q."""
    order = len(points) if points is not None else qam_order(modulation)
    are_bits = table.max() == 1
    as_levels = list(_as_symbols(table)) if table.ndim == 2 and len(table) == 4 else []
    if order is None:
        if as_levels and not are_bits:
            return as_levels
        raise FxdspError(
            f"{listed} holds {'bits' if are_bits else 'indices'}, not symbols. Say what they stand for, with "
            "signal.modulation or --constellation."
        )
    layouts = list(_bit_layouts(table, order) if are_bits else _index_layouts(table, order))
    if not layouts:
        if as_levels:
            return as_levels
        what = "bits in a shape" if are_bits else f"indices from {table.min():g} to {table.max():g}"
        raise FxdspError(
            f"{listed} holds {what} that a constellation of {order} points does not have. "
            "Check signal.modulation, or give the points with --constellation."
        )
    labellings = usual_labellings(order) if points is None else {"the given constellation": points}
    if points is not None and are_bits:
        bits_lowest_first = np.arange(order)[:, None] >> np.arange(order.bit_length() - 1) & 1
        labellings["the given constellation, lowest bit first"] = points[packed(bits_lowest_first)]
    return [
        Pattern(layout.labels, placed / rms(placed), f"{layout.name} of {labelling}")
        for layout in layouts
        for labelling, placed in labellings.items()
    ]


def _stream_layouts(name: str, labels: IntArray) -> Iterator[_Layout]:
    """Yield the rows as they are. One row may also hold x and y in turn, or x and then y."""
    yield _Layout(name, labels)
    if len(labels) == 1 and labels.size % 2 == 0:
        yield _Layout(name, labels.reshape(-1, 2).T)
        yield _Layout(name, labels.reshape(2, -1))


def _index_layouts(table: np.ndarray, order: int) -> Iterator[_Layout]:
    if table.ndim != 2:
        return
    side = math.isqrt(order)
    if len(table) in (2, 4) and side**2 == order and table.max() - table.min() < side:
        levels = (table - table.min()).astype(np.int16)
        yield _Layout("I and Q indices", levels[0::2] * side + levels[1::2])
    elif len(table) <= 2 and order / 2 <= table.max() <= order:
        for first in (0, 1):  # MATLAB counts from 1
            if first <= table.min() and table.max() < order + first:
                yield from _stream_layouts("indices", (table - first).astype(np.int16))


def _bit_layouts(table: np.ndarray, order: int) -> Iterator[_Layout]:
    symbol_bits = order.bit_length() - 1
    if order != 2**symbol_bits:
        return
    if table.ndim == 3:
        bits = _by_polarization(table)
        if bits is not None and bits.shape[1] == symbol_bits:
            yield _Layout("bits", packed(bits.swapaxes(1, 2)))
        return
    rows, length = table.shape
    if rows in (symbol_bits, 2 * symbol_bits):  # a row for each bit of a symbol
        yield _Layout("bits", packed(table.reshape(-1, symbol_bits, length).swapaxes(1, 2)))
    if rows == 4 and symbol_bits > 2 and symbol_bits % 2 == 0:  # a stream for each of XI, XQ, YI and YQ
        levels = _packed_streams(table, symbol_bits // 2)
        yield _Layout("bits", (levels[0::2] << symbol_bits // 2) + levels[1::2])
    if rows <= 2:
        yield from _stream_layouts("serial bits", _packed_streams(table, symbol_bits))


def _packed_streams(streams: np.ndarray, label_bits: int) -> IntArray:
    """Cut each row of bits into labels. Bits that are left over are dropped."""
    length = streams.shape[1] - streams.shape[1] % label_bits
    return packed(streams[:, :length].reshape(len(streams), -1, label_bits))
