"""Building an export for a simulator, and opening a session on it."""

import platform
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.templates import runner
from fxdsp.support import cache, progress
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import thread_count

_CLOCKS_WORTH_OPTIMIZING = 200_000
"""Beyond these, the C++ compiler's optimization pays for its time."""
BOOTH_SLOWER = 4
"""How much longer a clock takes to simulate if the multipliers are spelt out."""

Result = TypeVar("Result")
_Key = tuple[str | bytes, ...]
_cancelled: ContextVar[Callable[[], bool]] = ContextVar("cancelled", default=lambda: False)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What some tests found. A receiver's `samples` count two for each symbol."""

    problems: list[str]
    samples: int = 0
    differing_bits: int = 0
    tests: list[str] = field(default_factory=list)
    counts: str = ""
    """Verilator's, if coverage was asked for."""
    waves: Path | None = None

    def __add__(self, other: "Outcome") -> "Outcome":
        return Outcome(
            problems=self.problems + other.problems,
            samples=self.samples + other.samples,
            differing_bits=self.differing_bits + other.differing_bits,
            tests=self.tests + other.tests,
            counts=self.counts + other.counts,
            waves=other.waves or self.waves,
        )


@dataclass(frozen=True, kw_only=True)
class Ways:
    """How to build and run, as `cosim` takes it. Builds in one `folder` share what they can."""

    simulator: str
    fail_fast: bool = False
    waves: bool = False
    coverage: bool = False
    ports_only: bool = False
    folder: Path | None = None

    @property
    def side_by_side(self) -> bool:
        return thread_count() > 1 and not (self.fail_fast or self.coverage)


def usable_simulators(wanted: str | None) -> list[str]:
    """Return `wanted`, or else all that are installed. The one that starts soonest comes first."""
    simulators = runner().simulators
    if wanted not in (None, "icarus", "verilator"):
        raise FxdspError(f"Unknown simulator {wanted!r}. Choose icarus or verilator.")
    usable = [name for name in simulators.available() if wanted in (None, name)]
    if not usable:
        raise FxdspError(f"No usable {wanted or 'Verilog'} simulator was found. {simulators.ADVICE}")
    return usable


@contextmanager
def built(export: ExportFolder, bench: str, clocks: int, ways: Ways) -> Iterator[tuple[Any, list[str]]]:
    """Build the Verilog as it lies in the export, for about `clocks`. Yield the session and any problems."""
    optimize = clocks * (BOOTH_SLOWER if export.layout.booth else 1) > _CLOCKS_WORTH_OPTIMIZING
    with nullcontext(ways.folder) if ways.folder else runner().scratch() as folder:
        session = runner().Session(export.path, bench, ways.simulator, folder, ways.waves)
        session.jobs.cancelled = _cancelled.get()
        with progress.task(f"Building with {ways.simulator}"):
            problems = _build(session, optimize, ways.coverage)
        yield session, problems


def counts_of(session: Any) -> str:
    """Take Verilator's coverage counts of the last run, if there are any."""
    path = Path(session.folder) / "coverage.dat"
    counts = path.read_text() if path.is_file() else ""
    path.unlink(missing_ok=True)
    return counts


@contextmanager
def in_background(work: Callable[[], Result]) -> Iterator[Future[Result]]:
    """Run `work` on a thread. Leaving the context stops its simulators, so Ctrl-C need not wait for them."""
    leaving = threading.Event()

    def cancellable() -> Result:
        _cancelled.set(leaving.is_set)
        return work()

    with ThreadPoolExecutor(1) as pool:
        try:
            yield pool.submit(cancellable)
        finally:
            leaving.set()


def prepare_verilator(wanted: str | None) -> None:
    """Put Verilator's own library into the cache, if it may be needed. This takes only a core's idle time."""
    if "verilator" not in usable_simulators(wanted) or not cache.is_on():
        return
    options = runner().verilate.Options()
    with runner().scratch() as folder:
        key = _runtime_key(folder, options)
        jobs = runner().Jobs(folder, {"simulator": "verilator"})
        jobs.cancelled = _cancelled.get()
        if not cache.fetch(*key) and not jobs.build({"sources": []}):
            _keep(folder / options.runtime, key)


def _build(session: Any, optimize: bool, coverage: bool) -> list[str]:
    """Build. For Verilator, reuse its library, and a program from the very same text with the same tools."""
    sources = session.gather()
    texts = [(session.folder / source).read_bytes() for source in sources]
    if session.simulator != "verilator" or any(b"`include" in text for text in texts):
        return list(session.build(sources, optimize, coverage))
    options = session.verilator_options(optimize, coverage)
    runtime_key = _runtime_key(session.folder, options)
    program_key = (*runtime_key, str(options), session.top, *texts)
    program = session.folder / session.top
    runtime = session.folder / options.runtime
    if _restore(program, program_key):
        return []
    if not runtime.exists():
        _restore(runtime, runtime_key)
    problems = session.build(sources, optimize, coverage)
    if not problems:
        _keep(runtime, runtime_key)
        _keep(program, program_key)
    return list(problems)


def _runtime_key(folder: Path, options: Any) -> _Key:
    """Return all that Verilator's own library depends on."""
    verilate = runner().verilate
    tools = (runner().simulators.versions(folder), version("cocotb"), platform.platform())
    builders = [Path(module.__file__).read_bytes() for module in (verilate, verilate.lane_modules)]
    return (*tools, *builders, options.runtime)


def _keep(path: Path, key: _Key) -> None:
    cache.keep({"content": np.fromfile(path, np.uint8)}, *key)


def _restore(path: Path, key: _Key) -> bool:
    if kept := cache.fetch(*key):
        path.write_bytes(kept["content"].tobytes())
        path.chmod(0o700)
    return bool(kept)
