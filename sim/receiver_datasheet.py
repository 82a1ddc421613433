"""What receiver.md says of the registers, the commit and the snapshot, as a model, clock by clock."""

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bench import SPEC, VECTORS, fields

RECEIVER: dict[str, Any] = json.loads((VECTORS / "receiver.json").read_text())
REGISTERS = {register["name"]: register for register in RECEIVER["registers"]}
CONTROL: dict[str, int] = RECEIVER["control"]
STATUS: dict[str, int] = RECEIVER["status"]
"""The masks of these two registers' bits."""
WORD = 2**32
READY_CLOCKS = 3
"""From the last row that a snapshot records to its bit in STATUS."""
HELD_WHILE_BUSY = ("COMMIT_BEAT", "ROTATION", "TAP_CHANGE")
_BY_WORD = {entry["word"] + k: (name, k) for name, entry in REGISTERS.items() for k in range(entry["count"])}


class Access(NamedTuple):
    """A read has no `value`."""

    word: int
    value: int | None = None


class Stream(NamedTuple):
    """One clock at both ends. A beat is the count of those that the end has taken."""

    front_enable: bool
    front_beat: int
    chain_input: int
    back_enable: bool
    back_beat: int
    has_word: bool
    labels: int

    @property
    def gives_word(self) -> bool:
        return self.back_enable and self.has_word


def word_of(name: str) -> int:
    return int(REGISTERS[name]["word"])


def address_of(name: str) -> int:
    """In bytes, as the bus has it."""
    return 4 * word_of(name)


def allowed_values(name: str) -> range:
    register = REGISTERS[name]
    if name == "SNAPSHOT_WORDS":
        return range(1, register["reset"][0] + 1)
    half = 2 ** (register["bits"] - 1)
    return range(-half, half) if register["signed"] else range(2 * half)


def signed(value: int, bits: int) -> int:
    return value - 2**bits if value >> bits - 1 else value


@dataclass
class Appointment:
    """What happens with the first word that comes with this beat of the back end, or after it."""

    beat: int
    has_passed: bool = False

    def is_now(self, stream: Stream) -> bool:
        return stream.gives_word and (self.has_passed or stream.back_beat == self.beat % WORD)

    def step(self, stream: Stream) -> None:
        self.has_passed |= stream.back_enable and stream.back_beat == self.beat % WORD


@dataclass
class Snapshot:
    """From its command on. `reads` has what each of its two registers gives, round and round."""

    words: int
    first_decisions: Appointment | None = None
    """Known once the samples have started."""
    reads: dict[str, list[int]] = field(
        default_factory=lambda: {"SNAPSHOT_SAMPLE": [], "SNAPSHOT_DECISION": []}
    )
    reads_done: dict[str, int] = field(default_factory=lambda: {"SNAPSHOT_SAMPLE": 0, "SNAPSHOT_DECISION": 0})
    clocks_complete: int = 0

    @property
    def lacks_samples(self) -> bool:
        return (
            len(self.reads["SNAPSHOT_SAMPLE"])
            < 2 * SPEC["lanes"] * self.words * RECEIVER["snapshot_word_beats"]
        )

    @property
    def lacks_decisions(self) -> bool:
        return len(self.reads["SNAPSHOT_DECISION"]) < self.words * RECEIVER["word_symbols"]

    @property
    def is_ready(self) -> bool:
        return self.clocks_complete >= READY_CLOCKS

    def starts(self, stream: Stream) -> bool:
        return self.first_decisions is None and stream.front_enable

    def decisions_start(self, stream: Stream) -> bool:
        is_first = not self.reads["SNAPSHOT_DECISION"]
        return is_first and self.first_decisions is not None and self.first_decisions.is_now(stream)

    def step(self, stream: Stream) -> None:
        has_decisions = bool(self.reads["SNAPSHOT_DECISION"]) or self.decisions_start(stream)
        if self.first_decisions:
            self.first_decisions.step(stream)
        if self.starts(stream):
            self.first_decisions = Appointment(stream.front_beat + RECEIVER["snapshot_lag_beats"])
        if stream.front_enable and self.first_decisions and self.lacks_samples:
            bits = RECEIVER["input_bits"]
            parts = [
                signed(part, bits) % 2**16 for part in fields(stream.chain_input, bits, 4 * SPEC["lanes"])
            ]
            self.reads["SNAPSHOT_SAMPLE"] += [
                q << 16 | i for i, q in zip(parts[::2], parts[1::2], strict=True)
            ]
        if stream.gives_word and has_decisions and self.lacks_decisions:
            bits = REGISTERS["SNAPSHOT_DECISION"]["bits"]
            self.reads["SNAPSHOT_DECISION"] += fields(stream.labels, bits, RECEIVER["word_symbols"])
        if not (self.lacks_samples or self.lacks_decisions):
            self.clocks_complete += 1

    def read(self, name: str) -> int:
        values = self.reads[name]
        self.reads_done[name] += 1
        return values[(self.reads_done[name] - 1) % len(values)]


class Datasheet:
    """From a reset on. The bench sets `flags`, and the `values` of the registers that show the loops."""

    def __init__(self) -> None:
        self.values = {
            name: list(entry["reset"] or [0] * entry["count"]) for name, entry in REGISTERS.items()
        }
        self.flags = 0
        self.armed = False
        self.tap_change: Appointment | None = None
        self.snapshot: Snapshot | None = None
        self._committed_rotation = list(self.values["ROTATION"])

    @property
    def busy(self) -> bool:
        return self.armed or self.tap_change is not None

    @property
    def ready(self) -> bool:
        return self.snapshot is not None and self.snapshot.is_ready

    def commits(self, stream: Stream) -> bool:
        return self.armed and stream.front_enable and [stream.front_beat] == self.values["COMMIT_BEAT"]

    def rotation(self, stream: Stream) -> list[int]:
        """Return the one for the beat that the front end takes."""
        return list(self.values["ROTATION"]) if self.commits(stream) else self._committed_rotation

    def taps_change(self, stream: Stream) -> bool:
        return self.tap_change is not None and self.tap_change.is_now(stream)

    def step(self, stream: Stream, access: Access | None) -> int | None:
        """Do one clock. Return a read's data, 0 for a write, or None if the access is refused."""
        commits = self.commits(stream)
        taps_change = self.taps_change(stream)
        self._committed_rotation = self.rotation(stream)
        name, index = _BY_WORD.get(access.word, ("", 0)) if access else ("", 0)
        reply = None
        commands = 0
        if access and name:
            reply = (
                self._read(name, index) if access.value is None else self._write(name, index, access.value)
            )
            commands = (access.value or 0) if name == "CONTROL" else 0

        if commands & CONTROL["COMMIT"] and not self.busy:
            self.armed = True
        if commands & CONTROL["CANCEL"] or commits:
            self.armed = False
        if self.tap_change:
            self.tap_change.step(stream)
        if taps_change:
            self.tap_change = None
        if commits:
            self.tap_change = Appointment(stream.front_beat + RECEIVER["tap_change_beats"])

        if self.snapshot:
            if self.snapshot.starts(stream):
                self.values["SNAPSHOT_BEAT"] = [stream.front_beat]
            self.snapshot.step(stream)
        if commands & CONTROL["SNAPSHOT"]:
            self.snapshot = Snapshot(self.values["SNAPSHOT_WORDS"][0])
        return reply

    def _read(self, name: str, index: int) -> int | None:
        if name == "STATUS":
            return self.flags | self.busy * STATUS["BUSY"] | self.ready * STATUS["SNAPSHOT_READY"]
        if name in ("SNAPSHOT_SAMPLE", "SNAPSHOT_DECISION"):
            return self.snapshot.read(name) if self.snapshot and self.ready else None
        return self.values[name][index] % WORD

    def _write(self, name: str, index: int, word: int) -> int | None:
        if name == "CONTROL":
            return 0
        register = REGISTERS[name]
        value = signed(word, 32) if register["signed"] else word
        if (
            not register["reset"]
            or value not in allowed_values(name)
            or (self.busy and name in HELD_WHILE_BUSY)
        ):
            return None
        self.values[name][index] = value
        return 0
