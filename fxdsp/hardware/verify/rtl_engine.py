"""Running a whole capture through the export's Verilog."""

import json
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate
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
    blocks, _, length = capture.rx.shape
    one_at_a_time = threading.Lock()
    with _simulator(export, blocks * (length + layout.design.delay), simulator) as simulate:

        def process(counts: IntArray) -> IntArray:
            sent = layout.input.whole_beats(counts)
            beats = sent.shape[1] // layout.lanes
            frames = [beats] if layout.flush else mixed_frames(beats)
            with one_at_a_time:
                out = simulate(Case("link", layout.design, sent, layout.framing, frames))
            return _causal(out, layout.framing.delay, counts.shape[1])

        return stream_counts(layout.design, capture, process, _SAMPLES_A_SIMULATION)


def run_update(
    export: ExportFolder, update: FixedChain, capture: Capture, simulator: str | None = None
) -> tuple[ComplexArray, ComplexArray]:
    """Stream a capture twice, committing `update` over the bus in between. Return both outputs."""
    layout = export.layout
    pieces: dict[bytes, IntArray] = {}

    def collect(counts: IntArray) -> IntArray:
        pieces[counts.tobytes()] = counts
        return counts

    # Where the integer model takes the capture in pieces, each from a reset, they follow each other here. An
    # FFT's blocks then fall elsewhere, which changes only its rounding noise.
    stream_counts(update, capture, collect, _ALL_AT_ONCE)
    groups = (block.period for block in update.blocks if not block.fft)
    unit = math.lcm(layout.lanes, update.shaping_period, *groups)
    padded = {key: np.pad(pieces[key], [(0, 0), (0, -pieces[key].shape[1] % unit)]) for key in sorted(pieces)}
    once = np.hstack(list(padded.values()))
    starts = dict(
        zip(padded, accumulate((part.shape[1] for part in padded.values()), initial=0), strict=False)
    )

    frames = [once.shape[1] // layout.lanes] * 2
    commit = Commit(layout.framing.starts(frames)[1], update)
    name = "update" if export.version == 1 else "given_update"
    with _simulator(export, 2 * once.shape[1], simulator) as simulate:
        out = simulate(Case(name, layout.design, np.tile(once, 2), layout.framing, frames, [commit]))

    def output(half: IntArray) -> ComplexArray:
        def replay(counts: IntArray) -> IntArray:
            return _causal(half[:, starts[counts.tobytes()] :], layout.framing.delay, counts.shape[1])

        return stream_counts(update, capture, replay, _ALL_AT_ONCE)

    before, after = np.hsplit(out, 2)
    return output(before), output(after)


def _causal(out: IntArray, removed_delay: int, samples: int) -> IntArray:
    """Put back the group delay that --flush removes. Nothing reads the samples that stand in for it."""
    return np.pad(out, [(0, 0), (removed_delay, 0)])[:, :samples]


@contextmanager
def _simulator(
    export: ExportFolder, samples: int, simulator: str | None
) -> Iterator[Callable[[Case], IntArray]]:
    """Build the export for about so many samples, and yield what runs a case on it."""
    layout = export.layout
    clocks = samples // layout.lanes + layout.latency
    simulator = quickest_simulator(export, {"chain": clocks}, simulator)
    with (
        built(export, "chain", clocks, Ways(simulator=simulator)) as (session, build_problems),
        progress.task("Simulating the Verilog", clocks) as advance,
    ):
        vectors = session.folder / "vectors"
        vectors.mkdir()

        def simulate(case: Case) -> IntArray:
            (vectors / "vectors.json").write_text(json.dumps(_spec(session.spec, case)))
            for name, content in case.files().items():
                (vectors / name).write_bytes(content)
            problems = build_problems or session.run([case.name], vectors, advance=advance)
            out = observed(session, case.name, layout.output)
            if problems or not np.array_equal(out, case.expected()):
                reason = "; ".join(problems) or "its output differs"
                raise CheckFailed(
                    f"The Verilog is not the integer model: {reason}. Run `fxdsp cosim` to locate it."
                )
            return out

        yield simulate


def _spec(exported: dict[str, Any], case: Case) -> dict[str, Any]:
    """Return the export's description for its testbench, with this case in it."""
    spec = exported | {"frames": {case.name: list(case.frames)}}
    for beat, update in case.commits:
        spec["bus"] = exported["bus"] | {"commit_beat": beat, "update": RegisterMap.of(update).writes(update)}
    return spec
