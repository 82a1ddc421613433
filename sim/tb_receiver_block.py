"""One block of the live receiver as the top module. `fxdsp cosim --blocks` makes its vectors."""

import json
from pathlib import Path
from typing import Any

import cocotb
from bench import PERIOD_NS, VECTORS, start
from cocotb.triggers import FallingEdge
from ports import pauses


@cocotb.test()
async def receiver_block(dut: Any) -> None:
    """Every output at every step, with clocks in between in which the inputs are wrong and nothing steps."""
    steps, idle = json.loads((VECTORS / "steps.json").read_text()), pauses(1)
    dut.step.value = 0
    await start((dut.clk, dut.rst, PERIOD_NS), active=True)
    for number, (inputs, outputs) in enumerate(steps):
        for moves in (False, True) if next(idle) else (True,):
            await FallingEdge(dut.clk)
            dut.step.value = moves
            for name, value in inputs.items():
                dut[name].value = int(value, 16) ^ (0 if moves else 2 ** len(dut[name]) - 1)
        for name, value in outputs.items():
            got = int(dut[name].value)
            assert got == int(value, 16), f"{name} is {got:x} at step {number}, expected {value}"
    Path("steps.observed").write_text(str(len(steps)))
