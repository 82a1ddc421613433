"""Running a whole capture through the export's Verilog."""

import json

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.trace import input_counts, output_field
from fxdsp.hardware.cosim import observed
from fxdsp.hardware.folder import ExportFolder
from fxdsp.hardware.simulation import built
from fxdsp.hardware.vectors import Case, bench_spec
from fxdsp.receiver.stream import Samples, stream
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, IntArray
from fxdsp.support.errors import CheckFailed

_SAMPLES_A_SIMULATION, _ALL_AT_ONCE = 2**20, 2**62


def run_rtl(export: ExportFolder, capture: Samples, simulator: str | None = None) -> ComplexArray:
    """Return what the simulated Verilog puts out. Fail if one bit of it differs from the integer model."""
    design = export.layout.design

    def causal(frames: ComplexArray) -> ComplexArray:
        counts = input_counts(design, frames.reshape(2, -1)).values
        out = _simulate(export, Case("link", design, export.layout.input.whole_beats(counts)), simulator)
        return output_field(design, out[:, : counts.shape[1]]).reshape(frames.shape)

    return stream(capture, design.delay, causal, _SAMPLES_A_SIMULATION)


def run_update(
    export: ExportFolder, update: FixedChain, capture: Capture, simulator: str | None = None
) -> tuple[ComplexArray, ComplexArray]:
    """Stream a capture twice, committing `update` over the bus in between. Return both outputs."""
    layout, halves = export.layout, list[ComplexArray]()

    def causal(frames: ComplexArray) -> ComplexArray:
        if not halves:
            counts = input_counts(update, frames.reshape(2, -1)).values
            once = layout.input.whole_beats(counts)
            out = _simulate(
                export, Case("update", layout.design, np.tile(once, 2), update, once.shape[1]), simulator
            )
            halves.extend(output_field(update, half[:, : counts.shape[1]]) for half in np.hsplit(out, 2))
        return halves.pop(0).reshape(frames.shape)

    return stream(capture, update.delay, causal, _ALL_AT_ONCE), stream(
        capture, update.delay, causal, _ALL_AT_ONCE
    )


def _simulate(export: ExportFolder, case: Case, simulator: str | None) -> IntArray:
    layout = export.layout
    clocks = case.counts.shape[1] // layout.lanes + layout.latency
    with built(export, "chain", simulator, clocks) as (session, problems):
        vectors = session.folder / "vectors"
        vectors.mkdir()
        (vectors / "vectors.json").write_text(json.dumps(bench_spec(layout, [case])))
        for name, content in case.files(layout.lanes).items():
            (vectors / name).write_bytes(content)
        with progress.task("Simulating the Verilog", clocks) as advance:
            problems = problems or session.run([case.name], vectors, advance=advance)
        out = observed(session, case.name, layout.output)
    if problems or not np.array_equal(out, case.expected()):
        reason = "; ".join(problems) or "its output differs"
        raise CheckFailed(f"The Verilog is not the integer model: {reason}. Run `fxdsp cosim` to locate it.")
    return out
