"""The files that --receiver adds to an export."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from fxdsp.chain.model import Model
from fxdsp.config.export_options import Pipeline
from fxdsp.fixed.trace import input_counts
from fxdsp.hardware.export.folder import RECEIVER
from fxdsp.hardware.live import constants
from fxdsp.hardware.live.cost import added_bit_operations, snapshot_bits
from fxdsp.hardware.live.registers import COMMAND_BITS, STATUS_BITS, ReceiverMap
from fxdsp.hardware.live.script import output_bits
from fxdsp.hardware.live.streams import PROBING, make_script, stream_names
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.hardware.rtl.ports import receiver_ports
from fxdsp.hardware.rtl.shift_add import csd_digits
from fxdsp.hardware.rtl.templates import render
from fxdsp.hardware.stimuli.cases import capacity
from fxdsp.live import design as d
from fxdsp.live import steering
from fxdsp.live.design import LiveDesign
from fxdsp.live.plan import design_receiver

BLOCKS = (
    "front_end",
    "matched_filter",
    "equalizer",
    "carrier_recovery",
    "decisions",
    "acquisition",
    "steering",
)
MODULES = (
    *("stepped_sum", "stepped_groups", "stepped_tree", "stepped_dot", "stepped_window"),
    *("phase_turn", "phasor", "slicer", "level_control", "whitening", "detector"),
    *BLOCKS,
    *("snapshot_buffer", "bus_bridge", "receiver_registers", "receiver"),
)
SOURCE, SPEC = "receiver_source.hex", "receiver.json"
_SOURCE_SAMPLES = 4096


def receiver_for(model: Model, layout: Layout, steer: bool = False) -> LiveDesign:
    """The epoch is that of the deepest pipeline, so that only the lanes change the receiver's bits."""
    deepest = max(
        capacity(own)
        for own in (layout, replace(layout, pipeline=Pipeline.DEEP, booth=False, free_running=False))
    )
    return design_receiver(model, layout.design, layout.lanes, deepest, steer)


def added_share(live: LiveDesign, layout: Layout) -> float:
    """Return the added bit operations over those of the chain."""
    return sum(added_bit_operations(live).values()) / (live.lanes * layout.cost.bit_operations)


def receiver_files(live: LiveDesign, layout: Layout, context: dict[str, Any]) -> dict[str, bytes]:
    """Return the Verilog, in the order in which it compiles, then all else."""
    own_map = ReceiverMap(live)
    context = context | {
        "live": live,
        "d": d,
        "steering": steering,
        "program": steering.program(live.taps, live.spare),
        "stages": list(d.Stage),
        "own_map": own_map,
        "command_bits": COMMAND_BITS,
        "status_bits": STATUS_BITS,
        "quarter_cosine": d.phasor_table()[: 2**d.TABLE_BITS // 4, 0].tolist(),
        "no_rotation": "{" + ", ".join(f"{d.WIDTH}'d{value}" for value in d.NO_ROTATION[::-1]) + "}",
        "receiver_ports": receiver_ports(layout, own_map.word_bits + 2, output_bits(live)),
        "latency": _latency(live, layout),
        "gradient_bits": constants.gradient_bits(live),
        "whitened_bits": constants.whitened_bits(live),
        "matched_bits": constants.matched_bits(live),
        "matched_parts": constants.matched_parts(live),
        "fine_digits": csd_digits(live.fine_gain),
        "whitening_halves": constants.whitening_halves(live),
        "weighted_sum": constants.weighted_sum,
        "names": lambda stem, count: [f"{stem}{k}" for k in range(count)],
        "added": added_bit_operations(live),
        "added_share": added_share(live, layout),
        "snapshot_bits": snapshot_bits(live),
    }
    files = {
        f"rtl/{layout.prefix}_{name}.v": render(f"hdl_templates/live/{name}.v", context)
        for name in MODULES
        if live.steers or name != "steering"
    }
    files |= {name: render(f"export/{name}", context) for name in ("receiver.md", "receiver.h", "receiver.c")}
    vectors = _vectors(live, layout, context["model"])
    return files | {RECEIVER: live.to_json()} | {f"sim/vectors/{name}": own for name, own in vectors.items()}


def _latency(live: LiveDesign, layout: Layout) -> int:
    return layout.latency + live.beats - 1 + layout.stalls


def _vectors(live: LiveDesign, layout: Layout, model: Model) -> dict[str, bytes]:
    samples = _SOURCE_SAMPLES + -_SOURCE_SAMPLES % live.lanes
    field = model.held_out.rx.swapaxes(0, 1).reshape(2, -1).take(np.arange(samples), axis=1, mode="wrap")
    source = input_counts(live.chain, field).values
    scripts = {name: make_script(live, name, source) for name in stream_names(live)}
    spec = {
        "tests": [*scripts, "receiver_registers", "receiver_bus"],
        "probes": [PROBING],
        "word_beats": live.beats,
        "output_bits": output_bits(live),
        "latency": _latency(live, layout),
        "address_bits": ReceiverMap(live).word_bits + 2,
        "registers": [vars(register) for register in ReceiverMap(live).registers],
        "scripts": {name: script.actions for name, script in scripts.items()},
    }
    files = {
        file: content for name, script in scripts.items() for file, content in script.files(name).items()
    }
    return files | {SOURCE: layout.input.to_hex(source), SPEC: (json.dumps(spec) + "\n").encode()}
