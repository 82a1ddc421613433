"""Synthesis figures: some steps are synthesized, and the others scaled from them by the cost model."""

import json
import logging
import statistics
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fxdsp.config.design_options import check_choice
from fxdsp.config.synth_options import DEFAULT_BITS_PER_SYMBOL, SPEED_GRADES, Target
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.export.receiver import BLOCKS
from fxdsp.hardware.rtl.area import step_area
from fxdsp.hardware.rtl.cost import Cost
from fxdsp.hardware.rtl.templates import runner
from fxdsp.hardware.synth import asic, fpga
from fxdsp.hardware.synth.activity import link_samples, switching
from fxdsp.hardware.synth.tools import command, run_tool
from fxdsp.support import cache, progress
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import parallel_map

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StepFigures:
    """One step's resources, in all lanes. Unless `measured`, they are scaled, and it has no depth or path.

    The last four are for a cell library. `energy_pj` is the switching and internal energy of one clock.
    """

    step: int
    measured: bool
    logic: int
    flip_flops: int
    dsps: int
    block_rams: int
    logic_depth: int | None
    gate_equivalents: float | None = None
    critical_path_ns: float | None = None
    energy_pj: float | None = None
    leakage_mw: float | None = None


@dataclass(frozen=True)
class BlockFigures:
    """One block of a live receiver's two ends, as in `StepFigures`. Every one is measured."""

    block: str
    logic: int
    flip_flops: int
    dsps: int
    block_rams: int
    logic_depth: int | None
    gate_equivalents: float | None = None
    critical_path_ns: float | None = None


@dataclass(frozen=True)
class Silicon:
    """The whole design in a cell library, before layout: with no wires and no clock tree.

    `cell_area` is in the library's unit, usually µm², and `gate_equivalents` is that over its smallest NAND2.
    The critical path is the longest of what was synthesized. The energies are the steps', with their leakage
    at that clock. Without OpenSTA, the path and the energies are None.
    """

    cell_area: float
    gate_equivalents: float
    estimated_gate_equivalents: float
    """What the cost model gives for the steps."""
    bits_per_symbol: float
    critical_path_ns: float | None = None
    energy_pj_per_sample: float | None = None
    energy_pj_per_bit: float | None = None
    stage: str = "before layout"


@dataclass(frozen=True)
class Synthesis:
    """`logic` counts LUTs, simple gates or library cells. Only `silicon` includes the bus controller.

    `receiver` has the blocks round the chain, if there are any, without the snapshot buffer.
    """

    target: str
    steps: tuple[StepFigures, ...]
    timed_step: int | None = None
    clock_mhz: float | None = None
    silicon: Silicon | None = None
    receiver: tuple[BlockFigures, ...] = ()

    @property
    def total(self) -> dict[str, int]:
        names = ("logic", "flip_flops", "dsps", "block_rams")
        parts: list[StepFigures | BlockFigures] = [*self.steps, *self.receiver]
        sums = {name: sum(getattr(part, name) for part in parts) for name in names}
        return sums | {"logic_depth": max(part.logic_depth or 0 for part in parts)}


def synth(
    folder: str | Path,
    target: Target | str = Target.XILINX,
    *,
    steps: Sequence[int] = (),
    timing: bool = False,
    speed_grade: int = SPEED_GRADES[-1],
    liberty: str | Path | None = None,
    bits_per_symbol: float | None = None,
    chain_only: bool = False,
) -> Synthesis:
    """Synthesize `steps` of an export, by default the one nearest the mean cost.

    With `timing`, also place and route the first of them on an ECP5 of `speed_grade`, for its clock rate.
    The target "asic" maps to the cells in `liberty`. Its energy a bit is for `bits_per_symbol` in each
    polarization, by default those of the export's modulation. Each step's result is cached once it is known.
    A live receiver's blocks are all synthesized too, unless `chain_only`.
    """
    check_choice(target, Target)
    export, target = ExportFolder.open(folder), Target(target)
    _check(export, target, steps, timing, speed_grade, liberty, bits_per_symbol)
    export.warn_of_old_receiver()
    layout = export.layout
    costs = [sum(map(layout.block_cost, step), Cost()) for step in layout.design.steps]
    areas = [step_area(layout, step) for step in layout.design.steps]
    mean = statistics.mean(cost.bit_operations for cost in costs)
    chosen = list(dict.fromkeys(steps)) or [
        min(range(len(costs)), key=lambda k: abs(costs[k].bit_operations - mean))
    ]
    library = asic.Library.open(Path(liberty)) if liberty else None
    grade = speed_grade if timing else None
    blocks = {} if chain_only else _blocks(export)
    if chain_only and export.receiver:
        log.warning("These figures are for the chain alone, without the receiver's front end and back end.")
    jobs: dict[str, Callable[[], dict[str, Any]]] = {
        name: partial(_block, export, name, cut, target, library) for name, cut in blocks.items()
    }
    for step in chosen:
        own = grade if step == chosen[0] and not library else None
        jobs[f"{step} {own}"] = partial(_step, export, step, target, library, own)
    results = _measure(export, target, library, jobs)
    ends, results = tuple(BlockFigures(**own) for own in results[: len(blocks)]), results[len(blocks) :]
    measured = {step: StepFigures(**values["figures"]) for step, values in zip(chosen, results, strict=True)}
    figures = tuple(measured.get(k) or _scaled(k, costs, areas, measured, target) for k in range(len(costs)))
    if not library:
        timed = chosen[0] if timing else None
        return Synthesis(target.value, figures, timed, results[0]["clock_mhz"], None, ends)
    bits = bits_per_symbol or export.bits_per_symbol or DEFAULT_BITS_PER_SYMBOL
    silicon = _silicon(export, library, figures, ends, sum(areas), bits)
    clock_mhz = silicon.critical_path_ns and 1000 / silicon.critical_path_ns
    return Synthesis(target.value, figures, None, clock_mhz, silicon, ends)


def _check(
    export: ExportFolder,
    target: Target,
    steps: Sequence[int],
    timing: bool,
    speed_grade: int,
    liberty: str | Path | None,
    bits_per_symbol: float | None,
) -> None:
    count = len(export.layout.design.steps)
    if any(step not in range(count) for step in steps):
        raise FxdspError(f"The design has steps 0 to {count - 1}. Choose among those.")
    if timing and target not in (Target.ECP5, Target.ASIC):
        raise FxdspError("The clock rate is measured only on the ECP5 and for asic. Choose such a target.")
    if speed_grade not in SPEED_GRADES:
        raise FxdspError(f"The ECP5 has no speed grade {speed_grade}. Choose one of {SPEED_GRADES}.")
    if (target is Target.ASIC) != bool(liberty):
        raise FxdspError("--target asic and --liberty FILE go together. Give both, or neither.")
    if bits_per_symbol is not None and not (liberty and 0 < bits_per_symbol <= 32):
        raise FxdspError("--bits-per-symbol is for --target asic, and must be above 0 and up to 32.")
    for tool in ["yosys"] + ["nextpnr-ecp5"] * (timing and not liberty):
        command(tool)
    if export.layout.booth and target in (Target.XILINX, Target.ECP5):
        log.warning("The chain spells out its multipliers, so it uses no DSP blocks. Export with --no-booth.")
    if liberty and not asic.can_time():
        log.warning(
            "OpenSTA was not found, so there is an area but no timing or energy. "
            "To get them, put `sta` on PATH: on Debian, apt install opensta."
        )


def _blocks(export: ExportFolder) -> dict[str, tuple[str, ...]]:
    """Return the receiver's modules, each with those inside it that are to be left out."""
    if not (live := export.receiver):
        return {}
    names = [name for name in BLOCKS if live.steers or name != "steering"]
    return dict.fromkeys(names, ()) | {"receiver": (*names, "top", "snapshot_buffer*")}


def _step(
    export: ExportFolder, step: int, target: Target, library: asic.Library | None, speed_grade: int | None
) -> dict[str, Any]:
    module = f"step_{step:02}"
    if not library:
        resources, clock_mhz = fpga.map_module(export, module, target, speed_grade)
        return {"figures": {"step": step, "measured": True} | asdict(resources), "clock_mhz": clock_mhz}
    samples = link_samples(export, step)
    mapped = asic.map_step(
        export, module, library, lambda gates: switching(gates, export.layout, step, samples)
    )
    figures = StepFigures(
        *(step, True, mapped.cells, mapped.flip_flops, 0, 0, None, mapped.area / library.nand2_area),
        *(mapped.critical_path_ns, mapped.energy_pj, mapped.leakage_mw),
    )
    return {"figures": asdict(figures), "clock_mhz": None}


def _block(
    export: ExportFolder, module: str, without: Sequence[str], target: Target, library: asic.Library | None
) -> dict[str, Any]:
    name = "registers" if without else module
    if not library:
        return {"block": name} | asdict(fpga.map_module(export, module, target, None, without)[0])
    mapped = asic.map_module(export, module, library, without)
    area = mapped.area / library.nand2_area
    return asdict(
        BlockFigures(name, mapped.cells, mapped.flip_flops, 0, 0, None, area, mapped.critical_path_ns)
    )


def _measure(
    export: ExportFolder,
    target: Target,
    library: asic.Library | None,
    jobs: dict[str, Callable[[], dict[str, Any]]],
) -> list[dict[str, Any]]:
    """Return each job's result, from the cache where it is in it."""
    with runner().scratch() as folder:
        tools = f"{run_tool('yosys', ['-V'], folder)} {asic.can_time()}"
    flow = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    inputs = (
        export.rtl_digest(),
        export.written.get("sim/vectors/link_in.hex", ""),
        library.text if library else b"",
    )
    with progress.task(f"Synthesizing for {target}", len(jobs)) as advance:

        def resumed(name: str) -> dict[str, Any]:
            result = _kept(jobs[name], f"synth {target} {name} {tools}", flow, *inputs)
            advance(1)
            return result

        return parallel_map(resumed, jobs)


def _kept(compute: Callable[[], dict[str, Any]], *key: str | bytes) -> dict[str, Any]:
    if not (entry := cache.fetch(*key)):
        cache.keep(entry := {"json": np.array(json.dumps(compute()))}, *key)
    return dict(json.loads(str(entry["json"])))


def _scaled(
    step: int, costs: list[Cost], areas: list[float], measured: dict[int, StepFigures], target: Target
) -> StepFigures:
    def scale(figure: str, drivers: Sequence[float]) -> float | None:
        known = [getattr(figures, figure) for figures in measured.values()]
        return (
            None if None in known else sum(known) * drivers[step] / max(sum(drivers[k] for k in measured), 1)
        )

    def count(figure: str, driver: str) -> int:
        return round(scale(figure, [getattr(cost, driver) for cost in costs]) or 0)

    logic = count("logic", "bit_operations" if target in (Target.GATES, Target.ASIC) else "adders")
    registers, dsps = count("flip_flops", "register_bits"), count("dsps", "multipliers")
    area, energy, leakage = (scale(name, areas) for name in ("gate_equivalents", "energy_pj", "leakage_mw"))
    rams = count("block_rams", "table_bits")
    return StepFigures(step, False, logic, registers, dsps, rams, None, area, None, energy, leakage)


def _silicon(
    export: ExportFolder,
    library: asic.Library,
    steps: Sequence[StepFigures],
    ends: Sequence[BlockFigures],
    estimate: float,
    bits: float,
) -> Silicon:
    """A sample carries half a symbol in each of two polarizations, so as many bits as one symbol."""
    around = asic.map_module(export, "top", library, ["step_*"])
    parts: list[StepFigures | BlockFigures] = [*steps, *ends]
    area = around.area + library.nand2_area * sum(part.gate_equivalents or 0 for part in parts)
    found = Silicon(area, area / library.nand2_area, estimate, bits)
    if not asic.can_time():
        return found
    period_ns = max(around.critical_path_ns or 0, *(part.critical_path_ns or 0 for part in parts))
    energy_pj = sum((s.energy_pj or 0) + (s.leakage_mw or 0) * period_ns for s in steps) / export.layout.lanes
    return replace(
        found, critical_path_ns=period_ns, energy_pj_per_sample=energy_pj, energy_pj_per_bit=energy_pj / bits
    )
