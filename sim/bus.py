"""The testbench's side of the AXI4-Lite port."""

import itertools
from collections.abc import Sequence
from typing import Any

from bench import ACTIVE, PERIOD_NS, SPEC, ClockDomain, reset_together
from cocotb.triggers import ClockCycles, SimTimeoutError, Timer, with_timeout
from cocotbext.axi import AxiLiteBus, AxiResp
from cocotbext.axi import axil_channels as channels

MAP: dict[str, Any] = SPEC.get("bus", {})
WORD = 2**32
ALL_BYTES = 0b1111
_CLOCKS_AN_ACCESS = 100
"""How long a response may take before it counts as missing."""

Pairs = Sequence[Sequence[int]]
"""Rows of a byte address and a value."""


class Registers:
    """A master that drives the five channels itself, so that it can send any strobes."""

    def __init__(self, dut: Any, clock: Any, reset: Any) -> None:
        bus = AxiLiteBus.from_prefix(dut, "s_axil")
        clocking = (clock, reset, ACTIVE)
        self.aw = channels.AxiLiteAWSource(bus.write.aw, *clocking)
        self.w = channels.AxiLiteWSource(bus.write.w, *clocking)
        self.b = channels.AxiLiteBSink(bus.write.b, *clocking)
        self.ar = channels.AxiLiteARSource(bus.read.ar, *clocking)
        self.r = channels.AxiLiteRSink(bus.read.r, *clocking)
        self.refused_writes = 0

    def dawdle(self, lengths: Sequence[int]) -> None:
        """From now on, each channel pauses for so many clocks between two in which it does not."""
        for length, channel in zip(lengths, (self.aw, self.w, self.b, self.ar, self.r), strict=True):
            channel.set_pause_generator(itertools.cycle([True] * length + [False]))

    async def write(self, pairs: Pairs, accepted: bool = True, strobes: int = ALL_BYTES) -> None:
        """Queue writes back to back, and check their responses."""
        for address, value in pairs:
            self.aw.send_nowait(channels.AxiLiteAWTransaction(awaddr=address))
            self.w.send_nowait(channels.AxiLiteWTransaction(wdata=value % WORD, wstrb=strobes))
        for address, value in pairs:
            access = f"writing {value} to {address:#x} with strobes {strobes:04b}"
            _check_response(access, (await _reply(self.b, access)).bresp, accepted)
            self.refused_writes += not accepted

    async def read(self, addresses: Sequence[int], accepted: bool = True) -> list[int]:
        for address in addresses:
            self.ar.send_nowait(channels.AxiLiteARTransaction(araddr=address))
        values = []
        for address in addresses:
            access = f"reading {address:#x}"
            reply = await _reply(self.r, access)
            _check_response(access, reply.rresp, accepted)
            values.append(int(reply.rdata))
        return values

    async def expect(self, pairs: Pairs, accepted: bool = True) -> None:
        values = await self.read([address for address, _ in pairs], accepted)
        for (address, value), got in zip(pairs, values, strict=True):
            assert got == value % WORD, f"register {address:#x} is {got:#x}, expected {value % WORD:#x}"

    async def reset_while_replies_wait(self, domains: Sequence[ClockDomain]) -> None:
        """A write's reply, and then a read's, is left waiting. After a reset it must be gone."""
        for sink in (self.b, self.r):
            sink.set_pause_generator(itertools.repeat(True))
            await ClockCycles(sink.clock, 2)
            if sink is self.b:
                self.aw.send_nowait(channels.AxiLiteAWTransaction(awaddr=MAP["COMMIT_BEAT"]))
                self.w.send_nowait(channels.AxiLiteWTransaction(wdata=1, wstrb=ALL_BYTES))
            else:
                self.ar.send_nowait(channels.AxiLiteARTransaction(araddr=MAP["LANES"]))
            await ClockCycles(sink.clock, _CLOCKS_AN_ACCESS)
            assert sink.valid.value == 1, "a reply waits for its ready"
            await Timer(1, "ns")  # away from the edge
            await reset_together(domains)
            await ClockCycles(sink.clock, 2)
            assert sink.valid.value == 0, "a reply outlasts a reset"
            sink.set_pause_generator(itertools.repeat(False))
            await self.expect_named(COMMIT_BEAT=0)

    async def expect_named(self, **values: int) -> None:
        await self.expect([(MAP[name], value) for name, value in values.items()])

    async def command(self, *bits: str) -> None:
        """Write these bits of CONTROL."""
        await self.write([(MAP["CONTROL"], sum(MAP[bit] for bit in bits))])

    async def schedule(self, beat: int) -> None:
        await self.write([(MAP["COMMIT_BEAT"], beat)])
        await self.command("COMMIT_AT_BEAT")

    async def expect_reset_values(self) -> None:
        identifier = MAP["design_id"]
        await self.expect_named(
            ID_LOW=identifier, ID_HIGH=identifier >> 32, STATUS=0, COMMIT_BEAT=0, CONTROL=0
        )
        await self.expect([(MAP["LANES"], SPEC["lanes"]), *MAP["trained"]])

    async def expect_cleared_counters(self) -> None:
        await self.expect([(address, 0) for address in MAP["counters"].values()])


async def _reply(sink: Any, access: str) -> Any:
    try:
        return await with_timeout(sink.recv(), _CLOCKS_AN_ACCESS * PERIOD_NS, "ns")
    except SimTimeoutError:
        raise AssertionError(f"{access}: no response") from None


def _check_response(access: str, response: Any, accepted: bool) -> None:
    got = AxiResp(int(response))
    wanted = AxiResp.OKAY if accepted else AxiResp.SLVERR
    assert got == wanted, f"{access}: {got.name}, expected {wanted.name}"
