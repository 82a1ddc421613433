"""The test vectors of an export: stimuli, and the integer model's answers."""

import json

import numpy as np

from fxdsp.arrays import IntArray
from fxdsp.capture.capture import Capture
from fxdsp.fixed.design import FixedBlock, FixedChain, Node
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.trace import input_counts, node_delays
from fxdsp.hardware.layout import Bus, Layout

CASES = ("link", "extremes", "backpressure", "reset")
_SAMPLES = {"link": 1536, "backpressure": 512, "reset": 256}
_LEAST_BEATS = 48


def example_blocks(design: FixedChain) -> list[FixedBlock]:
    """Return the longest block of each kind: the ones in the block testbench."""
    kinds = dict.fromkeys(block.kind for block in design.blocks)
    return [max((b for b in design.blocks if b.kind is kind), key=lambda b: b.length) for kind in kinds]


def alone(design: FixedChain, block: FixedBlock) -> FixedChain:
    """Return a design of just this block."""
    return design.model_copy(update={"input": Node(bits=block.input_bits, lsb=1.0), "blocks": (block,)})


def hard_stimulus(bits: int, rng: np.random.Generator) -> IntArray:
    """Return impulses, constant and alternating full scale, and noise that grows until it clips."""
    low, high = Node(bits=bits, lsb=1.0).limits
    impulses = np.kron(np.hstack([np.eye(4) * high, np.eye(4) * low]), np.eye(24)[0])
    constant = np.repeat(
        [[low, high, low], [low, high, high], [low, high, high], [low, high, low]], 48, axis=1
    )
    alternating = np.tile([low, high], (4, 24))
    corners = rng.choice([low, high], (4, 192))
    noise = rng.standard_normal((4, 768)) * np.linspace(0, 0.8 * high, 768)
    parts = [impulses, constant, alternating, corners, noise]
    return np.clip(np.round(np.hstack(parts)), low, high).astype(np.int64)


def case_files(name: str, design: FixedChain, lanes: int, counts: IntArray) -> dict[str, bytes]:
    """Return the input and output files of one case."""
    source, sink = Bus(design.input.bits, lanes), Bus(design.output.bits, lanes)
    counts = source.whole_beats(counts)
    return {
        f"{name}_in.hex": source.to_hex(counts),
        f"{name}_out.hex": sink.to_hex(FastEngine(design).output(counts)),
    }


def vector_files(layout: Layout, capture: Capture) -> dict[str, bytes]:
    """Return the contents of sim/vectors. Each case runs on for the group delay, so its effect comes out."""
    design, rng = layout.design, np.random.default_rng(0)
    sizes = {
        name: max(samples, _LEAST_BEATS * layout.lanes) + design.delay for name, samples in _SAMPLES.items()
    }
    field = capture.rx.swapaxes(0, 1).reshape(2, -1).take(np.arange(sum(sizes.values())), axis=1, mode="wrap")
    parts = np.split(input_counts(design, field).values, np.cumsum(list(sizes.values()))[:-1], axis=1)
    stimuli = dict(zip(sizes, parts, strict=True))
    stimuli["extremes"] = np.pad(hard_stimulus(design.input.bits, rng), [(0, 0), (0, design.delay)])
    files = {}
    for name in CASES:
        files |= case_files(name, design, layout.lanes, stimuli[name])
    for block in example_blocks(design):
        files |= case_files(
            block.kind, alone(design, block), layout.lanes, hard_stimulus(block.input_bits, rng)
        )
    spec = {
        "prefix": layout.prefix,
        "latency": layout.latency,
        "steps": len(design.steps),
        "cases": CASES,
        "blocks": [block.kind for block in example_blocks(design)],
        "nodes": list(node_delays(design)),
    }
    return files | {"vectors.json": (json.dumps(spec, indent=1) + "\n").encode()}
