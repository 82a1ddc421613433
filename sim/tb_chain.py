"""The whole chain over AXI4-Stream, against the integer model's outputs, bit for bit."""

import functools
import itertools
import logging
import os
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cocotb
from bench import PERIOD_NS, SPEC, compare, read_beats, start
from bus import CLEAR_COUNTERS, COMMIT_AT_BEAT, COMMIT_NOW, MAP, Registers
from cocotb.simtime import convert, get_sim_time
from cocotb.triggers import ClockCycles, RisingEdge, Timer
from cocotbext.axi import AxiStreamBus, AxiStreamSink, AxiStreamSource

LATENCY = SPEC["latency"]
FRAME_LENGTHS = (1, 97, 2, 256, 31)
STALL_CLOCKS = 2 * LATENCY + 20 * max(FRAME_LENGTHS)


class Bench:
    def __init__(self, dut: Any) -> None:
        self.dut = dut
        for side in ("s_axis", "m_axis"):
            logging.getLogger(f"cocotb.{dut._name}.{side}").setLevel(logging.ERROR)
        self.source = AxiStreamSource(AxiStreamBus.from_prefix(dut, "s_axis"), dut.clk, dut.rst, byte_lanes=1)
        self.sink = AxiStreamSink(AxiStreamBus.from_prefix(dut, "m_axis"), dut.clk, dut.rst, byte_lanes=1)
        self.registers = Registers(dut) if MAP else None

    async def check(self, case: str, hold: tuple[int, Any] | None = None) -> list[Any]:
        """Send a case in frames of mixed lengths, compare all that comes out, and return the frames.

        `hold` is a beat and a task that must end before that beat is sent.
        """
        beats = read_beats(f"{case}_in")
        if os.environ.get("FXDSP_PROBE"):
            cocotb.start_soon(probe(self.dut, case))
        lengths: list[int] = []
        sent = 0
        while sent < len(beats):
            frame = beats[sent : sent + FRAME_LENGTHS[len(lengths) % len(FRAME_LENGTHS)]]
            if hold and sent <= hold[0] < sent + len(frame):
                await hold[1]
            self.source.send_nowait(frame)
            lengths.append(len(frame))
            sent += len(frame)
        frames: list[Any] = []
        while len(frames) < len(lengths):
            await self.sink.wait(STALL_CLOCKS * PERIOD_NS, "ns")
            assert not self.sink.empty(), f"the output stalled after {len(frames)} of {len(lengths)} frames"
            frames.append(self.sink.recv_nowait())
        self.sink.clear_pause_generator()
        self.sink.pause = False
        await ClockCycles(self.dut.clk, 32)
        compare(case, [beat for frame in frames for beat in frame.tdata])
        assert [len(frame.tdata) for frame in frames] == lengths, "tlast is on the wrong beat"
        assert self.sink.empty() and self.sink.idle(), "more beats came out than went in"
        return frames


def pauses(seed: int) -> Iterator[bool]:
    """Yield stretches of no pauses, of scattered ones and of a solid one."""
    rng = random.Random(seed)
    while True:
        share = rng.choice((0.0, 0.0, 0.2, 0.5, 1.0))
        yield from (rng.random() < share for _ in range(rng.randint(1, 60)))


async def first_accepted(dut: Any) -> float:
    while True:
        await RisingEdge(dut.clk)
        if dut.s_axis_tvalid.value == 1 and dut.s_axis_tready.value == 1:
            return get_sim_time("ns")


async def watch_stalls(dut: Any) -> None:
    """Fail if a beat that is offered changes or goes away before it is taken."""
    offered = None
    while True:
        await RisingEdge(dut.clk)
        now = (dut.m_axis_tvalid.value, dut.m_axis_tdata.value, dut.m_axis_tlast.value)
        assert offered is None or now == offered, "the output changed during backpressure"
        offered = now if now[0] == 1 and dut.m_axis_tready.value == 0 else None


def handle(dut: Any, path: str) -> Any:
    return functools.reduce(getattr, path.split("."), dut)


def check_tables(dut: Any) -> None:
    """Read each Kerr table directly: no stimulus shows the last bit of every entry."""
    for name, (entry_bits, expected) in SPEC["tables"].items():
        wrong = int(handle(dut, f"{name}.entries").value) ^ int(expected, 16)
        assert not wrong, f"entry {(wrong.bit_length() - 1) // entry_bits} of the table in {name} is wrong"


async def probe(dut: Any, case: str) -> None:
    """Write every valid beat of every inner node, as rows of node number and bits."""
    nodes = [
        (handle(dut, f"{name.split('.')[0]}.enable"), handle(dut, f"{name}_tag"), handle(dut, f"{name}_node"))
        for name in SPEC["nodes"]
    ]
    with Path(f"{case}.probed").open("w", buffering=1) as file:
        while True:
            await RisingEdge(dut.clk)
            moving = [
                k
                for k, (enable, tag, _) in enumerate(nodes)
                if enable.value == 1 and str(tag.value)[-1] == "1"
            ]
            file.write("".join(f"{k} {nodes[k][2].value}\n" for k in moving))


@cocotb.test()
async def link(dut: Any) -> None:
    """Samples from the link at full rate: one beat a clock, after the datasheet's latency."""
    bench = Bench(dut)
    await start(dut)
    accepted = cocotb.start_soon(first_accepted(dut))
    reading = bench.registers and cocotb.start_soon(bench.registers.expect_reset_values())
    frames = await bench.check("link")
    if reading:
        await reading
    first, last = (
        convert(time, "step", to="ns") for time in (frames[0].sim_time_start, frames[-1].sim_time_end)
    )
    latency = round((first - accepted.result()) / PERIOD_NS)
    assert latency == LATENCY, f"the latency is {latency} clocks, not the datasheet's {LATENCY}"
    beats = sum(len(frame.tdata) for frame in frames)
    assert round((last - first) / PERIOD_NS) == beats - 1, "the output has gaps, though the input had none"


@cocotb.test()
async def extremes(dut: Any) -> None:
    """Impulses, full scale, the most negative value, and noise of every strength."""
    bench = Bench(dut)
    await start(dut)
    check_tables(dut)
    await bench.check("extremes")
    if bench.registers:
        await bench.registers.expect(MAP["saturations"])
        await bench.registers.write([(MAP["CONTROL"], CLEAR_COUNTERS)])
        await bench.registers.expect([(address, 0) for address, _ in MAP["saturations"][:8]])


@cocotb.test()
async def backpressure(dut: Any) -> None:
    """Random gaps in the input crossed with random backpressure."""
    bench = Bench(dut)
    await start(dut)
    bench.source.set_pause_generator(pauses(1))
    bench.sink.set_pause_generator(pauses(2))
    cocotb.start_soon(watch_stalls(dut))
    checking = cocotb.start_soon(bench.check("backpressure"))
    if bench.registers:
        bench.registers.dawdle()
        reading = cocotb.start_soon(bench.registers.expect(MAP["trained"][-8:]))
        await bench.registers.write(MAP["trained"][:8])
        await reading
        await bench.registers.expect_refusals()
        await bench.registers.write([(MAP["CONTROL"], COMMIT_NOW)])
    await checking


@cocotb.test()
async def reset(dut: Any) -> None:
    """One clock of reset while every stage holds data must leave no trace of it."""
    bench = Bench(dut)
    await start(dut)
    bench.sink.pause = True
    bench.source.send_nowait(read_beats("reset_in")[::-1] * (2 + 2 * LATENCY // len(read_beats("reset_in"))))
    if bench.registers:
        await bench.registers.write([*MAP["update"][:8], (MAP["CONTROL"], COMMIT_NOW)])
    await ClockCycles(dut.clk, LATENCY + SPEC["steps"] + 8)
    assert dut.m_axis_tvalid.value == 1, "tvalid waits for tready"
    await Timer(1, "ns")
    dut.rst.value = 1
    await RisingEdge(dut.clk)
    await Timer(1, "ns")
    dut.rst.value = 0
    bench.source.clear()
    bench.sink.pause = False
    await bench.check("reset")
    if bench.registers:
        await bench.registers.expect(
            [(MAP["STATUS"], 0), (MAP["BEATS"], len(read_beats("reset_in"))), *MAP["trained"][:8]]
        )


@cocotb.test(skip=not MAP)
async def update(dut: Any) -> None:
    """New PMD coefficients, written while the stream runs, take effect on the chosen beat."""
    bench = Bench(dut)
    registers, beat = bench.registers, MAP["commit_beat"]
    assert registers
    await start(dut)

    async def arm() -> None:
        await registers.write([*MAP["update"], (MAP["COMMIT_BEAT"], beat), (MAP["CONTROL"], COMMIT_AT_BEAT)])
        await registers.expect([(MAP["STATUS"], 1)])
        await registers.write([*MAP["trained"][:1], (MAP["COMMIT_BEAT"], 0)], accepted=False)

    bench.source.set_pause_generator(itertools.cycle([False] * 6 + [True]))
    bench.sink.set_pause_generator(itertools.cycle([False] * 10 + [True] * 3))
    await bench.check("update", hold=(beat, cocotb.start_soon(arm())))
    await registers.expect([(MAP["STATUS"], 0), (MAP["COMMIT_BEAT"], beat), *MAP["update"][-8:]])

    # A commit that is not scheduled falls on the next beat, and stays busy while earlier beats leave.
    await bench.source.send([0])
    await bench.source.wait()
    await registers.write([(MAP["CONTROL"], COMMIT_NOW)])
    await ClockCycles(dut.clk, 8)
    await bench.source.send([0])
    await bench.sink.wait(STALL_CLOCKS * PERIOD_NS, "ns")
    bench.sink.pause = True
    await ClockCycles(dut.clk, 8)
    await registers.expect([(MAP["STATUS"], 1), (MAP["COMMIT_BEAT"], len(read_beats("update_in")) + 1)])
