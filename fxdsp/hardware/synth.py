"""Synthesis figures: some steps are synthesized, and the others scaled from them by the cost model."""

import json
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fxdsp.config.design_options import check_choice
from fxdsp.config.synth_options import Target
from fxdsp.hardware.cost import Cost, block_cost
from fxdsp.hardware.folder import ExportFolder
from fxdsp.hardware.netlist import Resources, read_resources
from fxdsp.hardware.templates import runner
from fxdsp.hardware.tools import command, run_tool, yosys
from fxdsp.support import progress
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import parallel_map

SCRIPTS = {
    Target.XILINX: "synth_xilinx -family xcup -flatten -noiopad -noclkbuf -top {top}",
    Target.ECP5: "synth_ecp5 -top {top}",
    Target.GATES: "synth -flatten -noabc -top {top}; abc -g gates; opt_clean",
}
DEVICE = "ECP5-85k, speed grade 8"
_PLACE_AND_ROUTE = (
    "--85k --speed 8 --package CABGA756 --out-of-context --seed 1 --freq 150 --timing-allow-fail"
)


@dataclass(frozen=True)
class StepFigures:
    """One step's resources, in all lanes. Unless `measured`, they are scaled, and there is no logic depth."""

    step: int
    measured: bool
    logic: int
    flip_flops: int
    dsps: int
    block_rams: int
    logic_depth: int | None


@dataclass(frozen=True)
class Synthesis:
    """`logic` counts LUTs, or for the target "gates" simple gates. The bus controller is left out."""

    target: str
    steps: tuple[StepFigures, ...]
    timed_step: int | None = None
    clock_mhz: float | None = None

    @property
    def total(self) -> dict[str, int]:
        names = ("logic", "flip_flops", "dsps", "block_rams")
        sums = {name: sum(getattr(step, name) for step in self.steps) for name in names}
        return sums | {"logic_depth": max(step.logic_depth or 0 for step in self.steps)}


def synth(
    folder: str | Path,
    target: Target | str = Target.XILINX,
    *,
    steps: Sequence[int] = (),
    timing: bool = False,
) -> Synthesis:
    """Synthesize `steps` of an export, by default the one nearest the mean cost.

    With `timing`, also place and route the first of them on an ECP5, for its clock rate.
    """
    check_choice(target, Target)
    export, target = ExportFolder.open(folder), Target(target)
    layout = export.layout
    costs = [sum((block_cost(b, layout.constants) for b in step), Cost()) for step in layout.design.steps]
    if any(step not in range(len(costs)) for step in steps):
        raise FxdspError(f"The design has steps 0 to {len(costs) - 1}. Choose among those.")
    if timing and target is not Target.ECP5:
        raise FxdspError("The clock rate is measured only on the ECP5. Choose that target.")
    for tool in ["yosys"] + ["nextpnr-ecp5"] * timing:
        command(tool)
    mean = statistics.mean(cost.bit_operations for cost in costs)
    chosen = list(dict.fromkeys(steps)) or [
        min(range(len(costs)), key=lambda k: abs(costs[k].bit_operations - mean))
    ]
    with progress.task(f"Synthesizing for {target}", len(chosen)) as advance:

        def measure(step: int) -> tuple[Resources, float | None]:
            result = _synthesize(export, target, step, timing and step == chosen[0])
            advance(1)
            return result

        results = dict(zip(chosen, parallel_map(measure, chosen), strict=True))
    measured = {step: resources for step, (resources, _) in results.items()}
    figures = (
        StepFigures(k, True, **vars(measured[k])) if k in measured else _scaled(k, costs, measured, target)
        for k in range(len(costs))
    )
    return Synthesis(target.value, tuple(figures), chosen[0] if timing else None, results[chosen[0]][1])


def _synthesize(
    export: ExportFolder, target: Target, step: int, timing: bool
) -> tuple[Resources, float | None]:
    top = f"{export.layout.prefix}_step_{step:02}"
    with runner().scratch() as folder:
        yosys(export, SCRIPTS[target].format(top=top) + "; write_json netlist.json", folder)
        resources = read_resources(json.loads((folder / "netlist.json").read_text())["modules"][top])
        if not timing:
            return resources, None
        run_tool(
            "nextpnr-ecp5",
            [*_PLACE_AND_ROUTE.split(), "--json", "netlist.json", "--report", "report.json"],
            folder,
        )
        clocks = json.loads((folder / "report.json").read_text())["fmax"]
        return resources, min(float(clock["achieved"]) for clock in clocks.values())


def _scaled(step: int, costs: list[Cost], measured: dict[int, Resources], target: Target) -> StepFigures:
    def scale(figure: str, driver: str) -> int:
        known = sum(getattr(costs[k], driver) for k in measured)
        return round(
            sum(getattr(r, figure) for r in measured.values()) * getattr(costs[step], driver) / max(known, 1)
        )

    logic = scale("logic", "bit_operations" if target is Target.GATES else "adders")
    registers, dsps = scale("flip_flops", "register_bits"), scale("dsps", "multipliers")
    return StepFigures(step, False, logic, registers, dsps, scale("block_rams", "table_bits"), None)
