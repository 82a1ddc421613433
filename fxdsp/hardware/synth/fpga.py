"""Synthesizing one module for an FPGA or for generic gates, and routing it on an ECP5."""

import json
from collections.abc import Sequence

from fxdsp.config.synth_options import Target
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.templates import runner
from fxdsp.hardware.synth.netlist import Resources, read_resources
from fxdsp.hardware.synth.tools import run_tool, selected, yosys

SCRIPTS = {
    Target.XILINX: "synth_xilinx -family xcup -flatten -noiopad -noclkbuf -top {top}",
    Target.ECP5: "synth_ecp5 -top {top}",
    Target.GATES: "synth -flatten -noabc -top {top}; abc -g gates; opt_clean",
}
_PLACE_AND_ROUTE = "--85k --package CABGA756 --out-of-context --seed 1 --freq 150 --timing-allow-fail"


def map_module(
    export: ExportFolder, module: str, target: Target, speed_grade: int | None, without: Sequence[str] = ()
) -> tuple[Resources, float | None]:
    """Return the resources but for instances of `without`. Given an ECP5's grade, also the clock in MHz."""
    top = f"{export.layout.prefix}_{module}"
    with runner().scratch() as folder:
        cuts = selected(export, module, without) if without else ""
        yosys(export, f"{cuts}\n{SCRIPTS[target].format(top=top)}; write_json netlist.json", folder)
        resources = read_resources(json.loads((folder / "netlist.json").read_text())["modules"][top])
        if speed_grade is None:
            return resources, None
        options = f"{_PLACE_AND_ROUTE} --speed {speed_grade} --json netlist.json --report report.json"
        run_tool("nextpnr-ecp5", options.split(), folder)
        clocks = json.loads((folder / "report.json").read_text())["fmax"]
        return resources, min(float(clock["achieved"]) for clock in clocks.values())
