"""Line and toggle coverage from Verilator's counts, with the names of what no test exercised.

A point is a place in a file. One in a shared module counts as exercised if some instance exercised it.
"""

import itertools
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

_POINT = re.compile(r"^C '(.*)' (\d+)$", re.MULTILINE)
_LOOP_INDEX = re.compile(r"\[\d+\](?=\.)")
_BIT = re.compile(r"(.*)\[(\d+)\]")


@dataclass(frozen=True)
class Coverage:
    """Line and toggle coverage of a co-simulation, from Verilator.

    Attributes:
        lines_hit: The line points that some test ran. A line point is a block of statements or a branch.
        lines: All line points.
        toggles_hit: The bits that both rose and fell.
        toggles: All bits, but for those of signals that are named as unused.
        lines_missed: The file, line and kind of each line point that never ran.
        toggles_missed: The file, line and name of each signal with bits that did not toggle, and those bits.
    """

    lines_hit: int
    lines: int
    toggles_hit: int
    toggles: int
    lines_missed: tuple[str, ...]
    toggles_missed: tuple[str, ...]

    def __str__(self) -> str:
        lines = _count(self.lines_hit, self.lines, "blocks and branches")
        toggles = _count(self.toggles_hit, self.toggles, "bits toggled")
        return f"{lines}, {toggles}"


def _count(hit: int, total: int, what: str) -> str:
    """The share is rounded down, so that 100 % means all."""
    return f"{hit:,} of {total:,} {what} ({1000 * hit // total / 1000:.1%})"


class _LinePoint(NamedTuple):
    file: str
    line: int
    column: str
    kind: str


class _TogglePoint(NamedTuple):
    file: str
    line: int
    signal: str


def read_coverage(text: str) -> Coverage:
    """Read the contents of coverage.dat. There, byte 1 starts each key of a point, and byte 2 its value."""
    lines: Counter[_LinePoint] = Counter()
    edges: dict[_TogglePoint, Counter[str]] = defaultdict(Counter)
    for keys, count in _POINT.findall(text):
        point = dict(pair.split("\x02", 1) for pair in keys.split("\x01")[1:])
        file = point["f"]
        line = int(point["l"])
        if point["page"].startswith("v_toggle"):
            signal, _, edge = point["o"].partition(":")
            if "unused" not in signal:
                edges[_TogglePoint(file, line, _LOOP_INDEX.sub("", signal))][edge] += int(count)
        else:
            lines[_LinePoint(file, line, point.get("n", ""), point["o"])] += int(count)
    missed = sorted(key for key, count in lines.items() if not count)
    stuck = sorted(key for key, counts in edges.items() if not all(counts.values()))
    return Coverage(
        lines_hit=len(lines) - len(missed),
        lines=len(lines),
        toggles_hit=len(edges) - len(stuck),
        toggles=len(edges),
        lines_missed=tuple(f"{point.file}:{point.line} ({point.kind})" for point in missed),
        toggles_missed=tuple(_by_signal(stuck)),
    )


def _by_signal(points: list[_TogglePoint]) -> list[str]:
    """Name each signal once, with its runs of bits, as in rdata[31:10, 3]."""
    signals: dict[str, list[int]] = {}
    for point in points:
        indexed = _BIT.fullmatch(point.signal)
        bits = signals.setdefault(f"{point.file}:{point.line} {indexed[1] if indexed else point.signal}", [])
        if indexed:
            bits.append(int(indexed[2]))
    return [f"{name}[{', '.join(_runs(bits))}]" if bits else name for name, bits in signals.items()]


def _runs(bits: list[int]) -> list[str]:
    """Along a run of falling bits, a bit's number plus its place in the list stays the same."""
    groups = itertools.groupby(enumerate(sorted(bits, reverse=True)), sum)
    runs = [[bit for _, bit in group] for _, group in groups]
    return [f"{run[0]}:{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
