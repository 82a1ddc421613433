"""Wide exports: each lane's modules are built once, and a build that cannot end well says so."""

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from random_designs import designs
from support import cli, needs

import fxdsp
from fxdsp.chain.kinds import Kind
from fxdsp.config.export_options import MAX_LANES
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.verify.effort import effort, quickest_simulator
from fxdsp.hardware.verify.simulation import Ways, built, prepare_verilator


@pytest.mark.slow
def test_a_wide_export_has_one_library_for_all_lanes_and_shows_a_fault_in_it(
    tiny, banks_design, edit, tmp_path
):
    needs("verilator")
    export = fxdsp.export(tiny, banks_design, tmp_path, lanes=8, booth=True)
    with built(ExportFolder.open(export), "chain", 0, Ways(simulator="verilator")) as (session, problems):
        assert not problems
        assert not session.run(["link", "backpressure", "update"])
    edit(export / "rtl/fxdsp_multiplier.v", r"3'b011 \|\|", "3'b010 ||")
    with built(ExportFolder.open(export), "chain", 0, Ways(simulator="verilator")) as (session, problems):
        assert len(list(session.folder.glob("V*variant*"))) == 1, "all 48 filters have the same parameters"
        assert session.run(["update"])


@pytest.mark.slow
def test_a_users_cell_in_a_file_of_any_name_goes_into_the_lanes(tiny, banks_design, edit, tmp_path):
    needs("verilator")
    export = fxdsp.export(tiny, banks_design, tmp_path, lanes=4)
    cell = "module my_cell #(parameter W = 1) (input [W-1:0] a, output [W-1:0] y); assign y = a; endmodule"
    (export / "rtl/cells.v").write_text(f"`timescale 1ns / 1ps\n{cell}\n")
    edit(export / "rtl/fxdsp_multiplier.v", "assign x = a;", "my_cell #(A_WIDTH) buffer (a, x);")
    assert fxdsp.cosim(export, simulator="verilator").passed


@pytest.mark.slow
def test_a_build_takes_the_library_that_was_prepared(banks, tmp_path, monkeypatch):
    needs("verilator")
    monkeypatch.setenv("FXDSP_CACHE", str(tmp_path))
    prepare_verilator(None)
    with built(ExportFolder.open(banks), "chain", 0, Ways(simulator="verilator")) as (session, problems):
        assert not problems
        assert not list(session.folder.glob("runtime*.cc")), "it was compiled again"
        assert not session.run(["link"])


@pytest.mark.slow
@settings(max_examples=1, phases=[Phase.generate])
@given(st.data())
def test_the_most_lanes_equal_the_model(tiny, tmp_path_factory, data):
    needs("verilator")
    design = data.draw(designs([Kind.CD_FILTER], narrowest=12, widest=12, reach=1))
    export = fxdsp.export(tiny, design, tmp_path_factory.mktemp("widest"), lanes=MAX_LANES)
    assert fxdsp.cosim(export, simulator="verilator").passed


def test_wide_ffts_go_to_verilator(wdm_model, tmp_path):
    """Icarus's time grows with the square of an engine's width."""
    needs("icarus")
    needs("verilator")
    export = fxdsp.export(wdm_model, fxdsp.quantize(wdm_model, cd_filters="fft"), tmp_path, lanes=56)
    assert quickest_simulator(ExportFolder.open(export), {"chain": 1000}, None) == "verilator"


def test_what_will_not_fit_is_refused_before_it_starts(tiny, tmp_path, monkeypatch):
    needs("verilator")
    export = fxdsp.export(tiny, fxdsp.quantize(tiny), tmp_path, lanes=160, free_running=True)
    assert effort(ExportFolder.open(export), {"chain": 0}, "verilator", in_one_piece=False).gigabytes < 3
    monkeypatch.setenv("FXDSP_MEMORY_GB", "3")
    result = cli("cosim", "--coverage", "--export", export)
    assert result.exit_code == 2
    assert "3.0 GB are available" in " ".join(result.stderr.split())


@pytest.mark.parametrize(("tool", "named"), [("iverilog", "iverilog"), ("vvp", "The simulator (icarus)")])
def test_a_tool_that_was_killed_is_named(banks, tmp_path, monkeypatch, tool, named):
    needs("icarus")
    (tmp_path / tool).write_text("#!/bin/sh\nkill -KILL $$\n")
    (tmp_path / tool).chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    verdict = fxdsp.cosim(banks, simulator="icarus")
    assert not verdict.passed
    assert f"{named} was killed" in verdict.problems[0]
    assert "memory" in verdict.problems[0]
