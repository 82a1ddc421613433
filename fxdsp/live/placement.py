"""Where a receiver's output symbols belong among the sent ones, when its clock ran free.

Symbol 0 is the one on input sample 0. While the receiver is locked, every symbol comes out exactly once.
Before that it may have made too many or too few. So each lock's clock is followed back to the last symbol
whose number is known.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import BoolArray, FloatArray

_LEAST_DRIFT_SYMBOLS = 0.1
"""A lock in which the timing moved less shows no clock offset."""


class Stretch(NamedTuple):
    """Up to the output symbol `stop`, output symbol n is the sent symbol n − `delay`."""

    stop: int
    delay: int


class _Mark(NamedTuple):
    symbol: float
    sample: float


@dataclass(frozen=True)
class Placement:
    stretches: list[Stretch]
    """The last one goes on to the output's end."""
    sampled_symbols: float
    """The sent symbols that the samples hold."""

    @classmethod
    def of(cls, design: LiveDesign, locked: BoolArray, starts: FloatArray, samples: int) -> "Placement":
        """`locked` and `starts` are those of each word in an `Output`."""
        size = design.word_symbols
        rate = design.chain.samples_per_symbol
        stretches = [Stretch(0, design.delay)]
        known = _Mark(0.0, 0.0)
        if design.timing:
            instants = design.input_sample_of(starts)
            borders = np.flatnonzero(np.diff(locked & (instants < samples), prepend=False, append=False))
            for first, stop in borders.reshape(-1, 2):
                settled = first + (stop - first) // 4
                last = stop - 1
                rate = _rate(instants[last] - instants[settled], (last - settled) * size, rate)
                symbol = round(known.symbol + (instants[settled] - known.sample) / rate)
                stretches.append(
                    Stretch(stop * size, settled * size + design.interpolator_to_output - symbol)
                )
                known = _Mark(symbol + (last - settled) * size, instants[last])
        return cls(stretches, known.symbol + (samples - known.sample) / rate)

    def without_first(self, symbols: int) -> "Placement":
        """Return the same with the sent symbols counted from a later one."""
        stretches = [Stretch(stretch.stop, stretch.delay + symbols) for stretch in self.stretches]
        return Placement(stretches, self.sampled_symbols - symbols)

    def parts(self, count: int, output_symbols: int) -> list[tuple[slice, int]]:
        """Return ranges of the first `count` sent symbols, as far as the output goes, with their delays."""
        parts = []
        start = 0
        for number, stretch in enumerate(self.stretches):
            stop = output_symbols if number == len(self.stretches) - 1 else stretch.stop
            part = slice(max(start, -stretch.delay), min(stop - stretch.delay, count))
            if part.start < part.stop:
                parts.append((part, stretch.delay))
                start = part.stop
        return parts


def _rate(samples: float, symbols: int, known_rate: float) -> float:
    shows_offset = abs(samples / known_rate - symbols) > _LEAST_DRIFT_SYMBOLS
    return float(samples / symbols) if shows_offset and symbols else known_rate
