"""How long a simulation will take and how much memory it needs, so that one that cannot fit never starts.

The constants are fitted to designs of 1 to 160 lanes on two cores, and hold to a factor of about two.
"""

import logging
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.templates import runner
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


# Verilator, for each multiplier of a design in one piece.
_PLAIN_MULTIPLIER = _Cost(2e-2, 3e-8, 0.16)
_BOOTH_MULTIPLIER = _Cost(5e-2, 3e-7, 0.37)
# Verilator, for each block in each lane, where the lanes' modules are built once.
_BLOCK_IN_A_LANE = _Cost(5e-2, 1.3e-6, 0.4)
_LIBRARY_BUILD_FACTOR = 5
"""A library is compiled for speed, so each of its multipliers takes this much longer."""
_ICARUS_MULTIPLIER = _Cost(1e-2, 3e-6, 0.2)
_ICARUS_BOOTH_FACTOR = 4


def effort(export: ExportFolder, bench: str, simulator: str, clocks: int, in_one_piece: bool) -> Effort:
    """For the bench "chain" or "receiver". A waveform and coverage need the design `in_one_piece`."""
    layout = export.layout
    by_block = [layout.block_cost(block).multipliers for block in layout.design.blocks]
    blocks = len(by_block)
    if not (export.path / f"rtl/{layout.prefix}_rotation_lane.v").exists():
        blocks *= _OLDER_EXPORTS_BLOCKS
    multipliers = sum(by_block)
    if bench == "receiver":
        blocks += _RECEIVER_BLOCKS
        multipliers += _RECEIVER_MULTIPLIERS
    multiplier = _BOOTH_MULTIPLIER if layout.booth else _PLAIN_MULTIPLIER

    if simulator == "icarus":
        items = [
            (layout.lanes * multipliers * (_ICARUS_BOOTH_FACTOR if layout.booth else 1), _ICARUS_MULTIPLIER)
        ]
    elif in_one_piece or layout.lanes < runner().LANES_WORTH_SHARING:
        items = [(layout.lanes * multipliers, multiplier)]
    else:
        items = [
            (layout.lanes * blocks, _BLOCK_IN_A_LANE),
            (layout.lanes * multipliers, multiplier._replace(build_seconds=0, megabytes=0)),
            (_LIBRARY_BUILD_FACTOR * max(by_block), multiplier._replace(clock_seconds=0)),
        ]
    build_seconds = sum(count * cost.build_seconds for count, cost in items)
    clock_seconds = sum(count * cost.clock_seconds for count, cost in items) + _TESTBENCH_SECONDS_A_CLOCK
    megabytes = sum(count * cost.megabytes for count, cost in items)
    return Effort(build_seconds + clocks * clock_seconds / _GAIN_OF_TWO_CORES, _BASE_GB + megabytes / 1000)


def check_effort(
    export: ExportFolder, clocks: dict[str, int], simulator: str, in_one_piece: bool = False
) -> None:
    """Refuse benches that will not fit in memory, and say how long slow ones take. `clocks` is by bench."""
    efforts = [effort(export, bench, simulator, count, in_one_piece) for bench, count in clocks.items()]
    gigabytes = max(part.gigabytes for part in efforts)
    seconds = sum(part.seconds for part in efforts)
    available = available_gigabytes()
    if gigabytes > available:
        remedies = ["Export fewer lanes, which gives the chain the same bits."]
        if in_one_piece:
            remedies.append("Or leave out --waves and --coverage, which need the design in one piece.")
        elif simulator == "icarus":
            remedies.append("Or use Verilator, which builds a lane's modules only once.")
        raise FxdspError(
            f"Simulating {export.layout.lanes} lane(s) of this design with {simulator} needs about "
            f"{gigabytes:.1f} GB of memory, and {available:.1f} GB are available. {' '.join(remedies)} "
            "To try anyway, set FXDSP_MEMORY_GB to a higher figure."
        )
    if seconds > _SECONDS_WORTH_SAYING:
        log.info("This will take about %.0f minutes on two cores, and %.1f GB.", seconds / 60, gigabytes)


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
