"""Running the receiver's Verilog, and comparing what the testbench saw with a fresh run of the model."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.export.receiver import SOURCE, SPEC
from fxdsp.hardware.live import modules
from fxdsp.hardware.live.script import Script, output_words
from fxdsp.hardware.live.streams import PROBING, make_script
from fxdsp.hardware.verify.simulation import built, counts_of
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import LiveEngine, Output
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, IntArray, to_components
from fxdsp.support.errors import CheckFailed

if TYPE_CHECKING:
    from fxdsp.hardware.live.block_vectors import Ports

_CLOCKS_AN_ACCESS = 12
_STALLED_SLOWER = 1.5
_GIVEN = "receiver_given"


@dataclass(frozen=True, kw_only=True)
class ReceiverCheck:
    """`samples` counts two for each symbol."""

    problems: list[str]
    samples: int = 0
    differing_bits: int = 0
    tests: list[str] = field(default_factory=list)
    counts: str = ""
    """Verilator's, if coverage was asked for."""
    waves: Path | None = None


def check_receiver(
    export: ExportFolder,
    live: LiveDesign,
    simulator: str,
    fail_fast: bool,
    *,
    waves: bool = False,
    coverage: bool = False,
    ports_only: bool = False,
) -> ReceiverCheck:
    """Run the receiver's tests with its loops closed."""
    left_out = PROBING if ports_only else ()
    streams = [name for name in _spec(export)["scripts"] if name not in left_out]
    scripts = {name: make_script(live, name, _source(export)) for name in streams}
    clocks = sum(_clocks(script, export) for script in scripts.values())
    with built(export, "receiver", simulator, clocks, waves=waves, coverage=coverage) as (session, problems):
        if problems:
            return ReceiverCheck(problems=problems)
        tests = [name for name in session.tests if name not in left_out]
        with progress.task("Co-simulating the receiver", _STALLED_SLOWER * clocks) as advance:
            problems = session.run(tests, advance=advance, fail_fast=fail_fast)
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
        return ReceiverCheck(
            problems=problems,
            samples=words * live.word_samples,
            differing_bits=differing_bits,
            tests=tests,
            counts=counts_of(session),
            waves=session.keep_waves(export.path / "sim"),
        )


def check_receiver_blocks(export: ExportFolder, live: LiveDesign, simulator: str) -> ReceiverCheck:
    """Run each block on its own, against the fxpmath specification."""
    from fxdsp.hardware.live.block_vectors import block_vectors

    with progress.task("Running the fxpmath model"):
        vectors = block_vectors(live, _source(export))
    problems = [
        f"{block.name}: {problem.removeprefix('receiver_block: ')}"
        for block, clocks in vectors.items()
        for problem in _check_block(export, block.module, clocks, simulator)
    ]
    return ReceiverCheck(
        problems=problems,
        samples=0 if problems else len(vectors[modules.FRONT_END]) * live.lanes,
        tests=[block.name for block in vectors],
    )


def _check_block(export: ExportFolder, module: str, clocks: Sequence["Ports"], simulator: str) -> list[str]:
    def as_text(values: dict[str, int]) -> dict[str, str]:
        return {export.receiver_name(port, module): f"{value:x}" for port, value in values.items()}

    with built(export, f"receiver:{export.receiver_name(module)}", simulator, 0) as (session, problems):
        if problems:
            return problems
        text = json.dumps([[as_text(ports.inputs), as_text(ports.outputs)] for ports in clocks])
        problems = session.run(vectors=_vector_folder(export, session, {"steps.json": text.encode()}))
        checked = session.folder / "steps.observed"
        if not problems and not (checked.is_file() and checked.read_text() == str(len(clocks))):
            return ["not every clock was checked"]
        return list(problems)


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
    with built(export, "receiver", simulator, clocks) as (session, problems):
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
        script.send(counts.shape[1] // live.word_samples)
        script.expect_state()

        text = json.dumps(_spec(self.export) | {"scripts": {_GIVEN: script.actions}}).encode()
        vectors = _vector_folder(self.export, self.session, script.files(_GIVEN) | {SPEC: text})
        with progress.task("Simulating the Verilog", _clocks(script, self.export)) as advance:
            _fail_on(self.session.run([_GIVEN], vectors, advance=advance))
        if _observed(self.session, _GIVEN) != output_words(live, script.output):
            _fail_on(["its output differs"])
        return script.output


def _fail_on(problems: Sequence[str]) -> None:
    if problems:
        raise CheckFailed(f"The Verilog is not the integer model: {'; '.join(problems)}. Run `fxdsp cosim`.")


def _clocks(script: Script, export: ExportFolder) -> int:
    """Return roughly how long a script runs. After each send it waits for the output."""
    clocks = script.engine.beats
    for action in script.actions:
        if isinstance(action.operand, int):
            clocks += export.layout.latency
        else:
            clocks += _CLOCKS_AN_ACCESS * len(action.operand)
    return clocks


def _observed(session: Any, name: str) -> list[int]:
    path = session.folder / f"{name}.observed"
    return [int(line, 16) for line in path.read_text().split()] if path.is_file() else []
