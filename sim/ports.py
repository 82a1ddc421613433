"""The testbench's side of the top module: its clocks, its two streams and its registers."""

import itertools
import logging
import os
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cocotb
from bench import (
    ACTIVE,
    BUS_PERIOD_NS,
    PERIOD_NS,
    RESET,
    SPEC,
    ClockDomain,
    compare,
    handle,
    pulse,
    read_beats,
    start,
)
from bus import MAP, Registers
from cocotb.triggers import ClockCycles, FallingEdge, RisingEdge
from cocotbext.axi import AxiStreamBus, AxiStreamSink, AxiStreamSource

LATENCY = SPEC["latency"]
_SLOWEST_CLOCKS_A_BEAT = 20


class Ports:
    def __init__(self, dut: Any) -> None:
        self.dut = dut
        self.reset = handle(dut, RESET)
        for side in ("s_axis", "m_axis"):
            logging.getLogger(f"cocotb.{dut._name}.{side}").setLevel(logging.ERROR)
        clocking = (dut.clk, self.reset, ACTIVE)
        self.source = AxiStreamSource(AxiStreamBus.from_prefix(dut, "s_axis"), *clocking, byte_lanes=1)
        self.sink = AxiStreamSink(AxiStreamBus.from_prefix(dut, "m_axis"), *clocking, byte_lanes=1)
        bus_domain = ClockDomain(dut.clk, self.reset)
        self.domains = [bus_domain]
        if SPEC["bus_clock"]:
            bus_domain = ClockDomain(dut.s_axil_clk, handle(dut, f"s_axil_{RESET}"), BUS_PERIOD_NS)
            self.domains.append(bus_domain)
        if MAP:
            self.registers = Registers(dut, bus_domain.clock, bus_domain.reset)

    @classmethod
    async def started(cls, dut: Any) -> "Ports":
        ports = cls(dut)
        await start(*ports.domains)
        # Until the first edge of the reset, tvalid is arbitrary. With no tready, the sink may have taken it.
        ports.sink.assert_reset()
        ports.sink.clear()
        return ports

    async def clocks(self, count: int) -> None:
        await ClockCycles(self.dut.clk, count)

    async def pulse_reset(self) -> None:
        await pulse(self.dut.clk, self.reset)

    def input_moves(self) -> bool:
        return self.dut.s_axis_tvalid.value == 1 and (not SPEC["stalls"] or self.dut.s_axis_tready.value == 1)

    def pace(self, gaps: Iterator[bool] | None = None, stalls: Iterator[bool] | None = None) -> None:
        """Set the clocks in which the source and the sink pause. By default neither does."""
        for side, pattern in ((self.source, gaps), (self.sink, stalls if SPEC["stalls"] else None)):
            side.set_pause_generator(pattern)
            side.pause = False

    async def nudge(self, beats: int = 1) -> None:
        """Send beats of zeros without tlast, while the source is idle."""
        dut = self.dut
        await FallingEdge(dut.clk)
        dut.s_axis_tdata.value = 0
        dut.s_axis_tlast.value = 0
        dut.s_axis_tvalid.value = beats > 0
        for _ in range(beats):
            await RisingEdge(dut.clk)
            assert self.input_moves(), "the input stalls, though the chain has room"
        dut.s_axis_tvalid.value = 0


class Stream:
    """A case's frames, sent one by one or all at once, and what came out for them."""

    def __init__(self, ports: Ports, case: str) -> None:
        self.ports = ports
        self.case = case
        self.lengths = SPEC["frames"][case]
        beats = read_beats(f"{case}_in")
        bounds = itertools.accumulate(self.lengths, initial=0)
        self.unsent = [beats[start:end] for start, end in itertools.pairwise(bounds)]
        self.received: list[Any] = []
        if os.environ.get("FXDSP_PROBE"):
            cocotb.start_soon(probe(ports.dut, case))

    def send(self, frames: int = 1) -> None:
        for _ in range(frames):
            self.ports.source.send_nowait(self.unsent.pop(0))

    async def receive(self) -> None:
        """Wait until all that was sent has come out, and the chain is empty."""
        sink = self.ports.sink
        while len(self.received) < len(self.lengths) - len(self.unsent):
            count = len(self.received)
            beats = SPEC["capacity"] + SPEC["flush_tail"] + self.lengths[count]
            await sink.wait((_SLOWEST_CLOCKS_A_BEAT * beats + 200) * PERIOD_NS, "ns")
            assert not sink.empty(), f"the output stalled after {count} of {len(self.lengths)} frames"
            self.received.append(sink.recv_nowait())
        self.ports.pace()
        await self.ports.clocks(2 * SPEC["flush_tail"] + 8)

    async def finish(self) -> None:
        """Send the rest, and compare all that came out."""
        self.send(len(self.unsent))
        await self.receive()
        compare(self.case, [beat for frame in self.received for beat in frame.tdata])
        assert [len(frame.tdata) for frame in self.received] == self.lengths, "tlast is on the wrong beat"
        assert self.ports.sink.empty(), "more beats came out than went in"
        assert self.ports.sink.idle(), "more beats came out than went in"

    async def check_counters(self) -> None:
        if MAP:
            await self.ports.registers.expect_named(BEATS=MAP["starts"][self.case][-1])
            await self.ports.registers.expect(MAP["saturations"][self.case])


def pauses(seed: int) -> Iterator[bool]:
    """Yield stretches of no pauses, of scattered ones and of a solid one."""
    rng = random.Random(seed)
    while True:
        share = rng.choice((0.0, 0.0, 0.2, 0.5, 1.0))
        yield from (rng.random() < share for _ in range(rng.randint(1, 60)))


def heavy_stalls() -> Iterator[bool]:
    """Stall until the chain is full, then in every second clock: each beat waits at every register."""
    return itertools.chain([True] * (SPEC["capacity"] + 8), itertools.cycle([False, True]))


class _Probed(NamedTuple):
    """The signals of an inner node. A free-running design has no `enable`."""

    enable: Any
    tag: Any
    data: Any

    def moves(self) -> bool:
        enabled = self.enable is None or self.enable.value == 1
        return enabled and str(self.tag.value)[-1] == "1"  # the tag's lowest bit is VALID


async def probe(dut: Any, case: str) -> None:
    """Write every valid beat of every inner node, as rows of node number and bits."""
    nodes = [
        _Probed(
            enable=handle(dut, f"{name.split('.')[0]}.enable") if SPEC["stalls"] else None,
            tag=handle(dut, f"{name}_tag"),
            data=handle(dut, f"{name}_node"),
        )
        for name in SPEC["nodes"]
    ]
    with Path(f"{case}.probed").open("w", buffering=1) as file:
        while True:
            await RisingEdge(dut.clk)
            file.write("".join(f"{k} {node.data.value}\n" for k, node in enumerate(nodes) if node.moves()))
