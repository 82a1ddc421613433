import os
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from random_designs import designs
from support import needs

import fxdsp
from fxdsp.chain.kinds import Kind
from fxdsp.hardware.rtl.templates import runner


@pytest.mark.parametrize("simulator", ["icarus", pytest.param("verilator", marks=pytest.mark.long)])
def test_an_export_passes_and_a_changed_coefficient_is_then_located(tiny_run, edit, simulator, monkeypatch):
    needs(simulator)
    monkeypatch.setenv("COCOTB_TEST_FILTER", "nothing")
    verdict = fxdsp.cosim(tiny_run / "export", simulator=simulator, waves=True)
    assert verdict.passed
    assert verdict.simulator == simulator
    assert verdict.samples_compared > 3000
    assert verdict.waves.stat().st_size > 10_000
    edit(
        tiny_run / "export/rtl/fxdsp_step_01.v",
        r"(DGD_FILTER_COEFS = .*\s+-?10'sd)(\d+)",
        lambda m: f"{m[1]}{int(m[2]) ^ 1}",
    )
    verdict = fxdsp.cosim(tiny_run / "export", simulator=simulator, waves=True, fail_fast=True)
    assert not verdict.passed
    assert verdict.differing_bits > 0
    assert verdict.mismatch.step == 1
    assert verdict.mismatch.node == "step_01.dgd_filter"
    assert verdict.mismatch.sample < 50
    assert verdict.mismatch.got != verdict.mismatch.expected


@pytest.mark.parametrize(
    ("module", "pattern", "replacement", "sign"),
    [
        ("requantize", r"- ONE : HALF", "- ONE : HALF - ONE", "step_00."),
        ("step_00", r"\.POWER_SHIFT\(", ".POWER_SHIFT(1 + ", "step_00.kerr.power"),
        ("requantize", r"~HIGHEST :", "~HIGHEST + 1'b1 :", "extremes"),
        ("sample_window", r"if \(rst\)", "if (0)", "step_00."),
        ("cd_sums_01", r"\} \+ \{", "} - {", "step_01.cd_filter"),
        ("skid_buffer", r"spare_valid \? spare_data : in_data", "in_data", "backpressure"),
        ("top", r"m_axis_tvalid = valid\[STEPS\]", "m_axis_tvalid = 1'b0", "stalled"),
        ("top", r"endmodule", "", "does not build"),
    ],
)
def test_changed_verilog_fails(tiny_run, edit, *, module, pattern, replacement, sign):
    needs("icarus")
    edit(tiny_run / f"export/rtl/fxdsp_{module}.v", pattern, replacement)
    verdict = fxdsp.cosim(tiny_run / "export", simulator="icarus", fail_fast=True)
    assert not verdict.passed
    assert sign in f"{verdict.mismatch} {verdict.problems}"


def test_a_table_entry_that_no_stimulus_shows_fails_only_the_probe(tiny_run, edit):
    needs("icarus")
    edit(
        tiny_run / "export/rtl/fxdsp_kerr_table_00.v",
        r"(\w)(;.*\s+endcase)",
        lambda m: f"{int(m[1], 16) ^ 1:x}{m[2]}",
    )
    with runner().scratch() as folder:
        session = runner().Session(tiny_run / "export", "chain", "icarus", folder)
        assert not session.build(session.gather())
        [problem] = session.run(["link", "tables"])
    assert re.fullmatch(r"tables: entry \d+ of the table in step_00.kerr is wrong", problem)


def test_what_a_free_running_output_shows_before_its_first_reset_is_no_beat(
    tiny, banks_design, edit, tmp_path
):
    needs("icarus")
    export = fxdsp.export(tiny, banks_design, tmp_path, free_running=True, booth=False)
    # The output registers power up as all ones: a valid beat that ends a frame.
    edit(export / "rtl/fxdsp_delay_line.v", r"\] stages;", "] stages = ~0;")
    # The sink learns of a reset by its edge. There is none if Verilator happens to start the reset high.
    edit(export / "sim/ports.py", r'"m_axis"\), \*clocking', '"m_axis"), dut.clk')
    with runner().scratch() as folder:
        session = runner().Session(export, "chain", "icarus", folder)
        assert not session.build(session.gather())
        assert not session.run(["link"])
        edit(export / "sim/ports.py", r"ports\.sink\.assert_reset\(\)\s+ports\.sink\.clear\(\)", "pass")
        assert session.run(["link"]), "the sink never sees that beat, so this test shows nothing"


def test_a_hang_fails(tiny_run, edit, monkeypatch):
    needs("icarus")
    monkeypatch.setenv("FXDSP_HANG_SECONDS", "3")
    edit(
        tiny_run / "export/rtl/fxdsp_top.v",
        "endmodule",
        "reg spin = 0; initial begin #900; forever spin = !spin; end endmodule",
    )
    assert "hangs" in fxdsp.cosim(tiny_run / "export", simulator="icarus").problems[0]


@pytest.mark.parametrize(
    ("name", "pattern", "replacement"),
    [
        ("sim/vectors/link_out.hex", r"\n[0-9a-f]+\n$", "\n1\n"),
        ("coefficients/step_01_dgd_filter.mem", r"^...", "001"),
        ("sim/tb_chain.py", r"(?s).*", ""),
        ("sim/tb_chain.py", r"@cocotb.test\(\)\nasync def reset", "@cocotb.test(skip=True)\nasync def other"),
        ("sim/tb_chain.py", r'await Stream\(ports, "backpressure"\).finish\(\)', "pass"),
    ],
)
def test_damaged_vectors_and_hollow_tests_fail(banks, edit, name, pattern, replacement):
    edit(banks / name, pattern, replacement)
    assert not fxdsp.cosim(banks).passed


@pytest.mark.long
def test_block_testbenches_pass_and_blame_the_right_block(tiny_run, edit):
    assert fxdsp.cosim(tiny_run / "export", blocks=True).passed
    edit(tiny_run / "export/rtl/fxdsp_rotation.v", "ai - br", "br - ai")
    problems = fxdsp.cosim(tiny_run / "export", blocks=True).problems
    assert [problem.split(":")[0] for problem in problems] == ["rotation"]


def test_an_export_checks_itself_without_fxdsp(banks, edit, tmp_path):
    (tmp_path / "fxdsp.py").write_text("raise ImportError")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}

    def make():
        command = ["make", f"PYTHON={sys.executable}"]
        return subprocess.run(command, cwd=banks / "sim", env=environment, capture_output=True, text=True)

    assert "PASS" in make().stdout
    edit(banks / "sim/vectors/reset_out.hex", r"\n[0-9a-f]+\n$", "\n1\n")
    failed = make()
    assert failed.returncode != 0
    assert "FAIL reset: output beat" in failed.stdout


def test_the_rtl_engine_equals_the_model_or_fails(tiny_run, edit, tiny):
    capture = tiny.held_out.select([0, 1])
    assert np.array_equal(
        fxdsp.apply(tiny_run / "export", capture, "rtl"), fxdsp.apply(tiny_run / "export", capture)
    )
    edit(tiny_run / "export/rtl/fxdsp_requantize.v", r"- ONE : HALF", "- ONE : 0")
    with pytest.raises(fxdsp.CheckFailed):
        fxdsp.apply(tiny_run / "export", capture, "rtl")


FILTERS = [Kind.IQ_FILTER, Kind.DGD_FILTER, Kind.MIMO_FILTER]
OTHERS = [Kind.CD_FILTER, Kind.ROTATION, Kind.KERR]
VARIANTS = [
    (OTHERS, {"pipeline": "deep", "constants": "multipliers", "active_low_reset": True, "booth": True}),
    (FILTERS, {"lanes": 2, "free_running": True, "booth": False, "bus_clock_mhz": 100}),
    (OTHERS, {"lanes": 3, "flush": True, "static": True}),
    (
        [Kind.CD_FILTER, Kind.KERR],
        {"constants": "multipliers", "lanes": 4, "free_running": True, "pipeline": "shallow", "static": True},
    ),
]


@pytest.mark.parametrize(("kinds", "options"), VARIANTS, ids=[str(options) for _, options in VARIANTS])
@settings(max_examples=1, phases=[Phase.generate])
@given(st.data())
def test_each_variant_equals_the_model(tiny, tmp_path_factory, kinds, options, data):
    design = data.draw(designs(kinds, narrowest=7, widest=10, shaped=True, tap_bits=True, reach=1))
    verdict = fxdsp.cosim(fxdsp.export(tiny, design, tmp_path_factory.mktemp("variant"), **options))
    assert verdict.passed, verdict
