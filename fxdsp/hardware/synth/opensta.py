"""OpenSTA as an independent check of the critical path. No figure depends on it."""

import logging
import re
import shutil
from pathlib import Path

from fxdsp.hardware.synth.tools import run_tool
from fxdsp.support.errors import CheckFailed

_NOMINAL_PERIOD_NS = 100
"""The clock that OpenSTA is given. The critical path is this less the slack."""
_SCRIPT = """
read_liberty cells.lib; read_verilog netlist.v; link_design $top; set_cmd_units -time ns
create_clock -name clk -period $period [get_ports {clk s_axil_clk} -quiet]
proc unclocked {ports} {
    lmap port $ports { if {[string match *clk [get_full_name $port]]} continue; set port }
}
set_input_delay 0 -clock clk [unclocked [all_inputs]]
set_output_delay 0 -clock clk [unclocked [all_outputs]]
report_checks -digits 4
exit
"""

log = logging.getLogger(__name__)


def is_installed() -> bool:
    return shutil.which("sta") is not None


def critical_path_ns(top: str, folder: Path) -> float | None:
    """Time the folder's netlist.v in its cells.lib, with all ports as if registers lay just outside."""
    (folder / "timing.tcl").write_text(f"set top {top}; set period {_NOMINAL_PERIOD_NS}{_SCRIPT}")
    try:
        report = run_tool("sta", ["-no_init", "-no_splash", "timing.tcl"], folder)
    except CheckFailed as error:
        report = str(error)
    if slack := re.search(r"(-?[\d.]+) +slack", report):
        return round(_NOMINAL_PERIOD_NS - float(slack[1]), 4)
    log.warning(
        "OpenSTA could not check the path of %s. It said: %s", top, " ".join(report.splitlines()[-3:])
    )
    return None
