"""Simulating a netlist of millions of cells for thousands of clocks: one stream, compiled, by truth tables.

`gate_simulation.simulate` does the same for 64 streams, and is too slow for that.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from fxdsp.hardware.synth.cell_netlist import HIGH_NET, LOW_NET, CellNetlist, Instances
from fxdsp.hardware.synth.liberty.functions import Function

Bits = NDArray[np.uint8]
_MOST_PINS = 6
_COLUMNS = [np.uint64(sum((row >> pin & 1) << row for row in range(64))) for pin in range(_MOST_PINS)]


class _Gates(NamedTuple):
    inputs: NDArray[np.int32]
    tables: NDArray[np.uint64]
    outputs: NDArray[np.int32]


def _gates(functions: Iterable[tuple[Instances, str, Function]]) -> _Gates:
    parts = []
    for group, output, function in functions:
        pins = [pin for pin in group.nets if pin not in group.cell.outputs]
        inputs = np.full((group.size, _MOST_PINS), LOW_NET, np.int32)
        inputs[:, : len(pins)] = np.column_stack([group.nets[pin] for pin in pins])
        table = function({pin: _COLUMNS[place] for place, pin in enumerate(pins)})
        parts.append((inputs, np.full(group.size, table, np.uint64), group.nets[output].astype(np.int32)))
    return _Gates(*map(np.concatenate, zip(*parts, strict=True)))


@numba.njit
def _evaluate(gates: _Gates, source: Bits, target: Bits) -> None:
    for gate in range(len(gates.outputs)):
        row = 0
        for pin in range(_MOST_PINS):
            row |= source[gates.inputs[gate, pin]] << pin
        target[gates.outputs[gate]] = gates.tables[gate] >> np.uint64(row) & np.uint64(1)


def simulate(netlist: CellNetlist, clocks: Iterable[Mapping[str, Bits]]) -> Iterator[Bits]:
    """Yield every net's settled value for each clock's inputs. Flip-flops start at 0."""
    storages = [(group, group.cell.flip_flop) for group in netlist.flip_flops if group.cell.flip_flop]
    clocked = _gates((group, storage.state, storage.next_state) for group, storage in storages)
    inverses = np.concatenate([group.nets[storage.inverse] for group, storage in storages])
    in_order = (*netlist.flip_flops, *netlist.gates_in_order)
    logic = _gates((group, *output) for group in in_order for output in group.cell.outputs.items())

    values = np.zeros(netlist.net_count, np.uint8)
    values[HIGH_NET] = 1
    for inputs in clocks:
        for port, bits in inputs.items():
            values[netlist.inputs[port]] = bits
        values[inverses] = 1 - values[clocked.outputs]
        _evaluate(logic, values, values)
        yield values
        before = values
        values = values.copy()
        _evaluate(clocked, before, values)
