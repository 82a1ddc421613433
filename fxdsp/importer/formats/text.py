"""Tables of numbers in CSV or plain text, as oscilloscopes, spreadsheets and `numpy.savetxt` write them.

A file is read piece by piece, and each piece is kept in the smallest type that holds it.
"""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from fxdsp.importer.formats.dialect import Dialect, Row, is_empty, open_text, parse, plain, typical
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, check_size

_PIECE = 2**15
_LEAST_IN_A_ROW = 64
"""A line with this many numbers is a channel, not a sample."""
_SAMPLED_CHARACTERS = 4096
_LABELLED_ROWS = 20
"""Some oscilloscopes write their settings beside the first samples, in up to this many rows."""
_SHORTEST_RAMP = 20
"""An unnamed column must rise for longer than this to be taken for times."""
_TIME = re.compile(r"(time|t|x-axis|seconds?|zeit)\d?\b.*", re.IGNORECASE)
_UNIT = re.compile(r"(?:^|\W|_)(ps|ns|us|µs|μs|ms)\W*$", re.IGNORECASE)
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}


class _LinePiece(NamedTuple):
    """A part of a long line: the line's label, the part's numbers, and its first cell that is no number."""

    label: str | None
    values: np.ndarray
    damaged: str | None


def read_table(path: Path) -> Arrays:
    """Return each column by its heading, with times in seconds, and the numbers that a header names."""
    with open_text(path) as file:
        start = plain(file.read(_PIECE))
        lines = start.split("\n")
        cut_short = len(start) >= _PIECE - 8  # `plain` may have dropped a few characters
        if cut_short and len(lines[-1]) < 4 * _LEAST_IN_A_ROW:  # a long one may be the only line
            lines.pop()
        longest = max(lines, key=len)[:_SAMPLED_CHARACTERS]
        file.seek(0)
        if len(longest) > 2 * _LEAST_IN_A_ROW:
            dialect = Dialect.of(path, [longest])
            if len(_numeric_columns(dialect.cells(longest))) >= _LEAST_IN_A_ROW:
                return _channels_as_rows(file, dialect)
        return _channels_as_columns(file, Dialect.of(path, lines), lines)


def _numeric_columns(cells: list[str]) -> tuple[int, ...]:
    return tuple(k for k, cell in enumerate(cells) if parse(cell) is not None)


def _parsed(row: Row, columns: tuple[int, ...]) -> list[complex | None]:
    return [parse(row.cells[k]) if k < len(row.cells) else None for k in columns]


def _channels_as_columns(file: TextIO, dialect: Dialect, start: list[str]) -> Arrays:
    """Read a file with a sample in each line. `start` has its first lines."""
    rows = list(dialect.rows(start))
    layouts = Counter(_numeric_columns(row.cells) for row in typical(rows))
    columns = max(layouts, key=lambda layout: layouts[layout], default=())
    if not columns:
        raise FxdspError(f"{dialect.path} holds no table of numbers. Check that it is the right file.")
    first = _first_sample(rows, columns)
    pieces = _columns_in_pieces(file, dialect, columns, rows[first].number)
    header = [_header_cells(row, columns) for row in rows[:first]]
    arrays: Arrays = {}
    names = {}
    for place, heading in enumerate(_headings(header, len(columns))):
        above = [cells[place] for cells in header]
        # Each column's pieces are let go as it is joined, which bounds the memory.
        names[columns[place]] = _add(arrays, heading, np.concatenate(pieces.pop(0)), above)
    return arrays | _stated(rows[: first + _LABELLED_ROWS], names)


def _columns_in_pieces(
    file: TextIO, dialect: Dialect, columns: tuple[int, ...], line_number: int
) -> list[list[np.ndarray]]:
    """Return each column's numbers from this line on, as a list of compact arrays."""
    for _ in range(line_number - 1):
        file.readline()
    pieces: list[list[np.ndarray]] = [[] for _ in columns]
    while lines := file.readlines(_PIECE):
        for column, values in zip(pieces, _numbers(lines, line_number, dialect, columns).T, strict=False):
            column.append(_compact(values))
        line_number += len(lines)
        check_size(dialect.path, [(line_number, len(columns))])
    return pieces


def _header_cells(row: Row, columns: tuple[int, ...]) -> list[str]:
    """Return a header's text over each column, without the comment mark that `numpy.savetxt` puts first."""
    cells = row.cells[1:] if row.cells[0] in ("#", "%") else row.cells
    return [cells[k].lstrip("#% ") if k < len(cells) else "" for k in columns]


def _first_sample(rows: list[Row], columns: tuple[int, ...]) -> int:
    """Return the first row of samples. A header may have rows of numbers too, behind a label."""
    numbers = [_parsed(row, columns) for row in rows]
    complete = [None not in row for row in numbers]
    labels = [row.cells[0].lower() if columns[0] else "" for row in rows]

    def is_sample(k: int) -> bool:
        return complete[k] and (labels[k] == "data:" or not labels[k].endswith(":"))

    def is_damaged_sample(k: int) -> bool:
        return numbers[k][0] is not None and numbers[k][-1] is not None and not labels[k]

    first = next((k for k, label in enumerate(labels) if complete[k] and not label), complete.index(True))
    while first and is_sample(first - 1):
        first -= 1
    if first and is_damaged_sample(first - 1):
        return first - 1
    counting = [rows[first].cells[k] for k in columns] == [str(k) for k in range(len(columns))]
    fractions = any(value.imag or value.real % 1 for row in typical(numbers) for value in row if value)
    if counting and fractions and first + 1 < len(rows):  # pandas heads unnamed columns with 0, 1, 2…
        return first + 1
    return first


def _numbers(lines: list[str], first_number: int, dialect: Dialect, columns: tuple[int, ...]) -> np.ndarray:
    """Return the numbers in these lines, (rows, columns). NumPy is quick; `_plainly` says what is wrong."""
    text = plain("".join(lines))
    if dialect.decimal_commas and dialect.delimiter != ",":
        lines = text.replace(",", ".").split("\n")
    else:
        lines = text.split("\n")
    if not is_empty(text):
        with contextlib.suppress(ValueError):
            kind = complex if "j" in text else float
            return np.loadtxt(lines, kind, None, dialect.delimiter, usecols=columns, ndmin=2, quotechar='"')
    return _plainly(lines, first_number, dialect, columns)


def _plainly(lines: list[str], first_number: int, dialect: Dialect, columns: tuple[int, ...]) -> np.ndarray:
    table = []
    for row in dialect.rows(lines, first_number):
        numbers = _parsed(row, columns)
        if None in numbers:
            raise FxdspError(
                f"Line {row.number} of {dialect.path} does not have the {len(columns)} numbers of the other "
                f"rows: {' | '.join(row.cells)[:80]}. Repair it, or remove it if it is no sample."
            )
        table.append(numbers)
    return np.array(table)


def _compact(values: np.ndarray) -> np.ndarray:
    """Return samples in single precision or as small integers. Rising values may be times: they stay."""
    if np.iscomplexobj(values) and values.imag.any():
        return values.astype(np.complex64)
    values = values.real
    with np.errstate(invalid="ignore", over="ignore"):
        for kind in (np.int8, np.int16):
            small = values.astype(kind)
            if np.array_equal(small, values):
                return small
        return values.astype(np.float64 if (values[1:] >= values[:-1]).all() else np.float32)


def _headings(above: list[list[str]], count: int) -> list[str]:
    """Return the last row above the numbers that names the columns. A row of units repeats its words."""
    for row in reversed(above):
        names = [name for name in row if not _TIME.fullmatch(name)]
        if all(row[1:]) and any(row) and len(set(names)) == len(names) and parse(row[-1]) is None:
            return row
    return [""] * count


def _add(arrays: Arrays, heading: str, values: np.ndarray, above: list[str]) -> str:
    """Add a column under a new name, which is returned. `above` is all the header's text over it."""
    if any(_TIME.fullmatch(cell.replace("_", " ")) for cell in above) and np.isrealobj(values):
        heading = "time"
        unit = next(filter(None, map(_UNIT.search, above)), None)
        if unit:
            values = values * _SECONDS[unit[1].lower()]
    elif not heading and len(values) > _SHORTEST_RAMP and np.isrealobj(values) and is_ramp(values):
        heading = "time"
    name = next(name for name in _names_for(heading) if name not in arrays)
    arrays[name] = values
    return name


def _names_for(heading: str) -> Iterator[str]:
    """Yield V, V2, V3… for the heading V, and column1, column2… for none."""
    stem = heading.replace("/", " ") or "column"
    yield stem if heading else f"{stem}1"
    yield from (f"{stem}{k}" for k in itertools.count(2))


def is_ramp(values: np.ndarray) -> bool:
    """Tell whether real values only rise, as times and row numbers do."""
    start = values[:64]  # a signal fails here already
    return bool(
        (start[1:] >= start[:-1]).all() and (values[1:] >= values[:-1]).all() and values[-1] > values[0]
    )


def _stated(rows: list[Row], names: dict[int, str]) -> Arrays:
    """Return the numbers that follow a label, as in "Sample Interval,1e-11", or "XInc:" with one a column."""
    stated: Arrays = {}
    for _, cells in rows:
        label = cells[0].strip("#%: ")
        if not label or parse(label) is not None or len(cells) < 2:
            continue
        if cells[0].endswith(":") and 1 in names:
            places = {k: f"{name}/{label}" for k, name in names.items() if k < len(cells)}
        else:
            places = {1: label}
        for k, name in places.items():
            value = parse(cells[k])
            if value is not None and name not in names.values():
                stated.setdefault(name, np.array(value))
    return stated


def _channels_as_rows(file: TextIO, dialect: Dialect) -> Arrays:
    """Read a file whose lines are whole channels, each perhaps behind a label. Short lines are its header."""
    arrays: Arrays = {}
    header: list[Row] = []
    labels: dict[int, str | None] = {}
    number = 0
    while pieces := list(_line_in_pieces(file, dialect)):
        number += 1
        label = pieces[0].label
        values = np.concatenate([piece.values for piece in pieces])
        if len(values) < _LEAST_IN_A_ROW:
            header.append(Row(number, [label or "", *map(str, values)]))
            continue
        labels[number] = label
        damaged = [piece.damaged for piece in pieces if piece.damaged is not None]
        if damaged:
            raise FxdspError(
                f"Line {number} of {dialect.path} has {damaged[0][:40]!r} among its numbers. Repair it."
            )
        _add(arrays, label or f"row{len(arrays) + 1}", values, [label or ""])
    labelled = [number for number, label in labels.items() if label is not None]
    if 0 < len(labelled) < len(labels):
        raise FxdspError(
            f"Line {labelled[0]} of {dialect.path} starts with {labels[labelled[0]]!r}, and others with a "
            "number. Repair it, or give every line a label."
        )
    return arrays | _stated(header, {})


def _line_in_pieces(file: TextIO, dialect: Dialect) -> Iterator[_LinePiece]:
    """Yield the next line, piece by piece. A cell that a piece cuts is carried over to the next."""
    carried = ""
    label = None
    is_first = True
    while (piece := file.readline(_PIECE)) or carried:
        text = carried + plain(piece)
        is_last = not piece or piece.endswith("\n")
        if not is_last:
            text, _, carried = text.rpartition(dialect.delimiter or " ")
        cells = dialect.cells(text.rstrip(" \t\n,;") if is_last else text) if text.strip() else []
        if is_first and cells and parse(cells[0]) is None:
            label = cells.pop(0)
        is_first = False
        values = [parse(cell) for cell in cells]
        damaged = cells[values.index(None)] if None in values else None
        yield _LinePiece(label, _compact(np.array([value for value in values if value is not None])), damaged)
        if is_last:
            return
