"""Choosing a simulator for a job, and opening a session on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fxdsp import progress
from fxdsp.errors import FxdspError
from fxdsp.hardware.cost import real_multiplications
from fxdsp.hardware.folder import ExportFolder
from fxdsp.hardware.templates import runner

# Rough costs in seconds on one machine; only their ratios matter.
_ICARUS_PER_PRODUCT = 1.0e-6
_VERILATOR_BUILD, _VERILATOR_BUILD_PER_MULTIPLIER = 6.0, 4e-3
_CLOCKS_WORTH_OPTIMIZING = 100_000


def choose_simulator(wanted: str | None, size: int = 0, clocks: int = 0) -> str:
    """Return `wanted` if it is there, or else the simulator that will finish sooner on `size` multipliers."""
    simulators = runner().simulators
    if wanted not in (None, "icarus", "verilator"):
        raise FxdspError(f"Unknown simulator {wanted!r}. Choose icarus or verilator.")
    usable = [name for name in simulators.available() if wanted in (None, name)]
    if not usable:
        raise FxdspError(f"No usable {wanted or 'Verilog'} simulator was found. {simulators.ADVICE}")
    building_pays = (
        size * clocks * _ICARUS_PER_PRODUCT > _VERILATOR_BUILD + size * _VERILATOR_BUILD_PER_MULTIPLIER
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
            problems = session.build(optimize=clocks > _CLOCKS_WORTH_OPTIMIZING)
        yield session, problems
