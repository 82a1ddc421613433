"""Tests that set registers inside the design, to reach what no short stimulus does. A netlist has none."""

import random
from typing import Any, NamedTuple

import cocotb
from bench import SPEC, handle
from bus import MAP, WORD
from cocotb.triggers import FallingEdge
from ports import LATENCY, Ports

_COUNTER_LIMIT = 2**31


class Table(NamedTuple):
    """A Kerr table, as vectors.json lists it."""

    address_bits: int
    entry_bits: int
    words: list[int]


@cocotb.test()
async def tables(dut: Any) -> None:
    """Look up every entry of every Kerr table, in every lane."""
    ports = await Ports.started(dut)
    lanes = range(SPEC["lanes"])
    expected = {name: Table(*listed) for name, listed in SPEC["tables"].items()}
    held_addresses = {name: handle(dut, f"{name}_held_addresses") for name in expected}
    looked_up = {name: handle(dut, f"{name}_entries") for name in expected}
    await ports.clocks(2)
    await FallingEdge(dut.clk)
    for first in range(max(len(table.words) for table in expected.values())):
        unfinished = {name: table for name, table in expected.items() if first < len(table.words)}
        for name, table in unfinished.items():
            addresses = [(first + lane) % len(table.words) for lane in lanes]
            held_addresses[name].value = sum(addresses[lane] << table.address_bits * lane for lane in lanes)
        await FallingEdge(dut.clk)
        for name, table in unfinished.items():
            entries = int(looked_up[name].value)
            for lane in lanes:
                address = (first + lane) % len(table.words)
                entry = (entries >> table.entry_bits * lane) % 2**table.entry_bits
                assert entry == table.words[address], f"entry {address} of the table in {name} is wrong"


async def check_counters(ports: Ports) -> None:
    """Every counter carries into every bit, stops at its limit, reads whole, and can be cleared and reset."""
    clock = ports.dut.clk
    registers = ports.registers
    rng = random.Random(0)
    counters = {name: handle(ports.dut, f"{name}_counter") for name in MAP["counters"]}

    async def preload(values: list[int], pending: bool = False) -> None:
        await FallingEdge(clock)
        for counter, value in zip(counters.values(), values, strict=True):
            counter.count.value = value
            counter.pending.value = pending
        await FallingEdge(clock)

    for value in [2**bit - 1 for bit in range(32)] + [_COUNTER_LIMIT]:
        await preload([value] * len(counters), pending=True)
        for name, counter in counters.items():
            count = int(counter.count.value)
            assert count == min(value + 1, _COUNTER_LIMIT), (
                f"the counter of {name} goes from {value} to {count}"
            )
    drawn = [rng.randrange(1, WORD - 1) for _ in counters]
    for values in (drawn, [WORD - 1 - value for value in drawn]):
        await preload(values)
        await registers.command("CANCEL_COMMIT")
        await registers.expect(list(zip(MAP["counters"].values(), values, strict=True)))
    await registers.command("CLEAR_COUNTERS")
    await registers.expect_cleared_counters()
    await preload(drawn)
    await ports.pulse_reset()
    await ports.clocks(2)
    assert not any(int(counter.count.value) for counter in counters.values()), "a counter outlasts a reset"


async def check_beats(ports: Ports) -> None:
    """BEATS carries into every bit and wraps, and a commit can fall on any value of it."""
    registers = ports.registers
    for bit in range(1, 33):
        await FallingEdge(ports.dut.clk)
        ports.dut.control.beats.value = 2**bit - 1
        await ports.nudge()
        await registers.expect_named(BEATS=2**bit)
    for beat, command in ((0xA5A55A5A, "COMMIT_AT_BEAT"), (0x5A5AA5A5, "COMMIT_NOW")):
        await registers.write([(MAP["COMMIT_BEAT"], 0xA5A55A5A)])
        await FallingEdge(ports.dut.clk)
        ports.dut.control.beats.value = beat
        await registers.command(command)
        await ports.nudge(2)
        await ports.clocks(LATENCY)
        await registers.expect_named(STATUS=0, COMMIT_BEAT=beat)


@cocotb.test()
async def preloaded(dut: Any) -> None:
    """The counters and BEATS, at values that would take billions of beats to reach."""
    ports = await Ports.started(dut)
    await check_counters(ports)
    await check_beats(ports)
