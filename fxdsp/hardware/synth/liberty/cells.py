"""A standard cell as its Liberty group describes it: its logic, its delays, its energy and its leakage."""

from collections import defaultdict
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from fxdsp.hardware.synth.liberty.functions import Function, function_of
from fxdsp.hardware.synth.liberty.syntax import Group, LibertyError
from fxdsp.hardware.synth.liberty.tables import Table, TableReader

_NOT_PLAIN = ("latch", "latch_bank", "ff_bank", "statetable", "bus", "bundle", "test_cell")
_DELAY_TYPES = ("combinational", "combinational_rise", "combinational_fall", "rising_edge")


class Edge(IntEnum):
    """Its name in lower case is the word in Liberty's keywords."""

    RISE = 0
    FALL = 1


class DelayArc(NamedTuple):
    """From an edge of an input pin to an edge of an output pin."""

    source: str
    source_edge: Edge
    target: str
    target_edge: Edge
    delay: Table
    slew: Table


class SetupTime(NamedTuple):
    pin: str
    edge: Edge
    time: Table


class InternalEnergy(NamedTuple):
    """What an edge of a pin costs in the state `when`, or without it in any state that no other names.

    An output's `cause` is the input that made it switch, if the library says. `rails` has a table for each
    supply rail, and they add up.
    """

    cause: str
    when: Function | None
    rails: list[Table]


class Leakage(NamedTuple):
    when: Function | None
    mw: float


class FlipFlop(NamedTuple):
    """`state` and `inverse` are the names by which the outputs' functions know what it holds."""

    clock: str
    state: str
    inverse: str
    next_state: Function


@dataclass(frozen=True, eq=False)
class Cell:
    name: str
    area: float
    inputs: dict[str, tuple[float, float]]
    """Each pin's capacitance in pF, by `Edge`."""
    outputs: dict[str, Function]
    flip_flop: FlipFlop | None
    arcs: list[DelayArc]
    setup_times: list[SetupTime]
    energies: dict[tuple[str, Edge], list[InternalEnergy]]
    leakages: list[Leakage]


def pins_of(cell: Group, direction: str) -> dict[str, Group]:
    pins = [pin for pin in cell.all("pin") if pin.simple.get("direction") == direction]
    return {name: pin for pin in pins for name in pin.names}


def is_plain(cell: Group) -> bool:
    """Whether it is a logic gate, or a flip-flop on the rising edge. A netlist of ours needs no other."""
    outputs = pins_of(cell, "output").values()
    if cell.all(*_NOT_PLAIN) or pins_of(cell, "inout") or not outputs or "area" not in cell.simple:
        return False
    if any("function" not in pin.simple or "three_state" in pin.simple for pin in outputs):
        return False
    return all(_clock_of(storage) in pins_of(cell, "input") for storage in cell.all("ff"))


def _clock_of(storage: Group) -> str:
    return storage.simple.get("clocked_on", "").strip("() ")


def read_cell(group: Group, tables: TableReader) -> Cell:
    try:
        return _CellReader(group, tables).cell()
    except LibertyError as error:
        raise LibertyError(f"in the cell {group.name}, {error}") from None


class _CellReader:
    def __init__(self, group: Group, tables: TableReader) -> None:
        self._group = group
        self._tables = tables
        self._units = tables.units
        self._inputs = pins_of(group, "input")
        self._outputs = pins_of(group, "output")
        self._storage = group.first("ff")
        self._names = {*self._inputs, *self._outputs, *(self._storage.names if self._storage else ())}

    def cell(self) -> Cell:
        pins = self._inputs | self._outputs
        return Cell(
            name=self._group.name,
            area=self._group.number("area"),
            inputs={name: self._capacitances(pin) for name, pin in self._inputs.items()},
            outputs={name: self._function(pin.simple["function"]) for name, pin in self._outputs.items()},
            flip_flop=self._flip_flop(self._storage) if self._storage else None,
            arcs=[arc for name, pin in self._outputs.items() for arc in self._arcs(name, pin)],
            setup_times=[time for name, pin in self._inputs.items() for time in self._setup_times(name, pin)],
            energies={(name, edge): self._energies(pin, edge) for name, pin in pins.items() for edge in Edge},
            leakages=self._leakages(),
        )

    def _function(self, text: str) -> Function:
        return function_of(text, self._names)

    def _condition(self, text: str) -> Function | None:
        return self._function(text) if text else None

    def _capacitances(self, pin: Group) -> tuple[float, float]:
        either = pin.number("capacitance", 0.0)
        rise = pin.number("rise_capacitance", either)
        fall = pin.number("fall_capacitance", either)
        return rise * self._units.pf, fall * self._units.pf

    def _flip_flop(self, storage: Group) -> FlipFlop:
        if len(storage.names) != 2:
            raise LibertyError("ff must name the state and its inverse")
        state, inverse = storage.names
        return FlipFlop(
            _clock_of(storage), state, inverse, self._function(storage.simple.get("next_state", ""))
        )

    def _arcs(self, name: str, pin: Group) -> list[DelayArc]:
        arcs = []
        for timing in pin.all("timing"):
            if timing.simple.get("timing_type", "combinational") not in _DELAY_TYPES:
                continue
            for edge in Edge:
                delay = timing.first(f"cell_{edge.name.lower()}")
                slew = timing.first(f"{edge.name.lower()}_transition")
                if delay and slew:
                    tables = self._tables(delay, self._units.ns), self._tables(slew, self._units.ns)
                    arcs += [
                        DelayArc(source, source_edge, name, edge, *tables)
                        for source in self._related_inputs(timing)
                        for source_edge in _causing_edges(timing, edge)
                    ]
        if self._inputs and not arcs:
            raise LibertyError(f"{name} has no delay tables (NLDM)")
        return arcs

    def _related_inputs(self, group: Group) -> list[str]:
        return [name for name in group.simple.get("related_pin", "").split() if name in self._inputs]

    def _setup_times(self, name: str, pin: Group) -> list[SetupTime]:
        return [
            SetupTime(name, edge, self._tables(table, self._units.ns))
            for timing in pin.all("timing")
            if timing.simple.get("timing_type") == "setup_rising"
            for edge in Edge
            for table in timing.all(f"{edge.name.lower()}_constraint")
        ]

    def _energies(self, pin: Group, edge: Edge) -> list[InternalEnergy]:
        is_output = pin.name in self._outputs
        rails: dict[tuple[str, str], dict[str, Table]] = defaultdict(dict)
        for power in pin.all("internal_power"):
            if table := power.first(f"{edge.name.lower()}_power", "power"):
                rail = power.simple.get("related_pg_pin", "")
                for cause in (self._related_inputs(power) if is_output else []) or [""]:
                    rails[cause, power.simple.get("when", "")][rail] = self._tables(table, self._units.pj)
        return [
            InternalEnergy(cause, self._condition(when), list(tables.values()))
            for (cause, when), tables in rails.items()
        ]

    def _leakages(self) -> list[Leakage]:
        by_state: dict[str, float] = defaultdict(float)
        for leakage in self._group.all("leakage_power"):
            by_state[leakage.simple.get("when", "")] += leakage.number("value")
        by_state.setdefault("", self._group.number("cell_leakage_power", 0.0))
        return [
            Leakage(self._condition(when), value * self._units.leakage_mw) for when, value in by_state.items()
        ]


def _causing_edges(timing: Group, output_edge: Edge) -> list[Edge]:
    if timing.simple.get("timing_type") == "rising_edge":
        return [Edge.RISE]
    by_sense = {"positive_unate": [output_edge], "negative_unate": [Edge(1 - output_edge)]}
    return by_sense.get(timing.simple.get("timing_sense", ""), list(Edge))
