"""Co-simulation: the export's Verilog against the integer model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fxdsp.hardware.folder import DESIGN, ExportFolder
from fxdsp.hardware.layout import Bus
from fxdsp.hardware.simulation import built, choose_simulator
from fxdsp.hardware.vectors import Case, case_names, example_blocks, make_case
from fxdsp.support import progress
from fxdsp.support.arrays import COMPONENTS, IntArray


@dataclass(frozen=True)
class Mismatch:
    """The first wrong value of the first node that has one. `got` is None for unknown bits."""

    test: str
    step: int
    node: str
    sample: int
    component: str
    expected: int
    got: int | None

    def __str__(self) -> str:
        return (
            f"first difference in step {self.step}, node {self.node}, sample {self.sample} "
            f"({self.component}, test {self.test}): the model has {self.expected}, "
            f"the Verilog {'x' if self.got is None else self.got}"
        )


@dataclass(frozen=True)
class Verdict:
    """The result of a co-simulation. A sample is all four components."""

    simulator: str
    samples_compared: int
    differing_bits: int
    problems: tuple[str, ...]
    mismatch: Mismatch | None = None
    waves: Path | None = None

    @property
    def passed(self) -> bool:
        return self.samples_compared > 0 and not self.problems and not self.differing_bits


def cosim(
    folder: str | Path, *, simulator: str | None = None, blocks: bool = False, waves: bool = False
) -> Verdict:
    """Check the Verilog as it lies in an export: the whole chain, or with `blocks` each block on its own.

    The testbench compares with its vector files. What it observed is then compared again, with a fresh run
    of the integer model, so a testbench that checks nothing cannot pass a wrong design.
    """
    export = ExportFolder.open(folder)
    design, lanes = export.layout.design, export.layout.lanes
    if changed := export.changed(DESIGN, "coefficients/", "sim/vectors/", "sim/harness.v"):
        problem = f"{', '.join(changed)} changed since the export. Run `fxdsp export` again."
        return Verdict(choose_simulator(simulator), 0, 0, (problem,))
    cases = []
    for name in case_names(export.layout, blocks):
        bits = next((b.input_bits for b in example_blocks(design) if b.kind == name), design.input.bits)
        counts = Bus(bits, lanes).from_hex((export.path / f"sim/vectors/{name}_in.hex").read_text())
        cases.append(make_case(export.layout, name, counts))
    clocks = int(1.4 * sum(case.counts.shape[1] // lanes + export.layout.latency for case in cases))
    with built(export, "blocks" if blocks else "chain", simulator, clocks, waves) as (session, problems):
        if problems:
            return Verdict(session.simulator, 0, 0, tuple(problems))
        with progress.task("Co-simulating", None if blocks else clocks) as advance:
            problems = session.run(advance=advance)
        kept = session.keep_waves(export.path / "sim")
        samples = differing = 0
        wrong = []
        for case in cases:
            name, part, expected = case.name, case.design, case.expected()
            got = observed(session, name, Bus(part.output.bits, lanes))[:, : expected.shape[1]]
            bits = int(
                np.bitwise_count((got ^ expected[:, : got.shape[1]]) & (1 << part.output.bits) - 1).sum()
            )
            samples, differing = samples + got.shape[1], differing + bits
            reported = any(problem.startswith(f"{name}:") for problem in problems)
            if not np.array_equal(got, expected) and (bits or reported or not problems):
                wrong.append(case)
                problems += [] if reported else [f"{name}: the output is not the integer model's"]
        mismatch = _locate(session, wrong[0], lanes) if wrong and not blocks else None
        return Verdict(session.simulator, samples, differing, tuple(problems), mismatch, kept)


def observed(session: Any, case: str, bus: Bus) -> IntArray:
    """Return the output counts that the testbench saw."""
    path = session.folder / f"{case}.observed"
    return bus.from_hex(path.read_text() if path.is_file() else "")


def _locate(session: Any, failed: Case, lanes: int) -> Mismatch | None:
    """Run a failed case again with probes on every node, and compare them in the order computed."""
    case, design, counts = failed.name, failed.design, failed.counts
    with progress.task("Locating the difference"):
        session.run([case], probe=True)
    nodes = [(block.step, name, node) for block in design.blocks for name, node, _ in block.nodes()]
    beats: list[list[str]] = [[] for _ in nodes]
    path = session.folder / f"{case}.probed"
    for line in path.read_text().split("\n")[:-1] if path.is_file() else []:
        number, bits = line.split()
        beats[int(number)].append(bits)
    for (step, name, node), trace, seen in zip(nodes, failed.trace(), beats, strict=True):
        bus = Bus(node.bits, lanes, len(trace.values), node.signed)
        known = next((k for k, bits in enumerate(seen) if not bits.isdigit()), len(seen))
        got = bus.unpack([int(bits, 2) % 2**bus.data_bits for bits in seen[:known]])[:, : counts.shape[1]]
        names = COMPONENTS if bus.components == 4 else ("power",)
        for sample, part in np.argwhere((got != trace.values[:, : got.shape[1]]).T)[:1].tolist():
            return Mismatch(
                case, step, name, sample, names[part], int(trace.values[part, sample]), int(got[part, sample])
            )
        if known < len(seen) and got.shape[1] < counts.shape[1]:
            return Mismatch(
                case, step, name, got.shape[1], names[0], int(trace.values[0, got.shape[1]]), None
            )
    last = observed(session, case, Bus(design.output.bits, lanes))[:, : counts.shape[1]]
    for sample, part in np.argwhere((last != trace.values[:, : last.shape[1]]).T)[:1].tolist():
        expected, got_value = int(trace.values[part, sample]), int(last[part, sample])
        return Mismatch(case, step, "m_axis_tdata", sample, COMPONENTS[part], expected, got_value)
    return None
