"""Finding the sent symbols among a file's variables, and each way in which they might be meant.

The recording then decides among those readings.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fxdsp.config.signal import Modulation, qam_order
from fxdsp.importer import instrument, names
from fxdsp.importer.labels import packed, usual_labellings
from fxdsp.importer.patterns import Pattern
from fxdsp.importer.received import check_finite
from fxdsp.importer.variables import LEAST_LENGTH, MOST_COLUMNS, Variables
from fxdsp.support.arrays import ComplexArray, IntArray, rms, to_field
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays

_SYMBOLS = [
    ("txxi", "txxq", "txyi", "txyq"),
    ("txx", "txy"),
    ("tx1", "tx2"),
    ("xsymbs", "ysymbs"),
    *((name,) for name in ("tx", "sent", "symbols", "xsymbs", "symbtx", "txsymbols", "txsymbs", "txsym")),
]
_LABELS = [("bitsx", "bitsy"), *((name,) for name in ("bits", "txbits", "bitstx", "indices", "labels"))]
_ALONE = [("xi", "xq", "yi", "yq"), ("x", "y"), ("i", "q"), ("re", "im"), ("real", "imag")]
_POINTS = [("constellation",), ("const",)]


def pick_sent(file: Variables, wanted: Sequence[str], own_file: bool) -> Arrays:
    """Return the variables that hold what was sent."""
    option = "--symbol-variables" if own_file else "--symbol-variables, or their own file with --symbols"
    if wanted:
        return names.chosen(file, wanted, option)
    groups = _candidates(file, own_file)
    if len(groups) == 1:
        return {name: file.long[name] for name in groups[0]}
    blind = " If there are none, name the QAM in signal.modulation." * (not groups and not own_file)
    raise FxdspError(
        f"It is not plain which variables are the sent symbols. Name them with {option}.{blind}\n"
        + file.listing()
    )


def has_no_sent(file: Variables) -> bool:
    """Tell whether nothing in a recording looks like what was sent."""
    return not _candidates(file, own_file=False)


def _candidates(file: Variables, own_file: bool) -> list[list[str]]:
    """Return the likeliest sets of variables."""
    points = [name for (name,) in names.matching(_POINTS, file.long)]
    free = [name for name, array in file.long.items() if name not in points and not instrument.is_time(array)]
    only_complex = [name for name in free if np.iscomplexobj(file.long[name])]
    theirs = [name for name in free if own_file or names.of_the_transmitter(name)]
    for groups in (
        [only_complex] * (own_file and len(only_complex) == 1),
        names.matching(_SYMBOLS + _ALONE * own_file, free),
        names.matching(_LABELS, free),
        [theirs] * (own_file and len(theirs) == 1),
        names.numbered(theirs),
    ):
        if groups:
            return groups
    return []


def find_points(file: Variables, own_file: bool) -> ComplexArray | None:
    """Return a constellation, point k for label k: a complex vector, or columns of I and Q."""
    vectors = {name: np.squeeze(array) for name, array in file.arrays.items() if array.size > 1}
    groups = names.matching(_POINTS, vectors) or [list(vectors)] * own_file
    if not groups:
        return None
    arrays = [vectors[name] for name in groups[0]]
    if len(arrays) == 1 and arrays[0].ndim == 2 and 2 in arrays[0].shape:
        arrays = list(arrays[0].T if arrays[0].shape[1] == 2 else arrays[0])
    if len(arrays) == 2 and arrays[0].shape == arrays[1].shape and not any(map(np.iscomplexobj, arrays)):
        arrays = [arrays[0] + 1j * arrays[1]]
    if len(arrays) != 1 or arrays[0].ndim != 1 or not np.iscomplexobj(arrays[0]) or len(arrays[0]) > 4096:
        if not own_file:
            return None
        raise FxdspError(f"A constellation is one complex vector, or columns of I and Q.\n{file.listing()}")
    check_finite(file, groups[0][0], arrays[0])
    return arrays[0].astype(complex)


def readings(
    file: Variables, picked: Arrays, modulation: Modulation, points: ComplexArray | None
) -> list[Pattern]:
    """Return each way to read the variables as symbols, the likeliest first."""
    arrays = [_time_last(array) for array in picked.values()]
    listed = ", ".join(picked)
    if len({array.shape for array in arrays}) > 1 or len({np.iscomplexobj(array) for array in arrays}) > 1:
        raise FxdspError(
            f"{listed} differ in their shape or type. Check --symbol-variables.\n{file.listing()}"
        )
    table = np.squeeze(np.array(arrays))
    check_finite(file, listed, table.T.reshape(table.shape[-1], -1).sum(1))
    table = table[[not instrument.is_time(row) for row in table]] if table.ndim == 2 else table
    if table.ndim > 3 or table.size > 2 * MOST_COLUMNS * table.shape[-1] or table.size < LEAST_LENGTH:
        found = []
    elif np.isrealobj(table) and table.min() >= 0 and not (table % 1).any():
        found = _labelled(np.atleast_2d(table), listed, modulation, points)
    else:
        found = list(_symbols(np.atleast_2d(table)))
    if not found:
        raise FxdspError(
            f"{listed} cannot be read as the symbols of two polarizations, nor as their bits or indices. "
            f"One axis must be time. Check --symbol-variables.\n{file.listing()}"
        )
    found = [pattern for pattern in found if (pattern.values != pattern.values[:, :1]).any(1).all()]
    if not found:
        raise FxdspError(
            f"In {listed}, a polarization is constant. A signal on one polarization is not enough: fxdsp "
            "builds receivers for two. Check that the symbols of both were saved."
        )
    return found


def _time_last(array: np.ndarray) -> np.ndarray:
    array = np.atleast_1d(np.squeeze(array))
    return np.moveaxis(array, int(np.argmax(array.shape)), -1)


def _by_polarization(table: np.ndarray) -> np.ndarray | None:
    """Return a table of three axes as (2, others, time)."""
    return table if len(table) == 2 else table.swapaxes(0, 1) if table.shape[1] == 2 else None


def _symbols(table: np.ndarray) -> Iterator[Pattern]:
    """Yield complex rows, or real ones paired as I and Q. A third axis has WDM channels."""
    if table.ndim == 3 and np.isrealobj(table):
        table = table.reshape(-1, table.shape[-1])
    if np.isrealobj(table):
        if len(table) in (2, 4):
            yield Pattern(_centred(to_field(table.astype(float))))
    elif table.ndim == 2 and len(table) <= 2:
        yield Pattern(_centred(table))
        if len(table) == 1 and table.size % 2 == 0:
            yield Pattern(_centred(table.reshape(-1, 2).T), reading="x and y in turn")
    elif (channels := table[None] if table.ndim == 2 else _by_polarization(table)) is not None:
        count = channels.shape[1]
        for k in sorted(range(count), key=lambda k: abs(k - count // 2)):
            yield Pattern(_centred(channels[:, k]), reading=f"WDM channel {k + 1} of {count}")


def _centred(symbols: ComplexArray) -> ComplexArray:
    """Move levels that are stored as 0, 1, 2… to both sides of zero."""
    if symbols.real.min() < 0 or not rms(symbols):
        return symbols
    return symbols - (symbols.real.min() + symbols.real.max()) / 2 * (1 + 1j)


def _labelled(
    table: np.ndarray, listed: str, modulation: Modulation, points: ComplexArray | None
) -> list[Pattern]:
    """Return the readings of whole numbers from 0 or 1 upwards."""
    order, are_bits = len(points) if points is not None else qam_order(modulation), table.max() == 1
    as_levels = list(_symbols(table)) if table.ndim == 2 and len(table) == 4 else []
    if order is None:
        if as_levels and not are_bits:
            return as_levels
        raise FxdspError(
            f"{listed} holds {'bits' if are_bits else 'indices'}, not symbols. Say what they stand for, with "
            "signal.modulation or --constellation."
        )
    layouts = list(_from_bits(table, order) if are_bits else _from_indices(table, order))
    if not layouts and not as_levels:
        what = "bits in a shape" if are_bits else f"indices from {table.min():g} to {table.max():g}"
        raise FxdspError(
            f"{listed} holds {what} that a constellation of {order} points does not have. "
            "Check signal.modulation, or give the points with --constellation."
        )
    labellings = usual_labellings(order) if points is None else {"the given constellation": points}
    if points is not None and are_bits:
        labels = np.arange(order)[:, None] >> np.arange(order.bit_length() - 1) & 1
        labellings["the given constellation, lowest bit first"] = points[packed(labels)]
    return [
        Pattern(labels, placed / rms(placed), f"{layout} of {name}")
        for layout, labels in layouts
        for name, placed in labellings.items()
    ] + as_levels * (not layouts)


def _streams(row: np.ndarray) -> Iterator[np.ndarray]:
    """Yield one long row as the pattern of both polarizations, as x and y in turn, and as x and then y."""
    yield row[None]
    if len(row) % 2 == 0:
        yield row.reshape(-1, 2).T
        yield row.reshape(2, -1)


def _from_indices(table: np.ndarray, order: int) -> Iterator[tuple[str, IntArray]]:
    side = math.isqrt(order)
    if table.ndim == 2 and len(table) in (2, 4) and side**2 == order and table.max() - table.min() < side:
        levels = (table - table.min()).astype(np.int16)
        yield "I and Q indices", levels[0::2] * side + levels[1::2]
    elif table.ndim == 2 and len(table) <= 2 and order / 2 <= table.max() <= order:
        for first in (0, 1):  # MATLAB counts from 1
            if first <= table.min() and table.max() < order + first:
                labels = (table - first).astype(np.int16)
                yield from (
                    ("indices", rows) for rows in (_streams(labels[0]) if len(table) == 1 else [labels])
                )


def _from_bits(table: np.ndarray, order: int) -> Iterator[tuple[str, IntArray]]:
    width = order.bit_length() - 1
    if order != 2**width:
        return
    if table.ndim == 3:
        if (rows := _by_polarization(table)) is not None and rows.shape[1] == width:
            yield "bits", packed(rows.swapaxes(1, 2))
        return
    count, length = table.shape
    if count in (width, 2 * width):
        yield "bits", packed(table.reshape(-1, width, length).swapaxes(1, 2))
    if count == 4 and width > 2 and width % 2 == 0:  # a stream for each of XI, XQ, YI and YQ
        halves = packed(table[:, : length - length % (width // 2)].reshape(4, -1, width // 2))
        yield "bits", (halves[0::2] << width // 2) + halves[1::2]
    if count <= 2:
        labels = packed(table[:, : length - length % width].reshape(count, -1, width))
        yield from (("serial bits", rows) for rows in (_streams(labels[0]) if count == 1 else [labels]))
