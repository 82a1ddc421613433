"""Choosing a simulator for a job, and opening a session on it."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from fxdsp.hardware.cost import real_multiplications
from fxdsp.hardware.folder import ExportFolder
from fxdsp.hardware.templates import runner
from fxdsp.support import cache, progress
from fxdsp.support.errors import FxdspError

# Rough costs in seconds on one machine; only their ratios matter.
_ICARUS_PER_PRODUCT, _ICARUS_BUILD_PER_SQUARE = 3e-6, 2e-7
_VERILATOR_BUILD, _VERILATOR_BUILD_PER_MULTIPLIER = 9.0, 1e-2
_CLOCKS_WORTH_OPTIMIZING = 200_000


def choose_simulator(wanted: str | None, size: int = 0, clocks: int = 0) -> str:
    """Return `wanted` if it is there, or else the simulator that will finish sooner on `size` multipliers."""
    simulators = runner().simulators
    if wanted not in (None, "icarus", "verilator"):
        raise FxdspError(f"Unknown simulator {wanted!r}. Choose icarus or verilator.")
    usable = [name for name in simulators.available() if wanted in (None, name)]
    if not usable:
        raise FxdspError(f"No usable {wanted or 'Verilog'} simulator was found. {simulators.ADVICE}")
    building_pays = (
        size * (clocks * _ICARUS_PER_PRODUCT + size * _ICARUS_BUILD_PER_SQUARE)
        > _VERILATOR_BUILD + size * _VERILATOR_BUILD_PER_MULTIPLIER
    )
    return str(usable[-1] if building_pays else usable[0])


@contextmanager
def built(
    export: ExportFolder, bench: str, simulator: str | None, clocks: int, waves: bool = False
) -> Iterator[tuple[Any, list[str]]]:
    """Build the Verilog as it lies in the export, for about `clocks`. Yield the session and any problems."""
    size = (
        export.layout.lanes * sum(map(real_multiplications, export.layout.design.blocks))
        if bench == "chain"
        else 0
    )
    simulator = choose_simulator(simulator, size, clocks)
    with runner().scratch() as folder:
        session = runner().Session(export.path, bench, simulator, folder, waves)
        with progress.task(f"Building with {simulator}"):
            problems = _build(session, optimize=clocks > _CLOCKS_WORTH_OPTIMIZING)
        yield session, problems


def _build(session: Any, optimize: bool) -> list[str]:
    """Build, or for Verilator reuse a program that was built from the very same text with the same tools."""
    sources, simulators = session.gather(), runner().simulators
    texts = [(session.folder / source).read_bytes() for source in sources]
    if session.simulator != "verilator" or any(b"`include" in text for text in texts):
        return list(session.build(sources, optimize))
    tools = (simulators.verilator_version(session.folder), version("cocotb"), platform.platform())
    key = (
        "verilator",
        *tools,
        Path(simulators.__file__).read_bytes(),
        f"{session.top} {session.waves} {optimize}",
        *texts,
    )
    program = session.folder / session.top
    if kept := cache.fetch(*key):
        program.write_bytes(kept["program"].tobytes())
        program.chmod(0o700)
        return []
    if not (problems := session.build(sources, optimize)):
        cache.keep({"program": np.fromfile(program, np.uint8)}, *key)
    return list(problems)
