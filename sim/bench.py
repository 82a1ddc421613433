"""What the testbenches share: the export's vectors, and files through which they report to run.py."""

import functools
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, FallingEdge, Timer

PERIOD_NS = 10
BUS_PERIOD_NS = 13
"""It shares no factor with PERIOD_NS, so the two clocks' edges slide past each other."""
VECTORS = Path(os.environ["FXDSP_VECTORS"])
SPEC: dict[str, Any] = json.loads((VECTORS / "vectors.json").read_text())
ACTIVE = not SPEC["active_low_reset"]
"""The level of an active reset."""
RESET = "rst" if ACTIVE else "rst_n"


class ClockDomain(NamedTuple):
    clock: Any
    reset: Any
    period_ns: int = PERIOD_NS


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


def fields(word: int, bits: int, count: int, signed: bool = False) -> list[int]:
    """Cut a word into `count` numbers, the lowest first."""
    parts = [word >> bits * k & (1 << bits) - 1 for k in range(count)]
    return [part - (1 << bits) if signed and part >> bits - 1 else part for part in parts]


def handle(dut: Any, path: str) -> Any:
    return functools.reduce(getattr, path.split("."), dut)


def start_clock(clock: Any, period_ns: int = PERIOD_NS) -> None:
    Clock(clock, period_ns, "ns", impl="gpi").start(start_high=False)


async def pulse(clock: Any, reset: Any, active: bool = ACTIVE) -> None:
    """Hold a reset for exactly one rising edge."""
    await FallingEdge(clock)
    reset.value = active
    await FallingEdge(clock)
    reset.value = not active


async def reset_together(domains: Sequence[ClockDomain], active: bool = ACTIVE) -> None:
    """Hold every reset until each clock has had a rising edge."""
    for domain in domains:
        domain.reset.value = active
    for domain in domains:
        await ClockCycles(domain.clock, 1)
    await Timer(1, "ns")
    for domain in domains:
        domain.reset.value = not active


async def start(*domains: ClockDomain, active: bool = ACTIVE) -> None:
    """Start the heartbeat and the clock of each `ClockDomain`, and reset them all."""
    cocotb.start_soon(_heartbeat())
    for domain in domains:
        start_clock(domain.clock, domain.period_ns)
    await reset_together(domains, active)


async def _heartbeat() -> None:
    """Add a byte to a file every 16 clocks. A simulator stuck in one instant stops doing so."""
    with Path("heartbeat").open("ab", buffering=0) as file:
        while True:
            file.write(b".")
            await Timer(16 * PERIOD_NS, "ns")
