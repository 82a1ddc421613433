"""The tables in the Verilog of a receiver with a frame."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from fxdsp.live import latencies
from fxdsp.live.design import LiveDesign


class Rounds(NamedTuple):
    """A maximum in rounds of one clock. Each keeps the largest of every `group` entries."""

    group: int
    sizes: list[tuple[int, int]]
    """The entries before each round, and after it."""


@dataclass(frozen=True)
class FrameConstants:
    live: LiveDesign

    @property
    def pilot_count(self) -> int:
        return len(self.live.required_pilots.values)

    @property
    def pilot_rows(self) -> list[list[int]]:
        """For each pilot: its four components, then those of the pilots in the other slots."""
        values = self.live.required_pilots.values
        slots = range(self.live.pilot_slots.slots)
        return [
            [part for slot in slots for part in values[(pilot - slot) % len(values)]]
            for pilot in range(len(values))
        ]

    @property
    def lane_places(self) -> list[int]:
        return [self.live.pilot_slots.lane_place(lane) for lane in range(self.live.word_symbols)]

    @property
    def search_weights(self) -> dict[str, list[int]]:
        """For each part of c·w*: the weights on each pilot's Re c and Im c."""
        weights = self.live.required_pilots.search_weights
        return {
            "RE": [part for real, imaginary in weights for part in (real, imaginary)],
            "IM": [part for real, imaginary in weights for part in (-imaginary, real)],
        }

    @staticmethod
    def negatives(weights: list[int]) -> list[bool]:
        return [weight < 0 for weight in weights]

    @property
    def maximum_rounds(self) -> Rounds:
        entries = self.live.word_samples
        group = 2 ** math.ceil(math.log2(entries) / latencies.MAXIMUM)
        sizes = []
        for _ in range(latencies.MAXIMUM):
            sizes.append((entries, math.ceil(entries / group)))
            entries = sizes[-1][1]
        return Rounds(group, sizes)
