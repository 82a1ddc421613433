"""Line and toggle coverage from Verilator's counts, with the names of what no test exercised.

A point is a place in a file. One in a shared module counts as exercised if some instance exercised it.
"""

import itertools
import re
from collections import Counter, defaultdict
from dataclasses import dataclass

_POINT = re.compile(r"^C '(.*)' (\d+)$", re.MULTILINE)
_LOOP_INDEX = re.compile(r"\[\d+\](?=\.)")
_BIT = re.compile(r"(.*)\[(\d+)\]")


@dataclass(frozen=True)
class Coverage:
    """A line point is a block of statements or a branch. A toggle point is a bit that must rise and fall."""

    lines_hit: int
    lines: int
    toggles_hit: int
    toggles: int
    lines_missed: tuple[str, ...]
    toggles_missed: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"{self.lines_hit:,} of {self.lines:,} blocks and branches ({self.lines_hit / self.lines:.1%}), "
            f"{self.toggles_hit:,} of {self.toggles:,} bits toggled ({self.toggles_hit / self.toggles:.1%})"
        )


def read_coverage(text: str) -> Coverage:
    """Read the contents of coverage.dat."""
    lines: Counter[tuple[str, int, str, str]] = Counter()
    edges: dict[tuple[str, int, str], Counter[str]] = defaultdict(Counter)
    for keys, count in _POINT.findall(text):
        point = dict(pair.split("\x02", 1) for pair in keys.split("\x01")[1:])
        file, line = point["f"], int(point["l"])
        if point["page"].startswith("v_toggle"):
            signal, _, edge = point["o"].partition(":")
            if "unused" not in signal:
                edges[file, line, _LOOP_INDEX.sub("", signal)][edge] += int(count)
        else:
            lines[file, line, point.get("n", ""), point["o"]] += int(count)
    missed = sorted(key for key, count in lines.items() if not count)
    stuck = sorted(key for key, counts in edges.items() if not all(counts.values()))
    return Coverage(
        len(lines) - len(missed),
        len(lines),
        len(edges) - len(stuck),
        len(edges),
        tuple(f"{file}:{line} ({kind})" for file, line, _, kind in missed),
        tuple(_by_signal(stuck)),
    )


def _by_signal(points: list[tuple[str, int, str]]) -> list[str]:
    """Name each signal once, with its runs of bits, as in rdata[31:10, 3]."""
    bits: dict[str, list[int]] = defaultdict(list)
    for file, line, signal in points:
        found = _BIT.fullmatch(signal)
        bits[f"{file}:{line} {found[1] if found else signal}"] += [int(found[2])] if found else []
    return [name + (f"[{', '.join(_runs(own))}]" if own else "") for name, own in bits.items()]


def _runs(bits: list[int]) -> list[str]:
    groups = itertools.groupby(enumerate(sorted(bits, reverse=True)), sum)
    runs = [[bit for _, bit in group] for _, group in groups]
    return [f"{run[0]}:{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
