"""The register map against the datasheet: what it accepts, what it refuses, and when it is busy."""

import itertools
from typing import Any

import cocotb
from bench import SPEC
from bus import ALL_BYTES, MAP, WORD, Registers
from ports import LATENCY, Ports

_READ_ONLY = ("ID_LOW", "ID_HIGH", "STATUS", "BEATS", "LANES")


async def check_ranges(registers: Registers) -> None:
    """Every bank takes both ends of a range, and nothing just beyond them: at one word of each width."""
    for first, widths in MAP["banks"]:
        for bits, word in {bits: first + 4 * k for k, bits in enumerate(widths)}.items():
            for end, beyond in ((-(1 << bits - 1), -1), ((1 << bits - 1) - 1, 1)):
                await registers.write([(word, end)])
                await registers.write([(word, end + beyond)], accepted=False)
            await registers.expect([(word, end)])
    for first, (bits, *_) in MAP["banks"][-1:]:
        outside = [value for bit in range(bits - 1, 32) for value in (1 << bit, ~(1 << bit))]
        await registers.write([(first, value) for value in outside], accepted=False)


async def check_refusals(registers: Registers) -> None:
    """Unmapped addresses, read-only words and partial writes get SLVERR, and change nothing."""
    read_only = [MAP[name] for name in _READ_ONLY] + list(MAP["counters"].values())
    writable = [MAP["CONTROL"], MAP["COMMIT_BEAT"]] + [address for address, _ in MAP["trained"]]
    mapped = {*read_only, *writable}
    size = 1 << MAP["address_bits"]
    nearby = {(address + step) % size for address in mapped for step in (-4, 4)}
    some_writable = [MAP["CONTROL"], MAP["COMMIT_BEAT"], writable[-1]]
    aliases = itertools.product((*some_writable, read_only[-1]), range(2, MAP["address_bits"]))
    unmapped = sorted((nearby | {address ^ 1 << bit for address, bit in aliases}) - mapped)
    watched = [MAP["STATUS"], MAP["COMMIT_BEAT"], writable[-1]]

    before = await registers.read(watched)
    await registers.expect([(address, 0) for address in unmapped], accepted=False)
    await registers.write([(address, 1) for address in [*unmapped, *read_only]], accepted=False)
    for strobes in range(ALL_BYTES):
        await registers.write([(address, 1) for address in some_writable], accepted=False, strobes=strobes)
    await registers.expect(list(zip(watched, before, strict=True)))


async def check_commit_beat(ports: Ports) -> None:
    """A scheduled commit waits unless all 32 bits match. Until it is cancelled, only CONTROL takes writes."""
    registers = ports.registers
    [beats] = await registers.read([MAP["BEATS"]])
    for bit in range(32):
        other = (beats + bit) ^ 1 << bit
        await registers.schedule(other)
        await ports.nudge()
        await registers.expect_named(COMMIT_BEAT=other)
        await registers.command("CANCEL_COMMIT")
    await registers.schedule(WORD - 1)
    await registers.command("CLEAR_COUNTERS")
    await registers.write([(MAP["COMMIT_BEAT"], 0), *MAP["trained"][:1]], accepted=False)
    await registers.expect_named(STATUS=1, COMMIT_BEAT=WORD - 1, BEATS=beats + 32)
    await registers.command("CANCEL_COMMIT", "COMMIT_NOW")
    await registers.command("CLEAR_COUNTERS")
    await registers.expect_named(STATUS=0)


async def check_busy(ports: Ports) -> None:
    """Busy lasts until the commit's own beat has been taken at the output, whatever leaves before it."""
    registers = ports.registers
    sink = ports.sink
    await ports.nudge(SPEC["flush_wait"])
    await ports.clocks(LATENCY + 2)
    for earlier_beat in (False, True):
        sink.pause = earlier_beat
        await ports.clocks(2)
        await ports.nudge(1 if earlier_beat else 0)
        await registers.command("COMMIT_NOW")
        await ports.clocks(LATENCY + 2)
        await ports.nudge()
        sink.pause = True
        await ports.clocks(LATENCY + 2)
        if earlier_beat:
            ports.pace(stalls=itertools.chain([True, False], itertools.repeat(True)))
        for command in ("CANCEL_COMMIT", "COMMIT_NOW"):
            await registers.command(command)
            await registers.expect_named(STATUS=1)
        await registers.write([(MAP["COMMIT_BEAT"], 0)], accepted=False)
        ports.pace()
        await ports.clocks(4)
        await registers.expect_named(STATUS=0)


async def check_handshakes(registers: Registers) -> None:
    """Reads and writes take turns, and each channel may pause in its own rhythm."""
    kept = [(MAP["ID_LOW"], MAP["design_id"]), (MAP["LANES"], SPEC["lanes"])]
    reading = cocotb.start_soon(registers.expect(kept * 4))
    await registers.write([(MAP["COMMIT_BEAT"], 1)] * 3)
    assert not reading.done(), "reads keep writes waiting"
    await registers.write([(MAP["COMMIT_BEAT"], 1)] * 9)
    assert reading.done(), "writes keep reads waiting"
    await reading
    for lengths in ((0, 17, 3, 5, 19), (17, 0, 19, 3, 5)):
        registers.dawdle(lengths)
        reading = cocotb.start_soon(registers.expect(kept * 3))
        for value in (0x5A5AA5A5, 0xA5A55A5A):
            await registers.write([*MAP["trained"][:2], (MAP["COMMIT_BEAT"], value)])
        await reading
        await registers.expect([*MAP["trained"][:2], (MAP["COMMIT_BEAT"], value)])


@cocotb.test()
async def registers(dut: Any) -> None:
    ports = await Ports.started(dut)
    await check_ranges(ports.registers)
    await check_refusals(ports.registers)
    await check_commit_beat(ports)
    if SPEC["stalls"]:
        await check_busy(ports)
    await check_handshakes(ports.registers)
    await ports.registers.reset_while_replies_wait(ports.domains)
