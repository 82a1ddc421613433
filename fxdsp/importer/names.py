"""Telling from their names which of a file's arrays are meant."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from fxdsp.importer.variables import Variables
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays

Group = list[str]
"""The names of arrays that together make one signal."""

_GENERIC = ("data", "y", "values", "samples", "ampl", "amplitude", "volts")
"""Names that say nothing, so that the struct or the file around them names the array."""
_OF_THE_TRANSMITTER = re.compile(
    r"tx.*|.*tx|sent|awg|dac|.*symb(ol)?s?|bits|ind(ices|ex)|labels|const(ellation)?"
)


def normalized(part: str) -> str:
    """Drop a unit in brackets, letter case and punctuation."""
    return re.sub(r"[(\[]\D*[)\]]$|[\W_]", "", part).lower()


def _parts(name: str) -> list[str]:
    return [normalized(part) for part in re.split(r"[/.]", name)]


def _aliases(name: str) -> set[str]:
    """Return what an array answers to: for scope/rx/x, that is x, rxx and scoperxx."""
    parts = _parts(name)
    ends = [len(parts)]
    if parts[-1] in _GENERIC or parts[-1].endswith("data"):
        ends.append(len(parts) - 1)
    return {"".join(parts[first:end]) for end in ends for first in range(end)}


def of_the_transmitter(name: str) -> bool:
    return any(_OF_THE_TRANSMITTER.fullmatch(re.sub(r"\d", "", part)) for part in _parts(name))


def matching(layouts: Iterable[Sequence[str]], names: Iterable[str]) -> list[Group]:
    """Return the groups of names that fit a layout, such as ("rxx", "rxy"), and are in no fuller group."""
    by_alias = defaultdict(list)
    for name in names:
        for alias in _aliases(name):
            by_alias[alias].append(name)
    found = []
    for layout in layouts:
        members = [by_alias[alias] for alias in layout]
        if len(set(map(len, members))) == 1:
            found += [list(group) for group in zip(*members, strict=True)]
    distinct = list({frozenset(group): group for group in found}.values())
    return [group for group in distinct if not any(set(group) < set(other) for other in distinct)]


def numbered(names: Iterable[str]) -> list[Group]:
    """Return the groups of names that differ only in their numbers, such as rx{1} to rx{4}."""
    groups = defaultdict(list)
    for name in names:
        groups[re.sub(r"\d+", "#", name)].append(name)
    return [sorted(group, key=lambda name: (len(name), name)) for group in groups.values() if len(group) > 1]


def chosen(file: Variables, wanted: Sequence[str], option: str) -> Arrays:
    """Return the arrays that the user named: whole, as a column such as data[2], or by a column's number."""
    rows = file.all_rows()
    known = rows | file.long
    picked: Arrays = {}
    for text in wanted:
        if text in known:
            names = [text]
        elif text.isdecimal():
            names = list(rows)[int(text) - 1 : int(text)]
        else:
            alias = "".join(_parts(text))
            names = [name for name in known if alias in _aliases(name)]
            if not names:  # perhaps it names the group or struct around one array
                names = [name for name in file.long if alias in _aliases(name.rpartition("/")[0])]
            members = [] if names else _members(file, alias)
            if members:
                picked |= {name: known[name] for name in members}
                continue
        if len(names) != 1 or names[0] in picked:
            raise FxdspError(f"{text} does not name one array of its own. Check {option}.\n{file.listing()}")
        picked[names[0]] = known[names[0]]
    return picked


def _members(file: Variables, alias: str) -> Group:
    """Return the members of the cell array or struct array that answers to this, if just one does."""

    def answers(name: str) -> bool:
        return alias in _aliases(re.sub(r"[{(]\d+[)}]", "", name))

    groups = [list(filter(answers, group)) for group in numbered(file.long)]
    groups = [group for group in groups if group]
    return groups[0] if len(groups) == 1 else []
