"""What the testbenches share: the export's vectors, and files through which they report to run.py."""

import json
import os
from pathlib import Path
from typing import Any

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, Timer

PERIOD_NS = 10
VECTORS = Path(os.environ["FXDSP_VECTORS"])
SPEC: dict[str, Any] = json.loads((VECTORS / "vectors.json").read_text())


def read_beats(name: str) -> list[int]:
    beats = [int(line, 16) for line in (VECTORS / f"{name}.hex").read_text().split()]
    assert beats, f"{name}.hex is empty"
    return beats


def compare(case: str, observed: list[int]) -> None:
    """Leave the observed beats in the working folder, and fail unless every bit is as expected."""
    Path(f"{case}.observed").write_text("".join(f"{beat:x}\n" for beat in observed))
    expected = read_beats(f"{case}_out")
    for index, (got, wanted) in enumerate(zip(observed, expected, strict=False)):
        assert got == wanted, f"output beat {index} is {got:x}, expected {wanted:x}"
    assert len(observed) == len(expected), f"{len(observed)} beats came out, expected {len(expected)}"


async def start(dut: Any) -> None:
    """Start the clock and the heartbeat, and reset."""
    dut.rst.value = 1
    Clock(dut.clk, PERIOD_NS, "ns").start(start_high=False)
    cocotb.start_soon(_heartbeat())
    await ClockCycles(dut.clk, 2)
    dut.rst.value = 0


async def _heartbeat() -> None:
    """Add a byte to a file every 16 clocks. A simulator stuck in one instant stops doing so."""
    with Path("heartbeat").open("ab", buffering=0) as file:
        while True:
            file.write(b".")
            await Timer(16 * PERIOD_NS, "ns")
