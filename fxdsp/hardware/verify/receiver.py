"""Running the receiver's Verilog, and comparing what the testbench saw with a fresh run of the model."""

import json
import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.export.receiver import SOURCE, SPEC
from fxdsp.hardware.live import modules
from fxdsp.hardware.live.script import Script, output_words
from fxdsp.hardware.live.streams import PROBING, make_script
from fxdsp.hardware.verify.effort import quickest_simulator
from fxdsp.hardware.verify.simulation import Outcome, Ways, built, counts_of
from fxdsp.live.engine import LiveEngine, Output
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, IntArray, to_components
from fxdsp.support.errors import CheckFailed

if TYPE_CHECKING:
    from fxdsp.hardware.live.block_ports import Ports

_CLOCKS_AN_ACCESS = 12
_STALLED_SLOWER = 1.5
_GIVEN = "receiver_given"


def check_receiver(export: ExportFolder, ways: Ways) -> Outcome:
    """Run the receiver with its loops closed. Then try alone the parts that this cannot exhaust."""
    checks = [_closed_loop] if ways.ports_only else [_closed_loop, _host_interface, _sincos_table]
    found = Outcome(problems=[])
    for check in checks:
        if not found.problems:
            found += check(export, ways)
    return found


def _scripts(export: ExportFolder, ports_only: bool) -> dict[str, Script]:
    names = [name for name in _spec(export)["scripts"] if not (ports_only and name in PROBING)]
    return {name: make_script(export.required_receiver(), name, _source(export)) for name in names}


def _closed_loop(export: ExportFolder, ways: Ways) -> Outcome:
    live = export.required_receiver()
    scripts = _scripts(export, ways.ports_only)
    clocks = receiver_clocks(export)
    with built(export, "receiver", clocks, ways) as (session, problems):
        if problems:
            return Outcome(problems=problems)
        tests = [name for name in session.tests if not (ways.ports_only and name in PROBING)]
        with progress.task("Co-simulating the receiver", _STALLED_SLOWER * clocks) as advance:
            problems = session.run(
                tests, advance=advance, fail_fast=ways.fail_fast, side_by_side=ways.side_by_side
            )
        words = 0
        differing_bits = 0
        for name, script in scripts.items():
            observed = _observed(session, name)
            expected = output_words(live, script.output)
            words += min(len(observed), len(expected))
            differing_bits += sum((a ^ b).bit_count() for a, b in zip(observed, expected, strict=False))
            if observed != expected and not problems:
                problems.append(f"{name}: the output is not the integer model's")
        if differing_bits:
            problems.append("`fxdsp cosim --blocks` tries each block of the receiver on its own.")
        return Outcome(
            problems=problems,
            samples=math.floor(words * live.ticks_a_word) * live.tick_samples,
            differing_bits=differing_bits,
            tests=tests,
            counts=counts_of(session),
            waves=session.keep_waves(export.path / "sim"),
        )


def _host_interface(export: ExportFolder, ways: Ways) -> Outcome:
    """A receiver of version 3 has no such module."""
    if "host_tests" not in _spec(export):
        return Outcome(problems=[])
    with built(export, "host", 0, replace(ways, waves=False)) as (session, problems):
        if problems:
            return Outcome(problems=problems)
        with progress.task("Trying the registers and the snapshot"):
            problems = session.run(fail_fast=ways.fail_fast, side_by_side=ways.side_by_side)
        return Outcome(problems=problems, tests=session.tests, counts=counts_of(session))


def _sincos_table(export: ExportFolder, ways: Ways) -> Outcome:
    from fxdsp.hardware.live.block_vectors import sincos_vectors

    problems = _check_block(export, "sincos", sincos_vectors(), ways)
    return Outcome(
        problems=[f"receiver_sincos: {problem}" for problem in problems], tests=["receiver_sincos"]
    )


def check_receiver_blocks(export: ExportFolder, ways: Ways) -> Outcome:
    """Run each block on its own, against the fxpmath specification."""
    from fxdsp.hardware.live.block_vectors import block_vectors

    live = export.required_receiver()
    with progress.task("Running the fxpmath model"):
        vectors = block_vectors(live, _source(export))
    problems = [
        f"{block.name}: {problem}"
        for block, clocks in vectors.items()
        for problem in _check_block(export, block.module, clocks, ways)
    ]
    return Outcome(
        problems=problems,
        samples=0 if problems else len(vectors[modules.FRONT_END]) * live.lanes,
        tests=[block.name for block in vectors],
    )


def _check_block(export: ExportFolder, module: str, clocks: Sequence["Ports"], ways: Ways) -> list[str]:
    def as_text(values: dict[str, int]) -> dict[str, str]:
        return {export.receiver_name(port, module): f"{value:x}" for port, value in values.items()}

    bench = f"receiver:{export.receiver_name(module)}"
    with built(export, bench, 0, Ways(simulator=ways.simulator, folder=ways.folder)) as (session, problems):
        if problems:
            return problems
        checked = session.folder / "steps.observed"
        checked.unlink(missing_ok=True)
        text = json.dumps([[as_text(ports.inputs), as_text(ports.outputs)] for ports in clocks])
        problems = session.run(vectors=_vector_folder(export, session, {"steps.json": text.encode()}))
        if not problems and not (checked.is_file() and checked.read_text() == str(len(clocks))):
            return ["not every clock was checked"]
        return [problem.removeprefix("receiver_block: ") for problem in problems]


def _spec(export: ExportFolder) -> dict[str, Any]:
    return dict(json.loads((export.path / "sim/vectors" / SPEC).read_text()))


def _source(export: ExportFolder) -> IntArray:
    return export.layout.input.from_hex((export.path / "sim/vectors" / SOURCE).read_text())


def _vector_folder(export: ExportFolder, session: Any, files: dict[str, bytes]) -> Path:
    """Return a folder with these files, and the export's description of itself."""
    vectors = Path(session.folder) / "vectors"
    vectors.mkdir(exist_ok=True)
    shutil.copyfile(export.path / "sim/vectors/vectors.json", vectors / "vectors.json")
    for name, content in files.items():
        (vectors / name).write_bytes(content)
    return vectors


@contextmanager
def verilog_receiver(export: ExportFolder, simulator: str | None, clocks: int) -> Iterator["VerilogReceiver"]:
    simulator = quickest_simulator(export, {"receiver": clocks}, simulator)
    with built(export, "receiver", clocks, Ways(simulator=simulator)) as (session, problems):
        _fail_on(problems)
        yield VerilogReceiver(export, session)


@dataclass(frozen=True)
class VerilogReceiver:
    """A build of the receiver, which takes samples from reset and fails unless it gives the model's bits."""

    export: ExportFolder
    session: Any

    def __call__(self, counts: ComplexArray) -> Output:
        live = self.export.required_receiver()
        script = Script(live, to_components(counts).astype(int), LiveEngine(live))
        script.send_samples(script.source)
        script.note_send(script.engine.beats, script.words)
        script.expect_state()

        text = json.dumps(_spec(self.export) | {"scripts": {_GIVEN: script.actions}}).encode()
        vectors = _vector_folder(self.export, self.session, script.files(_GIVEN) | {SPEC: text})
        with progress.task("Simulating the Verilog", _clocks(script.actions, self.export)) as advance:
            _fail_on(self.session.run([_GIVEN], vectors, advance=advance))
        if _observed(self.session, _GIVEN) != output_words(live, script.output):
            _fail_on(["its output differs"])
        return script.output


def _fail_on(problems: Sequence[str]) -> None:
    if problems:
        raise CheckFailed(f"The Verilog is not the integer model: {'; '.join(problems)}. Run `fxdsp cosim`.")


def receiver_clocks(export: ExportFolder) -> int:
    """Return roughly how long the tests with closed loops run."""
    return sum(_clocks(actions, export) for actions in _spec(export)["scripts"].values())


def _clocks(actions: Sequence[Sequence[Any]], export: ExportFolder) -> int:
    """Return roughly how long a script runs. After each send it waits for the output."""
    tick_beats = export.required_receiver().tick_beats

    def beats(sent: Any) -> int:
        return int(sent * tick_beats if isinstance(sent, int) else sent[0])

    return sum(
        beats(operand) + export.layout.latency if kind == "send" else _CLOCKS_AN_ACCESS * len(operand)
        for kind, operand in actions
    )


def _observed(session: Any, name: str) -> list[int]:
    path = session.folder / f"{name}.observed"
    return [int(line, 16) for line in path.read_text().split()] if path.is_file() else []
