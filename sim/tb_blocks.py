"""Each block on its own, in harness.v, with random stalls and gaps.

The signal-processing blocks are held to the integer model's vectors, the building blocks to plain Python.
"""

import math
import random
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

import cocotb
from bench import SPEC, ClockDomain, compare, fields, read_beats, start
from cocotb.triggers import RisingEdge

# The bits of a tag.
VALID = 0b01
LAST = 0b10
_FRAME_BEATS = 5


class Operands(NamedTuple):
    """The harness's inputs: a has six fields of 4 bits, and b six of 3."""

    a: int
    b: int


_MOST_NEGATIVE = Operands(0x888888, 0o444444)


async def begin(dut: Any) -> None:
    dut.enable.value = 0
    dut.tag.value = 0
    await start(ClockDomain(dut.clk, dut.rst), active=True)


def enabled(rng: random.Random) -> bool:
    return rng.random() < 0.8 or not SPEC["stalls"]


def _last_flag(beat: int) -> int:
    return 0 if beat % _FRAME_BEATS else LAST


async def check_block(dut: Any, kind: str) -> None:
    beats = read_beats(f"{kind}_in")
    data, out, out_tag = (getattr(dut, f"{kind}_{port}") for port in ("in", "out", "out_tag"))
    rng = random.Random(0)
    observed: list[int] = []
    sent = 0
    await begin(dut)
    for _ in range(3 * len(beats) + 2 * SPEC["latency"] + 200):
        enable = enabled(rng)
        valid = sent < len(beats) and rng.random() < 0.8
        data.value = beats[sent] if valid else rng.getrandbits(len(data))
        dut.enable.value = enable
        dut.tag.value = (VALID if valid else 0) | _last_flag(sent)
        await RisingEdge(dut.clk)
        if enable and valid:
            sent += 1
        if enable and int(out_tag.value) & VALID:
            assert int(out_tag.value) == VALID | _last_flag(len(observed)), "the last flag left its beat"
            observed.append(int(out.value))
    compare(kind, observed)


def _block_test(kind: str) -> Any:
    async def test(dut: Any) -> None:
        await check_block(dut, kind)

    return cocotb.test(name=kind)(test)


globals().update({kind: _block_test(kind) for kind in SPEC["blocks"]})


async def history(dut: Any, clocks: int = 3000) -> AsyncIterator[list[Operands]]:
    """Drive a and b, and after each clock yield the pairs taken in before it, once there are enough."""
    rng = random.Random(0)
    taken: list[Operands] = []
    await begin(dut)
    for clock in range(clocks):
        pair = Operands(rng.getrandbits(24), rng.getrandbits(18)) if clock % 50 else _MOST_NEGATIVE
        enable = enabled(rng)
        dut.a.value = pair.a
        dut.b.value = pair.b
        dut.enable.value = enable
        await RisingEdge(dut.clk)
        if len(taken) > 6:
            yield taken
        if enable:
            taken.append(pair)


@cocotb.test()
async def requantize(dut: Any) -> None:
    async for taken in history(dut):
        value = fields(taken[-1].a, 8, 1, signed=True)[0] / 4
        rounded = [math.floor(value), math.floor(value + 0.5), round(value)]
        out = int(dut.requantize_out.value)
        assert fields(out, 4, 3) == [min(max(x, 0), 15) for x in rounded], f"unsigned, from {value}"
        assert fields(out >> 12, 4, 3, signed=True) == [min(max(x, -8), 7) for x in rounded], f"from {value}"


@cocotb.test()
async def dot_product(dut: Any) -> None:
    async for taken in history(dut):
        latency = SPEC["sum_clocks"]
        pair = taken[-latency] if latency else Operands(int(dut.a.value), int(dut.b.value))
        a = fields(pair.a, 4, 6, signed=True)
        b = fields(pair.b, 3, 6, signed=True)
        total = sum(complex(*a[k : k + 2]) * complex(*b[k : k + 2]) for k in (0, 2, 4))
        expected = [sum(x * y for x, y in zip(a, b, strict=True)), total.real, total.imag]
        assert fields(int(dut.dot_product_out.value), 15, 3, signed=True) == expected


@cocotb.test()
async def delay_line(dut: Any) -> None:
    async for taken in history(dut, 200):
        assert int(dut.delay_line_out.value) == taken[-3].a


@cocotb.test()
async def sample_window(dut: Any) -> None:
    async for taken in history(dut, 200):
        latest = fields(taken[-2].a, 6, 4) + fields(taken[-1].a, 6, 4)
        assert fields(int(dut.sample_window_out.value), 6, 8) == latest[0::2] + latest[1::2]


@cocotb.test()
async def skid_buffer(dut: Any) -> None:
    rng = random.Random(0)
    sent = 0
    received = 0
    await begin(dut)
    for clock in range(1010):
        draining = clock >= 1000
        valid = not draining and rng.random() < 0.7
        ready = draining or rng.random() < 0.6
        dut.a.value = sent
        dut.tag.value = valid
        dut.enable.value = ready
        await RisingEdge(dut.clk)
        if valid and dut.skid_buffer_ready.value == 1:
            sent += 1
        if ready and dut.skid_buffer_valid.value == 1:
            assert int(dut.skid_buffer_out.value) == received, "a beat was lost or repeated"
            received += 1
    assert received == sent, f"{received} of {sent} beats came out"
    assert sent > 400, f"only {sent} beats went in"
