"""The integer model of `--flush`: the zeros that follow each frame, and where its output then lies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fxdsp.fixed.design import FixedChain
from fxdsp.support.arrays import IntArray


@dataclass(frozen=True)
class Framing:
    """After a frame come zeros: `wait` beats to push it out, `extra` more until the chain has forgotten it,
    and then as many as complete a `cycle` of beats, so that shaped rounding starts the next frame afresh.

    The default has no zeros and no `delay` to remove. It describes an export without `--flush`.
    """

    lanes: int
    delay: int = 0
    extra: int = 0
    cycle: int = 1

    @classmethod
    def flushing(cls, design: FixedChain, lanes: int) -> "Framing":
        cycle = design.period // math.gcd(design.period, lanes)
        missing = max(math.ceil(design.lead_in / lanes) - math.ceil(design.delay / lanes), 0)
        return cls(lanes, design.delay, missing + -missing % cycle, cycle)

    @property
    def wait(self) -> int:
        """The group delay in beats, rounded up."""
        return math.ceil(self.delay / self.lanes)

    def starts(self, frames: Sequence[int]) -> list[int]:
        """Return the beat at which each frame of these many beats enters the chain, and last the total."""
        starts = [0]
        for beats in frames:
            end = starts[-1] + beats + self.wait + self.extra
            starts.append(end + -end % self.cycle)
        return starts

    def chain_input(self, counts: IntArray, frames: Sequence[int]) -> IntArray:
        """Return the frames with their zeros in between."""
        spread = np.zeros((len(counts), self.starts(frames)[-1] * self.lanes), counts.dtype)
        spread[:, self._places(frames)] = counts
        return spread

    def port_output(self, chain_output: IntArray, frames: Sequence[int]) -> IntArray:
        """Return the frames' outputs alone, without the group delay."""
        return chain_output[:, self._places(frames) + self.delay]

    def _places(self, frames: Sequence[int]) -> IntArray:
        pairs = zip(self.starts(frames), frames, strict=False)
        return np.concatenate([start * self.lanes + np.arange(beats * self.lanes) for start, beats in pairs])
