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
WORD_BEATS: int = RECEIVER["word_beats"]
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
    labels: int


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


def _last_beat_of_word(beat: int, words_later: int) -> int:
    return (beat - beat % WORD_BEATS + (words_later + 1) * WORD_BEATS - 1) % WORD


@dataclass
class Snapshot:
    """From its command on. `reads` has what each of its two registers gives, round and round."""

    words: int
    decisions_beat: int | None = None
    """Known once the samples have started."""
    reads: dict[str, list[int]] = field(
        default_factory=lambda: {"SNAPSHOT_SAMPLE": [], "SNAPSHOT_DECISION": []}
    )
    reads_done: dict[str, int] = field(default_factory=lambda: {"SNAPSHOT_SAMPLE": 0, "SNAPSHOT_DECISION": 0})
    clocks_complete: int = 0

    @property
    def lacks_samples(self) -> bool:
        return len(self.reads["SNAPSHOT_SAMPLE"]) < 4 * self.words * RECEIVER["word_symbols"]

    @property
    def lacks_decisions(self) -> bool:
        return len(self.reads["SNAPSHOT_DECISION"]) < self.words * RECEIVER["word_symbols"]

    @property
    def is_ready(self) -> bool:
        return self.clocks_complete >= READY_CLOCKS

    def starts(self, stream: Stream) -> bool:
        return self.decisions_beat is None and stream.front_enable and stream.front_beat % WORD_BEATS == 0

    def decisions_start(self, stream: Stream) -> bool:
        is_first = not self.reads["SNAPSHOT_DECISION"]
        return is_first and stream.back_enable and stream.back_beat == self.decisions_beat

    def step(self, stream: Stream) -> None:
        has_decisions = bool(self.reads["SNAPSHOT_DECISION"]) or self.decisions_start(stream)
        if self.starts(stream):
            self.decisions_beat = _last_beat_of_word(stream.front_beat, RECEIVER["snapshot_lag_words"])
        if stream.front_enable and self.decisions_beat is not None and self.lacks_samples:
            bits = RECEIVER["input_bits"]
            parts = [
                signed(part, bits) % 2**16 for part in fields(stream.chain_input, bits, 4 * SPEC["lanes"])
            ]
            self.reads["SNAPSHOT_SAMPLE"] += [
                q << 16 | i for i, q in zip(parts[::2], parts[1::2], strict=True)
            ]
        if stream.back_enable and has_decisions and self.lacks_decisions:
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
        self.tap_change_beat: int | None = None
        self.snapshot: Snapshot | None = None
        self._committed_rotation = list(self.values["ROTATION"])

    @property
    def busy(self) -> bool:
        return self.armed or self.tap_change_beat is not None

    @property
    def ready(self) -> bool:
        return self.snapshot is not None and self.snapshot.is_ready

    def commits(self, stream: Stream) -> bool:
        return self.armed and stream.front_enable and [stream.front_beat] == self.values["COMMIT_BEAT"]

    def rotation(self, stream: Stream) -> list[int]:
        """Return the one for the beat that the front end takes."""
        return list(self.values["ROTATION"]) if self.commits(stream) else self._committed_rotation

    def taps_change(self, stream: Stream) -> bool:
        return stream.back_enable and stream.back_beat == self.tap_change_beat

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
        if taps_change:
            self.tap_change_beat = None
        if commits:
            self.tap_change_beat = _last_beat_of_word(stream.front_beat, RECEIVER["tap_change_words"])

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
