"""How a text file spells its numbers, and the plain way to read its rows."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self, TextIO, TypeVar

from fxdsp.config.file import PLAIN_CHARACTERS, text_encoding
from fxdsp.support.errors import FxdspError

MAX_TEXT_BYTES = 2**32
_SAMPLED_ROWS = 60
_SAMPLED_BYTES = 2**16

Item = TypeVar("Item")


class Row(NamedTuple):
    """A line's number, from 1, and its cells."""

    number: int
    cells: list[str]


def open_text(path: Path) -> TextIO:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise FxdspError(
            f"{path} is over the limit of 4 GiB for text. Save it in a binary format, or shorten it."
        )
    with path.open("rb") as file:
        start = file.read(_SAMPLED_BYTES)
    encoding = text_encoding(start)
    if re.search("[\0-\x08]", start.decode(encoding, "replace")[:4096]):
        raise FxdspError(
            f"{path} is in no format that fxdsp knows: MATLAB, NumPy, HDF5, SigMF, text, or one of the "
            "oscilloscopes' that docs/recordings.md lists. If it holds bare samples, as from GNU Radio, give "
            "their type with --raw-type."
        )
    return path.open(encoding=encoding, errors="replace")


def plain(text: str) -> str:
    """Put ASCII for typographic spaces and minus signs, and drop DOS's end-of-file mark."""
    return (text if text.isascii() else text.translate(PLAIN_CHARACTERS)).replace("\x1a", "")


def is_empty(line: str) -> bool:
    return not line.strip(' \t\n,;"')


def typical(rows: list[Item]) -> list[Item]:
    """Return some rows from the middle, which are below any heading."""
    return rows[len(rows) // 2 :][:_SAMPLED_ROWS]


def parse(cell: str) -> complex | None:
    """Return a real or complex number, or None for anything else."""
    try:
        return float(cell)
    except ValueError:
        if not re.search(r"[\d.] ?[ij]", cell):
            return None
    try:
        return complex(cell.replace(" ", "").replace("i", "j").replace("+-", "-"))
    except ValueError:
        return None


def _delimiter(sample: list[str]) -> str | None:
    """Take a rarer mark that a quarter of the lines have; else spaces if they part numbers; else commas."""
    for mark in ";\t|":
        if sum(mark in line for line in sample) > len(sample) / 4:
            return mark
    spaced = any(re.search(r"[\dij)] +[-+(]{0,2}[\d.]", line) for line in sample)
    return None if spaced else ","


def _is_number_with_comma(cell: str) -> bool:
    return "," in cell and parse(cell.replace(".", "").replace(",", ".")) is not None


@dataclass(frozen=True)
class Dialect:
    """With no `delimiter`, spaces part the cells."""

    path: Path
    delimiter: str | None
    decimal_commas: bool = False

    @classmethod
    def of(cls, path: Path, lines: list[str]) -> Self:
        """Tell the dialect from some of a file's lines."""
        sample = [line.strip() for line in typical([line for line in lines if not is_empty(line)])]
        delimiter = _delimiter(sample)
        cells = [cell for row in cls(path, delimiter).rows(sample) for cell in row.cells]
        commas = [cell for cell in cells if _is_number_with_comma(cell)]
        may_group_thousands = all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", cell) for cell in commas)
        points_may_group = any(re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}(,\d*)?", cell) for cell in cells)
        if commas and (may_group_thousands or points_may_group):
            raise FxdspError(
                f"In {path}, the comma in {commas[0]} may mark decimals or thousands. "
                "Save the numbers with a decimal point and no grouping."
            )
        return cls(path, delimiter, bool(commas))

    def cells(self, line: str) -> list[str]:
        """Return a line's cells. Numbers in them are spelled as Python reads them."""
        if self.delimiter is None:
            cells = line.split()
        else:
            try:
                cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True, strict=True))
            except csv.Error:  # an unpaired quotation mark, such as for inches in a title
                cells = line.split(self.delimiter)
        return [(cell.replace(",", ".") if self.decimal_commas else cell).strip() for cell in cells]

    def rows(self, lines: Iterable[str], first_number: int = 1) -> Iterator[Row]:
        """Yield the rows that are not empty."""
        for number, line in enumerate(lines, first_number):
            if not is_empty(line):
                yield Row(number, self.cells(line))


def read_rows(path: Path) -> list[Row]:
    """Return all rows of a small file."""
    with open_text(path) as file:
        lines = plain(file.read()).split("\n")
    return list(Dialect.of(path, lines).rows(lines))
