"""The testbench's side of the AXI4-Lite port."""

import itertools
import logging
from collections.abc import Sequence
from typing import Any

import cocotb
from bench import PERIOD_NS, SPEC
from cocotb.triggers import with_timeout
from cocotbext.axi import AxiLiteBus, AxiLiteMaster, AxiResp

MAP: dict[str, Any] = SPEC.get("bus", {})
COMMIT_NOW, COMMIT_AT_BEAT, CLEAR_COUNTERS = 1, 2, 4
_CLOCKS_AN_ACCESS = 50


class Registers:
    def __init__(self, dut: Any) -> None:
        logging.getLogger(f"cocotb.{dut._name}.s_axil").setLevel(logging.ERROR)
        self.master = AxiLiteMaster(AxiLiteBus.from_prefix(dut, "s_axil"), dut.clk, dut.rst)

    def dawdle(self) -> None:
        """From now on, pause on every channel, each in its own rhythm."""
        write, read = self.master.write_if, self.master.read_if
        channels = (write.aw_channel, write.w_channel, write.b_channel, read.ar_channel, read.r_channel)
        for length, channel in enumerate(channels, 2):
            channel.set_pause_generator(itertools.cycle([True] * length + [False]))

    async def _all(self, accesses: list[Any]) -> list[Any]:
        """Queue accesses back to back, and return their responses."""
        tasks = [cocotb.start_soon(access) for access in accesses]
        return [await with_timeout(task, _CLOCKS_AN_ACCESS * PERIOD_NS, "ns") for task in tasks]

    async def write(self, pairs: Sequence[Sequence[int]], accepted: bool = True, size: int = 4) -> None:
        data = [(value % 2**32).to_bytes(4, "little")[:size] for _, value in pairs]
        replies = await self._all(
            [self.master.write(pair[0], word) for pair, word in zip(pairs, data, strict=True)]
        )
        for (address, _), reply in zip(pairs, replies, strict=True):
            assert reply.resp == (AxiResp.OKAY if accepted else AxiResp.SLVERR), (
                f"writing {address:#x}: {reply.resp!r}"
            )

    async def expect(self, pairs: Sequence[Sequence[int]], accepted: bool = True) -> None:
        replies = await self._all([self.master.read(address, 4) for address, _ in pairs])
        for (address, value), reply in zip(pairs, replies, strict=True):
            got = int.from_bytes(reply.data, "little")
            assert reply.resp == (AxiResp.OKAY if accepted else AxiResp.SLVERR), (
                f"reading {address:#x}: {reply.resp!r}"
            )
            assert got == value % 2**32, f"register {address:#x} is {got:#x}, expected {value % 2**32:#x}"

    async def expect_reset_values(self) -> None:
        identifier = [(MAP["ID_LOW"], MAP["design_id"]), (MAP["ID_HIGH"], MAP["design_id"] >> 32)]
        await self.expect([*identifier, (MAP["STATUS"], 0), (MAP["COMMIT_BEAT"], 0), *MAP["trained"]])

    async def expect_refusals(self) -> None:
        """Bad accesses get SLVERR, and change nothing."""
        unmapped = MAP["BEATS"] + 4
        await self.expect([(unmapped, 0)], accepted=False)
        await self.write([(unmapped, 1), (MAP["ID_LOW"], 1), (MAP["STATUS"], 1)], accepted=False)
        for address, value in MAP["trained"][:1]:
            await self.write([(address, 2**30), (address, -(2**30))], accepted=False)
            await self.write([(address, ~value)], accepted=False, size=2)
            await self.expect([(address, value)])
