"""Mapping to a Liberty cell library with Yosys, and timing and power with OpenSTA. All before layout."""

import re
import shutil
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.templates import runner
from fxdsp.hardware.synth.activity import Activity
from fxdsp.hardware.synth.gate_simulation import Circuit
from fxdsp.hardware.synth.tools import run_tool, selected, yosys
from fxdsp.support.errors import CheckFailed, FxdspError

# On arithmetic, ABC's restructuring passes take six times as long as this and give no smaller result.
_MAPPING = "strash\n&get -n\n&nf\n&put\ntopo\nbuffer -p\nupsize\ndnsize\n"
_PROBES = """
module nand2(input a, b, output y); assign y = !(a && b); endmodule
module inverter(input a, output y); assign y = !a; endmodule
module register(input clk, a, output reg y); always @(posedge clk) y <= a; endmodule
"""
_PROBING = """
read_verilog probes.v; synth -noabc; dfflibmap -liberty cells.lib
abc -liberty cells.lib -script +strash;amap; opt_clean
tee -o area.txt stat -liberty cells.lib nand2; select inverter; write_verilog -selected inverter.v
"""
_SYNTHESIS = """
synth -flatten -noabc -top {top}; tee -o flip_flops.txt select -count t:$_*DFF*
dfflibmap -liberty cells.lib; abc -liberty cells.lib -constr drive.txt -script mapping.abc
hierarchy -top {top}; splitnets; opt_clean -purge; rename -hide w:*; rename -enumerate -pattern n_%
tee -o cells.txt select -count t:*; tee -o area.txt stat -liberty cells.lib
write_verilog -noattr -noexpr -simple-lhs netlist.v
"""
_TO_CIRCUIT = """
read_liberty -overwrite -ignore_miss_func cells.lib; flatten; hierarchy -top {top}
opt_expr; opt_dff; dffunmap; aigmap; opt_clean; write_aiger -ascii -vmap names.txt circuit.aag
"""
_TIMING = """
read_liberty cells.lib; read_verilog netlist.v; link_design $top; set_cmd_units -time ns
create_clock -name clk -period $period [get_ports {clk s_axil_clk} -quiet]
proc unclocked {ports} {
    lmap port $ports { if {[string match *clk [get_full_name $port]]} continue; set port }
}
set_input_delay 0 -clock clk [unclocked [all_inputs]]
set_output_delay 0 -clock clk [unclocked [all_outputs]]
report_checks -digits 3
"""
_POWER = """
foreach pin [get_pins */*] {
    if {[get_property $pin direction] == "output"} { puts "output [get_full_name $pin]" }
}
foreach rate {0 1} {
    set_power_activity -global -activity $rate
    report_power -instances [get_cells *] -digits 6
}
"""
_AREA = r"Chip area for .*: +(\S+)"
_NOMINAL_PERIOD_NS = 100
"""The clock that OpenSTA is given. The critical path is this less the slack."""


@dataclass(frozen=True)
class Library:
    """A Liberty file. `nand2_area` is that of its smallest NAND2, in the file's unit, usually µm²."""

    text: bytes
    nand2_area: float
    inverter: str

    @classmethod
    def open(cls, path: Path) -> "Library":
        """Find the two cells by letting Yosys map a NAND2 and an inverter for the least area."""
        if not path.is_file():
            raise FxdspError(f"There is no Liberty file {path}. Check the path given to --liberty.")
        text = path.read_bytes().removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")
        with runner().scratch() as folder:
            (folder / "cells.lib").write_bytes(text)
            (folder / "probes.v").write_text(_PROBES)
            (folder / "probe.ys").write_text(_PROBING)
            try:
                run_tool("yosys", ["-q", "-s", "probe.ys"], folder)
                area = _number(_AREA, (folder / "area.txt").read_text())
                inverter = _found(r"(?m)^ +\\?(\S+) +_\d+_ +\(", (folder / "inverter.v").read_text())
            except CheckFailed as error:
                raise FxdspError(
                    f"Yosys cannot map to {path}. It must be an uncompressed Liberty file with areas, logic "
                    f"gates and a flip-flop. {error}"
                ) from None
        return cls(text, area, inverter)


@dataclass(frozen=True)
class Mapped:
    """One module in cells. Without OpenSTA, the last three are None."""

    cells: int
    flip_flops: int
    area: float
    critical_path_ns: float | None = None
    energy_pj: float | None = None
    """Switching and internal energy in one clock."""
    leakage_mw: float | None = None


def can_time() -> bool:
    return shutil.which("sta") is not None


def map_step(
    export: ExportFolder, module: str, library: Library, activity: Callable[[Circuit], Activity]
) -> Mapped:
    """Map a step, time it, and find its power with the activity that a simulation of its netlist gives."""
    top = f"{export.layout.prefix}_{module}"
    with runner().scratch() as folder:
        if not can_time():
            return _map(export, module, library, folder)
        mapped = _map(export, module, library, folder, after=_TO_CIRCUIT.format(top=top))
        circuit = Circuit.read((folder / "circuit.aag").read_text(), (folder / "names.txt").read_text())
        report = _analyse(top, folder, _POWER)
        energy_pj, leakage_mw = _power(report, activity(circuit))
        return replace(mapped, critical_path_ns=_period(report), energy_pj=energy_pj, leakage_mw=leakage_mw)


def map_module(export: ExportFolder, module: str, library: Library, without: Sequence[str]) -> Mapped:
    """Map and time a module, but not its instances of `without`."""
    top = f"{export.layout.prefix}_{module}"
    with runner().scratch() as folder:
        mapped = _map(export, module, library, folder, without=without)
        timed = can_time() and mapped.flip_flops
        return replace(mapped, critical_path_ns=_period(_analyse(top, folder))) if timed else mapped


def _map(
    export: ExportFolder,
    module: str,
    library: Library,
    folder: Path,
    *,
    without: Sequence[str] = (),
    after: str = "",
) -> Mapped:
    """Leave netlist.v in `folder`. `after` has more commands for Yosys."""
    (folder / "cells.lib").write_bytes(library.text)
    (folder / "mapping.abc").write_text(_MAPPING)
    (folder / "drive.txt").write_text(f"set_driving_cell {library.inverter}\n")
    synthesis = _SYNTHESIS.format(top=f"{export.layout.prefix}_{module}")
    yosys(export, f"{selected(export, module, without)}\n{synthesis}\n{after}", folder)
    cells, flip_flops = (
        int(_found(r"(\d+) objects", (folder / name).read_text())) for name in ("cells.txt", "flip_flops.txt")
    )
    return Mapped(cells, flip_flops, _number(_AREA, (folder / "area.txt").read_text()) if cells else 0)


def _analyse(top: str, folder: Path, more: str = "") -> str:
    """Time netlist.v, with all ports as if registers lay just outside. Return OpenSTA's report."""
    (folder / "analyse.tcl").write_text(
        f"set top {top}; set period {_NOMINAL_PERIOD_NS}{_TIMING}{more}exit\n"
    )
    return run_tool("sta", ["-no_init", "-no_splash", "analyse.tcl"], folder)


def _period(report: str) -> float:
    return round(_NOMINAL_PERIOD_NS - _number(r"(\S+) +slack", report), 3)


def _power(report: str, activity: Activity) -> tuple[float, float]:
    """Return the energy a clock in pJ, and the leakage in mW.

    A cell's power is linear in its activity, so it follows from OpenSTA's figures for none and for one
    transition a clock. Debian's OpenSTA reads no waveform, and its `set_power_activity -pins` fails.
    """
    rates: dict[str, float] = defaultdict(float)
    for cell, pin in re.findall(r"(?m)^output (\S+)/(\S+)$", report):
        rates[cell] = max(rates[cell], activity.get(f"{cell}.{pin}", 0))
    # A row is a cell's internal, switching and leakage power in W. The idle cells come first, then the busy.
    rows = re.findall(r"(?m)^ *(\S+) +(\S+) +(\S+) +\S+ +(n_\d+)$", report)
    watts = np.array([powers for *powers, _ in rows], float).reshape(-1, 3)
    if not rates or len(rows) != 2 * len(rates) or not np.isfinite(watts).all():
        raise CheckFailed("OpenSTA gave no power for some cells. Check the library's power tables.")
    shares = np.array([rates[cell] for *_, cell in rows])
    shares[: len(rates)] = 1 - shares[: len(rates)]
    dynamic_w = shares @ watts[:, :2].sum(1)
    leakage_w = shares @ watts[:, 2]
    return float(dynamic_w * _NOMINAL_PERIOD_NS * 1e3), float(leakage_w * 1e3)


def _found(pattern: str, report: str) -> str:
    if found := re.search(pattern, report):
        return found[1]
    raise CheckFailed("The tool's report lacks a figure. It ends:\n" + "\n".join(report.splitlines()[-6:]))


def _number(pattern: str, report: str) -> float:
    return float(_found(pattern, report))
