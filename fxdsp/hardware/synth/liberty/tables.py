"""The look-up tables of Liberty's non-linear delay model (NLDM), in ns, pF, pJ and mW whatever the file's."""

import itertools
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fxdsp.hardware.synth.liberty.syntax import Group, LibertyError
from fxdsp.support.arrays import FloatArray

TEMPLATES = ("lu_table_template", "power_lut_template")
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_QUANTITIES = {
    "input_net_transition": "slew",
    "input_transition_time": "slew",
    "related_pin_transition": "slew",
    "constrained_pin_transition": "data_slew",
    "total_output_net_capacitance": "load",
    "equal_or_opposite_output_net_capacitance": "other_load",
    "related_out_total_output_net_capacitance": "other_load",
}


class Units(NamedTuple):
    """What the number 1 means in a library."""

    ns: float
    pf: float
    volts: float
    leakage_mw: float

    @classmethod
    def of(cls, library: Group) -> "Units":
        return cls(
            ns=_si(library.simple.get("time_unit", "1ns"), "s") * 1e9,
            pf=_si("".join(library.complex.get("capacitive_load_unit", ["1pf"])), "f") * 1e12,
            volts=_si(library.simple.get("voltage_unit", "1V"), "v"),
            leakage_mw=_si(library.simple.get("leakage_power_unit", "1nW"), "w") * 1e3,
        )

    @property
    def pj(self) -> float:
        """The tables of `internal_power` hold energies, in capacitance times voltage squared."""
        return self.pf * self.volts**2


def _si(text: str, unit: str) -> float:
    found = re.fullmatch(rf"(\d+\.?\d*) *([munpf]?){unit}", text.lower())
    if not found:
        raise LibertyError(f"its unit {text!r} is unknown")
    return float(found[1]) * _PREFIXES[found[2]]


@dataclass(frozen=True, eq=False)
class Table:
    """`values` has an axis for each of the `quantities`, with the points in `axes`."""

    quantities: list[str]
    axes: list[FloatArray]
    values: FloatArray

    def __call__(self, slew: Any, load: Any = 0.0, data_slew: Any = 0.0) -> Any:
        """Interpolate linearly along each axis, and go on straight beyond its ends, as timing tools do."""
        given = {"slew": slew, "load": load, "data_slew": data_slew, "other_load": 0.0}
        sides = [
            _neighbours(axis, given[name]) for name, axis in zip(self.quantities, self.axes, strict=True)
        ]
        total = 0.0
        for corner in itertools.product(*sides):
            term = self.values[tuple(index for index, _ in corner)]
            for _, weight in corner:
                term = term * weight
            total = total + term
        return total


def _neighbours(axis: FloatArray, place: Any) -> list[tuple[Any, Any]]:
    """Return the indices of the points on both sides, each with its weight."""
    if len(axis) == 1:
        return [(0, 1.0)]
    below = np.searchsorted(axis[1:-1], place)
    share = (place - axis[below]) / (axis[below + 1] - axis[below])
    return [(below, 1 - share), (below + 1, share)]


@dataclass(frozen=True)
class TableReader:
    """A library's units, and the templates that say what its tables' axes are."""

    units: Units
    templates: dict[str, Group]

    @classmethod
    def of(cls, library: Group) -> "TableReader":
        return cls(Units.of(library), {group.name: group for group in library.all(*TEMPLATES)})

    def __call__(self, table: Group, unit: float) -> Table:
        """`unit` scales the values."""
        try:
            template = Group("", []) if table.name == "scalar" else self.templates[table.name]
            numbers = [number for number in "123" if f"variable_{number}" in template.simple]
            quantities = [_QUANTITIES[template.simple[f"variable_{number}"]] for number in numbers]
            indices = template.complex | table.complex
            axes = [
                _numbers(indices[f"index_{number}"]) * (self.units.ns if "slew" in name else self.units.pf)
                for number, name in zip(numbers, quantities, strict=True)
            ]
            values = _numbers(table.complex["values"]).reshape([len(axis) for axis in axes])
        except (KeyError, ValueError) as error:
            raise LibertyError(f"a table {table.kind} ({table.name}) cannot be read: {error}") from None
        if not (np.isfinite(values).all() and all((np.diff(axis) > 0).all() for axis in axes)):
            raise LibertyError(f"a table {table.kind} has a value that is no number, or an axis that falls")
        return Table(quantities, axes, values * unit)


def _numbers(rows: list[str]) -> FloatArray:
    return np.array(" ".join(rows).replace(",", " ").split(), float)
