"""Tables of numbers in CSV or plain text, as oscilloscopes, spreadsheets and `numpy.savetxt` write them.

A file is read piece by piece, and each piece is kept in the smallest type that holds it.
"""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from fxdsp.importer.formats.dialect import Dialect, Row, is_empty, open_text, parse, plain, typical
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, check_size

_PIECE = 2**15
_LEAST_IN_A_ROW = 64
"""A line with this many numbers is a channel, not a sample."""
_TIME = re.compile(r"(time|t|x-axis|seconds?|zeit)\d?\b.*", re.IGNORECASE)
_UNIT = re.compile(r"(?:^|\W|_)(ps|ns|us|µs|μs|ms)\W*$", re.IGNORECASE)
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}


def read_table(path: Path) -> Arrays:
    """Return each column by its heading, with times in seconds, and the numbers that a header names."""
    with open_text(path) as file:
        start = plain(file.read(_PIECE))
        lines = start.split("\n")
        if len(start) >= _PIECE - 8 and len(lines[-1]) < 4 * _LEAST_IN_A_ROW:
            lines.pop()
        longest = max(lines, key=len)
        file.seek(0)
        if len(longest) > 2 * _LEAST_IN_A_ROW:
            dialect = Dialect.of(path, [longest[:4096]])
            if sum(parse(cell) is not None for cell in dialect.cells(longest[:4096])) >= _LEAST_IN_A_ROW:
                return _channels_as_rows(file, dialect)
        return _channels_as_columns(file, Dialect.of(path, lines), lines)


def _channels_as_columns(file: TextIO, dialect: Dialect, start: list[str]) -> Arrays:
    rows = list(dialect.rows(start))
    shapes = Counter(
        tuple(k for k, cell in enumerate(row) if parse(cell) is not None) for _, row in typical(rows)
    )
    columns = shapes.most_common(1)[0][0] if shapes else ()
    if not columns:
        raise FxdspError(f"{dialect.path} holds no table of numbers. Check that it is the right file.")
    first = _first_sample(rows, columns)
    number = rows[first][0]
    for _ in range(number - 1):
        file.readline()
    pieces: list[list[np.ndarray]] = [[] for _ in columns]
    while lines := file.readlines(_PIECE):
        for column, values in zip(pieces, _numbers(lines, number, dialect, columns).T, strict=False):
            column.append(_compact(values))
        number += len(lines)
        check_size(dialect.path, [(number, len(columns))])
    above = [
        [row[k].lstrip("#% ") if k < len(row) else "" for k in columns] for _, row in _aligned(rows[:first])
    ]
    arrays: Arrays = {}
    names = []
    for place, heading in enumerate(_headings(above, len(columns))):
        names.append(_add(arrays, heading, np.concatenate(pieces.pop(0)), [row[place] for row in above]))
    return arrays | _stated(rows[: first + 20], dict(zip(columns, names, strict=True)))


def _aligned(rows: list[Row]) -> list[Row]:
    """Drop the comment mark that `numpy.savetxt` puts before a heading, where it has become a cell."""
    return [(number, row[1:] if row[0] in ("#", "%") else row) for number, row in rows]


def _first_sample(rows: list[Row], columns: tuple[int, ...]) -> int:
    """Return the first row of samples. A header may have rows of numbers too, behind a label."""
    numbers = [[parse(row[k]) if k < len(row) else None for k in columns] for _, row in rows]
    whole = [None not in row for row in numbers]
    labels = [row[0].lower() if columns[0] else "" for _, row in rows]
    first = next((k for k, label in enumerate(labels) if whole[k] and not label), whole.index(True))
    while (
        first and whole[first - 1] and (labels[first - 1] == "data:" or not labels[first - 1].endswith(":"))
    ):
        first -= 1
    if (
        first
        and numbers[first - 1][0] is not None
        and numbers[first - 1][-1] is not None
        and not labels[first - 1]
    ):
        return first - 1  # a damaged first row, not a heading
    counting = [rows[first][1][k] for k in columns] == [str(k) for k in range(len(columns))]
    fractions = any(value.imag or value.real % 1 for row in typical(numbers) for value in row if value)
    return first + (counting and fractions and first + 1 < len(rows))  # pandas numbers unnamed columns


def _numbers(lines: list[str], number: int, dialect: Dialect, columns: tuple[int, ...]) -> np.ndarray:
    """Return the numbers in these lines, (rows, columns). NumPy is quick; `_plainly` says what is wrong."""
    text = plain("".join(lines))
    lines = (text.replace(",", ".") if dialect.decimal_commas and dialect.delimiter != "," else text).split(
        "\n"
    )
    if not is_empty(text):
        with contextlib.suppress(ValueError):
            kind = complex if "j" in text else float
            return np.loadtxt(lines, kind, None, dialect.delimiter, usecols=columns, ndmin=2, quotechar='"')
    return _plainly(lines, number, dialect, columns)


def _plainly(lines: list[str], first: int, dialect: Dialect, columns: tuple[int, ...]) -> np.ndarray:
    table = []
    for number, row in dialect.rows(lines, first):
        table.append([parse(row[k]) if k < len(row) else None for k in columns])
        if None in table[-1]:
            raise FxdspError(
                f"Line {number} of {dialect.path} does not have the {len(columns)} numbers of the other "
                f"rows: {' | '.join(row)[:80]}. Repair it, or remove it if it is no sample."
            )
    return np.array(table)


def _compact(values: np.ndarray) -> np.ndarray:
    """Return samples in single precision or as small integers. Rising values may be times: they stay."""
    if np.iscomplexobj(values) and values.imag.any():
        return values.astype(np.complex64)
    values = values.real
    with np.errstate(invalid="ignore", over="ignore"):
        for kind in (np.int8, np.int16):
            if np.array_equal(small := values.astype(kind), values):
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
    """Add a column under a name of its own, which is returned."""
    if any(_TIME.fullmatch(cell.replace("_", " ")) for cell in above) and np.isrealobj(values):
        unit = next(filter(None, map(_UNIT.search, above)), None)
        heading, values = "time", values * _SECONDS[unit[1].lower()] if unit else values
    elif not heading and len(values) > 20 and np.isrealobj(values) and is_ramp(values):
        heading = "time"
    stem = heading.replace("/", " ") or "column"
    numbered = (f"{stem}{k}" for k in range(1 + bool(heading), len(arrays) + 3))
    name = next(name for name in (*[stem] * bool(heading), *numbered) if name not in arrays)
    arrays[name] = values
    return name


def is_ramp(values: np.ndarray) -> bool:
    """Tell whether real values only rise, as times and row numbers do."""
    start = values[:64]
    return bool(
        (start[1:] >= start[:-1]).all() and (values[1:] >= values[:-1]).all() and values[-1] > values[0]
    )


def _stated(rows: list[Row], names: dict[int, str]) -> Arrays:
    """Return the numbers that follow a label, as in "Sample Interval,1e-11", or "XInc:" with one a column."""
    stated: Arrays = {}
    for _, row in rows:
        label = row[0].strip("#%: ")
        if not label or parse(label) is not None or len(row) < 2:
            continue
        if row[0].endswith(":") and 1 in names:
            places = {k: f"{name}/{label}" for k, name in names.items() if k < len(row)}
        else:
            places = {1: label}
        for k, name in places.items():
            if (value := parse(row[k])) is not None and name not in names.values():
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
        label = pieces[0][0]
        values = np.concatenate([values for _, values, _ in pieces])
        if len(values) < _LEAST_IN_A_ROW:
            header += [(number, [label or "", *map(str, values)])]
            continue
        labels[number] = label
        if damaged := [cell for _, _, cell in pieces if cell is not None]:
            raise FxdspError(
                f"Line {number} of {dialect.path} has {damaged[0][:40]!r} among its numbers. Repair it."
            )
        _add(arrays, label or f"row{len(arrays) + 1}", values, [label or ""])
    if None in labels.values() and (odd := [number for number, label in labels.items() if label is not None]):
        raise FxdspError(
            f"Line {odd[0]} of {dialect.path} starts with {labels[odd[0]]!r}, and others with a number. "
            "Repair it, or give every line a label."
        )
    return arrays | _stated(header, {})


def _line_in_pieces(file: TextIO, dialect: Dialect) -> Iterator[tuple[str | None, np.ndarray, str | None]]:
    """Yield the next line's label, and piece by piece its numbers and the first cell that is none."""
    rest, label, first = "", None, True
    while (piece := file.readline(_PIECE)) or rest:
        text, rest, last = rest + plain(piece), "", not piece or piece.endswith("\n")
        if not last:
            text, _, rest = text.rpartition(dialect.delimiter or " ")
        cells = dialect.cells(text.rstrip(" \t\n,;") if last else text) if text.strip() else []
        if first and cells and parse(cells[0]) is None:
            label = cells.pop(0)
        first = False
        values = [parse(cell) for cell in cells]
        damaged = cells[values.index(None)] if None in values else None
        yield label, _compact(np.array([value for value in values if value is not None])), damaged
        if last:
            return
