"""The live receiver with its loops closed, against the integer model's outputs and registers, bit for bit."""

import itertools
import random
from collections.abc import Iterator
from typing import Any

import cocotb
from bench import PERIOD_NS, RESET, SPEC, ClockDomain, compare, handle, pulse, read_beats, start
from bus import ALL_BYTES, MAP, WORD, Registers
from cocotb.triggers import ClockCycles, FallingEdge, First, RisingEdge, Timer
from ports import heavy_stalls, pauses
from receiver_datasheet import CONTROL, RECEIVER, REGISTERS, STATUS, address_of, allowed_values

_PATIENCE_CLOCKS = 4 * SPEC["capacity"] + 2000


class Receiver:
    """Drives both streams from one loop, and plays a script."""

    def __init__(self, dut: Any) -> None:
        self.dut = dut
        self.reset = handle(dut, RESET)
        self.registers = Registers(dut, dut.clk, self.reset)
        self.gaps: Iterator[bool] = itertools.repeat(False)
        self.stalls: Iterator[bool] = itertools.repeat(False)
        self.chatter: random.Random | None = None
        """If set, it picks accesses that must change nothing, while the stream runs."""
        self.observed: list[int] = []
        self.arrivals: list[int] = []
        """The clocks from the first beat of a `send` to each of its words."""

    @classmethod
    async def started(cls, dut: Any) -> "Receiver":
        receiver = cls(dut)
        dut.s_axis_tvalid.value = 0
        await start(ClockDomain(dut.clk, receiver.reset))
        await ClockCycles(dut.clk, 2)
        return receiver

    async def send(self, beats: list[int], words: int) -> None:
        """Send these beats, and wait until they have passed and so many words have come out."""
        dut = self.dut
        wanted = len(self.observed) + words
        sent = 0
        offered = False
        stalled_word = None
        idle_clocks = 0
        for clock in itertools.count():
            if len(self.observed) == wanted and sent == len(beats):
                break
            offered = sent < len(beats) and (offered or not next(self.gaps))
            ready = not (SPEC["stalls"] and next(self.stalls))
            self._drive(beats[sent] if offered else None, ready)
            await RisingEdge(dut.clk)

            if offered and (not SPEC["stalls"] or dut.s_axis_tready.value == 1):
                sent += 1
                offered = False
            word = self._output_word()
            assert stalled_word is None or word == stalled_word, "the output changed during backpressure"
            stalled_word = None if ready else word
            idle_clocks += 1
            if ready and word is not None:
                self.observed.append(word)
                self.arrivals.append(clock)
                idle_clocks = 0
            assert idle_clocks < _PATIENCE_CLOCKS, f"the output stalled after {len(self.observed)} words"
        self._drive(None, ready=True)

    async def flood(self, beats: list[int]) -> None:
        """Send beats at full rate, whatever comes of them."""
        for beat in beats:
            self._drive(beat, ready=True)
            await RisingEdge(self.dut.clk)
        await self.drain()

    async def drain(self) -> None:
        self._drive(None, ready=True)
        await ClockCycles(self.dut.clk, RECEIVER["latency"] + 2)

    def _drive(self, beat: int | None, ready: bool) -> None:
        """Data that is not valid must not count, so it is all ones."""
        dut = self.dut
        dut.s_axis_tdata.value = 2 ** len(dut.s_axis_tdata) - 1 if beat is None else beat
        dut.s_axis_tvalid.value = beat is not None
        if SPEC["stalls"]:
            dut.m_axis_tready.value = ready

    def _output_word(self) -> int | None:
        dut = self.dut
        if dut.m_axis_tvalid.value != 1:
            return None
        return int(dut.m_axis_tdata.value) | int(dut.m_axis_tuser.value) << int(RECEIVER["output_bits"])

    async def play(self, name: str) -> None:
        """Do a script's actions. A wrong register is reported after the stream, which says more."""
        beats = iter(read_beats(f"{name}_in"))
        faults = []
        for action, operand in RECEIVER["scripts"][name]:
            if action == "send":
                sending = cocotb.start_soon(self.send(list(itertools.islice(beats, operand[0])), operand[1]))
                while self.chatter and not sending.done():
                    await self._idle_access(self.chatter)
                await sending
                if name == "receiver_given":  # its last beat need not bring a word
                    await self.drain()
            elif action == "preset":
                await self._preset(operand)
            elif action == "peek":
                faults += self._wrong_signals(operand)
            elif action == "expect":
                faults += await self._wrong_registers(operand)
            else:
                await self.registers.write(operand, accepted=action == "write")
        compare(name, self.observed)
        assert not faults, faults[0]
        await ClockCycles(self.dut.clk, 4)
        assert self.dut.m_axis_tvalid.value == 0, "more words came out than went in"

    async def _idle_access(self, rng: random.Random) -> None:
        """Read a register that no read changes, or make a write that is refused."""
        name = rng.choice(list(REGISTERS))
        address = rng.choice([address_of(name), address_of(name), address_of("CONTROL"), MAP["CONTROL"]])
        write = [(address, rng.getrandbits(rng.randint(1, 32)))]
        if rng.random() < 0.5:
            await self.registers.write(write, accepted=False, strobes=rng.randrange(ALL_BYTES))
        elif address == address_of(name) and name in ("SNAPSHOT_SAMPLE", "SNAPSHOT_DECISION"):
            await self.registers.write(write, accepted=False)
        else:
            await self.registers.read([address])
        # A timer is quicker than counting clocks. Ending on an edge, it would race what is driven next.
        await Timer(PERIOD_NS * rng.randint(1, 30) - 1, "ns")
        await RisingEdge(self.dut.clk)

    async def _preset(self, signals: dict[str, int]) -> None:
        await FallingEdge(self.dut.clk)
        for path, value in signals.items():
            handle(self.dut, path).value = value

    def _wrong_signals(self, expected: dict[str, int]) -> list[str]:
        return [
            f"{path} is not the model's"
            for path, value in expected.items()
            if handle(self.dut, path).value != value
        ]

    async def _wrong_registers(self, expected: list[tuple[int, int]]) -> list[str]:
        values = await self.registers.read([address for address, _ in expected])
        return [
            f"register {address:#x} is {got:#x}, expected {value % WORD:#x}"
            for (address, value), got in zip(expected, values, strict=True)
            if got != value % WORD
        ]


async def _disturbed(dut: Any) -> Receiver:
    """Start with gaps, backpressure and bus traffic.

    At times the whole chain fills, so that the front end is as far ahead of the back end as it can be.
    """
    receiver = await Receiver.started(dut)
    turns = (
        itertools.islice(stalls, 3 * SPEC["capacity"])
        for seed in itertools.count()
        for stalls in (heavy_stalls(), pauses(seed))
    )
    receiver.gaps = pauses(1)
    receiver.chatter = random.Random(0)
    receiver.stalls = itertools.chain.from_iterable(turns)
    return receiver


@cocotb.test()
async def receiver_link(dut: Any) -> None:
    """Samples from the link at full rate, with the registers as they are after reset."""
    receiver = await Receiver.started(dut)
    await receiver.play("receiver_link")
    beats = RECEIVER["link_word_beats"]
    latencies = {arrival - beat for arrival, beat in zip(receiver.arrivals, beats, strict=True)}
    assert latencies == {RECEIVER["latency"]}, f"the words' latencies are {latencies}, not the datasheet's"


@cocotb.test()
async def receiver_stages(dut: Any) -> None:
    """Every stage, a commit, a snapshot and extreme signals."""
    await (await _disturbed(dut)).play("receiver_stages")


@cocotb.test()
async def receiver_clock(dut: Any) -> None:
    """The timing loop at every step size and at both limits, so that words come most and least often."""
    await (await _disturbed(dut)).play("receiver_clock")


@cocotb.test()
async def receiver_frame(dut: Any) -> None:
    """The coarse CFO at its limits, and a search through the correlator's whole length."""
    await (await _disturbed(dut)).play("receiver_frame")


@cocotb.test()
async def receiver_converters(dut: Any) -> None:
    """DC removal at every step size and at both ends of its range, and every tap of the I/Q correction."""
    await (await Receiver.started(dut)).play("receiver_converters")


@cocotb.test()
async def receiver_limits(dut: Any) -> None:
    """The ends of the AGC's range and of the NCO's slew, and every step size of every loop."""
    await (await Receiver.started(dut)).play("receiver_limits")


@cocotb.test()
async def receiver_polarizations(dut: Any) -> None:
    """The lock is judged by the worse polarization, whichever that is."""
    await (await Receiver.started(dut)).play("receiver_polarizations")


@cocotb.test()
async def receiver_monitor(dut: Any) -> None:
    """The level and the coverage each end a lock, exactly at their thresholds. So do DC and silence."""
    await (await Receiver.started(dut)).play("receiver_monitor")


@cocotb.test()
async def receiver_counters(dut: Any) -> None:
    """The counters start nearly full, so a commit and a snapshot straddle the wrap of the beats.

    It also looks at the SOP tracker's variables, and lets each of the signal monitor's counts fall short.
    """
    await (await Receiver.started(dut)).play("receiver_counters")


@cocotb.test()
async def receiver_lap(dut: Any) -> None:
    """The beats of a commit and a snapshot come round again, and nothing happens."""
    await (await Receiver.started(dut)).play("receiver_lap")


@cocotb.test()
async def receiver_reset(dut: Any) -> None:
    """One clock of reset must leave no trace of a stream, a commit or a snapshot."""
    receiver = await Receiver.started(dut)
    await receiver.registers.write(
        [
            (address_of("ROTATION"), 5),
            (address_of("GEARS"), 1),
            (address_of("CONTROL"), CONTROL["COMMIT"] | CONTROL["SNAPSHOT"]),
        ]
    )
    await receiver.flood(read_beats("receiver_reset_in")[::-1])
    # Its beat has passed, so this commit stays armed.
    await receiver.registers.write([(address_of("CONTROL"), CONTROL["COMMIT"])])
    await receiver.registers.write([(address_of("STATUS"), 0)], accepted=False)
    await pulse(dut.clk, receiver.reset)
    await ClockCycles(dut.clk, 2)
    await receiver.registers.expect(
        [(address_of("STATUS"), STATUS["LOSS_OF_SIGNAL"]), (address_of("REFUSALS"), 0)]
    )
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
        addresses = [address_of(name) + 4 * k for k in range(register["count"])]
        if register["reset"]:
            await _check_range(bus, register, addresses)
            continue
        if name != "CONTROL":
            await bus.write([(addresses[-1], 0)], accepted=False)
        await bus.read(addresses[:1], accepted=not register["only_if"])
    beyond = [address_of(name) + 4 * REGISTERS[name]["count"] for name in ("ROTATION", "TAPS", "TAP_CHANGE")]
    unmapped = [*beyond, address_of("CONTROL") - 4, 2 ** RECEIVER["address_bits"] - 4]
    await bus.expect([(address, 0) for address in unmapped], accepted=False)
    await bus.write([(address, 0) for address in unmapped], accepted=False)
    await bus.expect([(address_of("REFUSALS"), bus.refused_writes)])


async def _check_range(bus: Registers, register: dict[str, Any], addresses: list[int]) -> None:
    """A register takes both ends of its range, and keeps them when a write is beyond or lacks a strobe."""
    await bus.expect(list(zip(addresses, register["reset"], strict=True)))
    allowed = allowed_values(register["name"])
    beyond = [allowed[0] - 1, allowed[-1] + 1] if len(allowed) < WORD else []
    for first, second in itertools.permutations((allowed[0], allowed[-1])):
        pairs = list(zip(addresses, itertools.cycle((first, second))))
        await bus.write(pairs)
        await bus.write([(addresses[0], value) for value in beyond], accepted=False)
        await bus.write([(addresses[0], second)], accepted=False, strobes=0b1110)
        await bus.expect(pairs)


@cocotb.test()
async def receiver_bus(dut: Any) -> None:
    """Reads and writes wait side by side, for both halves of the map, with late and with prompt replies.

    Each must get its own reply, and neither kind may wait until the other is done.
    """
    bus = (await Receiver.started(dut)).registers
    reads = [(MAP["LANES"], SPEC["lanes"]), (address_of("ROTATION"), REGISTERS["ROTATION"]["reset"][0])] * 8
    pauses_by_channel = [(0, 0, 0, 0, 0), (3, 0, 9, 0, 0), (0, 4, 0, 1, 9), (1, 1, 5, 2, 6)]
    for number, channel_pauses in enumerate(pauses_by_channel):
        bus.dawdle(channel_pauses)
        writes = [(address_of("TAP_CHANGE") + 4 * k, 16 * number + k) for k in range(16)]
        writes[::4] = [(MAP["COMMIT_BEAT"], 2**31 + number)] * 4
        tasks = cocotb.start_soon(bus.expect(reads)), cocotb.start_soon(bus.write(writes))
        await First(*(task.complete for task in tasks))
        if not any(channel_pauses):
            assert bus.ar.count() + bus.aw.count() < 3, "reads and writes do not take turns"
        for task in tasks:
            await task
        await bus.expect(writes)
        await ClockCycles(dut.clk, 12)
        assert bus.b.empty(), "more replies came than writes were made"
        assert bus.r.empty(), "more replies came than reads were made"
    await bus.reset_while_replies_wait([ClockDomain(dut.clk, handle(dut, RESET))])


@cocotb.test()
async def receiver_given(dut: Any) -> None:
    """For `fxdsp apply --engine rtl` alone: a user's samples."""
    await (await Receiver.started(dut)).play("receiver_given")
