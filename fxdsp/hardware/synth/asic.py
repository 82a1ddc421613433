"""Mapping a module to a cell library with Yosys, and its area, timing and energy there. All before layout."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.templates import runner
from fxdsp.hardware.synth import opensta
from fxdsp.hardware.synth.cell_netlist import CellNetlist
from fxdsp.hardware.synth.energy import Energy, energy
from fxdsp.hardware.synth.gate_simulation import Words
from fxdsp.hardware.synth.liberty.library import Library
from fxdsp.hardware.synth.static_timing import static_timing
from fxdsp.hardware.synth.tools import selected, yosys

# On arithmetic, ABC's restructuring passes take six times as long as this and give no smaller result.
_MAPPING = "strash\n&get -n\n&nf\n&put\ntopo\nbuffer -p\nupsize\ndnsize\n"
_SYNTHESIS = """
synth -flatten -noabc -top {top}
dfflibmap -liberty cells.lib; abc -liberty cells.lib -constr drive.txt -script mapping.abc
hierarchy -top {top}; splitnets; opt_clean -purge; rename -hide w:*; rename -enumerate -pattern n_%
write_verilog -noattr -noexpr -simple-lhs netlist.v
setattr -unset src -unset hdlname; write_json netlist.json
"""


@dataclass(frozen=True)
class Mapped:
    """One module in cells. Without flip-flops it has no critical path."""

    cells: int
    flip_flops: int
    area: float
    critical_path_ns: float | None = None
    opensta_path_ns: float | None = None
    energy: Energy | None = None


def map_module(
    export: ExportFolder,
    module: str,
    library: Library,
    without: Sequence[str] = (),
    simulation: Callable[[CellNetlist], Words] | None = None,
) -> Mapped:
    """Map and time a module, but not its instances of `without`. Given a `simulation`, find its energy."""
    top = f"{export.layout.prefix}_{module}"
    with runner().scratch() as folder:
        in_cells = synthesized(export, selected(export, module, without), top, library, folder)
        netlist = CellNetlist.read(in_cells, library)
        cells = sum(group.size for group in netlist.instances)
        if not netlist.flip_flops:
            return Mapped(cells, 0, netlist.area)
        checked_ns = opensta.critical_path_ns(top, folder) if opensta.is_installed() else None
    timing = static_timing(netlist)
    return Mapped(
        cells=cells,
        flip_flops=sum(group.size for group in netlist.flip_flops),
        area=netlist.area,
        critical_path_ns=round(timing.critical_path_ns, 4),
        opensta_path_ns=checked_ns,
        energy=energy(netlist, simulation(netlist), timing.slews, library.volts) if simulation else None,
    )


def synthesized(
    export: ExportFolder, commands: str, top: str, library: Library, folder: Path
) -> dict[str, Any]:
    """Map the design that these Yosys commands select. Return its top as `write_json` gives it."""
    (folder / "cells.lib").write_text(library.text_for_tools, encoding="utf-8")
    (folder / "mapping.abc").write_text(_MAPPING)
    (folder / "drive.txt").write_text(f"set_driving_cell {library.inverter}\n", encoding="utf-8")
    yosys(export, f"{commands}\n{_SYNTHESIS.format(top=top)}", folder)
    return dict(json.loads((folder / "netlist.json").read_bytes())["modules"][top])
