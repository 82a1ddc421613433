"""Area, timing and energy in a cell library."""

import re
import shutil
from pathlib import Path

import pytest
from support import cli, cli_json

import fxdsp
from fxdsp.fixed.design import FixedBlock, FixedChain
from fxdsp.fixed.node import Node
from fxdsp.hardware.synth import opensta, synthesis, tools

LIBERTY = Path("/usr/share/qflow/tech/osu018/osu018_stdcells.lib")


@pytest.fixture(scope="module")
def narrow(tiny, tmp_path_factory):
    """Exports two steps of one short filter each, for input at some level."""
    if not LIBERTY.is_file() or not shutil.which("sta"):
        pytest.skip("Debian's qflow-tech-osu018 or opensta is not installed")
    formats = {"kind": "dgd_filter", "input_bits": 5, "coef_bits": 4, "output": Node(bits=5, shift=3, lsb=1)}
    blocks = [FixedBlock(step=step, coefficients=[1, 7, -2], **formats) for step in range(2)]

    def export(level=8, **options):
        scales = {
            "input_scale": level * tiny.chain.input_scale,
            "output_scale": 1,
            "input": Node(bits=5, lsb=1),
        }
        design = FixedChain(model_id="", rounding="half-up", blocks=blocks, **scales)
        return fxdsp.export(tiny, design, tmp_path_factory.mktemp("narrow"), **options)

    return export


def test_the_whole_design_gets_an_area_a_clock_and_an_energy_and_resumes(narrow, monkeypatch):
    arguments = ["synth", "--target", "asic", "--liberty", LIBERTY, "--export", narrow()]
    result = cli_json(*arguments)
    nand2 = float(re.search(r"cell \(NAND2X1\) \{[^}]*?area : (\d+)", LIBERTY.read_text())[1])
    assert result["gate_equivalents"] == pytest.approx(result["cell_area"] / nand2)
    assert result["gate_equivalents"] > 1000 + sum(step["gate_equivalents"] for step in result["steps"])
    assert [step["measured"] for step in result["steps"]] == [True, False]
    assert 0.5 < result["critical_path_ns"] < 10
    assert result["stage"] == "before layout"
    assert result["energy_pj_per_bit"] == pytest.approx(result["energy_pj_per_sample"] / 4)
    monkeypatch.setattr(synthesis, "step_activity", None)
    assert "before layout" in cli(*arguments).stdout


def test_silence_takes_less_energy_and_free_running_less_area(narrow):
    loud = fxdsp.synth(narrow(8, static=True, free_running=True), "asic", liberty=LIBERTY).silicon
    silent = fxdsp.synth(narrow(1e-6, static=True), "asic", liberty=LIBERTY).silicon
    assert loud.gate_equivalents < 0.9 * silent.gate_equivalents
    assert loud.energy_pj_per_sample > 1.2 * silent.energy_pj_per_sample


def test_the_figures_are_the_same_with_any_opensta_or_none(narrow, monkeypatch):
    arguments = ["synth", "--liberty", LIBERTY, "--export", narrow(static=True)]
    checked = cli_json(*arguments)
    assert checked["opensta_path_ns"] == pytest.approx(checked["critical_path_ns"], rel=0.01)
    assert list(checked["tools"]) == ["yosys", "sta"]

    monkeypatch.setattr(synthesis, "version", lambda tool: "another")
    monkeypatch.setattr(opensta, "critical_path_ns", lambda *_: 1.3 * checked["critical_path_ns"])
    other = cli_json(*arguments)
    assert "by OpenSTA" in other["warnings"][0]
    monkeypatch.setattr(opensta, "is_installed", lambda: False)
    alone = cli_json(*arguments)
    assert alone["opensta_path_ns"] is None
    for figure in ("critical_path_ns", "energy_pj_per_bit"):
        assert checked[figure] == other[figure] == alone[figure]


def test_a_tools_version_is_the_same_on_its_first_call(monkeypatch):
    first_call = (
        "Yosys 0.71 (git sha1 b4c5, clang++ 18.1)\nPreparing to run yosys. This might take a while...\n"
    )
    monkeypatch.setattr(tools, "run_tool", lambda *_: first_call)
    assert tools.version("yosys") == "Yosys 0.71 (git sha1 b4c5)"


def test_a_library_in_several_files_maps_without_the_cells_left_out(narrow, shared):
    files = [part for path in sorted((shared / "asap7").iterdir()) for part in ("--liberty", path)]
    arguments = ["synth", *files, "--export", narrow(static=True)]
    whole = cli_json(*arguments)
    without_small = cli_json(*arguments, "--dont-use", "*xp*", "--dont-use", "SDF*")
    assert "NAND2xp5_ASAP7_75t_R" in without_small["left_out_cells"]
    assert without_small["cell_area"] > 1.05 * whole["cell_area"]
    assert whole["opensta_path_ns"] == pytest.approx(whole["critical_path_ns"], rel=0.01)


def test_a_librarys_default_wire_load_is_not_applied(narrow, shared):
    silicon = fxdsp.synth(narrow(static=True), "asic", liberty=shared / "sg13g2_typical.lib").silicon
    assert silicon.opensta_path_ns == pytest.approx(silicon.critical_path_ns, rel=0.01)


@pytest.mark.parametrize("content", [None, "", "library (empty) { }", "not a library"])
def test_a_bad_library_is_refused(banks, tmp_path, content):
    if content is not None:
        (tmp_path / "my cells.lib").write_text(content)
    result = cli("synth", "--target", "asic", "--liberty", tmp_path / "my cells.lib", "--export", banks)
    assert result.exit_code == 2
    assert "my cells.lib" in result.stderr
