"""The whole chain over AXI4-Stream, against the integer model's outputs, bit for bit."""

import itertools
from typing import Any

import cocotb
from bench import PERIOD_NS, SPEC, read_beats
from bus import MAP
from cocotb.simtime import convert, get_sim_time
from cocotb.triggers import RisingEdge
from ports import LATENCY, Ports, Stream, heavy_stalls, pauses


async def first_accepted(ports: Ports) -> float:
    while True:
        await RisingEdge(ports.dut.clk)
        if ports.input_moves():
            return get_sim_time("ns")


async def finish_while_reading(stream: Stream) -> None:
    """Check the registers' reset values meanwhile. A wrong one waits until the stream has been compared."""

    async def wrong_value() -> str | None:
        try:
            await stream.ports.registers.expect_reset_values()
        except AssertionError as error:
            return str(error)
        return None

    reading = cocotb.start_soon(wrong_value()) if MAP else None
    await stream.finish()
    problem = reading and await reading
    assert not problem, problem


async def watch_stalls(dut: Any) -> None:
    """Fail if a beat that is offered changes or goes away before it is taken."""
    offered = None
    while SPEC["stalls"]:
        await RisingEdge(dut.clk)
        now = (dut.m_axis_tvalid.value, dut.m_axis_tdata.value, dut.m_axis_tlast.value)
        assert offered is None or now == offered, "the output changed during backpressure"
        stalled = dut.m_axis_tvalid.value == 1 and dut.m_axis_tready.value == 0
        offered = now if stalled else None


@cocotb.test()
async def link(dut: Any) -> None:
    """Samples from the link at full rate: one beat a clock, after the datasheet's latency."""
    ports = await Ports.started(dut)
    stream = Stream(ports, "link")
    accepted = cocotb.start_soon(first_accepted(ports))
    await finish_while_reading(stream)
    first_ns = convert(stream.received[0].sim_time_start, "step", to="ns")
    last_ns = convert(stream.received[-1].sim_time_end, "step", to="ns")
    latency = round((first_ns - accepted.result()) / PERIOD_NS)
    clocks = round((last_ns - first_ns) / PERIOD_NS) + 1
    assert latency == LATENCY, f"the latency is {latency} clocks, not the datasheet's {LATENCY}"
    assert clocks == sum(stream.lengths), "the output has gaps, though the input had none"


@cocotb.test()
async def extremes(dut: Any) -> None:
    """Impulses, full scale, the most negative value, and noise of every strength."""
    stream = Stream(await Ports.started(dut), "extremes")
    await stream.finish()
    await stream.check_counters()


@cocotb.test()
async def backpressure(dut: Any) -> None:
    """Random gaps in the input crossed with random backpressure."""
    ports = await Ports.started(dut)
    ports.pace(pauses(1), pauses(2))
    cocotb.start_soon(watch_stalls(dut))
    await Stream(ports, "backpressure").finish()


@cocotb.test()
async def update(dut: Any) -> None:
    """Three commits of full-range coefficients in every bank, on loud noise and under heavy stalls."""
    ports = await Ports.started(dut)
    stream = Stream(ports, "update")
    registers = ports.registers
    starts = MAP["starts"]["update"]
    *scheduled, (last_beat, last_values) = MAP["commits"]

    # The first frame trickles through while the first values are written, which must not touch it.
    ports.pace(gaps=itertools.cycle([True] * 6 + [False]))
    stream.send()
    for beat, values in scheduled:
        await registers.write(values)
        await stream.receive()
        await registers.schedule(beat)
        await registers.expect_named(STATUS=1)
        ports.pace(stalls=heavy_stalls())
        stream.send()
        await registers.expect(values)
        await stream.receive()
        await registers.expect_named(STATUS=0, COMMIT_BEAT=beat)

    # A commit that is cancelled leaves the old values at work, and so does one whose beat has gone by.
    await registers.write(last_values)
    await registers.command("COMMIT_NOW")
    await ports.clocks(LATENCY)
    await registers.command("CANCEL_COMMIT")
    await registers.expect_named(STATUS=0)
    stream.send()
    await stream.receive()
    await registers.schedule(starts[4] - 1)
    stream.send()
    await stream.receive()
    await registers.expect_named(STATUS=1, COMMIT_BEAT=starts[4] - 1)

    await registers.command("COMMIT_NOW")
    ports.pace(pauses(3), itertools.chain([True] * SPEC["capacity"], pauses(4)))
    await stream.finish()
    await registers.expect_named(STATUS=0, COMMIT_BEAT=last_beat)
    await stream.check_counters()


@cocotb.test()
async def reset(dut: Any) -> None:
    """One clock of reset while every stage holds data, and a commit is under way, must leave no trace."""
    ports = await Ports.started(dut)
    beats = read_beats("reset_in")[::-1]
    if MAP:
        _, values = MAP["commits"][0]
        await ports.registers.write(values[:8])
        await ports.registers.command("COMMIT_NOW")
    ports.pace(stalls=itertools.repeat(True))
    ports.source.send_nowait(beats * (2 + SPEC["capacity"] // len(beats)))
    await ports.clocks(SPEC["capacity"] + 4)
    assert dut.m_axis_tvalid.value == 1, "tvalid waits for tready"
    await ports.pulse_reset()
    assert not SPEC["stalls"] or dut.s_axis_tready.value == 0, "tready is high in the clock after a reset"
    ports.source.clear()
    ports.pace()
    stream = Stream(ports, "reset")
    await finish_while_reading(stream)
    await stream.check_counters()


@cocotb.test()
async def given_update(dut: Any) -> None:
    """For `fxdsp cosim --update` alone: two frames, and a user's values from the second on."""
    ports = await Ports.started(dut)
    stream = Stream(ports, "given_update")
    stream.send()
    await ports.registers.write(MAP["update"])
    await ports.registers.schedule(MAP["commit_beat"])
    await stream.finish()
    await ports.registers.expect([(MAP["STATUS"], 0), *MAP["update"]])
