"""A cell library as it ships, in one file or several, made into the one that synthesis may use."""

import gzip
import logging
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

import numpy as np

from fxdsp.hardware.synth.liberty.cells import Cell, is_plain, pins_of, read_cell
from fxdsp.hardware.synth.liberty.functions import function_of
from fxdsp.hardware.synth.liberty.syntax import Group, LibertyError, parse
from fxdsp.hardware.synth.liberty.tables import TEMPLATES, TableReader, Units
from fxdsp.support.errors import FxdspError

_GZIP_MARK = b"\x1f\x8b"
_SPECIAL_ATTRIBUTES = ("is_isolation_cell", "is_level_shifter", "always_on")
_SPECIAL_NAMES = re.compile(
    r"(^|_)(lpflow|iso|lsbuf|lvl|ls_|dly|del(?![a-z])|delay|hb\d)|clkdly", re.IGNORECASE
)
"""Isolation, level-shifter and delay cells, which many libraries do not mark."""
_TOOLS_NEED = {
    "library": ("lu_table_template", "cell"),
    "cell": ("pin", "ff"),
    "pin": ("timing",),
    "timing": (
        "cell_rise",
        "cell_fall",
        "rise_transition",
        "fall_transition",
        "rise_constraint",
        "fall_constraint",
    ),
}
_TOOLS_MUST_NOT_SEE = re.compile(
    r"wire_load|waveform|power|pg_pin|ground|_voltage$(?<!nom_voltage)|define|operating"
)
"""Attributes that would add a wire load, or that refer to groups which the tools do not get."""

_TRUTH_TABLE_INPUTS = (0b1010, 0b1100)
_BUFFER = (1, 0b1010)
_INVERTER = (1, 0b0101)
_NAND2 = (2, 0b0111)

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Library:
    """`group` has only the cells to use. `nand2_area` is in the files' unit of area, usually µm²."""

    paths: Sequence[Path]
    group: Group
    volts: float
    nand2_area: float
    inverter: str
    """The smallest, which drives a module's inputs in synthesis."""
    left_out: tuple[str, ...]
    _cells: dict[str, Cell] = field(default_factory=dict)

    @classmethod
    def open(cls, paths: Sequence[Path], dont_use: Sequence[str] = ()) -> "Library":
        """`dont_use` has patterns of cell names, with * and ? as in a shell."""
        group = _merged({path: _read(path) for path in paths})
        with _blaming(paths):
            plain = [cell for cell in group.all("cell") if is_plain(cell) and not _is_set(cell, "dont_use")]
            ordinary = [cell for cell in plain if not _is_special(cell)]
            _warn_of_idle_patterns(group, dont_use)
            used = [cell for cell in ordinary if not any(fnmatchcase(cell.name, text) for text in dont_use)]
            if not any(cell.first("ff") for cell in used):
                raise LibertyError(_lacks("flip-flop"))
            _smallest(used, _BUFFER, "buffer")
            return cls(
                paths=paths,
                group=replace(group, groups=[other for other in group.groups if other.kind != "cell"] + used),
                volts=_volts(group),
                nand2_area=_smallest(ordinary, _NAND2, "NAND2").number("area"),
                inverter=_smallest(used, _INVERTER, "inverter").name,
                left_out=tuple(sorted({cell.name for cell in plain} - {cell.name for cell in used})),
            )

    def cell(self, name: str) -> Cell | None:
        """Its tables are read on the first call."""
        if name not in self._cells:
            group = next((cell for cell in self.group.all("cell") if cell.name == name), None)
            if group is None:
                return None
            with _blaming(self.paths):
                self._cells[name] = read_cell(group, TableReader.of(self.group))
        return self._cells[name]

    @cached_property
    def has_energy(self) -> bool:
        """Whether it was characterized for power. Every flip-flop then has such tables."""
        flip_flops = [cell for cell in self.group.all("cell") if cell.first("ff")]
        return all(any(pin.first("internal_power") for pin in cell.all("pin")) for cell in flip_flops)

    @cached_property
    def text(self) -> str:
        return "\n".join(self.group.lines())

    @cached_property
    def text_for_tools(self) -> str:
        """The logic and the delays. It has no wire-load model, so no version of a tool can apply one."""
        return "\n".join(_for_tools(self.group).lines()) + "\n"


@contextmanager
def _blaming(paths: Sequence[Path]) -> Iterator[None]:
    try:
        yield
    except LibertyError as error:
        raise FxdspError(f"Cannot use the cell library in {', '.join(map(str, paths))}: {error}.") from None


def _read(path: Path) -> Group:
    if not path.is_file():
        raise FxdspError(f"There is no Liberty file {path}. Check the path given to --liberty.")
    with _blaming([path]):
        content = path.read_bytes()
        try:
            content = gzip.decompress(content) if content.startswith(_GZIP_MARK) else content
        except (OSError, EOFError, zlib.error) as error:
            raise LibertyError(f"its compression is damaged ({error})") from None
        is_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        return parse(content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace"))


def _merged(files: dict[Path, Group]) -> Group:
    """Join the files under the first one's header. Each keeps its own templates, under new names."""
    (first_path, first), *others = files.items()
    groups = list(first.groups)
    for number, (path, other) in enumerate(others, 2):
        with _blaming([first_path, path]):
            if (Units.of(other), _volts(other)) != (Units.of(first), _volts(first)):
                raise LibertyError("these files have different units or voltages. Give those of one corner")
        templates = {group.name for group in other.all(*TEMPLATES)}
        for group in other.descendants():
            if group.name in templates and (group.kind in TEMPLATES or "values" in group.complex):
                group.names = [f"{group.name}_file_{number}"]
        cells = {group.name for group in groups if group.kind == "cell"}
        if twice := next((cell.name for cell in other.all("cell") if cell.name in cells), None):
            raise FxdspError(
                f"The cell {twice} is in {path} and in another file. Give the files of one corner."
            )
        groups += other.all("cell", *TEMPLATES)
    return replace(first, groups=groups)


def _volts(library: Group) -> float:
    default = library.simple.get("default_operating_conditions")
    conditions = [group for group in library.all("operating_conditions") if group.name == default]
    voltage = conditions[0].number("voltage") if conditions else library.number("nom_voltage")
    return voltage * Units.of(library).volts


def _is_set(cell: Group, attribute: str) -> bool:
    return cell.simple.get(attribute, "").lower() == "true"


def _is_special(cell: Group) -> bool:
    return any(_is_set(cell, name) for name in _SPECIAL_ATTRIBUTES) or bool(_SPECIAL_NAMES.search(cell.name))


def _warn_of_idle_patterns(library: Group, patterns: Sequence[str]) -> None:
    for pattern in patterns:
        if not any(fnmatchcase(cell.name, pattern) for cell in library.all("cell")):
            log.warning(
                "--dont-use %s matches no cell. It must match a whole name; * stands for any text.", pattern
            )


def _lacks(what: str) -> str:
    return f"it has no {what} that may be used. If it comes in several files, repeat --liberty for each"


def _smallest(cells: Sequence[Group], logic: tuple[int, int], what: str) -> Group:
    """Of equal areas, take the strongest: the one with the largest inputs."""

    def size(cell: Group) -> tuple[float, float]:
        inputs = pins_of(cell, "input").values()
        return cell.number("area"), -sum(pin.number("capacitance", 0.0) for pin in inputs)

    found = [cell for cell in cells if _logic_of(cell) == logic and cell.number("area") > 0]
    if not found:
        raise LibertyError(_lacks(what))
    return min(found, key=size)


def _logic_of(cell: Group) -> tuple[int, int] | None:
    """Return the number of inputs and the truth table, for a gate with up to two."""
    inputs = pins_of(cell, "input")
    output, *more = pins_of(cell, "output").values()
    if more or cell.first("ff") or len(inputs) > len(_TRUTH_TABLE_INPUTS):
        return None
    values = dict(zip(inputs, map(np.uint64, _TRUTH_TABLE_INPUTS), strict=False))
    return len(inputs), int(function_of(output.simple["function"], set(inputs))(values)) & 0b1111


def _for_tools(group: Group) -> Group:
    return Group(
        kind=group.kind,
        names=group.names,
        simple={name: value for name, value in group.simple.items() if not _TOOLS_MUST_NOT_SEE.search(name)},
        complex={
            name: value for name, value in group.complex.items() if not _TOOLS_MUST_NOT_SEE.search(name)
        },
        groups=[_for_tools(inner) for inner in group.all(*_TOOLS_NEED.get(group.kind, ()))],
    )
