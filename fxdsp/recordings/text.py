"""Tables of numbers in CSV or plain text, as oscilloscopes and spreadsheets write them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fxdsp.config.file import decode_text
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays

MAX_TEXT_BYTES = 2**30
_SAMPLED_ROWS = 60
_TIME = re.compile(r"(time|t|x-axis|seconds?|zeit)\b\W*(?:in )?(ps|ns|us|µs|ms)?.*", re.IGNORECASE)
_SECONDS = {None: 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "ps": 1e-12}

Row = tuple[int, list[str]]
"""A line's number and its cells."""


def read_rows(path: Path) -> list[Row]:
    """Return the rows that are not empty. Numbers in them are spelled as Python reads them."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise FxdspError(
            f"{path} is over the limit of 1 GiB for text. Save it in a binary format, or shorten it."
        )
    text = decode_text(path.read_bytes()).replace("\u2212", "-").replace("\u00a0", " ").rstrip("\x1a")
    if "\0" in text[:4096]:
        raise FxdspError(f"{path} is in no format that fxdsp reads: MATLAB, NumPy, HDF5, SigMF, CSV or text.")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    sample = [line.strip() for _, line in lines[len(lines) // 2 :][:_SAMPLED_ROWS]]
    delimiter = next(
        (mark for mark in ";\t|" if sum(mark in line for line in sample) > len(sample) / 4), None
    )
    if delimiter is None and any(re.search(r"\d +[-+]?[\d.]", line) for line in sample):
        rows = [(number, line.split()) for number, line in lines]
    else:
        try:
            cells = csv.reader((line for _, line in lines), delimiter=delimiter or ",", skipinitialspace=True)
            rows = [
                (number, [cell.strip() for cell in row])
                for (number, _), row in zip(lines, cells, strict=True)
            ]
        except (csv.Error, ValueError):
            raise FxdspError(
                f"{path} has a quotation mark that is not closed on its line. Remove it."
            ) from None
    return list(_with_decimal_points(path, rows))


def _with_decimal_points(path: Path, rows: list[Row]) -> Iterator[Row]:
    sample = [cell for _, row in rows[len(rows) // 2 :][:_SAMPLED_ROWS] for cell in row]
    commas = [
        cell for cell in sample if "," in cell and parse(cell.replace(".", "").replace(",", ".")) is not None
    ]
    grouped = [cell for cell in commas if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", cell)]
    if commas and (
        grouped == commas or any(re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}(,\d*)?", cell) for cell in sample)
    ):
        raise FxdspError(
            f"In {path}, the comma in {commas[0]} may mark decimals or thousands. "
            "Save the numbers with a decimal point and no grouping."
        )
    for number, row in rows:
        yield number, [cell.replace(",", ".") for cell in row] if commas else row


def parse(cell: str) -> complex | None:
    """Return a real or complex number, or None for anything else."""
    try:
        return float(cell)
    except ValueError:
        try:
            return (
                complex(cell.replace(" ", "").replace("i", "j")) if re.search(r"[\d.] ?[ij]", cell) else None
            )
        except ValueError:
            return None


def read_table(path: Path) -> tuple[Arrays, float | None]:
    """Return the numeric columns by their headings, and the sample rate if there is a column of times."""
    rows = read_rows(path)
    shapes = Counter(
        tuple(k for k, cell in enumerate(row) if parse(cell) is not None)
        for _, row in rows[len(rows) // 2 :][:_SAMPLED_ROWS]
    )
    columns = shapes.most_common(1)[0][0] if shapes else ()
    if not columns:
        raise FxdspError(f"{path} holds no table of numbers. Check that it is the right file.")

    def numbers(row: list[str]) -> list[complex | None]:
        return [parse(row[k]) if k < len(row) else None for k in columns]

    parsed = [numbers(row) for _, row in rows]
    whole = [None not in row for row in parsed]
    first = whole.index(True)
    if any(row[-1] is not None and row[0] is not None for row in parsed[first - 1 : first]):
        first -= 1  # a damaged first row, not a heading
    if not all(whole[first:]):
        number, row = rows[whole.index(False, first)]
        raise FxdspError(
            f"Line {number} of {path} does not have the {len(columns)} numbers of the other rows: "
            f"{' | '.join(row)[:80]}. Repair it, or remove it if it is no sample."
        )
    table, headings = np.array(parsed[first:]).T, _headings(rows[:first], columns)
    arrays: Arrays = {}
    rate = _stated_interval(rows[: first + 20])
    for place, column in enumerate(table):
        column = column if column.imag.any() else column.real
        time = _TIME.fullmatch(headings[place])
        if len(table) > 1 and np.isrealobj(column) and (time or (place == 0 and _is_ramp(column))):
            rate = _rate(path, column * _SECONDS[time and time[2] and time[2].lower()]) or rate
        else:
            arrays[headings[place] or f"column{len(arrays) + 1}"] = column
    return arrays, rate


def _headings(rows: list[Row], columns: tuple[int, ...]) -> list[str]:
    """Return the last row above the numbers that names the columns. A row of units repeats its words."""
    for _, row in reversed(rows):
        names = [row[k].lstrip("#% ") if k < len(row) else "" for k in columns]
        if all(names[1:]) and any(names) and len(set(names)) == len(names) and parse(names[-1]) is None:
            return names
    return [""] * len(columns)


def _is_ramp(column: np.ndarray) -> bool:
    return len(column) > 20 and bool(np.all(np.diff(column) >= 0)) and column[-1] > column[0]


def _rate(path: Path, seconds: np.ndarray) -> float | None:
    """Return the rate of a column of times, or None if it only counts rows. Times are printed rounded."""
    index = np.arange(len(seconds))
    step = np.polyfit(index, seconds - seconds[0], 1)[0]
    jumps = np.diff(seconds) / step if step > 0 else np.zeros(1)
    if jumps.min() > 0.5 and jumps.max() > 1.9:
        raise FxdspError(
            f"The times in {path} jump after sample {np.argmax(jumps) + 1}. Rows are missing there."
        )
    if not 1e-14 < step < 1e-8:
        return None
    rounded = float(f"{1 / step:.4g}")
    return rounded if abs(rounded * step - 1) < 1e-6 else float(1 / step)


def _stated_interval(rows: list[Row]) -> float | None:
    for _, row in rows:
        if len(row) > 1 and row[0].lower().rstrip(":") in ("sample interval", "xinc"):
            step = parse(row[1])
            return 1 / step.real if step and 1e-14 < step.real < 1e-8 else None
    return None
