"""Telling from their names which of a file's arrays are meant."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from fxdsp.importer.variables import Variables
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays

_GENERIC = ("data", "y", "values", "samples", "ampl", "amplitude", "volts")
"""Names that say nothing, so that the struct or the file around them names the array."""
_OF_THE_TRANSMITTER = re.compile(
    r"tx.*|.*tx|sent|awg|dac|.*symb(ol)?s?|bits|ind(ices|ex)|labels|const(ellation)?"
)


def word(part: str) -> str:
    """Drop a unit in brackets, letter case and punctuation."""
    return re.sub(r"[(\[]\D*[)\]]$|[\W_]", "", part).lower()


def words(name: str) -> set[str]:
    """Return what an array answers to: for scope/rx/x, that is x, rxx and scoperxx."""
    parts = [word(part) for part in re.split(r"[/.]", name)]
    ends = (
        [len(parts), len(parts) - 1] if parts[-1] in _GENERIC or parts[-1].endswith("data") else [len(parts)]
    )
    return {"".join(parts[first:end]) for end in ends for first in range(end)}


def of_the_transmitter(name: str) -> bool:
    return any(
        _OF_THE_TRANSMITTER.fullmatch(re.sub(r"\d", "", word(part))) for part in re.split(r"[/.]", name)
    )


def matching(layouts: Iterable[Sequence[str]], names: Iterable[str]) -> list[list[str]]:
    """Return the names that fit each layout, and are not part of a fuller one."""
    answering = defaultdict(list)
    for name in names:
        for key in words(name):
            answering[key].append(name)
    found = []
    for layout in layouts:
        if len({len(answering[key]) for key in layout}) == 1:
            found += [list(group) for group in zip(*(answering[key] for key in layout), strict=True)]
    found = list({frozenset(group): group for group in found}.values())
    return [group for group in found if not any(set(group) < set(other) for other in found)]


def numbered(names: Iterable[str]) -> list[list[str]]:
    """Return the sets of names that differ only in their numbers, such as rx{1} to rx{4}."""
    families = defaultdict(list)
    for name in names:
        families[re.sub(r"\d+", "#", name)].append(name)
    return [
        sorted(family, key=lambda name: (len(name), name)) for family in families.values() if len(family) > 1
    ]


def chosen(file: Variables, wanted: Sequence[str], option: str) -> Arrays:
    """Return the arrays that the user named: whole, as a column such as data[2], or by a column's number."""
    rows = {key: row for name in file.long for key, row in file.rows(name).items()}
    known = rows | file.long
    picked: Arrays = {}
    for text in wanted:
        if text in known:
            names = [text]
        elif text.isdecimal():
            names = list(rows)[int(text) - 1 : int(text)]
        else:
            key = "".join(word(part) for part in re.split(r"[/.]", text))
            names = [name for name in known if key in words(name)]
            names = names or [name for name in file.long if key in words(name.rpartition("/")[0])]
            inside = [
                [n for n in family if key in words(re.sub(r"[{(]\d+[)}]", "", n))]
                for family in numbered(file.long)
            ]
            if not names and sum(map(bool, inside)) == 1:  # a whole cell array or struct array
                picked |= {name: known[name] for name in max(inside, key=len)}
                continue
        if len(names) != 1 or names[0] in picked:
            raise FxdspError(f"{text} does not name one array of its own. Check {option}.\n{file.listing()}")
        picked[names[0]] = known[names[0]]
    return picked
