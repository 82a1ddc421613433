"""The area of an export in gate equivalents, estimated without a cell library.

`Cost.gate_equivalents` is for one free-running lane. Here the lanes and the export's options come in.
"""

from collections.abc import Sequence

from fxdsp.fixed.design import FixedBlock
from fxdsp.hardware.rtl.cost import memory_cost, register_area
from fxdsp.hardware.rtl.gates import GATES, Cost
from fxdsp.hardware.rtl.layout import Layout


def design_area(layout: Layout, lanes: int | None = None) -> float:
    """Return the steps' area, as built or with other `lanes`. The controller adds a few thousand."""
    return sum(step_area(layout, step, lanes) for step in layout.design.steps)


def step_area(layout: Layout, step: Sequence[FixedBlock], lanes: int | None = None) -> float:
    """Lanes share the registers on the bus, and each filter's memory."""
    cost = sum((layout.block_cost(block, lanes) for block in step), Cost())
    on_bus = sum(map(register_area, step))
    memory = sum((memory_cost(block, bool(layout.booth)) for block in step), Cost())
    output_bits = 4 * step[-1].output.bits
    lane = cost.gate_equivalents - on_bus - memory.gate_equivalents + output_bits * GATES.flip_flop
    if layout.stalls:
        # A skid buffer has a spare register, and three multiplexers a bit: two that hold, one that picks.
        held = cost.register_bits - memory.register_bits + 3 * output_bits
        lane += held * GATES.stall + output_bits * GATES.flip_flop
    area = (lanes or layout.lanes) * lane + memory.gate_equivalents
    return area if layout.static else area + on_bus


def millions(area: float) -> str:
    """Return an estimate in millions, to three digits and with no exponent."""
    return f"{float(f'{area / 1e6:.3g}'):,g}"
