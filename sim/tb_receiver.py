"""The live receiver with its loops closed, against the integer model's outputs and registers, bit for bit."""

import itertools
import json
from collections.abc import Iterator
from typing import Any

import cocotb
from bench import PERIOD_NS, RESET, SPEC, VECTORS, compare, handle, pulse, read_beats, start
from bus import MAP, WORD, Registers
from cocotb.triggers import ClockCycles, FallingEdge, First, RisingEdge
from ports import heavy_stalls, pauses

OWN: dict[str, Any] = json.loads((VECTORS / "receiver.json").read_text())
REGISTERS = {register["name"]: register for register in OWN["registers"]}
_PATIENCE = 2000


class Receiver:
    """Drives both streams from one loop, and plays a script."""

    def __init__(self, dut: Any) -> None:
        self.dut, self.reset = dut, handle(dut, RESET)
        self.registers = Registers(dut, dut.clk, self.reset)
        self.gaps: Iterator[bool] = itertools.repeat(False)
        self.stalls: Iterator[bool] = itertools.repeat(False)
        self.observed: list[int] = []
        self.arrivals: list[int] = []

    @classmethod
    async def started(cls, dut: Any) -> "Receiver":
        receiver, dut.s_axis_tvalid.value = cls(dut), 0
        await start((dut.clk, receiver.reset, PERIOD_NS))
        await ClockCycles(dut.clk, 2)
        return receiver

    async def send(self, beats: list[int]) -> None:
        """Send whole words, and wait for as many. Note the clocks from the first beat to each word."""
        dut, sent, offered, held, idle = self.dut, 0, False, None, 0
        wanted = len(self.observed) + len(beats) // OWN["word_beats"]
        for clock in itertools.count():
            if len(self.observed) == wanted:
                return
            offered = sent < len(beats) and (offered or not next(self.gaps))
            # Data that is not valid must not count, so it is all ones.
            dut.s_axis_tdata.value = beats[sent] if offered else 2 ** len(dut.s_axis_tdata) - 1
            dut.s_axis_tvalid.value, ready = offered, not (SPEC["stalls"] and next(self.stalls))
            if SPEC["stalls"]:
                dut.m_axis_tready.value = ready
            await RisingEdge(dut.clk)
            if offered and (not SPEC["stalls"] or dut.s_axis_tready.value == 1):
                sent, offered = sent + 1, False
            word = None
            if dut.m_axis_tvalid.value == 1:
                word = int(dut.m_axis_tdata.value) | int(dut.m_axis_tuser.value) << OWN["output_bits"]
            assert held is None or word == held, "the output changed during backpressure"
            held, idle = None if ready else word, idle + 1
            if ready and word is not None:
                self.observed.append(word)
                self.arrivals.append(clock)
                idle = 0
            assert idle < 4 * SPEC["capacity"] + _PATIENCE, (
                f"the output stalled after {len(self.observed)} words"
            )

    async def play(self, name: str) -> None:
        """A wrong register waits until the stream has been compared, which says more."""
        beats, wrong = read_beats(f"{name}_in"), None
        for action, what in OWN["scripts"][name]:
            if action == "send":
                count = what * OWN["word_beats"]
                await self.send(beats[:count])
                beats = beats[count:]
            elif action == "preset":
                await FallingEdge(self.dut.clk)
                for path, value in what.items():
                    handle(self.dut, path).value = value
            elif action == "peek":
                for path, value in what.items():
                    if handle(self.dut, path).value != value:
                        wrong = wrong or f"{path} is not the model's"
            elif action == "expect":
                values = await self.registers.read([address for address, _ in what])
                for (address, value), got in zip(what, values, strict=True):
                    if got != value % WORD and not wrong:
                        wrong = f"register {address:#x} is {got:#x}, expected {value % WORD:#x}"
            else:
                await self.registers.write(what, accepted=action == "write")
        compare(name, self.observed)
        assert not wrong, wrong
        await ClockCycles(self.dut.clk, 4)
        assert self.dut.m_axis_tvalid.value == 0, "more words came out than went in"


@cocotb.test()
async def receiver_link(dut: Any) -> None:
    """Samples from the link at full rate, with the registers as they are after reset."""
    receiver = await Receiver.started(dut)
    await receiver.play("receiver_link")
    first, last, latency = receiver.arrivals[0], receiver.arrivals[-1], OWN["latency"]
    assert first == latency, f"the latency is {first} clocks, not the datasheet's {latency}"
    assert last - first == (len(receiver.arrivals) - 1) * OWN["word_beats"], "the output has gaps"


@cocotb.test()
async def receiver_stages(dut: Any) -> None:
    """Every stage, a commit, a snapshot and extreme signals, under gaps and backpressure.

    At times the whole chain fills, so that the front end is as far ahead of the back end as it can be.
    """
    receiver = await Receiver.started(dut)
    turns = (
        itertools.islice(own, 3 * SPEC["capacity"])
        for k in itertools.count()
        for own in (heavy_stalls(), pauses(k))
    )
    receiver.gaps, receiver.stalls = pauses(1), itertools.chain.from_iterable(turns)
    await receiver.play("receiver_stages")


@cocotb.test()
async def receiver_limits(dut: Any) -> None:
    """The ends of the level control's range and of the frequency's slew, and every gear of every loop."""
    await (await Receiver.started(dut)).play("receiver_limits")


@cocotb.test()
async def receiver_counters(dut: Any) -> None:
    """The counters start nearly full, so a commit and a snapshot straddle the wrap of the beats.

    It also looks at the steering's variables.
    """
    await (await Receiver.started(dut)).play("receiver_counters")


@cocotb.test()
async def receiver_reset(dut: Any) -> None:
    """One clock of reset must leave no trace of a stream, a commit or a snapshot."""
    receiver = await Receiver.started(dut)
    await receiver.registers.write(
        [(_address("ROTATION"), 5), (_address("GEARS"), 1), (_address("CONTROL"), 0b101)]
    )
    await receiver.send(read_beats("receiver_reset_in")[::-1])
    await pulse(dut.clk, receiver.reset)
    await ClockCycles(dut.clk, 2)
    receiver.observed.clear()
    await receiver.play("receiver_reset")


@cocotb.test()
async def receiver_registers(dut: Any) -> None:
    """Reset values, each register's range, all that is refused, and the bridge to the chain's."""
    bus = (await Receiver.started(dut)).registers
    bus.dawdle((0, 2, 3, 1, 2))
    await bus.expect_reset_values()
    first = MAP["trained"][:1]
    await bus.write([(address, 0) for address, _ in first])
    await bus.write(first, accepted=False, strobes=0b0111)
    await bus.expect([(address, 0) for address, _ in first])
    await bus.write([(MAP["STATUS"], 0)], accepted=False)

    for name, register in REGISTERS.items():
        addresses, bits = [_address(name) + 4 * k for k in range(register["count"])], register["bits"]
        if not register["reset"]:
            await bus.write([(addresses[-1], 0)] * (name != "CONTROL"), accepted=False)
            await bus.read(addresses[:1], accepted=not register["only_if"])
            continue
        await bus.expect(list(zip(addresses, register["reset"], strict=True)))
        low, high = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if register["signed"] else (0, 2**bits - 1)
        low, high = (1, register["reset"][0]) if name == "SNAPSHOT_WORDS" else (low, high)
        for ends in ((low, high), (high, low)):
            pairs = list(zip(addresses, itertools.cycle(ends)))
            await bus.write(pairs)
            await bus.write(
                [(addresses[0], value) for value in (low - 1, high + 1) if bits < 32], accepted=False
            )
            await bus.write([(addresses[0], ends[1])], accepted=False, strobes=0b1110)
            await bus.expect(pairs)
    beyond = [_address(name) + 4 * REGISTERS[name]["count"] for name in ("ROTATION", "TAPS", "TAP_CHANGE")]
    unmapped = [*beyond, _address("CONTROL") - 4, 2 ** OWN["address_bits"] - 4]
    await bus.expect([(address, 0) for address in unmapped], accepted=False)
    await bus.write([(address, 0) for address in unmapped], accepted=False)


@cocotb.test()
async def receiver_bus(dut: Any) -> None:
    """Reads and writes wait side by side, for both halves of the map, with late and with prompt replies.

    Each must get its own reply, and neither kind may wait until the other is done.
    """
    bus, changes = (await Receiver.started(dut)).registers, _address("TAP_CHANGE")
    reads = [(MAP["LANES"], SPEC["lanes"]), (_address("ROTATION"), REGISTERS["ROTATION"]["reset"][0])] * 8
    for number, pauses_each in enumerate(
        ((0, 0, 0, 0, 0), (3, 0, 9, 0, 0), (0, 4, 0, 1, 9), (1, 1, 5, 2, 6))
    ):
        bus.dawdle(pauses_each)
        writes = [(changes + 4 * k, 16 * number + k) for k in range(16)]
        writes[::4] = [(MAP["COMMIT_BEAT"], 2**31 + number)] * 4
        tasks = cocotb.start_soon(bus.expect(reads)), cocotb.start_soon(bus.write(writes))
        await First(*(task.complete for task in tasks))
        assert number or bus.ar.count() + bus.aw.count() < 3, "reads and writes do not take turns"
        for task in tasks:
            await task
        await bus.expect(writes)
        await ClockCycles(dut.clk, 12)
        assert bus.b.empty() and bus.r.empty(), "more replies came than accesses were made"


@cocotb.test()
async def receiver_given(dut: Any) -> None:
    """For `fxdsp apply --engine rtl` alone: a user's samples."""
    await (await Receiver.started(dut)).play("receiver_given")


def _address(name: str) -> int:
    return int(4 * REGISTERS[name]["word"])
