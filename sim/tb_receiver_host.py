"""The module host_interface alone, against the datasheet's model, with any access in any clock.

Without the chain round it, there is time to try each command in each state, and to fill its memories.
"""

import itertools
import random
from collections import Counter
from collections.abc import Iterator
from typing import Any

import cocotb
from bench import PERIOD_NS, ClockDomain, start
from cocotb.triggers import FallingEdge, RisingEdge, Timer
from receiver_datasheet import (
    CONTROL,
    READY_CLOCKS,
    RECEIVER,
    REGISTERS,
    STATUS,
    WORD,
    Access,
    Datasheet,
    Snapshot,
    Stream,
    allowed_values,
    signed,
    word_of,
)

_ACCESS_CLOCKS = 3
"""The bus bridge passes on no two accesses closer than this."""
_FLAGS = ("LOCKED", "LOSS_OF_SIGNAL", "COVERED")
_SETTINGS = [name for name in RECEIVER["host_ports"] if REGISTERS[name]["reset"]]
_WRITABLE = [name for name, register in REGISTERS.items() if register["reset"]]
_SNAPSHOT_READS = ("SNAPSHOT_SAMPLE", "SNAPSHOT_DECISION")
_COMMIT_STATES = ("no commit", "armed", "commit's beat", "under way", "taps change")
_SNAPSHOT_STATES = ("wanted", "samples start", "awaits decisions", "decisions start", "recording", "ready")
_TIMES_EACH = 3
_LEAST_CLOCKS = 6000
_MOST_CLOCKS = 2_000_000


def _packed(values: list[int], bits: int) -> int:
    return sum(value % 2**bits << bits * k for k, value in enumerate(values))


class Host:
    """Drives the module and the model alike, and compares them in every clock."""

    def __init__(self, dut: Any, seed: int) -> None:
        self.dut = dut
        self.rng = random.Random(seed)
        self.model = Datasheet()
        self.front_beat = WORD - 100
        """Both counts are kept whole, and wrap soon."""
        self.back_beat = self.front_beat
        self.clocks_since_access = _ACCESS_CLOCKS
        self._driven: dict[str, int] = {}

    @classmethod
    async def started(cls, dut: Any, seed: int) -> "Host":
        host = cls(dut, seed)
        host.drive(reg_write=0, reg_read=0, reg_address=0, reg_wdata=0, front_enable=0, back_enable=0)
        await start(ClockDomain(dut.clk, dut.rst), active=True)
        return host

    def drive(self, **values: int) -> None:
        for name, value in values.items():
            if self._driven.get(name) != value:
                self.dut[name].value = self._driven[name] = int(value)

    def next_stream(self, front_share: float = 1, back_share: float = 1) -> Stream:
        """Each end moves in this share of the clocks. The back end stays behind."""
        rng = self.rng
        arrives = self.back_beat < self.front_beat and rng.random() < back_share
        stream = Stream(
            front_enable=rng.random() < front_share,
            front_beat=self.front_beat % WORD,
            chain_input=rng.getrandbits(len(self.dut.chain_input)),
            back_enable=arrives,
            back_beat=self.back_beat % WORD,
            has_word=rng.random() < 0.6,
            labels=rng.getrandbits(len(self.dut.labels)),
        )
        self.front_beat += stream.front_enable
        self.back_beat += arrives
        return stream

    async def clock(self, stream: Stream, access: Access | None = None, reset: bool = False) -> None:
        dut = self.dut
        is_write = access is not None and access.value is not None
        self.drive(**stream._asdict(), rst=reset, reg_write=is_write, reg_read=bool(access) and not is_write)
        if access:
            self.drive(reg_address=access.word, reg_wdata=access.value if access.value is not None else 0)
            self._show_new_values(access)
        self.clocks_since_access = 1 if access else self.clocks_since_access + 1
        await RisingEdge(dut.clk)

        self._check_outputs(stream, settings_too=self.clocks_since_access == _ACCESS_CLOCKS)
        expected = self.model.step(stream, access)
        if access:
            self.check_reply(access, expected)
        if reset:
            self.model = Datasheet()

    def _show_new_values(self, access: Access) -> None:
        """Give the flags, and the register of the loops that is accessed, random values."""
        flags = {name: self.rng.getrandbits(1) for name in _FLAGS}
        self.drive(**{name.lower(): flag for name, flag in flags.items()})
        self.model.flags = sum(STATUS[name] * flag for name, flag in flags.items())
        for name in RECEIVER["host_ports"]:
            register = REGISTERS[name]
            if not register["reset"] and 0 <= access.word - register["word"] < register["count"]:
                allowed = allowed_values(name)
                values = [self.rng.randrange(allowed.start, allowed.stop) for _ in range(register["count"])]
                self.model.values[name] = values
                self.drive(**{name.lower(): _packed(values, register["bits"])})

    def _check_outputs(self, stream: Stream, settings_too: bool) -> None:
        dut = self.dut
        model = self.model
        if stream.front_enable:
            rotation = _packed(model.rotation(stream), REGISTERS["ROTATION"]["bits"])
            assert dut.host_rotation.value == rotation, f"beat {stream.front_beat} gets the wrong rotation"
        if stream.gives_word:
            changes = int(model.taps_change(stream))
            assert dut.taps_change.value == changes, f"taps_change is wrong at beat {stream.back_beat}"
        for name in _SETTINGS if settings_too else ():
            value = _packed(model.values[name], REGISTERS[name]["bits"])
            assert dut[name.lower()].value == value, f"the loops do not get what {name} holds"

    def check_reply(self, access: Access, expected: int | None) -> None:
        address = f"{4 * access.word:#x}"
        what = f"reading {address}" if access.value is None else f"writing {access.value:#x} to {address}"
        reply = str(self.dut.reg_reply.value)
        assert reply[0] == "01"[expected is not None], (
            f"{what} is wrongly {'refused' if reply[0] == '0' else 'taken'}"
        )
        if access.value is None:
            assert reply[1:] == f"{expected or 0:032b}", (
                f"{what} gives {reply[1:]}, expected {expected or 0:032b}"
            )

    async def access(self, access: Access) -> None:
        for clock in range(_ACCESS_CLOCKS):
            await self.clock(self.next_stream(), None if clock else access)


def _commit_state(model: Datasheet, stream: Stream) -> str:
    if model.armed:
        return "commit's beat" if model.commits(stream) else "armed"
    if model.busy:
        return "taps change" if model.taps_change(stream) else "under way"
    return "no commit"


def _snapshot_state(snapshot: Snapshot, stream: Stream) -> str:
    if snapshot.clocks_complete:
        return "ready" if snapshot.is_ready else f"complete {snapshot.clocks_complete}"
    if snapshot.reads["SNAPSHOT_DECISION"]:
        return "recording"
    if snapshot.first_decisions:
        return "decisions start" if snapshot.decisions_start(stream) else "awaits decisions"
    return "samples start" if snapshot.starts(stream) else "wanted"


class Traffic:
    """Random accesses, which favour a command in a state that has not had it often enough."""

    def __init__(self, host: Host) -> None:
        self.host = host
        self.rng = host.rng
        states = [*_COMMIT_STATES, *_SNAPSHOT_STATES, *(f"complete {k}" for k in range(1, READY_CLOCKS))]
        self.missing = Counter(dict.fromkeys(itertools.product(CONTROL, states), _TIMES_EACH))
        self._every_word = self._shuffled_words()

    def _shuffled_words(self) -> Iterator[int]:
        """Every register's words, and those beside them or one address bit away, round and round."""
        mapped = {entry["word"] + k for entry in REGISTERS.values() for k in range(entry["count"])}
        bits = len(self.host.dut.reg_address)
        near = {entry["word"] ^ 1 << bit for entry in REGISTERS.values() for bit in range(bits - 1)}
        words = sorted(mapped | {word + 1 for word in mapped} | near)
        while True:
            yield from self.rng.sample(words, len(words))

    def _states(self, stream: Stream) -> list[str]:
        model = self.host.model
        states = [_commit_state(model, stream)]
        if model.snapshot:
            states.append(_snapshot_state(model.snapshot, stream))
        return states

    def next_access(self, stream: Stream, share: float) -> Access | None:
        """`share` of the free clocks get a random access."""
        if self.host.clocks_since_access < _ACCESS_CLOCKS:
            return None
        states = self._states(stream)
        wanted = [pair for pair in itertools.product(CONTROL, states) if self.missing[pair] > 0]
        if wanted and self.rng.random() < 0.3:
            command, state = self.rng.choice(wanted)
            self.missing[command, state] -= 1
            return Access(word_of("CONTROL"), CONTROL[command])
        return self._random_access() if self.rng.random() < share else None

    def _random_access(self) -> Access:
        rng = self.rng
        kinds = {
            self._any_word: 6,
            self._setting: 3,
            self._progress: 3,
            lambda: Access(word_of(rng.choice(_SNAPSHOT_READS))): 20 if self.host.model.ready else 1,
            lambda: Access(word_of(rng.choice(["STATUS", "STATUS", "SNAPSHOT_BEAT"]))): 5,
        }
        return rng.choices(list(kinds), list(kinds.values()))[0]()

    def _any_word(self) -> Access:
        word = next(self._every_word)
        reads = word in (word_of("CONTROL"), word_of("SNAPSHOT_WORDS")) or self.rng.random() < 0.6
        return Access(word, None if reads else self.rng.getrandbits(self.rng.randint(1, 32)))

    def _setting(self) -> Access:
        """A value in a register's range, at its ends, or beyond it in one bit."""
        rng = self.rng
        name = rng.choice([name for name in _WRITABLE if name != "SNAPSHOT_WORDS"])
        allowed = allowed_values(name)
        inside = rng.randrange(allowed.start, allowed.stop)
        choices = [
            inside,
            inside,
            inside ^ 1 << rng.randrange(32),
            allowed.start - 1,
            allowed.stop,
            allowed[-1],
        ]
        return Access(word_of(name) + rng.randrange(REGISTERS[name]["count"]), rng.choice(choices) % WORD)

    def _progress(self) -> Access:
        """What a host does next to get a commit or a short snapshot, and seldom any command at all."""
        rng = self.rng
        model = self.host.model
        beats_to_commit = signed((model.values["COMMIT_BEAT"][0] - self.host.front_beat) % WORD, 32)
        if model.values["SNAPSHOT_WORDS"][0] > 6 or rng.random() < 0.2:
            return Access(word_of("SNAPSHOT_WORDS"), rng.randint(0, 6))
        if model.armed and not 0 <= beats_to_commit < 100:
            return Access(word_of("CONTROL"), CONTROL["CANCEL"])
        if not model.busy and 2 <= beats_to_commit < 100:
            return Access(word_of("CONTROL"), CONTROL["COMMIT"])
        if not model.snapshot or (model.ready and rng.random() < 0.1):
            return Access(word_of("CONTROL"), CONTROL["SNAPSHOT"])
        if not model.busy and rng.random() < 0.05:
            return Access(word_of("CONTROL"), rng.getrandbits(32))
        return Access(word_of("COMMIT_BEAT"), (self.host.front_beat + rng.randrange(-2, 60)) % WORD)


@cocotb.test()
async def receiver_traffic(dut: Any) -> None:
    """Random accesses while the stream runs, stalls and is reset, until every command has met every state."""
    host = await Host.started(dut, seed=1)
    traffic = Traffic(host)
    rng = host.rng
    clocks = 0
    while clocks < _LEAST_CLOCKS or +traffic.missing:
        assert clocks < _MOST_CLOCKS, f"these commands never met these states: {list(+traffic.missing)}"
        paces = rng.choice([1, 1, 0.7, 0.3, 0]), rng.choice([1, 1, 1, 0.5, 0])
        share = rng.choice([1, 1, 0.2, 0.05])
        length = rng.randrange(10, 80)
        for _ in range(length):
            stream = host.next_stream(*paces)
            await host.clock(stream, traffic.next_access(stream, share))
        clocks += length
        if rng.random() < 0.02:
            await host.clock(host.next_stream(), reset=True)
        elif not host.model.busy and host.model.ready and rng.random() < 0.3:
            laps = rng.randrange(2 * RECEIVER["snapshot_lag_beats"] + 100)
            host.front_beat -= laps  # as if the counts had gone round, which must repeat nothing
            host.back_beat -= laps


@cocotb.test()
async def receiver_memories(dut: Any) -> None:
    """A snapshot of the full length, of random data, and every word of it read back."""
    host = await Host.started(dut, seed=2)
    await host.access(Access(word_of("CONTROL"), CONTROL["SNAPSHOT"]))
    while not host.model.ready:
        await host.clock(host.next_stream())
    await host.access(Access(word_of("STATUS")))
    snapshot = host.model.snapshot
    assert snapshot
    await FallingEdge(dut.clk)
    for name in _SNAPSHOT_READS:
        access = Access(word_of(name))
        dut.reg_address.value = access.word
        await Timer(PERIOD_NS, "ns")
        for _ in range(len(snapshot.reads[name]) + 1):
            # The data stands before the read, which only moves on to the next.
            got = int(dut.reg_reply.value) % WORD
            place = snapshot.reads_done[name]
            expected = snapshot.read(name)
            assert got == expected, f"read {place} of {name} gives {got:#x}, expected {expected:#x}"
            dut.reg_read.value = 1
            await Timer(PERIOD_NS, "ns")
            dut.reg_read.value = 0
            await Timer((_ACCESS_CLOCKS - 1) * PERIOD_NS, "ns")
