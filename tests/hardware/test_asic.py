"""Area, timing and energy in a cell library."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import cli, cli_json

import fxdsp
from fxdsp.fixed.design import FixedBlock, FixedChain, Node
from fxdsp.hardware.synth import asic
from fxdsp.hardware.synth.gate_simulation import Circuit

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
    monkeypatch.setattr(asic, "map_step", None)
    assert "before layout" in cli(*arguments).stdout


def test_silence_takes_less_energy_and_free_running_less_area(narrow):
    loud = fxdsp.synth(narrow(8, static=True, free_running=True), "asic", liberty=LIBERTY).silicon
    silent = fxdsp.synth(narrow(1e-6, static=True), "asic", liberty=LIBERTY).silicon
    assert loud.gate_equivalents < 0.9 * silent.gate_equivalents
    assert loud.energy_pj_per_sample > 1.2 * silent.energy_pj_per_sample


def test_without_opensta_there_is_an_area_and_advice(narrow, monkeypatch):
    monkeypatch.setattr(asic, "can_time", lambda: False)
    result = cli_json("synth", "--liberty", LIBERTY, "--export", narrow(static=True))
    assert result["gate_equivalents"] > 1000
    assert result["energy_pj_per_bit"] is None
    assert "apt install opensta" in result["warnings"][0]


@pytest.mark.parametrize("content", [None, "", "library (empty) { }", "not a library"])
def test_a_bad_library_is_refused(banks, tmp_path, content):
    if content is not None:
        (tmp_path / "my cells.lib").write_text(content)
    result = cli("synth", "--target", "asic", "--liberty", tmp_path / "my cells.lib", "--export", banks)
    assert result.exit_code == 2
    assert "my cells.lib" in result.stderr


def test_a_flip_flop_that_takes_its_inverse_and_an_input_toggles_while_that_is_high():
    circuit = Circuit.read("aag 3 1 1 0 1\n2\n4 6\n6 2 5\n", "wire 2 0 go\nwire 4 0 state\n")
    values = np.array(list(circuit.run(5, {"go": np.array([[3], [3], [1], [1], [1]], np.uint64)})))
    assert circuit.read_port("state", values).ravel().tolist() == [0, 3, 0, 1, 0]
