"""Running the receiver's Verilog, and comparing what the testbench saw with a fresh run of the model."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.export.receiver import SOURCE, SPEC
from fxdsp.hardware.live.script import Script, output_words
from fxdsp.hardware.live.streams import PROBING, make_script, stream_names
from fxdsp.hardware.verify.simulation import built, counts_of
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import LiveEngine, Output
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, IntArray, to_components
from fxdsp.support.errors import CheckFailed

_CLOCKS_AN_ACCESS = 12
_GIVEN = "receiver_given"


@dataclass(frozen=True)
class Comparison:
    """`samples` counts two for each symbol."""

    samples: int
    differing_bits: int
    problems: list[str]
    tests: list[str]
    counts: str = ""
    """Verilator's, if coverage was asked for."""
    waves: Path | None = None


def check_receiver(
    export: ExportFolder,
    live: LiveDesign,
    simulator: str,
    fail_fast: bool,
    waves: bool = False,
    coverage: bool = False,
    ports_only: bool = False,
) -> Comparison:
    """Run the receiver's tests with its loops closed."""
    left_out = [PROBING] * ports_only
    scripts = {
        name: make_script(live, name, _source(export)) for name in stream_names(live) if name not in left_out
    }
    clocks = sum(_clocks(script, export) for script in scripts.values())
    with built(export, "receiver", simulator, clocks, waves=waves, coverage=coverage) as (session, problems):
        if problems:
            return Comparison(0, 0, problems, [])
        tests = [name for name in session.tests if name not in left_out]
        with progress.task("Co-simulating the receiver", 1.5 * clocks) as advance:
            problems = session.run(tests, advance=advance, fail_fast=fail_fast)
        words = differing = 0
        for name, script in scripts.items():
            got, expected = _observed(session, name), output_words(live, script.output)
            bits = sum((a ^ b).bit_count() for a, b in zip(got, expected, strict=False))
            words, differing = words + min(len(got), len(expected)), differing + bits
            if got != expected and not problems:
                problems.append(f"{name}: the output is not the integer model's")
        if differing:
            problems.append("`fxdsp cosim --blocks` tries each block of the receiver on its own.")
        left = counts_of(session), session.keep_waves(export.path / "sim")
        return Comparison(2 * live.symbols * words, differing, problems, tests, *left)


def check_receiver_blocks(export: ExportFolder, live: LiveDesign, simulator: str) -> Comparison:
    """Run each block on its own, against the fxpmath specification."""
    from fxdsp.hardware.live.blocks import block_steps

    with progress.task("Running the fxpmath model"):
        blocks = block_steps(live, _source(export))
    problems = []
    for name, steps in blocks.items():
        with built(export, f"receiver:{name}", simulator, 0) as (session, found):
            text = [[{port: f"{value:x}" for port, value in own.items()} for own in step] for step in steps]
            vectors = _own_vectors(export, session, {"steps.json": json.dumps(text).encode()})
            found = found or session.run(vectors=vectors)
            seen = session.folder / "steps.observed"
            if not found and not (seen.is_file() and seen.read_text() == str(len(steps))):
                found = ["not every step was checked"]
        problems += [f"{name}: {problem.removeprefix('receiver_block: ')}" for problem in found]
    return Comparison(0 if problems else len(blocks["front_end"]) * live.lanes, 0, problems, list(blocks))


def _source(export: ExportFolder) -> IntArray:
    return export.layout.input.from_hex((export.path / "sim/vectors" / SOURCE).read_text())


def _own_vectors(export: ExportFolder, session: Any, files: dict[str, bytes]) -> Path:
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
    """A build of the receiver, which plays scripts from reset and fails unless it gives the model's bits."""

    export: ExportFolder
    session: Any

    def __call__(self, live: LiveDesign, counts: ComplexArray) -> Output:
        script = Script(live, to_components(counts).astype(int), LiveEngine(live))
        script.send(counts.shape[1] // (2 * live.symbols))
        script.expect_state()
        return self.play(script)

    def play(self, script: Script) -> Output:
        spec = json.loads((self.export.path / "sim/vectors" / SPEC).read_text())
        text = json.dumps(spec | {"scripts": {_GIVEN: script.actions}}).encode()
        vectors = _own_vectors(self.export, self.session, script.files(_GIVEN) | {SPEC: text})
        with progress.task("Simulating the Verilog", _clocks(script, self.export)) as advance:
            _fail_on(self.session.run([_GIVEN], vectors, advance=advance))
        same = _observed(self.session, _GIVEN) == output_words(script.design, script.output)
        _fail_on([] if same else ["its output differs"])
        return script.output


def _fail_on(problems: Sequence[str]) -> None:
    if problems:
        raise CheckFailed(f"The Verilog is not the integer model: {'; '.join(problems)}. Run `fxdsp cosim`.")


def _clocks(script: Script, export: ExportFolder) -> int:
    return script.engine.beats + sum(
        export.layout.latency if isinstance(what, int) else _CLOCKS_AN_ACCESS * len(what)
        for _, what in script.actions
    )


def _observed(session: Any, name: str) -> list[int]:
    path = session.folder / f"{name}.observed"
    return [int(line, 16) for line in path.read_text().split()] if path.is_file() else []
