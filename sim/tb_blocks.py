"""Each block on its own, in harness.v, with random stalls and gaps.

The signal-processing blocks are held to the integer model's vectors, the building blocks to plain Python.
"""

import math
import random
from collections.abc import AsyncIterator
from typing import Any

import cocotb
from bench import PERIOD_NS, SPEC, compare, read_beats, start
from cocotb.triggers import RisingEdge


def fields(word: int, bits: int, count: int, signed: bool = False) -> list[int]:
    parts = [word >> bits * k & (1 << bits) - 1 for k in range(count)]
    return [part - (part >> bits - 1 << bits) * signed for part in parts]


async def begin(dut: Any) -> None:
    await start((dut.clk, dut.rst, PERIOD_NS), active=True)


def enabled(rng: random.Random) -> bool:
    return rng.random() < 0.8 or not SPEC["stalls"]


async def check_block(dut: Any, kind: str) -> None:
    beats, observed, rng = read_beats(f"{kind}_in"), list[int](), random.Random(0)
    data, out, out_tag = (getattr(dut, f"{kind}_{port}") for port in ("in", "out", "out_tag"))
    dut.enable.value, dut.tag.value, sent = 0, 0, 0
    await begin(dut)
    for _ in range(3 * len(beats) + 200):
        enable, valid = enabled(rng), sent < len(beats) and rng.random() < 0.8
        data.value = beats[sent] if valid else rng.getrandbits(len(data))
        dut.enable.value, dut.tag.value = enable, valid + 2 * (sent % 5 == 0)
        await RisingEdge(dut.clk)
        sent += enable and valid
        if enable and int(out_tag.value) & 1:
            assert int(out_tag.value) >> 1 == (len(observed) % 5 == 0), "the last flag left its beat"
            observed.append(int(out.value))
    compare(kind, observed)


def _block_test(kind: str) -> Any:
    async def test(dut: Any) -> None:
        await check_block(dut, kind)

    return cocotb.test(name=kind)(test)


globals().update({kind: _block_test(kind) for kind in SPEC["blocks"]})


async def history(dut: Any, clocks: int = 3000) -> AsyncIterator[list[tuple[int, int]]]:
    """Drive a and b, and after each clock yield the pairs taken in before it, once there are enough."""
    rng, taken = random.Random(0), list[tuple[int, int]]()
    dut.enable.value, dut.tag.value = 0, 0
    await begin(dut)
    for clock in range(clocks):
        most_negative = clock % 50 == 0
        pair = (0x888888, 0o444444) if most_negative else (rng.getrandbits(24), rng.getrandbits(18))
        enable = enabled(rng)
        dut.a.value, dut.b.value, dut.enable.value = *pair, enable
        await RisingEdge(dut.clk)
        if len(taken) > 6:
            yield taken
        taken += [pair] * enable


@cocotb.test()
async def requantize(dut: Any) -> None:
    async for taken in history(dut):
        value = fields(taken[-1][0], 8, 1, signed=True)[0] / 4
        rounded = [math.floor(value), math.floor(value + 0.5), round(value)]
        out = int(dut.requantize_out.value)
        assert fields(out, 4, 3) == [min(max(x, 0), 15) for x in rounded], f"unsigned, from {value}"
        assert fields(out >> 12, 4, 3, signed=True) == [min(max(x, -8), 7) for x in rounded], f"from {value}"


@cocotb.test()
async def dot_product(dut: Any) -> None:
    async for taken in history(dut):
        pair = taken[-SPEC["sum_clocks"]] if SPEC["sum_clocks"] else (int(dut.a.value), int(dut.b.value))
        a, b = fields(pair[0], 4, 6, signed=True), fields(pair[1], 3, 6, signed=True)
        total = sum(complex(*a[k : k + 2]) * complex(*b[k : k + 2]) for k in (0, 2, 4))
        expected = [sum(x * y for x, y in zip(a, b, strict=True)), total.real, total.imag]
        assert fields(int(dut.dot_product_out.value), 15, 3, signed=True) == expected


@cocotb.test()
async def delay_line(dut: Any) -> None:
    async for taken in history(dut, 200):
        assert int(dut.delay_line_out.value) == taken[-3][0]


@cocotb.test()
async def sample_window(dut: Any) -> None:
    async for taken in history(dut, 200):
        latest = fields(taken[-2][0], 6, 4) + fields(taken[-1][0], 6, 4)
        assert fields(int(dut.sample_window_out.value), 6, 8) == latest[0::2] + latest[1::2]


@cocotb.test()
async def skid_buffer(dut: Any) -> None:
    rng, sent, received = random.Random(0), 0, 0
    dut.enable.value, dut.tag.value = 0, 0
    await begin(dut)
    for clock in range(1010):
        valid, ready = clock < 1000 and rng.random() < 0.7, clock >= 1000 or rng.random() < 0.6
        dut.a.value, dut.tag.value, dut.enable.value = sent, valid, ready
        await RisingEdge(dut.clk)
        sent += valid and dut.skid_buffer_ready.value == 1
        if ready and dut.skid_buffer_valid.value == 1:
            assert int(dut.skid_buffer_out.value) == received, "a beat was lost or repeated"
            received += 1
    assert received == sent > 400
