"""An export's sim/vectors: the stimuli, their answers, and all else that the testbenches need to know."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.fixed.node import Node
from fxdsp.fixed.trace import input_counts, node_delays
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.hardware.rtl.registers import CONTROL_BITS, CONTROL_WORDS, RegisterMap
from fxdsp.hardware.stimuli.cases import Case, capacity, case_names, example_blocks, make_case, update_frames
from fxdsp.support.arrays import IntArray

_LINK_SAMPLES = {"link": 1536, "backpressure": 512, "reset": 256}
_LEAST_BEATS = 48
_HARNESS_TERMS = 6
"""Those of the dot product in harness.v."""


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
    design = layout.design
    rng = np.random.default_rng(0)
    sizes = {name: max(n, _LEAST_BEATS * layout.lanes) + design.delay for name, n in _LINK_SAMPLES.items()}
    field = capture.rx.swapaxes(0, 1).reshape(2, -1).take(np.arange(sum(sizes.values())), axis=1, mode="wrap")
    parts = np.split(input_counts(design, field).values, np.cumsum(list(sizes.values()))[:-1], axis=1)
    stimuli = dict(zip(sizes, parts, strict=True))
    stimuli["extremes"] = np.pad(hard_stimulus(design.input.bits, rng), [(0, 0), (0, design.delay)])
    for block in example_blocks(design):
        stimuli[block.kind] = np.pad(
            hard_stimulus(block.input_bits, rng), [(0, 0), (0, 2 * block.delay * bool(block.fft))]
        )
    low, high = design.input.limits
    loud = rng.standard_normal((4, sum(update_frames(layout)) * layout.lanes)) * high
    stimuli["update"] = np.clip(np.round(loud), low, high).astype(np.int64)
    names = [*case_names(layout, blocks=False), *case_names(layout, blocks=True)]
    cases = [make_case(layout, name, stimuli[name]) for name in names]
    files = {name: content for case in cases for name, content in case.files().items()}
    return files | {"vectors.json": (json.dumps(_bench_spec(layout, cases)) + "\n").encode()}


def _bench_spec(layout: Layout, cases: Sequence[Case]) -> dict[str, Any]:
    """`cases` are the tests that use only the ports, and `probes` those that reach into the design."""
    design = layout.design
    framing = layout.framing
    tables = {block.name: table for block in design.blocks if (table := layout.part(block).table)}
    port_tests = case_names(layout, blocks=False)
    probes = ["tables"] if tables else []
    if not layout.static:
        port_tests.append("registers")
        probes.append("preloaded")
    spec = {
        "prefix": layout.prefix,
        "lanes": layout.lanes,
        "stalls": layout.stalls,
        "active_low_reset": layout.active_low_reset,
        "bus_clock": layout.bus_clock,
        "latency": layout.latency,
        "capacity": capacity(layout),
        "flush_wait": framing.wait,
        "flush_tail": framing.extra + framing.cycle,
        "modules": ["tb_chain", "tb_registers", "tb_probes"],
        "cases": port_tests,
        "probes": probes,
        "blocks": case_names(layout, blocks=True),
        "sum_clocks": layout.staging.sum_clocks(_HARNESS_TERMS),
        "frames": {case.name: list(case.frames) for case in cases},
        "nodes": list(node_delays(design)),
        "tables": {name: [t.address_bits, t.entry_bits, t.words] for name, t in tables.items()},
    }
    return spec if layout.static else spec | {"bus": _bus_spec(layout, cases)}


def _bus_spec(layout: Layout, cases: Sequence[Case]) -> dict[str, Any]:
    """Addresses are in bytes."""
    design = layout.design
    registers = RegisterMap.of(design)
    banks = [block for block in design.blocks if block.is_rewritable]
    return {
        **{name: 4 * word for name, word in CONTROL_WORDS.items()},
        **{name: 1 << bit for name, bit in CONTROL_BITS.items()},
        "design_id": int(design.identifier(), 16),
        "address_bits": registers.word_bits + 2,
        "counters": {name: 4 * word for name, word in registers.counters.items()},
        "banks": [(4 * registers.banks[b.name], b.coef_widths) for b in banks],
        "trained": registers.writes(design),
        "starts": {case.name: case.framing.starts(case.frames) for case in cases},
        "commits": [(beat, registers.writes(new)) for case in cases for beat, new in case.commits],
        "saturations": {
            case.name: [(4 * word, case.saturations()[name]) for name, word in registers.counters.items()]
            for case in cases
            if case.design is design
        },
    }
