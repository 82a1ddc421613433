"""The energy of a simulated netlist, edge by edge, from the library's tables.

An edge of a net costs C·V² / 2 for the pins on it. An edge of a pin also costs the one `internal_power` entry
for its direction and for the state that the cell is in. The clock's net belongs to the clock tree, and is
not counted; what the clock costs inside each flip-flop is.

The simulation does not say in which order pins switch within a clock. So each edge counts half as early,
while the clock is high and the other inputs are as they were, and half as late.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fxdsp.hardware.synth.cell_netlist import CellNetlist, Instances
from fxdsp.hardware.synth.gate_simulation import STREAMS, Words, at_pins
from fxdsp.hardware.synth.liberty.cells import Edge
from fxdsp.hardware.synth.liberty.functions import HIGH, Function
from fxdsp.support.arrays import FloatArray

_LOW = np.uint64(0)
_TIE_BREAK = 1e-9
"""Where no entry's cause and state fit an output's edge, this weight makes it cost their mean."""

State = dict[str, Any]
"""The words at a cell's pins."""


class Energy(NamedTuple):
    """In one clock."""

    switching_pj: float
    internal_pj: float
    leakage_mw: float


def energy(netlist: CellNetlist, history: Words, slews: FloatArray, volts: float) -> Energy:
    """`history` has every net's value, (clocks, nets). Each clock after the first counts."""
    transitions = _rate(history[:-1] ^ history[1:])
    switching = transitions @ netlist.loads.mean(0) * volts**2 / 2
    cells = [_Activity(group, history, slews, netlist.loads) for group in netlist.instances]
    return Energy(
        switching_pj=float(switching),
        internal_pj=sum(activity.internal_pj() for activity in cells),
        leakage_mw=sum(activity.leakage_mw() for activity in cells),
    )


def _rate(events: Words) -> FloatArray:
    """Return how often an event, (clocks, ...), happens in a clock."""
    return np.asarray(np.bitwise_count(events).mean(0) / STREAMS)


class _Activity:
    """What the cells of one type did."""

    def __init__(self, group: Instances, history: Words, slews: FloatArray, loads: FloatArray) -> None:
        self._cell = group.cell
        self._slews = {pin: slews[:, nets] for pin, nets in group.nets.items()}
        self._loads = {pin: loads[:, nets] for pin, nets in group.nets.items()}
        self._before = at_pins(group, history[:-1])
        self._after = at_pins(group, history[1:])
        self._always = np.full((len(history) - 1, group.size), HIGH)
        self._clock = self._cell.flip_flop.clock if self._cell.flip_flop else None
        self._early: State = self._before
        self._late: State = self._after
        if self._clock:
            old_inputs = {pin: self._before[pin] for pin in self._cell.inputs}
            self._early = self._after | old_inputs | {self._clock: HIGH}
            self._late = self._after | {self._clock: _LOW}

    def internal_pj(self) -> float:
        inputs = [self._input_pj(pin, edge) for pin in self._cell.inputs for edge in Edge]
        outputs = [self._output_pj(pin, edge) for pin in self._cell.outputs for edge in Edge]
        return float(sum(map(np.sum, inputs + outputs)))

    def leakage_mw(self) -> float:
        leakages = self._cell.leakages
        shares = _by_state([leakage.when for leakage in leakages], self._always, [self._early, self._late])
        return float(sum(share.sum() * leakage.mw for share, leakage in zip(shares, leakages, strict=True)))

    def _edges(self, pin: str, edge: Edge) -> Words:
        if pin == self._clock:
            return self._always
        low, high = (self._before, self._after) if edge is Edge.RISE else (self._after, self._before)
        return ~low[pin] & high[pin]

    def _states_at(self, pin: str, edge: Edge) -> list[State]:
        if pin == self._clock and edge is Edge.RISE:
            return [self._before]
        return [self._early, self._late]

    def _input_pj(self, pin: str, edge: Edge) -> Any:
        entries = self._cell.energies[pin, edge]
        rates = _by_state(
            [entry.when for entry in entries], self._edges(pin, edge), self._states_at(pin, edge)
        )
        return sum(
            rate * table(self._slews[pin][edge])
            for rate, entry in zip(rates, entries, strict=True)
            for table in entry.rails
        )

    def _output_pj(self, pin: str, edge: Edge) -> Any:
        """Each edge costs one entry. The inputs that switched with it share that among theirs."""
        edges = self._edges(pin, edge)
        all_entries = self._cell.energies[pin, edge]
        weights = []
        energies = []
        for cause in dict.fromkeys(entry.cause or pin for entry in all_entries):
            entries = [entry for entry in all_entries if (entry.cause or pin) == cause]
            for cause_edge in [Edge.RISE] if cause == self._clock else Edge:
                caused = edges & self._edges(cause, cause_edge)
                conditions = self._slews[cause][cause_edge], self._loads[pin][edge]
                weights += _by_state(
                    [entry.when for entry in entries], caused, self._states_at(cause, cause_edge)
                )
                energies += [sum(table(*conditions) for table in entry.rails) for entry in entries]
        if not weights:
            return 0.0
        weights = [weight + _TIE_BREAK for weight in weights]
        mean = sum(weight * value for weight, value in zip(weights, energies, strict=True)) / sum(weights)
        return _rate(edges) * mean


def _by_state(
    conditions: Sequence[Function | None], events: Words, states: Sequence[State]
) -> list[FloatArray]:
    """Return how often the events fall to each condition: to the first that holds, and else to None."""
    rates = np.zeros((len(conditions), events.shape[1]))
    default_last = sorted(range(len(conditions)), key=lambda k: conditions[k] is None)
    for state in states:
        unclaimed = events
        for k in default_last:
            condition = conditions[k]
            claimed = unclaimed & condition(state) if condition else unclaimed
            rates[k] += _rate(claimed) / len(states)
            unclaimed = unclaimed & ~claimed
    return list(rates)
