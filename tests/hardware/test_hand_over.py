"""What an integrator's tools make of an export: FuseSoC, and the timing constraints."""

import re
import shutil
from pathlib import Path

import pytest
from support import fusesoc, needs

import fxdsp
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.synth.liberty.library import Library
from fxdsp.hardware.synth.tools import run_tool, yosys

LIBERTY = Path("/usr/share/qflow/tech/osu018/osu018_stdcells.lib")
MAPPING = """
synth -flatten -noabc -top fxdsp_top; dfflibmap -liberty cells.lib
abc -liberty cells.lib -script +strash;amap;topo;buffer
splitnets; opt_clean -purge; rename -hide w:*; rename -enumerate -pattern n_%
write_verilog -noattr -noexpr -simple-lhs netlist.v
"""


def test_fusesoc_simulates_and_lints_an_export_and_would_fail(banks, edit, tmp_path):
    needs("icarus")
    needs("verilator")
    simulated = fusesoc(banks, "sim", tmp_path)
    assert simulated.returncode == 0
    assert "PASS" in simulated.stdout
    assert fusesoc(banks, "lint", tmp_path).returncode == 0
    edit(banks / "rtl/fxdsp_top.v", r"\] = data_3", "] = data_2")
    assert fusesoc(banks, "sim", tmp_path).returncode != 0
    linted = fusesoc(banks, "lint", tmp_path)
    assert linted.returncode != 0
    assert "data_3" in linted.stdout + linted.stderr


def test_the_constraints_time_every_path_and_bound_the_crossing_at_any_clock_latency(
    tiny, banks_design, tmp_path
):
    if not LIBERTY.is_file() or not shutil.which("sta"):
        pytest.skip("Debian's qflow-tech-osu018 or opensta is not installed")
    design = banks_design.model_copy(update={"blocks": banks_design.blocks[:1]})
    export = ExportFolder.open(fxdsp.export(tiny, design, tmp_path / "export", bus_clock_mhz=100))
    (tmp_path / "cells.lib").write_text(Library.open([LIBERTY]).text_for_tools)
    yosys(export, MAPPING, tmp_path)

    def report(bus_latency_ns):
        script = f"""read_liberty cells.lib; read_verilog netlist.v; link_design fxdsp_top
            read_sdc export/clock.sdc; set_clock_latency {bus_latency_ns} [get_clocks s_axil_clk]
            check_setup -verbose; report_checks -from [get_clocks clk] -to [get_clocks s_axil_clk]
            report_checks -from [get_clocks s_axil_clk] -to [get_clocks clk]; exit"""
        (tmp_path / "check.tcl").write_text(script)
        return run_tool("sta", ["-no_init", "-no_splash", "check.tcl"], tmp_path)

    ideal, late = report(0), report(5)
    assert re.findall("(?i).*(?:warning|error).*", ideal) == ["Warning: There are 2 unconstrained endpoints."]
    assert re.findall(r"(?m)^ +(\S+)$", ideal)[:2] == ["s_axil_bresp[0]", "s_axil_rresp[0]"], (
        "both are constant"
    )
    slacks = re.findall(r"(\S+) +slack \(MET\)", ideal)
    assert len(slacks) == 2
    assert re.findall(r"(\S+) +slack", late) == slacks
    assert (export.path / "clock.xdc").read_text().count("set_max_delay -datapath_only -from") == 2
