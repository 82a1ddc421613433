"""The test vectors of an export: stimuli, and the integer model's answers."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.fixed.design import FixedBlock, FixedChain, Kerr, Node
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.trace import NodeTrace, input_counts, node_delays
from fxdsp.fixed.update import change_over
from fxdsp.hardware.layout import Bus, Layout
from fxdsp.hardware.registers import CONTROL_WORDS, RegisterMap
from fxdsp.support.arrays import IntArray

_SAMPLES = {"link": 1536, "backpressure": 512, "reset": 256, "update": 384}
_LEAST_BEATS = 48


@dataclass(frozen=True, eq=False)
class Case:
    """Input counts in whole beats for one test. An `update` is committed on sample `commit_at`."""

    name: str
    design: FixedChain
    counts: IntArray
    update: FixedChain | None = None
    commit_at: int = 0

    def trace(self) -> Iterator[NodeTrace]:
        if self.update:
            return change_over(self.design, self.update, self.counts, self.commit_at)
        return FastEngine(self.design)(self.counts)

    def expected(self) -> IntArray:
        for node in self.trace():
            counts = node.values
        return counts

    def files(self, lanes: int) -> dict[str, bytes]:
        return {
            f"{self.name}_in.hex": Bus(self.design.input.bits, lanes).to_hex(self.counts),
            f"{self.name}_out.hex": Bus(self.design.output.bits, lanes).to_hex(self.expected()),
        }


def example_blocks(design: FixedChain) -> list[FixedBlock]:
    """Return the longest block of each kind: the ones in the block testbench."""
    kinds = dict.fromkeys(block.kind for block in design.blocks)
    return [max((b for b in design.blocks if b.kind is kind), key=lambda b: b.length) for kind in kinds]


def case_names(layout: Layout, blocks: bool) -> list[str]:
    if blocks:
        return [block.kind.value for block in example_blocks(layout.design)]
    return ["link", "extremes", "backpressure", "reset", *([] if layout.static else ["update"])]


def make_case(layout: Layout, name: str, counts: IntArray) -> Case:
    """Return the case with this name, a chain test's or a block's kind, for these counts."""
    design = next(
        (layout.design.alone(b) for b in example_blocks(layout.design) if b.kind == name), layout.design
    )
    counts = layout.input.whole_beats(counts)
    if name != "update":
        return Case(name, design, counts)
    commit_at = (design.delay + counts.shape[1]) // 2 // layout.lanes * layout.lanes
    return Case(name, design, counts, _scrambled(design), commit_at)


def _scrambled(design: FixedChain) -> FixedChain:
    """Invert every bit of each bank and reverse its order: other values, with the same gain."""
    blocks = [
        b.model_copy(update={"coefficients": tuple(~v for v in b.coefficients[::-1])})
        if b.is_rewritable
        else b
        for b in design.blocks
    ]
    return design.model_copy(update={"blocks": tuple(blocks)})


def hard_stimulus(bits: int, rng: np.random.Generator) -> IntArray:
    """Return impulses, constant and alternating full scale, and noise that grows until it clips."""
    low, high = Node(bits=bits, lsb=1.0).limits
    impulses = np.kron(np.hstack([np.eye(4) * high, np.eye(4) * low]), np.eye(24)[0])
    constant = np.repeat(np.array([[low] * 4, [high] * 4, [low, high, high, low]]).T, 48, axis=1)
    alternating = np.tile([low, high], (4, 24))
    corners = rng.choice([low, high], (4, 192))
    noise = rng.standard_normal((4, 768)) * np.linspace(0, 0.8 * high, 768)
    parts = [impulses, constant, alternating, corners, noise]
    return np.clip(np.round(np.hstack(parts)), low, high).astype(np.int64)


def vector_files(layout: Layout, capture: Capture) -> dict[str, bytes]:
    """Return the contents of sim/vectors. Each case runs on for the group delay, so its effect comes out."""
    design, rng = layout.design, np.random.default_rng(0)
    sizes = {name: max(count, _LEAST_BEATS * layout.lanes) + design.delay for name, count in _SAMPLES.items()}
    field = capture.rx.swapaxes(0, 1).reshape(2, -1).take(np.arange(sum(sizes.values())), axis=1, mode="wrap")
    parts = np.split(input_counts(design, field).values, np.cumsum(list(sizes.values()))[:-1], axis=1)
    stimuli = dict(zip(sizes, parts, strict=True))
    stimuli["extremes"] = np.pad(hard_stimulus(design.input.bits, rng), [(0, 0), (0, design.delay)])
    stimuli |= {block.kind: hard_stimulus(block.input_bits, rng) for block in example_blocks(design)}
    cases = [
        make_case(layout, name, stimuli[name])
        for blocks in (False, True)
        for name in case_names(layout, blocks)
    ]
    files = {name: content for case in cases for name, content in case.files(layout.lanes).items()}
    return files | {"vectors.json": (json.dumps(bench_spec(layout, cases)) + "\n").encode()}


def bench_spec(layout: Layout, cases: Sequence[Case]) -> dict[str, Any]:
    """Return what the testbenches need to know about the design and these cases."""
    design, registers = layout.design, RegisterMap.of(layout.design)
    spec = {
        "prefix": layout.prefix,
        "latency": layout.latency,
        "steps": len(design.steps),
        "cases": case_names(layout, blocks=False),
        "blocks": case_names(layout, blocks=True),
        "nodes": list(node_delays(design)),
        "tables": {block.name: _table(block.kerr) for block in design.blocks if block.kerr},
    }
    if layout.static:
        return spec
    bus: dict[str, Any] = {name: 4 * word for name, word in CONTROL_WORDS.items()}
    bus |= {"design_id": int(design.identifier(), 16), "trained": registers.writes(design)}
    for case in cases:
        if case.update:
            bus |= {"update": registers.writes(case.update), "commit_beat": case.commit_at // layout.lanes}
        if case.name == "extremes":
            nodes = dict(zip(node_delays(design), case.trace(), strict=True))
            bus["saturations"] = [
                (4 * at, _beats(nodes[name], layout.lanes)) for name, at in registers.counters.items()
            ]
    return spec | {"bus": bus}


def _table(kerr: Kerr) -> tuple[int, str]:
    """Return an entry's bits, and the whole table as one hexadecimal word."""
    return 2 * kerr.table_bits, Bus(kerr.table_bits, len(kerr.table), 2).to_hex(
        np.array(kerr.table).T
    ).decode().strip()


def _beats(node: NodeTrace, lanes: int) -> int:
    return 0 if node.saturated is None else int(node.saturated.reshape(4, -1, lanes).any((0, 2)).sum())
