"""Co-simulation: the export's Verilog against the integer model."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fxdsp.hardware.export import version1
from fxdsp.hardware.export.folder import DESIGN, RECEIVER, ExportFolder
from fxdsp.hardware.rtl.layout import Bus, Layout
from fxdsp.hardware.rtl.registers import RegisterMap
from fxdsp.hardware.stimuli.cases import Case, case_names, design_under_test, make_case
from fxdsp.hardware.verify.coverage import Coverage, read_coverage
from fxdsp.hardware.verify.receiver import check_receiver, check_receiver_blocks
from fxdsp.hardware.verify.simulation import built, choose_simulator, counts_of, simulator_for
from fxdsp.support import progress
from fxdsp.support.arrays import COMPONENTS, IntArray
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import thread_count

_VISITS_A_REGISTER, _RECEIVER_CLOCKS = 7, 10_000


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
    tests: tuple[str, ...] = ()
    coverage: Coverage | None = None

    @property
    def passed(self) -> bool:
        return self.samples_compared > 0 and not self.problems and not self.differing_bits


def cosim(
    folder: str | Path,
    *,
    simulator: str | None = None,
    blocks: bool = False,
    waves: bool = False,
    ports_only: bool = False,
    fail_fast: bool = False,
    coverage: bool = False,
) -> Verdict:
    """Check the Verilog as it lies in an export: the whole chain, or with `blocks` each block on its own.

    The testbench compares with its vector files. What it observed is then compared again, with a fresh run
    of the integer model, so a testbench that checks nothing cannot pass a wrong design. `ports_only` leaves
    out the tests that reach into the design, as a netlist needs. `fail_fast` stops at the first failed test.
    `coverage` counts which lines and bits the tests exercise, and needs Verilator. If the chain passes, a
    live receiver around it is checked too.
    """
    if coverage and simulator not in (None, "verilator"):
        raise FxdspError("Only Verilator measures --coverage. Leave out --simulator, or choose verilator.")
    simulator, bench = "verilator" if coverage else simulator, "blocks" if blocks else "chain"
    export = ExportFolder.open(folder)
    if changed := export.changed(DESIGN, RECEIVER, "coefficients/", "sim/vectors/", "sim/harness.v"):
        problem = f"{', '.join(changed)} changed since the export. Run `fxdsp export` again."
        return Verdict(choose_simulator(simulator), 0, 0, (problem,))
    export.warn_of_old_receiver()
    cases = [_stored_case(export, name) for name in case_names(export.layout, blocks)]
    clocks = expected_clocks(export.layout, cases)
    if export.receiver and not blocks:  # one simulator does both, and the receiver takes the longer
        simulator = simulator_for(export, "receiver", simulator, clocks + _RECEIVER_CLOCKS)
    with built(export, bench, simulator, clocks, waves, coverage) as (session, problems):
        if problems:
            return Verdict(session.simulator, 0, 0, tuple(problems))
        tests = [name for name in session.tests if not (ports_only and name in session.probes)]
        side_by_side = thread_count() > 1 and not (fail_fast or coverage)
        with progress.task("Co-simulating", None if blocks else clocks) as advance:
            problems = session.run(tests, advance=advance, fail_fast=fail_fast, side_by_side=side_by_side)
        kept, counts = session.keep_waves(export.path / "sim"), counts_of(session)
        samples, differing, wrong = _compare_again(session, cases, problems)
        mismatch = _locate(session, wrong[0]) if wrong and not blocks else None
    if (live := export.receiver) and not problems:
        whole = (
            check_receiver_blocks(export, live, session.simulator)
            if blocks
            else check_receiver(export, live, session.simulator, fail_fast, waves, coverage, ports_only)
        )
        samples, differing = samples + whole.samples, differing + whole.differing_bits
        problems, tests = whole.problems, tests + whole.tests
        counts, kept = counts + whole.counts, whole.waves or kept
    covered = read_coverage(counts) if counts else None
    return Verdict(
        session.simulator, samples, differing, tuple(problems), mismatch, kept, tuple(tests), covered
    )


def expected_clocks(layout: Layout, cases: Sequence[Case]) -> int:
    """Return roughly how long the tests run. Stalls stretch a stream, and a register is visited often."""
    registers = RegisterMap.of(layout.design)
    words = 0 if layout.static else len(registers.counters) + len(registers.writes(layout.design))
    streams = sum(case.framing.starts(case.frames)[-1] + layout.latency for case in cases)
    return int(1.6 * streams) + _VISITS_A_REGISTER * words * registers.access_clocks


def _stored_case(export: ExportFolder, name: str) -> Case:
    layout = export.layout
    bus = Bus(design_under_test(layout.design, name).input.bits, layout.lanes)
    counts = bus.from_hex((export.path / f"sim/vectors/{name}_in.hex").read_text())
    return (version1.make_case if export.version == 1 else make_case)(layout, name, counts)


def _compare_again(session: Any, cases: Sequence[Case], problems: list[str]) -> tuple[int, int, list[Case]]:
    """Return the samples seen, their wrong bits and the failed cases. Add to `problems` what was missed."""
    samples = differing = 0
    wrong = []
    for case in cases:
        expected, width = case.expected(), case.design.output.bits
        got = observed(session, case.name, Bus(width, case.framing.lanes))[:, : expected.shape[1]]
        bits = int(np.bitwise_count((got ^ expected[:, : got.shape[1]]) & (1 << width) - 1).sum())
        samples, differing = samples + got.shape[1], differing + bits
        reported = any(problem.startswith(f"{case.name}:") for problem in problems)
        if not np.array_equal(got, expected) and (bits or reported or not problems):
            wrong.append(case)
            problems += [] if reported else [f"{case.name}: the output is not the integer model's"]
    return samples, differing, wrong


def observed(session: Any, case: str, bus: Bus) -> IntArray:
    """Return the output counts that the testbench saw."""
    path = session.folder / f"{case}.observed"
    return bus.from_hex(path.read_text() if path.is_file() else "")


def _locate(session: Any, failed: Case) -> Mismatch | None:
    """Run a failed case again with probes on every node, and compare them in the order computed."""
    case, design, lanes = failed.name, failed.design, failed.framing.lanes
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
        got = bus.unpack([int(bits, 2) % 2**bus.data_bits for bits in seen[:known]])
        got = got[:, : trace.values.shape[1]]
        names = COMPONENTS if bus.components == 4 else ("power",)
        for sample, part in np.argwhere((got != trace.values[:, : got.shape[1]]).T)[:1].tolist():
            return Mismatch(
                case, step, name, sample, names[part], int(trace.values[part, sample]), int(got[part, sample])
            )
        if known < len(seen) and got.shape[1] < trace.values.shape[1]:
            return Mismatch(
                case, step, name, got.shape[1], names[0], int(trace.values[0, got.shape[1]]), None
            )
    expected = failed.expected()
    last = observed(session, case, Bus(design.output.bits, lanes))[:, : expected.shape[1]]
    for sample, part in np.argwhere((last != expected[:, : last.shape[1]]).T)[:1].tolist():
        values = int(expected[part, sample]), int(last[part, sample])
        return Mismatch(case, step, "m_axis_tdata", sample, COMPONENTS[part], *values)
    return None
