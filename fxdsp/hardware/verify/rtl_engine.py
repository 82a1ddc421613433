"""Running a whole capture through the export's Verilog."""

import json
import math
from typing import Any

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.chain.stream import Samples
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.trace import stream_counts
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.registers import RegisterMap
from fxdsp.hardware.stimuli.cases import Case, Commit, mixed_frames
from fxdsp.hardware.verify.cosim import observed
from fxdsp.hardware.verify.effort import quickest_simulator
from fxdsp.hardware.verify.simulation import Ways, built
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, IntArray
from fxdsp.support.errors import CheckFailed

_SAMPLES_A_SIMULATION = 2**20
_ALL_AT_ONCE = 2**62


def run_rtl(export: ExportFolder, capture: Samples, simulator: str | None = None) -> ComplexArray:
    """Return what the simulated Verilog puts out. Fail if one bit of it differs from the integer model."""
    layout = export.layout

    def process(counts: IntArray) -> IntArray:
        sent = layout.input.whole_beats(counts)
        beats = sent.shape[1] // layout.lanes
        frames = [beats] if layout.flush else mixed_frames(beats)
        out = _simulate(export, Case("link", layout.design, sent, layout.framing, frames), simulator)
        return _causal(out, layout.framing.delay, counts.shape[1])

    return stream_counts(layout.design, capture, process, _SAMPLES_A_SIMULATION)


def run_update(
    export: ExportFolder, update: FixedChain, capture: Capture, simulator: str | None = None
) -> tuple[ComplexArray, ComplexArray]:
    """Stream a capture twice, committing `update` over the bus in between. Return both outputs."""
    layout = export.layout
    halves: list[IntArray] = []
    name = "update" if export.version == 1 else "given_update"

    def process(counts: IntArray) -> IntArray:
        """The first call simulates both passes, and the second takes what that left."""
        if not halves:
            once = np.pad(counts, [(0, 0), (0, -counts.shape[1] % math.lcm(layout.lanes, update.period))])
            frames = [once.shape[1] // layout.lanes] * 2
            commit = Commit(layout.framing.starts(frames)[1], update)
            case = Case(name, layout.design, np.tile(once, 2), layout.framing, frames, [commit])
            halves.extend(np.hsplit(_simulate(export, case, simulator), 2))
        return _causal(halves.pop(0), layout.framing.delay, counts.shape[1])

    before = stream_counts(update, capture, process, _ALL_AT_ONCE)
    return before, stream_counts(update, capture, process, _ALL_AT_ONCE)


def _causal(out: IntArray, removed_delay: int, samples: int) -> IntArray:
    """Put back the group delay that --flush removes. Nothing reads the samples that stand in for it."""
    return np.pad(out, [(0, 0), (removed_delay, 0)])[:, :samples]


def _simulate(export: ExportFolder, case: Case, simulator: str | None) -> IntArray:
    layout = export.layout
    clocks = case.counts.shape[1] // layout.lanes + layout.latency
    simulator = quickest_simulator(export, {"chain": clocks}, simulator)
    with built(export, "chain", clocks, Ways(simulator=simulator)) as (session, problems):
        vectors = session.folder / "vectors"
        vectors.mkdir()
        (vectors / "vectors.json").write_text(json.dumps(_spec(session.spec, case)))
        for name, content in case.files().items():
            (vectors / name).write_bytes(content)
        with progress.task("Simulating the Verilog", clocks) as advance:
            problems = problems or session.run([case.name], vectors, advance=advance)
        out = observed(session, case.name, layout.output)
    if problems or not np.array_equal(out, case.expected()):
        reason = "; ".join(problems) or "its output differs"
        raise CheckFailed(f"The Verilog is not the integer model: {reason}. Run `fxdsp cosim` to locate it.")
    return out


def _spec(exported: dict[str, Any], case: Case) -> dict[str, Any]:
    """Return the export's description for its testbench, with this case in it."""
    spec = exported | {"frames": {case.name: list(case.frames)}}
    for beat, update in case.commits:
        spec["bus"] = exported["bus"] | {"commit_beat": beat, "update": RegisterMap.of(update).writes(update)}
    return spec
