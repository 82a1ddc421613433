"""`fxdsp synth`."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.output import reporting
from fxdsp.config.synth_options import Target


def synth(
    target: Annotated[
        Target | None, Option(help="UltraScale+, ECP5 or generic gates. Default: xilinx.")
    ] = None,
    steps: Annotated[
        str | None, Option(metavar="all|K,K,...", help="The steps to synthesize. Default: an average one.")
    ] = None,
    timing: Annotated[
        bool, Option("--timing", help="Also route one step on an ECP5, for its clock rate.")
    ] = False,
    export_dir: options.ExportDir = None,
    run: options.Run = options.DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Synthesize the export with Yosys: LUTs, flip-flops, DSP blocks and logic depth."""
    with reporting(as_json) as results:
        from rich import box
        from rich.table import Table

        from fxdsp.hardware.synth import DEVICE
        from fxdsp.support.files import check_replaceable
        from fxdsp.workflow.run_folder import SYNTH_FORMAT, RunFolder, synthesis_path

        export = RunFolder(run).export(export_dir)
        chosen = (
            range(len(export.layout.design.steps)) if steps == "all" else options.numbers("--steps", steps)
        )
        target = target or (Target.ECP5 if timing else Target.XILINX)
        record, digest = synthesis_path(export, target), export.rtl_digest()
        check_replaceable(record, SYNTH_FORMAT.owns)
        found = fxdsp.synth(export.path, target, steps=chosen, timing=timing)
        results.values |= asdict(found) | {"total": found.total, "lanes": export.layout.lanes}
        SYNTH_FORMAT.write_json(record, results.values | {"rtl_digest": digest})

        logic = "gates" if target is Target.GATES else "LUTs"
        table = Table(
            "step", "", logic, "flip-flops", "DSPs", "block RAMs", "logic depth", box=box.SIMPLE_HEAD
        )
        for step in found.steps:
            cells = (
                "" if getattr(step, name) is None else f"{getattr(step, name):,}" for name in found.total
            )
            table.add_row(str(step.step), "measured" if step.measured else "scaled", *cells)
        kind = "measured" if all(step.measured for step in found.steps) else "partly scaled"
        table.add_row("total", kind, *(f"{value:,}" for value in found.total.values()), style="bold")
        results.show(table)
        if found.clock_mhz:
            results.say(f"Step {found.timed_step} routes at {found.clock_mhz:.1f} MHz (measured; {DEVICE}).")
