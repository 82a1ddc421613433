"""A flat netlist of a library's cells, arranged so that NumPy can treat all cells of one type at once."""

import itertools
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fxdsp.hardware.synth.liberty.cells import Cell, Edge
from fxdsp.hardware.synth.liberty.library import Library
from fxdsp.support.arrays import FloatArray, IntArray
from fxdsp.support.errors import CheckFailed

LOW_NET = 0
HIGH_NET = 1
"""Yosys numbers all other nets from 2."""
_CONSTANT_NETS = {"0": LOW_NET, "x": LOW_NET, "z": LOW_NET, "1": HIGH_NET}


class Instances(NamedTuple):
    """Cells of one type. `nets` has the net at each one's pins, and one for a flip-flop's inner state."""

    cell: Cell
    nets: dict[str, IntArray]

    @property
    def size(self) -> int:
        return len(next(iter(self.nets.values())))

    def select(self, chosen: Any) -> "Instances":
        return Instances(self.cell, {pin: nets[chosen] for pin, nets in self.nets.items()})


@dataclass(frozen=True, eq=False)
class CellNetlist:
    """`inputs` and `outputs` have each port's nets, the lowest bit first."""

    net_count: int
    inputs: dict[str, IntArray]
    outputs: dict[str, IntArray]
    instances: list[Instances]

    @classmethod
    def read(cls, module: dict[str, Any], library: Library) -> "CellNetlist":
        """Read a module of Yosys's `write_json`."""
        connections = defaultdict(list)
        for instance in module["cells"].values():
            connections[instance["type"]].append(instance["connections"])
        named = (bit for net in module["netnames"].values() for bit in net["bits"] if isinstance(bit, int))
        spare_nets = itertools.count(max(named, default=HIGH_NET) + 1)

        def nets_at(pin: str, cells: list[dict[str, list[Any]]]) -> IntArray:
            return nets_of([(cell.get(pin) or [next(spare_nets)])[0] for cell in cells])

        instances = []
        for name, cells in connections.items():
            cell = library.cell(name)
            if cell is None:
                raise CheckFailed(f"Yosys found no cell of the library for {name}.")
            inner = (cell.flip_flop.state, cell.flip_flop.inverse) if cell.flip_flop else ()
            pins = (*cell.inputs, *cell.outputs, *inner)
            instances.append(Instances(cell, {pin: nets_at(pin, cells) for pin in pins}))
        ports: dict[str, dict[str, IntArray]] = {"input": {}, "output": {}}
        for name, port in module["ports"].items():
            ports[port["direction"]][name] = nets_of(port["bits"])
        return cls(next(spare_nets), ports["input"], ports["output"], instances)

    @property
    def area(self) -> float:
        return sum(group.size * group.cell.area for group in self.instances)

    @property
    def flip_flops(self) -> list[Instances]:
        return [group for group in self.instances if group.cell.flip_flop]

    @cached_property
    def gates_in_order(self) -> list[Instances]:
        """The logic gates, each after all that drive it."""
        waiting = [group for group in self.instances if not group.cell.flip_flop]
        known = np.ones(self.net_count, bool)
        for group in waiting:
            for pin in group.cell.outputs:
                known[group.nets[pin]] = False
        ordered: list[Instances] = []
        while waiting:
            ready = [_inputs_are(known, group) for group in waiting]
            level = [
                group.select(chosen) for group, chosen in zip(waiting, ready, strict=True) if chosen.any()
            ]
            if not level:
                raise CheckFailed("The netlist has a loop of gates without a flip-flop.")
            waiting = [
                group.select(~chosen)
                for group, chosen in zip(waiting, ready, strict=True)
                if not chosen.all()
            ]
            for group in level:
                for pin in group.cell.outputs:
                    known[group.nets[pin]] = True
            ordered += level
        return ordered

    @cached_property
    def loads(self) -> FloatArray:
        """Each net's capacitance in pF, (edges, nets): that of the pins on it, with no wire."""
        loads = np.zeros((len(Edge), self.net_count))
        for group in self.instances:
            for pin, capacitances in group.cell.inputs.items():
                loads += np.outer(capacitances, np.bincount(group.nets[pin], minlength=self.net_count))
        return loads


def nets_of(bits: list[Any]) -> IntArray:
    return np.array([_CONSTANT_NETS.get(bit, bit) for bit in bits], np.int64)


def _inputs_are(known: Any, group: Instances) -> Any:
    ready = np.ones(group.size, bool)
    for pin in group.cell.inputs:
        ready &= known[group.nets[pin]]
    return ready
