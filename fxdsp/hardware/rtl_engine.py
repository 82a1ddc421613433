"""Running a whole capture through the export's Verilog."""

import shutil

import numpy as np

from fxdsp import progress
from fxdsp.arrays import ComplexArray
from fxdsp.capture.capture import Capture
from fxdsp.errors import CheckFailed
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.trace import input_counts, output_field
from fxdsp.hardware.cosim import observed
from fxdsp.hardware.folder import ExportFolder
from fxdsp.hardware.simulation import built
from fxdsp.hardware.vectors import case_files
from fxdsp.receiver.stream import stream


def run_rtl(export: ExportFolder, capture: Capture, simulator: str | None = None) -> ComplexArray:
    """Return what the simulated Verilog puts out. Fail if one bit of it differs from the integer model."""
    layout, design = export.layout, export.layout.design

    def causal(frames: ComplexArray) -> ComplexArray:
        counts = input_counts(design, frames.reshape(2, -1)).values
        clocks = counts.shape[1] // layout.lanes + layout.latency
        with built(export, "chain", simulator, clocks) as (session, problems):
            vectors = session.folder / "vectors"
            vectors.mkdir()
            shutil.copy(export.path / "sim/vectors/vectors.json", vectors)
            for name, content in case_files("link", design, layout.lanes, counts).items():
                (vectors / name).write_bytes(content)
            with progress.task("Simulating the Verilog", clocks) as advance:
                problems = problems or session.run(["link"], vectors, advance=advance)
            out = observed(session, "link", layout.output)[:, : counts.shape[1]]
        if problems or not np.array_equal(out, FastEngine(design).output(counts)):
            reason = "; ".join(problems) or "its output differs"
            raise CheckFailed(
                f"The Verilog is not the integer model: {reason}. Run `fxdsp cosim` to locate it."
            )
        return output_field(design, out).reshape(frames.shape)

    return stream(capture, design.delay, causal, samples=2**62)
