"""One block of the live receiver as the top module. `fxdsp cosim --blocks` makes its vectors."""

import json
from pathlib import Path
from typing import Any

import cocotb
from bench import VECTORS, ClockDomain, start
from cocotb.triggers import FallingEdge, ReadOnly
from ports import pauses


@cocotb.test()
async def receiver_block(dut: Any) -> None:
    """Every output in every enabled clock. In between come clocks with wrong inputs and no enable."""
    clocks = json.loads((VECTORS / "steps.json").read_text())
    idle = pauses(1)
    dut.enable.value = 0
    await start(ClockDomain(dut.clk, dut.rst), active=True)
    for number, (inputs, outputs) in enumerate(clocks):
        if next(idle):
            await _drive(dut, inputs, enable=False)
        await _drive(dut, inputs, enable=True)
        await ReadOnly()  # an output may follow from an input without a register
        for name, value in outputs.items():
            got = int(dut[name].value)
            assert got == int(value, 16), f"{name} is {got:x} in clock {number}, expected {value}"
    Path("steps.observed").write_text(str(len(clocks)))


async def _drive(dut: Any, inputs: dict[str, str], enable: bool) -> None:
    await FallingEdge(dut.clk)
    dut.enable.value = enable
    for name, value in inputs.items():
        inversion = 0 if enable else 2 ** len(dut[name]) - 1
        dut[name].value = int(value, 16) ^ inversion
