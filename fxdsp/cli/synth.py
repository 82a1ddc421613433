"""`fxdsp synth`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.output import Results, reporting
from fxdsp.config.synth_options import SPEED_GRADES, Target

if TYPE_CHECKING:
    from fxdsp.hardware.synth.figures import Silicon, Synthesis

_RESOURCES = {
    "flip_flops": "flip-flops",
    "dsps": "DSPs",
    "block_rams": "block RAMs",
    "logic_depth": "logic depth",
}
_CELLS_NAMED = 8
_CELL_COLUMNS = {
    "logic": "cells",
    "flip_flops": "flip-flops",
    "gate_equivalents": "gate equivalents",
    "critical_path_ns": "path, ns",
    "energy_pj": "pJ a clock",
}


def synth(  # noqa: PLR0913, PLR0917
    target: Annotated[
        Target | None, Option(help="UltraScale+, ECP5, generic gates or a cell library. Default: xilinx.")
    ] = None,
    steps: Annotated[
        str | None, Option(metavar="all|K,K,...", help="The steps to synthesize. Default: an average one.")
    ] = None,
    timing: Annotated[
        bool, Option("--timing", help="Also route one step on an ECP5, for its clock rate.")
    ] = False,
    speed_grade: Annotated[
        int, Option(metavar="6|7|8", help="The ECP5's speed grade for --timing; 6 is the slowest.")
    ] = SPEED_GRADES[-1],
    liberty: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE", help="The cell library for --target asic. Repeat it for each file; gzip is read."
        ),
    ] = None,
    dont_use: Annotated[
        list[str] | None,
        Option(metavar="PATTERN", help="Leave out these cells of the library, as in '*xp33*'. Repeatable."),
    ] = None,
    bits_per_symbol: Annotated[
        float | None,
        Option(metavar="B", help="For the energy a bit. Default: the modulation's; 4 for Gaussian symbols."),
    ] = None,
    chain_only: Annotated[
        bool, Option("--chain-only", help="Leave out a live receiver's front end and back end.")
    ] = False,
    export_dir: options.ExportDir = None,
    run: options.Run = options.DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Synthesize the export with Yosys: an FPGA's resources, or area, timing and energy in a cell library."""
    with reporting(as_json) as results:
        from fxdsp.hardware.live.cost import snapshot_bits
        from fxdsp.support.files import check_replaceable
        from fxdsp.workflow.run_folder import SYNTH_FORMAT, RunFolder, synthesis_path

        export = RunFolder(run).export(export_dir)
        chosen = (
            range(len(export.layout.design.steps)) if steps == "all" else options.numbers("--steps", steps)
        )
        target = target or _implied_target(liberty, timing)
        record = synthesis_path(export, target)
        digest = export.rtl_digest()
        check_replaceable(record, SYNTH_FORMAT.owns)
        found = fxdsp.synth(
            export.path,
            target,
            steps=chosen,
            timing=timing,
            speed_grade=speed_grade,
            liberty=liberty,
            dont_use=dont_use or (),
            bits_per_symbol=bits_per_symbol,
            chain_only=chain_only,
        )
        values = asdict(found)
        results.values |= values.pop("silicon") or {}
        results.values |= values | {"total": found.total, "lanes": export.layout.lanes}
        results.values["speed_grade"] = None if found.timed_step is None else speed_grade
        SYNTH_FORMAT.write_json(record, results.values | {"rtl_digest": digest})

        kind = "measured" if all(step.measured for step in found.steps) else "partly scaled"
        _show_steps(found, kind, results)
        if found.receiver:
            memory = snapshot_bits(export.required_receiver())
            results.say(f"The snapshot buffer is not counted. It is a memory of {memory:,} bits.")
        if found.silicon:
            _show_silicon(found.silicon, kind, bool(found.receiver), results)
        elif found.clock_mhz:
            device = f"ECP5-85k, speed grade {speed_grade}"
            results.say(f"Step {found.timed_step} routes at {found.clock_mhz:.1f} MHz (measured; {device}).")
        results.say("Tools: " + "; ".join(f"{name}: {text}" for name, text in found.tools.items()))


def _implied_target(liberty: list[Path] | None, timing: bool) -> Target:
    if liberty:
        return Target.ASIC
    return Target.ECP5 if timing else Target.XILINX


def _show_steps(found: Synthesis, kind: str, results: Results) -> None:
    from rich import box
    from rich.table import Column, Table

    def cell(value: float | None) -> str:
        if value is None:
            return ""
        return f"{value:.2f}" if isinstance(value, float) and value < 1000 else f"{value:,.0f}"

    logic = {"logic": "gates" if found.target == Target.GATES else "LUTs"}
    columns = _CELL_COLUMNS if found.silicon else logic | _RESOURCES
    headings = (Column(name, min_width=max(map(len, name.split()))) for name in columns.values())
    labels = Column("step", no_wrap=True), Column("", min_width=len("measured"))
    table = Table(*labels, *headings, box=box.SIMPLE_HEAD, padding=0)
    for step in found.steps:
        cells = (cell(getattr(step, name)) for name in columns)
        table.add_row(str(step.step), "measured" if step.measured else "scaled", *cells)
    for block in found.receiver:
        table.add_row(
            block.block.replace("_", " "), "measured", *(cell(getattr(block, name, None)) for name in columns)
        )
    table.add_row("total", kind, *(cell(found.total.get(name)) for name in columns), style="bold")
    results.show(table)


def _show_silicon(silicon: Silicon, kind: str, has_ends: bool, results: Results) -> None:
    results.say(f"The whole design with its controller, {silicon.stage} (no wires, no clock tree; {kind}):")
    results.say(
        f"  cell area      {silicon.cell_area:,.0f}, or {silicon.gate_equivalents:,.0f} gate equivalents"
    )
    if period := silicon.critical_path_ns:
        checked = silicon.opensta_path_ns
        check = f"OpenSTA finds {checked:.3g} ns" if checked else "not checked by OpenSTA"
        results.say(f"  critical path  {period:.3g} ns, or {1000 / period:.0f} MHz ({check})")
    if silicon.energy_pj_per_bit:
        scope = ", in the chain alone" if has_ends else ""
        results.say(
            f"  energy         {silicon.energy_pj_per_bit:,.1f} pJ a bit on link samples, "
            f"at {silicon.volts:g} V and {silicon.bits_per_symbol:g} bits a symbol and polarization{scope}"
        )
    if cells := silicon.left_out_cells:
        more = f" and {len(cells) - _CELLS_NAMED} more; --json lists all" if len(cells) > _CELLS_NAMED else ""
        results.say(f"  left out       {', '.join(cells[:_CELLS_NAMED])}{more}")
