"""How long a simulation will take and how much memory it needs, to choose a simulator or to refuse.

The constants are fitted to designs of 1 to 160 lanes on two cores, and hold to a factor of about two.
"""

import logging
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.cost import real_multiplications
from fxdsp.hardware.rtl.fft_engine import FftEngine
from fxdsp.hardware.rtl.templates import runner
from fxdsp.hardware.verify.simulation import BOOTH_SLOWER, usable_simulators
from fxdsp.support.errors import FxdspError

_SECONDS_WORTH_SAYING = 120
_BASE_GB = 1.0
"""Python, and a compiler on each core."""
_TESTBENCH_SECONDS_A_CLOCK = 1.5e-4
_GAIN_OF_TWO_CORES = 1.5
_RECEIVER_BLOCKS = 12
_RECEIVER_MULTIPLIERS = 150
"""What a lane of the two ends weighs."""
_OLDER_EXPORTS_BLOCKS = 3
"""They have no module for a lane of a rotation or of a Kerr block, so each weighs as much as so many."""

log = logging.getLogger(__name__)


class Effort(NamedTuple):
    seconds: float
    gigabytes: float


class _Cost(NamedTuple):
    """Of one item: to build it, and to simulate it for a clock."""

    build_seconds: float
    clock_seconds: float
    megabytes: float


# Verilator, for any design.
_VERILATOR_START = _Cost(8, 0, 0)
# Verilator, for each multiplier of a design in one piece.
_PLAIN_MULTIPLIER = _Cost(2e-2, 3e-8, 0.16)
_BOOTH_MULTIPLIER = _Cost(5e-2, 3e-7, 0.37)
# Verilator, for each block in each lane, where the lanes' modules are built once.
_BLOCK_IN_A_LANE = _Cost(5e-2, 1.3e-6, 0.4)
# Verilator, for each sample a clock in each stage of an FFT.
_STAGE_IN_AN_FFT_LANE = _Cost(1.5e-2, 2e-7, 0.05)
_LIBRARY_BUILD_FACTOR = 5
"""A library is compiled for speed, so each of its multipliers takes this much longer."""

# Icarus, for each real multiplication, by a constant too.
_ICARUS_PRODUCT = _Cost(3e-3, 4.5e-6, 0.07)
_ICARUS_RECEIVER_PRODUCTS = 300
"""What a lane of the two ends weighs."""
# Icarus, for each sample a clock in each stage of an FFT. It copies the stage's whole bus for each of them.
_ICARUS_STAGE_IN_AN_FFT_LANE = _Cost(0, 8e-6, 0)
_ICARUS_COPIED_SAMPLE = _Cost(5e-4, 7e-7, 0)

_Items = Sequence[tuple[float, _Cost]]


def quickest_simulator(
    export: ExportFolder, clocks: dict[str, int], wanted: str | None, in_one_piece: bool = False
) -> str:
    """Return the usable simulator that finishes first, or refuse if none fits in memory.

    `clocks` is by bench: "chain" or "receiver". A waveform and coverage need the design `in_one_piece`.
    """
    efforts = {name: effort(export, clocks, name, in_one_piece) for name in usable_simulators(wanted)}
    available = available_gigabytes()
    fitting = [name for name, needed in efforts.items() if needed.gigabytes <= available]
    if not fitting:
        simulator = min(efforts, key=lambda name: efforts[name].gigabytes)
        raise FxdspError(
            f"Simulating {export.layout.lanes} lane(s) of this design with {simulator} needs about "
            f"{efforts[simulator].gigabytes:.1f} GB of memory, and {available:.1f} GB are available. "
            f"{_remedies(simulator, in_one_piece)} To try anyway, set FXDSP_MEMORY_GB to a higher figure."
        )
    simulator = min(fitting, key=lambda name: efforts[name].seconds)
    seconds, gigabytes = efforts[simulator]
    if seconds > _SECONDS_WORTH_SAYING:
        log.info("This will take about %.0f minutes on two cores, and %.1f GB.", seconds / 60, gigabytes)
    return simulator


def _remedies(simulator: str, in_one_piece: bool) -> str:
    fewer_lanes = "Export fewer lanes, which gives the chain the same bits."
    if in_one_piece:
        return f"{fewer_lanes} Or leave out --waves and --coverage, which need the design in one piece."
    if simulator == "icarus":
        return f"{fewer_lanes} Or use Verilator, which builds a lane's modules only once."
    return fewer_lanes


def effort(export: ExportFolder, clocks: dict[str, int], simulator: str, in_one_piece: bool) -> Effort:
    """For benches that run one after the other, for these clocks."""
    seconds = 0.0
    megabytes = 0.0
    for bench, bench_clocks in clocks.items():
        if simulator == "icarus":
            items = _icarus_items(export, bench)
        else:
            items = _verilator_items(export, bench, in_one_piece)
        clock_seconds = sum(count * cost.clock_seconds for count, cost in items) + _TESTBENCH_SECONDS_A_CLOCK
        seconds += sum(count * cost.build_seconds for count, cost in items)
        seconds += bench_clocks * clock_seconds / _GAIN_OF_TWO_CORES
        megabytes = max(megabytes, sum(count * cost.megabytes for count, cost in items))
    return Effort(seconds, _BASE_GB + megabytes / 1000)


def _icarus_items(export: ExportFolder, bench: str) -> _Items:
    layout = export.layout
    products = sum(map(real_multiplications, layout.design.blocks))
    if layout.booth:
        products *= BOOTH_SLOWER
    if bench == "receiver":
        products += _ICARUS_RECEIVER_PRODUCTS
    engines = _fft_engines(export)
    return [
        (layout.lanes * products, _ICARUS_PRODUCT),
        (sum(map(_stages_in_all_lanes, engines)), _ICARUS_STAGE_IN_AN_FFT_LANE),
        (sum(_stages_in_all_lanes(engine) * engine.width for engine in engines), _ICARUS_COPIED_SAMPLE),
    ]


def _fft_engines(export: ExportFolder) -> list[FftEngine]:
    layout = export.layout
    return [layout.part(block).engine for block in layout.design.blocks if block.fft]


def _stages_in_all_lanes(engine: FftEngine) -> int:
    return engine.count * engine.width * len(engine.stages)


def _verilator_items(export: ExportFolder, bench: str, in_one_piece: bool) -> _Items:
    layout = export.layout
    by_block = [layout.block_cost(block).multipliers for block in layout.design.blocks]
    multipliers = sum(by_block)
    blocks = len(by_block) if _has_lane_modules(export) else len(by_block) * _OLDER_EXPORTS_BLOCKS
    if bench == "receiver":
        blocks += _RECEIVER_BLOCKS
        multipliers += _RECEIVER_MULTIPLIERS
    multiplier = _BOOTH_MULTIPLIER if layout.booth else _PLAIN_MULTIPLIER
    fft_stages = sum(map(_stages_in_all_lanes, _fft_engines(export)))
    common = [(1, _VERILATOR_START), (fft_stages, _STAGE_IN_AN_FFT_LANE)]
    if not runner().shares_lanes(layout.lanes, in_one_piece):
        return [*common, (layout.lanes * multipliers, multiplier)]
    return [
        *common,
        (layout.lanes * blocks, _BLOCK_IN_A_LANE),
        (layout.lanes * multipliers, multiplier._replace(build_seconds=0, megabytes=0)),
        (_LIBRARY_BUILD_FACTOR * max(by_block), multiplier._replace(clock_seconds=0)),
    ]


def _has_lane_modules(export: ExportFolder) -> bool:
    def has(module: str) -> bool:
        return (export.path / f"rtl/{export.layout.prefix}_{module}.v").exists()

    return all(has(f"{block}_lane") for block in ("rotation", "kerr") if has(block))


def available_gigabytes() -> float:
    """Return FXDSP_MEMORY_GB, or else the least of what the system and a container's limit allow."""
    if stated := os.environ.get("FXDSP_MEMORY_GB"):
        try:
            return float(stated)
        except ValueError:
            raise FxdspError(f"FXDSP_MEMORY_GB must be a number, and is {stated!r}.") from None
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path, pattern, unit in (
        ("/proc/meminfo", r"MemAvailable: +(\d+) kB", 1024),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"(\d+)", 1),
    ):
        with suppress(OSError):
            limits += [unit * int(number) for number in re.findall(pattern, Path(path).read_text())]
    return min(limits) / 1e9
