"""The streams that the testbenches send, and the integer model's answers to them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fxdsp.fixed.design import FixedBlock, FixedChain
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.trace import NodeTrace, node_delays
from fxdsp.fixed.update import changes_over
from fxdsp.hardware.rtl.framing import Framing
from fxdsp.hardware.rtl.layout import Bus, Layout
from fxdsp.support.arrays import IntArray

_FRAME_BEATS = (1, 97, 2, 256, 31)
_SHORT_FRAME_BEATS = 24


class Commit(NamedTuple):
    """A beat, as the chain counts them, and the design that holds from that beat on."""

    beat: int
    design: FixedChain


class _Answer(NamedTuple):
    output: IntArray
    saturations: dict[str, int]


@dataclass(frozen=True, eq=False)
class Case:
    """Input counts for one test, sent in `frames` of so many beats."""

    name: str
    design: FixedChain
    counts: IntArray
    framing: Framing
    frames: Sequence[int]
    commits: Sequence[Commit] = ()

    def trace(self) -> Iterator[NodeTrace]:
        counts = self.framing.chain_input(self.counts, self.frames)
        lanes = self.framing.lanes
        if self.commits:
            return changes_over(self.design, [(beat * lanes, new) for beat, new in self.commits], counts)
        return FastEngine(self.design)(counts)

    def expected(self) -> IntArray:
        return self._answer.output

    def saturations(self) -> dict[str, int]:
        """Return, for each node, the beats in which some value saturated."""
        return self._answer.saturations

    @cached_property
    def _answer(self) -> _Answer:
        beats = {}
        for name, node in zip(node_delays(self.design), self.trace(), strict=True):
            samples = np.zeros(0, bool) if node.saturated is None else node.saturated.any(0)
            beats[name] = int(samples.reshape(-1, self.framing.lanes).any(1).sum())
        return _Answer(self.framing.port_output(node.values, self.frames), beats)

    def files(self) -> dict[str, bytes]:
        lanes = self.framing.lanes
        return {
            f"{self.name}_in.hex": Bus(self.design.input.bits, lanes).to_hex(self.counts),
            f"{self.name}_out.hex": Bus(self.design.output.bits, lanes).to_hex(self.expected()),
        }


def example_blocks(design: FixedChain) -> list[FixedBlock]:
    """Return the blocks of the block testbench: of each kind the longest, by preference a shaped one."""
    kinds = dict.fromkeys(block.kind for block in design.blocks)
    return [
        max((b for b in design.blocks if b.kind is kind), key=lambda b: (b.output.shaped, b.length))
        for kind in kinds
    ]


def case_names(layout: Layout, blocks: bool) -> list[str]:
    if blocks:
        return [block.kind.value for block in example_blocks(layout.design)]
    names = ["link", "extremes", "backpressure", "reset"]
    return names if layout.static else [*names, "update"]


def design_under_test(design: FixedChain, name: str) -> FixedChain:
    """Return the example block that a case is named after, or else the whole design."""
    return next((design.alone(b) for b in example_blocks(design) if b.kind == name), design)


def make_case(layout: Layout, name: str, counts: IntArray) -> Case:
    """Return the case with this name, a chain test's or a block's kind, for these counts."""
    design = design_under_test(layout.design, name)
    counts = layout.input.whole_beats(counts)
    beats = counts.shape[1] // layout.lanes
    if design is not layout.design:
        return Case(name, design, counts, Framing(layout.lanes), [beats])
    if name == "update":
        return _update_case(layout, counts)
    at_full_rate = layout.flush and name == "link"
    return Case(name, design, counts, layout.framing, [beats] if at_full_rate else mixed_frames(beats))


def mixed_frames(beats: int) -> list[int]:
    """Cut a stream into frames of unlike lengths."""
    frames = []
    lengths = itertools.cycle(_FRAME_BEATS)
    while beats:
        frames.append(min(next(lengths), beats))
        beats -= frames[-1]
    return frames


def update_frames(layout: Layout) -> list[int]:
    """Return the frames of the test "update" in sim/tb_chain.py, which says what each is for."""
    settling = _SHORT_FRAME_BEATS + 2 * -(-layout.design.delay // layout.lanes)
    stalled = capacity(layout) + settling
    return [_SHORT_FRAME_BEATS, stalled, stalled, _SHORT_FRAME_BEATS, _SHORT_FRAME_BEATS, 2 * settling]


def capacity(layout: Layout) -> int:
    """Return a number of beats that more than fills the stalled chain, spare registers included."""
    return layout.latency + len(layout.design.steps) + 4


def _update_case(layout: Layout, counts: IntArray) -> Case:
    """Commit random coefficients, then their complement, then only the two ends of the range."""
    design = layout.design
    frames = update_frames(layout)
    rng = np.random.default_rng(0)
    versions: list[list[FixedBlock]] = [[], [], []]
    for block in design.blocks:
        half = 1 << np.array(block.coef_widths, int) - 1
        values = rng.integers(-half, half)
        ends = np.where(rng.random(len(half)) < 0.5, -half, half - 1)
        for blocks, coefficients in zip(versions, (values, ~values, ends), strict=True):
            changed = block.model_copy(update={"coefficients": tuple(coefficients.tolist())})
            blocks.append(changed if block.is_rewritable else block)
    starts = layout.framing.starts(frames)
    # Two are scheduled inside the stalled frames, once the chain is full. The third starts the last frame.
    beats = (starts[1] + capacity(layout), starts[2] + capacity(layout), starts[5])
    commits = [
        Commit(beat, design.model_copy(update={"blocks": tuple(blocks)}))
        for beat, blocks in zip(beats, versions, strict=True)
    ]
    return Case("update", design, counts, layout.framing, frames, commits)
