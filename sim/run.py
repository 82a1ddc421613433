"""Builds an export's Verilog afresh, runs its testbench, and judges the result. Needs no fxdsp.

cocotb returns normally when a test fails and when none ran, so only the results file counts: every
expected test must be in it, and must have passed. The exit status is 0 for that, 1 otherwise, and 2 if
there is no simulator.
"""

import argparse
import contextlib
import importlib
import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

if TYPE_CHECKING or not __package__:
    import simulators
    import verilate
else:
    verilate = importlib.import_module(f"{__package__}.verilate")
    simulators = importlib.import_module(f"{__package__}.simulators")

BUILDING_BLOCKS = ("requantize", "dot_product", "delay_line", "sample_window", "skid_buffer")
CLOCKS_A_HEARTBEAT = 16
_LANES_WORTH_SHARING = 4
_BUILD_SECONDS = 3600
_HANG_SECONDS = 90
_POLL_SECONDS = 0.03
_LOWEST_PRIORITY = 19
_LONGER_HALF = ("update", "tables", "receiver_limits", "receiver_memories")
"""These tests take about as long as all the others together."""


class Session:
    """One build of an export in `folder`, for "chain", "blocks", "receiver", "host" or "receiver:BLOCK".

    Sessions may follow each other in one folder. A receiver then takes the chain as it was built.
    """

    def __init__(self, export: Path, bench: str, simulator: str, folder: Path, waves: bool = False) -> None:
        self.export = export.resolve()
        self.bench = bench
        self.folder = folder
        self.simulator = simulator
        self.waves = waves
        self.spec = json.loads((self.export / "sim/vectors/vectors.json").read_text())
        self.probes: list[str] = self.spec.get("probes", [])  # the tests that reach into the design
        prefix = self.spec["prefix"]
        if bench == "chain":
            self.top = f"{prefix}_top"
            self.modules: list[str] = self.spec.get("modules", ["tb_chain"])
            self.tests: list[str] = [*self.spec["cases"], *self.probes]
        elif bench == "blocks":
            self.top = f"{prefix}_harness"
            self.modules = ["tb_blocks"]
            built = [name for name in BUILDING_BLOCKS if (export / f"rtl/{prefix}_{name}.v").exists()]
            self.tests = [*self.spec["blocks"], *built]
        elif bench == "host":
            self.top = f"{prefix}_host_interface"
            self.modules = ["tb_receiver_host"]
            self.tests = _receiver_spec(self.export)["host_tests"]
        elif bench == "receiver":
            receiver_spec = _receiver_spec(self.export)
            self.top = f"{prefix}_receiver"
            self.modules = ["tb_receiver"]
            self.tests = receiver_spec["tests"]
            self.probes = receiver_spec.get("probes", [])
        else:
            self.top = f"{prefix}_{bench.removeprefix('receiver:')}"
            self.modules = ["tb_receiver_block"]
            self.tests = ["receiver_block"]
        common = {"simulator": simulator, "top": self.top, "modules": self.modules, "waves": waves}
        self.jobs = Jobs(folder, common | {"benches": str(self.export / "sim")})

    def gather(self) -> list[str]:
        """Copy the Verilog into the folder, and return its paths there."""
        originals = sorted((self.export / "rtl").glob("*.v"))
        if self.bench == "blocks":
            originals.append(self.export / "sim/harness.v")
        (self.folder / "rtl").mkdir(exist_ok=True)
        sources = [f"rtl/{path.name}" for path in originals]
        for original, source in zip(originals, sources, strict=True):
            shutil.copyfile(original, self.folder / source)
        return sources

    def build(self, sources: list[str], optimize: bool = False, coverage: bool = False) -> list[str]:
        """Compile, and return the problems."""
        options = self.verilator_options(optimize, coverage)
        job = {"sources": sources, "prefix": self.spec["prefix"], "options": asdict(options)}
        problem = self.jobs.build(job)
        return [f"the Verilog does not build: {problem}"] if problem else []

    def verilator_options(self, optimize: bool, coverage: bool) -> "verilate.Options":
        """A waveform and coverage need the design in one piece."""
        in_one_piece = self.waves or coverage
        return verilate.Options(
            waves=self.waves,
            coverage=coverage,
            optimize=optimize,
            share_lanes=shares_lanes(self.spec.get("lanes", 1), in_one_piece),
            keep_as_library=not in_one_piece and self.bench == "chain" and has_receiver(self.export),
        )

    def run(
        self,
        tests: Sequence[str] | None = None,
        vectors: Path | None = None,
        *,
        probe: bool = False,
        advance: Callable[[float], None] = lambda clocks: None,
        fail_fast: bool = False,
        side_by_side: bool = False,
    ) -> list[str]:
        """Run tests, by default all on the export's vectors, and return the problems.

        `probe` records every inner node. `side_by_side` gives about half of the work to a second process.
        """
        tests = list(tests or self.tests)
        environment = {
            "FXDSP_VECTORS": str(vectors or self.export / "sim/vectors"),
            "FXDSP_PROBE": "1" if probe else "",
        }
        if fail_fast:
            environment["COCOTB_MAX_FAILURES"] = "1"
        apart = [name for name in tests if name in _LONGER_HALF and side_by_side and not self.waves]
        groups = [group for group in ([name for name in tests if name not in apart], apart) if group]
        jobs = [{"tests": group, "waves": self.waves and not probe} for group in groups]
        patience = float(os.environ.get("FXDSP_HANG_SECONDS", _HANG_SECONDS))
        if problem := self.jobs.work(jobs, environment, patience, advance):
            return [f"the simulation did not finish: {problem}"]
        problems = self._judge(tests, len(jobs))
        return problems[:1] if fail_fast else problems

    def _judge(self, tests: Sequence[str], jobs: int) -> list[str]:
        """Return a problem for each of these tests that the jobs' results do not show as passed."""
        try:
            results = [ElementTree.parse(self.folder / f"results-{k}.xml") for k in range(jobs)]
        except (OSError, ElementTree.ParseError):
            return [f"no test ran: {self.jobs.log()}"]
        cases = {case.get("name"): case for result in results for case in result.iter("testcase")}
        problems = [
            f"{name}: {(outcome.get('message') or outcome.tag).splitlines()[0]}"
            for name, case in cases.items()
            for outcome in case
            if outcome.tag in ("failure", "error", "skipped") and name in tests
        ]
        return problems + [f"{name}: the test did not run" for name in tests if name not in cases]

    def keep_waves(self, folder: Path) -> Path | None:
        """Move the waveform into `folder`, under a name that is still free."""
        for dump in self.folder.glob("dump.*"):
            names = (folder / f"waves-{number}{dump.suffix}" for number in itertools.count(1))
            return Path(shutil.move(dump, next(name for name in names if not name.exists())))
        return None


class Jobs:
    """Runs this script again for each job, in `folder`. Every job gets the `common` values too."""

    def __init__(self, folder: Path, common: dict[str, Any]) -> None:
        self.folder = folder
        self.common = common
        self.cancelled: Callable[[], bool] = lambda: False  # lets another thread interrupt the work

    def build(self, job: dict[str, Any]) -> str | None:
        return self.work([job], {}, _BUILD_SECONDS, lambda clocks: None)

    def work(
        self,
        jobs: list[dict[str, Any]],
        extra: dict[str, str],
        patience: float,
        advance: Callable[[float], None],
    ) -> str | None:
        """Do each job in a separate process group, and kill them all if the heartbeat stops."""
        heartbeat = self.folder / "heartbeat"
        for path in (heartbeat, self.folder / "log", *self.folder.glob("results-*.xml")):
            path.write_bytes(b"")
        with contextlib.ExitStack() as stack:
            processes = [stack.enter_context(self._started(k, job, extra)) for k, job in enumerate(jobs)]
            heartbeats = 0
            last_progress = time.monotonic()
            while any(process.poll() is None for process in processes):
                time.sleep(_POLL_SECONDS)
                count = heartbeat.stat().st_size
                if count > heartbeats:
                    advance((count - heartbeats) * CLOCKS_A_HEARTBEAT)
                    heartbeats = count
                    last_progress = time.monotonic()
                if time.monotonic() - last_progress > patience:
                    return f"it hangs, with no progress in {patience:g} s"
                if self.cancelled():
                    raise KeyboardInterrupt
            codes = [process.returncode for process in processes]
        if min(codes) < 0:
            return str(simulators.killed(f"The process that runs {self.common['simulator']}", -min(codes)))
        return self.log() if any(codes) else None

    @contextlib.contextmanager
    def _started(
        self, number: int, job: dict[str, Any], extra: dict[str, str]
    ) -> Iterator[subprocess.Popen[bytes]]:
        job = self.common | {"number": number} | job
        interfering = ("COCOTB_", "PYTEST_", "GPI_USERS", "WAVES", "GUI", "PYTHONOPTIMIZE")
        environment = {key: value for key, value in os.environ.items() if not key.startswith(interfering)}
        environment |= extra | {
            "PYTHONDONTWRITEBYTECODE": "1",
            "COCOTB_REWRITE_ASSERTION_FILES": "",  # every assertion has its own message, and it takes long
            "PYTHONWARNINGS": "ignore::DeprecationWarning",
        }
        with (self.folder / "log").open("a") as log:
            process = subprocess.Popen(
                [sys.executable, str(Path(__file__).resolve()), "--job", json.dumps(job)],
                cwd=self.folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def log(self) -> str:
        lines = (self.folder / "log").read_text(errors="replace").splitlines()
        return "\n".join(
            [*dict.fromkeys(line for line in lines if "error" in line.lower())][:6] or lines[-6:]
        )


def shares_lanes(lanes: int, in_one_piece: bool) -> bool:
    """Whether Verilator builds what every lane repeats only once."""
    return lanes >= _LANES_WORTH_SHARING and not in_one_piece


def has_receiver(export: Path) -> bool:
    return (export / "sim/vectors/receiver.json").exists()


def _receiver_spec(export: Path) -> dict[str, Any]:
    return dict(json.loads((export / "sim/vectors/receiver.json").read_text()))


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    """Yield a new temporary folder whose path Verilator can take."""
    plain = all(letter.isalnum() or letter in "/_-." for letter in str(Path(tempfile.gettempdir()).resolve()))
    with tempfile.TemporaryDirectory(prefix="fxdsp-", dir=None if plain else "/tmp") as name:
        yield Path(name).resolve()


def _build(job: dict[str, Any], folder: Path) -> None:
    try:
        if job["simulator"] == "icarus":
            simulators.build_icarus(folder, job["sources"], job["top"], job["waves"])
        elif job["sources"]:
            verilate.build(
                folder, job["sources"], job["top"], job["prefix"], verilate.Options(**job["options"])
            )
        else:
            os.nice(_LOWEST_PRIORITY)  # nothing waits for it
            verilate.build_runtime(folder)
    except subprocess.CalledProcessError as error:
        if error.returncode < 0:
            print(f"Error: {simulators.killed(Path(error.cmd[0]).name, -error.returncode)}")
        sys.exit(1)


def _do(job: dict[str, Any]) -> None:
    """Build, or run tests, in the process that `Session` started for this job."""
    folder = Path.cwd()
    simulator = job["simulator"]
    if "sources" in job:
        return _build(job, folder)
    try:
        _simulate(job, folder)
    except RuntimeError as error:  # all that cocotb tells of its simulator's end
        if ended := re.search(r"return code: -(\d+)", str(error)):
            sys.exit(f"Error: {simulators.killed(f'The simulator ({simulator})', int(ended[1]))}")
        raise


def _simulate(job: dict[str, Any], folder: Path) -> None:
    from cocotb_tools.runner import get_runner

    simulator = job["simulator"]
    if simulator == "verilator":
        simulators.find_libraries()
    sys.path[0] = job["benches"]
    get_runner(simulator).test(
        test_module=job["modules"],
        hdl_toplevel=job["top"],
        hdl_toplevel_lang="verilog",
        build_dir=folder,
        results_xml=str(folder / f"results-{job['number']}.xml"),
        test_filter=rf"\.({'|'.join(job['tests'])})$",
        plusargs=["+verilator+rand+reset+2", "+verilator+seed+1"] if simulator == "verilator" else [],
        waves=job["waves"],
        seed=1,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bench", nargs="?", choices=("chain", "blocks"), default="chain")
    parser.add_argument("--simulator", choices=("icarus", "verilator"))
    parser.add_argument("--waves", action="store_true", help="keep a waveform in this folder")
    parser.add_argument("--ports-only", action="store_true", help="for a netlist: reach into no module")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        _do(options.job)
        return 0
    usable = [name for name in simulators.available() if options.simulator in (None, name)]
    if not usable:
        print(f"No usable {options.simulator or 'simulator'} was found. {simulators.ADVICE}", file=sys.stderr)
        return 2
    here = Path(__file__).resolve().parent
    benches = [options.bench]
    if options.bench == "chain" and has_receiver(here.parent):
        benches += ["receiver"] if options.ports_only else ["receiver", "host"]
    tests = []
    problems = []
    with scratch() as folder:
        for bench in benches:
            session = Session(here.parent, bench, usable[0], folder, options.waves)
            chosen = [name for name in session.tests if not (options.ports_only and name in session.probes)]
            problems += session.build(session.gather()) or session.run(chosen)
            tests += chosen
            if waves := session.keep_waves(here):
                print(f"Waveform: {waves}")
    for problem in problems:
        print(f"FAIL {problem}")
    if not problems:
        print(f"PASS on {usable[0]}: {', '.join(tests)}")
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
