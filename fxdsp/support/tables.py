"""Writing CSV files."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from fxdsp.support.files import write_atomically


def save_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table, over nothing but a table with the same header."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([_cell(value) for value in row] for row in rows)
    first_line = (",".join(header) + "\n").encode()
    write_atomically(path, text.getvalue().encode(), lambda old: old.read_bytes().startswith(first_line))


def _cell(value: object) -> object:
    """Round floats, and keep a spreadsheet from taking text for a formula."""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return f"{value:.9g}" if isinstance(value, float) else value
