"""Co-simulation: the export's Verilog against the integer model."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fxdsp.hardware.export import version1
from fxdsp.hardware.export.folder import DESIGN, RECEIVER, ExportFolder
from fxdsp.hardware.rtl.layout import Bus, Layout
from fxdsp.hardware.rtl.registers import RegisterMap
from fxdsp.hardware.rtl.templates import runner
from fxdsp.hardware.stimuli.cases import Case, case_names, design_under_test, make_case
from fxdsp.hardware.verify.coverage import Coverage, read_coverage
from fxdsp.hardware.verify.effort import quickest_simulator
from fxdsp.hardware.verify.receiver import check_receiver, check_receiver_blocks, receiver_clocks
from fxdsp.hardware.verify.simulation import Outcome, Ways, built, counts_of, usable_simulators
from fxdsp.support import progress
from fxdsp.support.arrays import COMPONENTS, IntArray
from fxdsp.support.errors import FxdspError

# Rough sizes of the tests. They only choose the simulator and scale the progress bar.
_VISITS_A_REGISTER = 7
_CLOCKS_A_BEAT = 1.6


@dataclass(frozen=True)
class Mismatch:
    """Where the Verilog first leaves the integer model: the first wrong value of the first wrong node.

    Attributes:
        test: The name of the test that failed.
        step: The step of the chain that the node is in, from 0.
        node: The node's name, as in the datasheet, or "m_axis_tdata" if only the output port is wrong.
        sample: The sample's number at that node, from 0.
        component: "xi", "xq", "yi" or "yq", or "power" inside a Kerr block.
        expected: The integer model's value, in counts.
        got: The Verilog's value, or None if it has unknown bits.
    """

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
    """The result of a co-simulation.

    Attributes:
        simulator: The one that ran: "icarus" or "verilator".
        samples_compared: The output samples that were compared, each with all four components.
        differing_bits: The bits of those samples that are not the integer model's.
        problems: One line for each failed test, or for whatever kept the tests from running.
        mismatch: The first wrong value inside the chain, if its output differs and it could be located.
        waves: The waveform's file, if one was asked for.
        tests: The names of the tests that were selected to run.
        coverage: Line and toggle coverage, if it was asked for.
    """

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
        """Whether samples were compared, no bit of them differs, and no test failed."""
        return self.samples_compared > 0 and not self.problems and not self.differing_bits


class _Comparison(NamedTuple):
    """What the testbench saw, against a fresh run of the model. `missed` are problems that it let pass."""

    samples: int
    differing_bits: int
    wrong_cases: list[Case]
    missed: list[str]


class _Difference(NamedTuple):
    """The fields of a `Mismatch` that do not depend on the node."""

    sample: int
    component: str
    expected: int
    got: int | None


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
    """Check with cocotb that the Verilog, as it lies in an export, equals the integer model bit for bit.

    The testbench compares with its vector files. What it observed is then compared again, with a fresh run
    of the integer model, so a testbench that checks nothing cannot pass a wrong design. If the chain passes,
    a live receiver around it is checked too.

    Args:
        folder: The export.
        simulator: "icarus" or "verilator". By default, the installed one that will finish sooner.
        blocks: Check each block on its own, instead of the whole chain.
        waves: Keep a waveform in the export's sim folder.
        ports_only: Leave out the tests that reach into the design, as a netlist needs.
        fail_fast: Stop at the first test that fails.
        coverage: Count which lines and bits the tests exercise. It needs Verilator.

    Returns:
        The verdict. A design that fails raises nothing, so look at `passed`.

    Raises:
        FxdspError: The folder holds no export, there is no usable simulator, or the build would not fit
            in memory.
    """
    if coverage and simulator not in (None, "verilator"):
        raise FxdspError("Only Verilator measures --coverage. Leave out --simulator, or choose verilator.")
    simulator = "verilator" if coverage else simulator
    bench = "blocks" if blocks else "chain"
    export = ExportFolder.open(folder)
    if changed := export.changed(DESIGN, RECEIVER, "coefficients/", "sim/vectors/", "sim/harness.v"):
        problem = f"{', '.join(changed)} changed since the export. Run `fxdsp export` again."
        return Verdict(usable_simulators(simulator)[0], 0, 0, (problem,))
    cases = [_stored_case(export, name) for name in case_names(export.layout, blocks)]
    if blocks and not export.receiver:
        simulator = usable_simulators(simulator)[0]
    else:
        clocks = {"chain": expected_clocks(export.layout, cases)}
        if export.receiver:
            clocks["receiver"] = receiver_clocks(export)
        simulator = quickest_simulator(export, clocks, simulator, in_one_piece=waves or coverage)
    with runner().scratch() as scratch:
        ways = Ways(
            simulator=simulator,
            fail_fast=fail_fast,
            waves=waves,
            coverage=coverage,
            ports_only=ports_only,
            folder=scratch,
        )
        found, mismatch = _check_chain(export, bench, cases, ways)
        if export.receiver and not found.problems:
            found += (check_receiver_blocks if blocks else check_receiver)(export, ways)
    return Verdict(
        simulator=simulator,
        samples_compared=found.samples,
        differing_bits=found.differing_bits,
        problems=tuple(found.problems),
        mismatch=mismatch,
        waves=found.waves,
        tests=tuple(found.tests),
        coverage=read_coverage(found.counts) if found.counts else None,
    )


def _check_chain(
    export: ExportFolder, bench: str, cases: Sequence[Case], ways: Ways
) -> tuple[Outcome, Mismatch | None]:
    """Run the bench "chain" or "blocks"."""
    clocks = expected_clocks(export.layout, cases)
    with built(export, bench, clocks, ways) as (session, problems):
        if problems:
            return Outcome(problems=problems), None
        tests = [name for name in session.tests if not (ways.ports_only and name in session.probes)]
        with progress.task("Co-simulating", clocks if bench == "chain" else None) as advance:
            problems = session.run(
                tests, advance=advance, fail_fast=ways.fail_fast, side_by_side=ways.side_by_side
            )
        samples, differing_bits, wrong_cases, missed = _compare_again(session, cases, problems)
        outcome = Outcome(
            problems=problems + missed,
            samples=samples,
            differing_bits=differing_bits,
            tests=tests,
            counts=counts_of(session),
            waves=session.keep_waves(export.path / "sim"),
        )
        return outcome, _locate(session, wrong_cases[0]) if wrong_cases and bench == "chain" else None


def expected_clocks(layout: Layout, cases: Sequence[Case]) -> int:
    """Return roughly how long the tests run. Stalls stretch a stream, and a register is visited often."""
    registers = RegisterMap.of(layout.design)
    words = 0 if layout.static else len(registers.counters) + len(registers.writes(layout.design))
    streams = sum(case.framing.starts(case.frames)[-1] + layout.latency for case in cases)
    return int(_CLOCKS_A_BEAT * streams) + _VISITS_A_REGISTER * words * registers.access_clocks


def _stored_case(export: ExportFolder, name: str) -> Case:
    layout = export.layout
    bus = Bus(design_under_test(layout.design, name).input.bits, layout.lanes)
    counts = bus.from_hex((export.path / f"sim/vectors/{name}_in.hex").read_text())
    return (version1.make_case if export.version == 1 else make_case)(layout, name, counts)


def _compare_again(session: Any, cases: Sequence[Case], problems: Sequence[str]) -> _Comparison:
    """Compare each case's observed output with the model. `problems` are those that the testbench found."""
    samples = 0
    differing = 0
    wrong_cases = []
    missed: list[str] = []
    for case in cases:
        expected = case.expected()
        width = case.design.output.bits
        got = observed(session, case.name, Bus(width, case.framing.lanes))[:, : expected.shape[1]]
        bits = int(np.bitwise_count((got ^ expected[:, : got.shape[1]]) & (1 << width) - 1).sum())
        samples += got.shape[1]
        differing += bits
        reported = any(problem.startswith(f"{case.name}:") for problem in problems)
        # After another test has failed, this one may just not have run, so a short output is no news.
        may_not_have_run = not bits and not reported and (problems or missed)
        if not np.array_equal(got, expected) and not may_not_have_run:
            wrong_cases.append(case)
            if not reported:
                missed.append(f"{case.name}: the output is not the integer model's")
    return _Comparison(samples, differing, wrong_cases, missed)


def observed(session: Any, case: str, bus: Bus) -> IntArray:
    """Return the output counts that the testbench saw."""
    path = session.folder / f"{case}.observed"
    return bus.from_hex(path.read_text() if path.is_file() else "")


def _locate(session: Any, failed: Case) -> Mismatch | None:
    """Run a failed case again with probes on every node, and compare them in the order computed."""
    design = failed.design
    lanes = failed.framing.lanes
    with progress.task("Locating the difference"):
        session.run([failed.name], probe=True)
    nodes = [(block.step, name, node) for block in design.blocks for name, node, _ in block.nodes()]
    probed = _probed_beats(session.folder / f"{failed.name}.probed", len(nodes))
    for (step, name, node), trace, beats in zip(nodes, failed.trace(), probed, strict=True):
        bus = Bus(node.bits, lanes, len(trace.values), node.signed)
        known = list(itertools.takewhile(str.isdigit, beats))
        got = bus.unpack([int(bits, 2) % 2**bus.data_bits for bits in known])
        if difference := _first_difference(trace.values, got, then_unknown=len(known) < len(beats)):
            return Mismatch(failed.name, step, name, *difference)
    got = observed(session, failed.name, Bus(design.output.bits, lanes))
    if difference := _first_difference(failed.expected(), got):
        return Mismatch(failed.name, design.blocks[-1].step, "m_axis_tdata", *difference)
    return None


def _probed_beats(path: Path, nodes: int) -> list[list[str]]:
    """Return the beats that the testbench saw at each node, as binary digits with x for unknown bits."""
    beats: list[list[str]] = [[] for _ in range(nodes)]
    whole_lines = path.read_text().split("\n")[:-1] if path.is_file() else []
    for line in whole_lines:
        number, bits = line.split()
        beats[int(number)].append(bits)
    return beats


def _first_difference(expected: IntArray, got: IntArray, then_unknown: bool = False) -> _Difference | None:
    """Compare counts, (components, samples), as far as both go. `then_unknown`: x bits follow `got`."""
    names = COMPONENTS if len(expected) == 4 else ("power",)
    count = min(expected.shape[1], got.shape[1])
    wrong = np.argwhere((got[:, :count] != expected[:, :count]).T).tolist()
    if wrong:
        sample, part = wrong[0]
        return _Difference(sample, names[part], int(expected[part, sample]), int(got[part, sample]))
    if then_unknown and count < expected.shape[1]:
        return _Difference(count, names[0], int(expected[0, count]), None)
    return None
