"""Static timing analysis (STA) from the library's tables, with an ideal clock and no wires.

Each net keeps its latest arrival and its slowest slew, for each edge. Inputs switch with the clock, and
outputs must have settled by the next, as if registers lay just outside.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.hardware.synth.cell_netlist import CellNetlist
from fxdsp.hardware.synth.liberty.cells import Edge
from fxdsp.support.arrays import FloatArray

_IDEAL_CLOCK_SLEW = 0.0


class Timing(NamedTuple):
    critical_path_ns: float
    """With the setup time at its end, so it is the shortest clock period."""
    slews: FloatArray
    """In ns, (edges, nets)."""


def static_timing(netlist: CellNetlist) -> Timing:
    slews = np.zeros((len(Edge), netlist.net_count))
    arrivals = np.full_like(slews, -np.inf)  # a constant never switches
    for port in netlist.inputs.values():
        arrivals[:, port] = 0.0

    for cell, nets in (*netlist.flip_flops, *netlist.gates_in_order):
        for arc in cell.arcs:
            source = arc.source_edge, nets[arc.source]
            target = arc.target_edge, nets[arc.target]
            conditions = slews[source], netlist.loads[target]
            arrivals[target] = np.maximum(arrivals[target], arrivals[source] + arc.delay(*conditions))
            slew = np.where(np.isfinite(arrivals[source]), arc.slew(*conditions), 0.0)
            slews[target] = np.maximum(slews[target], slew)

    ends = [arrivals[:, port] for port in netlist.outputs.values()]
    for cell, nets in netlist.flip_flops:
        for setup in cell.setup_times:
            data = setup.edge, nets[setup.pin]
            ends.append(arrivals[data] + setup.time(_IDEAL_CLOCK_SLEW, data_slew=slews[data]))
    return Timing(float(max([0.0, *(end.max() for end in ends)])), slews)
