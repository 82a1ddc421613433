"""The files that --receiver adds to an export."""

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fxdsp.chain.model import Model
from fxdsp.config.export_options import Pipeline
from fxdsp.fixed.trace import input_counts
from fxdsp.hardware.export.folder import RECEIVER
from fxdsp.hardware.live import arithmetic
from fxdsp.hardware.live.cost import added_bit_operations, snapshot_bits
from fxdsp.hardware.live.frame_constants import FrameConstants
from fxdsp.hardware.live.modules import modules_of
from fxdsp.hardware.live.registers import ReceiverMap, snapshot_buffers
from fxdsp.hardware.live.script import output_bits, user_bits
from fxdsp.hardware.live.streams import PROBING, make_script, stream_names
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.hardware.rtl.ports import Port, receiver_ports
from fxdsp.hardware.rtl.shift_add import csd_digits
from fxdsp.hardware.rtl.templates import render
from fxdsp.hardware.stimuli.cases import capacity
from fxdsp.live import formats, latencies, limits, sop_program
from fxdsp.live.coverage import decision_classes
from fxdsp.live.design import LiveDesign
from fxdsp.live.plan.receiver import design_receiver
from fxdsp.live.samples import as_recorded
from fxdsp.live.stored import receiver_json

SOURCE = "receiver_source.hex"
SPEC = "receiver.json"
"""Both in sim/vectors: the samples that the scripts send, and all that the testbench must know."""
_SOURCE_SAMPLES = 4096


def receiver_for(model: Model, layout: Layout, steer: bool = False) -> LiveDesign:
    """The epoch is that of the deepest pipeline, so that only the lanes change the receiver's bits."""
    deepest = replace(layout, pipeline=Pipeline.DEEP, booth=False, free_running=False)
    return design_receiver(
        model, layout.design, layout.lanes, max(capacity(layout), capacity(deepest)), steer
    )


def ports_of(live: LiveDesign, layout: Layout) -> list[Port]:
    return receiver_ports(layout, ReceiverMap(live).word_bits + 2, output_bits(live), user_bits(live))


def added_share(live: LiveDesign, layout: Layout) -> float:
    """Return the added bit operations over those of the chain."""
    return sum(added_bit_operations(live).values()) / (live.lanes * layout.cost.bit_operations)


def receiver_files(live: LiveDesign, layout: Layout, context: dict[str, Any]) -> dict[str, bytes]:
    """Return the Verilog, in the order in which it compiles, then all else."""
    context = context | _context(live, layout)
    files = {
        f"rtl/{layout.prefix}_{module}.v": render(f"hdl_templates/live/{module}.v", context)
        for module in modules_of(live)
    }
    files |= {name: render(f"export/{name}", context) for name in ("receiver.md", "receiver.h", "receiver.c")}
    files[RECEIVER] = receiver_json(live)
    vectors = _vectors(live, layout, context["model"])
    lengths = {
        "link_beats": vectors["receiver_link_in.hex"].count(b"\n"),
        "link_words": vectors["receiver_link_out.hex"].count(b"\n"),
    }
    files["sim/tb_receiver.v"] = render("hdl_templates/tb_receiver.v", context | lengths)
    return files | {f"sim/vectors/{name}": content for name, content in vectors.items()}


def _context(live: LiveDesign, layout: Layout) -> dict[str, Any]:
    """Return what the receiver's templates may name, beside what the chain's do."""
    receiver_map = ReceiverMap(live)
    no_rotation = ", ".join(f"{formats.SIGNAL_BITS}'d{value}" for value in reversed(formats.NO_ROTATION))
    table = formats.sincos_table()
    return {
        "live": live,
        "limits": limits.Limits(live),
        "agc_range_db": limits.AGC_RANGE_DB,
        "los_level_db": limits.LOS_LEVEL_DB - limits.AGC_RANGE_DB,
        "formats": formats,
        "latencies": latencies,
        "stages": list(live.stages),
        "decision_classes": decision_classes(live),
        "sop_program": sop_program,
        "program": sop_program.sop_program(live.equalizer_taps),
        "receiver_map": receiver_map,
        "receiver_ports": ports_of(live, layout),
        "output_bits": output_bits(live),
        "user_bits": user_bits(live),
        "latency": _latency(layout),
        "quadrant_cosine": table[: len(table) // 4, 0].tolist(),
        "no_rotation": f"{{{no_rotation}}}",
        "matched_sum_bits": arithmetic.matched_sum_bits(live),
        "matched_parts": arithmetic.matched_parts(live),
        "gradient_bits": arithmetic.gradient_bits(live),
        "whitened_bits": arithmetic.whitened_bits(live),
        "whitening_halves": arithmetic.whitening_halves(live),
        "tap_update_bits": arithmetic.tap_update_bits(live),
        "fine_gain_digits": csd_digits(live.fine_gain),
        "cfo_ratio_digits": csd_digits(live.cfo_ratio),
        "constants": arithmetic.constants,
        "slots": live.pilot_slots if live.pilots else None,
        "frame": FrameConstants(live),
        "zero_labels": live.labels(np.zeros((2, 1), complex))[:2, 0].tolist(),
        "csd_sum": arithmetic.csd_sum,
        "binary_sum": arithmetic.binary_sum,
        "names": lambda stem, count: [f"{stem}{k}" for k in range(count)],
        "added": added_bit_operations(live),
        "added_share": added_share(live, layout),
        "snapshot_buffers": snapshot_buffers(live),
        "snapshot_bits": snapshot_bits(live),
    }


def _latency(layout: Layout) -> int:
    """Return the clocks from a beat to the word that it brings. The ends' own count in `live.delay`."""
    input_register = 1
    output_register = 1 if layout.stalls else 0
    return input_register + layout.latency + output_register


def _vectors(live: LiveDesign, layout: Layout, model: Model) -> dict[str, bytes]:
    samples = _SOURCE_SAMPLES + -_SOURCE_SAMPLES % live.lanes
    field = model.held_out.rx.swapaxes(0, 1).reshape(2, -1).take(np.arange(samples), axis=1, mode="wrap")
    source = input_counts(live.chain, as_recorded(live, field)).values
    scripts = {name: make_script(live, name, source) for name in stream_names(live)}
    receiver_map = ReceiverMap(live)
    spec = {
        "tests": [*scripts, "receiver_registers", "receiver_bus"],
        "probes": PROBING,
        "host_tests": ["receiver_traffic", "receiver_memories"],
        "host_ports": [register.name for register in receiver_map.ports],
        "control": {name: field.mask for name, field in formats.CONTROL_FIELDS.items()},
        "status": {name: field.mask for name, field in formats.STATUS_FIELDS.items()},
        "snapshot_word_beats": live.snapshot_word_beats,
        "word_symbols": live.word_symbols,
        "input_bits": live.chain.input.bits,
        "tap_change_beats": live.tap_change_ticks,
        "snapshot_lag_beats": live.snapshot_lag_ticks,
        "link_word_beats": scripts["receiver_link"].output.ticks.tolist(),
        "output_bits": output_bits(live),
        "latency": _latency(layout),
        "address_bits": receiver_map.word_bits + 2,
        "registers": [asdict(register) for register in receiver_map.registers],
        "scripts": {name: script.actions for name, script in scripts.items()},
    }
    files: dict[str, bytes] = {}
    for name, script in scripts.items():
        files |= script.files(name)
    return files | {SOURCE: layout.input.to_hex(source), SPEC: (json.dumps(spec) + "\n").encode()}
