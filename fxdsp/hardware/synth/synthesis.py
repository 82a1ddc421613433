"""Synthesis figures: some steps are synthesized, and the others scaled from them by the cost model."""

import json
import logging
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fxdsp.config.design_options import check_choice
from fxdsp.config.synth_options import DEFAULT_BITS_PER_SYMBOL, SPEED_GRADES, Target
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.live.modules import blocks_of
from fxdsp.hardware.rtl.area import design_area, step_area
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.hardware.synth import asic, fpga, opensta
from fxdsp.hardware.synth.activity import link_samples, step_activity
from fxdsp.hardware.synth.figures import BlockFigures, Silicon, StepFigures, Synthesis
from fxdsp.hardware.synth.liberty.library import Library
from fxdsp.hardware.synth.tools import version
from fxdsp.support import cache, progress
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import parallel_map

log = logging.getLogger(__name__)

_MAX_BITS_PER_SYMBOL = 32
_TOLERATED_PATH_DIFFERENCE = 0.05


@dataclass(frozen=True)
class _Flow:
    """What is synthesized, and for what. Only the target "asic" has a `library`."""

    export: ExportFolder
    target: Target
    library: Library | None
    tools: dict[str, str]


def synth(  # noqa: PLR0913
    folder: str | Path,
    target: Target | str = Target.XILINX,
    *,
    steps: Sequence[int] = (),
    timing: bool = False,
    speed_grade: int = SPEED_GRADES[-1],
    liberty: str | Path | Sequence[str | Path] | None = None,
    dont_use: Sequence[str] = (),
    bits_per_symbol: float | None = None,
    chain_only: bool = False,
) -> Synthesis:
    """Synthesize an export with Yosys: an FPGA's resources, or area, timing and energy in a cell library.

    Some steps are synthesized, and the cost model scales the others from them. Each result is cached once it
    is known, so an interrupted run goes on where it stopped.

    Args:
        folder: The export. Its Verilog is taken as it lies on disk.
        target: "xilinx" for UltraScale+, "ecp5", "gates" for generic gates, or "asic" for a cell library.
        steps: The steps to synthesize, from 0. By default, the one nearest the mean cost.
        timing: Also place and route the first of them on an ECP5, for its clock rate. The target "asic" is
            timed in any case.
        speed_grade: That ECP5's speed grade: 6, 7 or 8, the fastest.
        liberty: The cell library of the target "asic", as a Liberty file or a list of them. They may be
            compressed with gzip.
        dont_use: Cells to leave out, as patterns of their names such as "*xp33*". Isolation, level-shifter
            and delay cells are left out in any case.
        bits_per_symbol: What a symbol carries in one polarization, for the energy a bit. By default that of
            the export's modulation, and 4 for Gaussian symbols.
        chain_only: Leave out a live receiver's blocks. Otherwise all of them are synthesized.

    Returns:
        The figures of each step and block, and for "asic" those of the whole design.

    Raises:
        FxdspError: The arguments do not go together, or a tool is missing.
        CheckFailed: A tool failed, or a step's netlist in a cell library is not the integer model.
    """
    check_choice(target, Target)
    target = Target(target)
    export = ExportFolder.open(folder)
    _check_steps(export.layout, steps)
    _check_target(target, timing, speed_grade)
    library = _library(target, liberty, dont_use, bits_per_symbol)
    flow = _Flow(export, target, library, _tools(target, timing))
    if export.layout.booth and target in (Target.XILINX, Target.ECP5):
        log.warning("The chain spells out its multipliers, so it uses no DSP blocks. Export with --no-booth.")
    blocks = [] if chain_only else _receiver_parts(export)
    if chain_only and export.receiver:
        log.warning("These figures are for the chain alone, without the receiver's front end and back end.")
    chosen = list(dict.fromkeys(steps)) or [_typical_step(export.layout)]
    timed_step = chosen[0] if timing and not flow.library else None

    jobs = {part.name: partial(_block, flow, part) for part in blocks}
    for step in chosen:
        grade = speed_grade if step == timed_step else None
        jobs[f"{step} {grade}"] = partial(_step, flow, step, grade)
    results = _measure(flow, jobs)
    ends = tuple(BlockFigures(**result) for result in results[: len(blocks)])
    step_results = results[len(blocks) :]
    figures = _all_steps(flow, [StepFigures(**result["figures"]) for result in step_results])

    if not flow.library:
        clock_mhz = step_results[0]["clock_mhz"]
        return Synthesis(target.value, figures, timed_step, clock_mhz, receiver=ends, tools=flow.tools)
    bits = bits_per_symbol or export.bits_per_symbol or DEFAULT_BITS_PER_SYMBOL
    silicon = _silicon(export, flow.library, figures, ends, bits)
    clock_mhz = silicon.critical_path_ns and 1000 / silicon.critical_path_ns
    return Synthesis(
        target.value, figures, clock_mhz=clock_mhz, silicon=silicon, receiver=ends, tools=flow.tools
    )


def _check_steps(layout: Layout, steps: Sequence[int]) -> None:
    count = len(layout.design.steps)
    if any(step not in range(count) for step in steps):
        raise FxdspError(f"The design has steps 0 to {count - 1}. Choose among those.")


def _check_target(target: Target, timing: bool, speed_grade: int) -> None:
    if timing and target not in (Target.ECP5, Target.ASIC):
        raise FxdspError("The clock rate is measured only on the ECP5 and for asic. Choose such a target.")
    if speed_grade not in SPEED_GRADES:
        raise FxdspError(f"The ECP5 has no speed grade {speed_grade}. Choose one of {SPEED_GRADES}.")


def _library(
    target: Target,
    liberty: str | Path | Sequence[str | Path] | None,
    dont_use: Sequence[str],
    bits_per_symbol: float | None,
) -> Library | None:
    """Check the arguments that only a cell library takes, and open it."""
    if (target is Target.ASIC) != bool(liberty):
        raise FxdspError("--target asic and --liberty FILE go together. Give both, or neither.")
    if bits_per_symbol is not None and not (liberty and 0 < bits_per_symbol <= _MAX_BITS_PER_SYMBOL):
        raise FxdspError(
            f"--bits-per-symbol is for --target asic, and must be above 0 and up to {_MAX_BITS_PER_SYMBOL}."
        )
    if dont_use and not liberty:
        raise FxdspError("--dont-use names cells of a library. Give that with --liberty.")
    if not liberty:
        return None
    files = [liberty] if isinstance(liberty, str | Path) else liberty
    patterns = [dont_use] if isinstance(dont_use, str) else dont_use
    with progress.task("Reading the cell library"):
        library = Library.open([Path(file) for file in files], patterns)
    if not library.has_energy:
        log.warning("The library's flip-flops have no internal_power tables, so there will be no energy.")
    return library


def _tools(target: Target, timing: bool) -> dict[str, str]:
    """Return the versions of the tools that will run. So a missing one fails before any work."""
    names = ["yosys"]
    if timing and target is Target.ECP5:
        names.append("nextpnr-ecp5")
    if target is Target.ASIC and opensta.is_installed():
        names.append("sta")
    return {name: version(name) for name in names}


class _ReceiverPart(NamedTuple):
    """What is reported as `name`: a module, but for its instances of `without`."""

    name: str
    module: str
    without: tuple[str, ...] = ()


def _receiver_parts(export: ExportFolder) -> list[_ReceiverPart]:
    """Return the receiver's blocks, and last all that lies between them: its registers and its bus."""
    if not export.receiver:
        return []
    parts = [
        _ReceiverPart(block.name, export.receiver_name(block.module)) for block in blocks_of(export.receiver)
    ]
    inside = (*(part.module for part in parts), "top", export.receiver_name("snapshot_memory") + "*")
    return [*parts, _ReceiverPart("registers", "receiver", inside)]


def _step_costs(layout: Layout) -> list[Cost]:
    return [sum(map(layout.block_cost, step), Cost()) for step in layout.design.steps]


def _typical_step(layout: Layout) -> int:
    """Return the step whose bit operations are nearest the mean."""
    sizes = [cost.bit_operations for cost in _step_costs(layout)]
    mean = statistics.mean(sizes)
    return min(range(len(sizes)), key=lambda step: abs(sizes[step] - mean))


def _step(flow: _Flow, step: int, speed_grade: int | None) -> dict[str, Any]:
    """Return a step's figures and its clock on an ECP5, as JSON values."""
    export = flow.export
    module = f"step_{step:02}"
    if not flow.library:
        resources, clock_mhz = fpga.map_module(export, module, flow.target, speed_grade)
        return {"figures": {"step": step, "measured": True} | asdict(resources), "clock_mhz": clock_mhz}
    simulation = partial(step_activity, layout=export.layout, step=step, samples=link_samples(export, step))
    mapped = asic.map_module(export, module, flow.library, simulation=simulation)
    figures: dict[str, Any] = {"step": step, "measured": True}
    if mapped.energy and flow.library.has_energy:
        figures["energy_pj"] = mapped.energy.switching_pj + mapped.energy.internal_pj
        figures["leakage_mw"] = mapped.energy.leakage_mw
    return {"figures": figures | _cell_figures(mapped, flow.library), "clock_mhz": None}


def _block(flow: _Flow, part: _ReceiverPart) -> dict[str, Any]:
    """Return the figures of a receiver's block, as JSON values."""
    if not flow.library:
        resources, _ = fpga.map_module(flow.export, part.module, flow.target, None, part.without)
        return {"block": part.name} | asdict(resources)
    mapped = asic.map_module(flow.export, part.module, flow.library, part.without)
    return {"block": part.name} | _cell_figures(mapped, flow.library)


def _cell_figures(mapped: asic.Mapped, library: Library) -> dict[str, Any]:
    """Return the fields that steps and blocks have in common, for a module in a cell library."""
    return {
        "logic": mapped.cells,
        "flip_flops": mapped.flip_flops,
        "dsps": 0,
        "block_rams": 0,
        "logic_depth": None,
        "gate_equivalents": mapped.area / library.nand2_area,
        "critical_path_ns": mapped.critical_path_ns,
        "opensta_path_ns": mapped.opensta_path_ns,
    }


def _measure(flow: _Flow, jobs: Mapping[str, Callable[[], dict[str, Any]]]) -> list[dict[str, Any]]:
    """Return each job's result, from the cache where it is in it."""
    code = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    inputs = (
        flow.export.rtl_digest(),
        flow.export.written.get("sim/vectors/link_in.hex", ""),
        flow.library.text if flow.library else "",
    )
    with progress.task(f"Synthesizing for {flow.target}", len(jobs)) as advance:

        def resumed(name: str) -> dict[str, Any]:
            result = _kept(jobs[name], f"synth {flow.target} {name} {flow.tools}", code, *inputs)
            advance(1)
            return result

        return parallel_map(resumed, jobs)


def _kept(compute: Callable[[], dict[str, Any]], *key: str | bytes) -> dict[str, Any]:
    entry = cache.fetch(*key)
    if not entry:
        entry = {"json": np.array(json.dumps(compute()))}
        cache.keep(entry, *key)
    return dict(json.loads(str(entry["json"])))


def _all_steps(flow: _Flow, measured: Sequence[StepFigures]) -> tuple[StepFigures, ...]:
    """Return the figures of every step: as measured, or else scaled."""
    layout = flow.export.layout
    costs = _step_costs(layout)
    areas = [step_area(layout, step) for step in layout.design.steps]
    by_step = {figures.step: figures for figures in measured}
    return tuple(
        by_step.get(step) or _scaled(step, costs, areas, measured, flow.target) for step in range(len(costs))
    )


def _scaled(
    step: int, costs: list[Cost], areas: list[float], measured: Sequence[StepFigures], target: Target
) -> StepFigures:
    """Take each figure as proportional to what drives it in the cost model."""

    def scale(figure: str, drivers: Sequence[float]) -> float | None:
        known = [getattr(figures, figure) for figures in measured]
        if None in known:
            return None
        return sum(known) * drivers[step] / max(sum(drivers[figures.step] for figures in measured), 1)

    def count(figure: str, driver: str) -> int:
        return round(scale(figure, [getattr(cost, driver) for cost in costs]) or 0)

    return StepFigures(
        step=step,
        measured=False,
        # An FPGA's multipliers are in its DSP blocks, so there the LUTs follow the adders.
        logic=count("logic", "bit_operations" if target in (Target.GATES, Target.ASIC) else "adders"),
        flip_flops=count("flip_flops", "register_bits"),
        dsps=count("dsps", "multipliers"),
        block_rams=count("block_rams", "table_bits"),
        logic_depth=None,
        gate_equivalents=scale("gate_equivalents", areas),
        energy_pj=scale("energy_pj", areas),
        leakage_mw=scale("leakage_mw", areas),
    )


def _silicon(
    export: ExportFolder,
    library: Library,
    steps: Sequence[StepFigures],
    ends: Sequence[BlockFigures],
    bits: float,
) -> Silicon:
    around = asic.map_module(export, "top", library, ["step_*"])
    parts: list[StepFigures | BlockFigures] = [*steps, *ends]
    area = around.area + library.nand2_area * sum(part.gate_equivalents or 0 for part in parts)
    timed: list[StepFigures | BlockFigures | asic.Mapped] = [*parts, around]
    _warn_if_opensta_differs(timed)
    period_ns = max(part.critical_path_ns or 0 for part in timed)
    energy_pj = sum((s.energy_pj or 0) + (s.leakage_mw or 0) * period_ns for s in steps) / export.layout.lanes
    bits_a_sample = 2 * bits / export.layout.design.samples_per_symbol  # it has both polarizations
    return Silicon(
        cell_area=area,
        gate_equivalents=area / library.nand2_area,
        estimated_gate_equivalents=design_area(export.layout),
        bits_per_symbol=bits,
        critical_path_ns=period_ns,
        energy_pj_per_sample=energy_pj if library.has_energy else None,
        energy_pj_per_bit=energy_pj / bits_a_sample if library.has_energy else None,
        volts=library.volts,
        left_out_cells=library.left_out,
        opensta_path_ns=max(part.opensta_path_ns or 0 for part in timed) or None,
    )


def _warn_if_opensta_differs(parts: Sequence[StepFigures | BlockFigures | asic.Mapped]) -> None:
    for part in parts:
        ours = part.critical_path_ns
        checked = part.opensta_path_ns
        if ours and checked and abs(checked / ours - 1) > _TOLERATED_PATH_DIFFERENCE:
            log.warning(
                "A path takes %.3f ns by the library's tables, but %.3f ns by OpenSTA. "
                "Check the timing with your own tools before you rely on either.",
                ours,
                checked,
            )
            return
