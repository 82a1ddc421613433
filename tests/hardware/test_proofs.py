"""The formal proofs hold, and would notice a fault. Coverage names what was never exercised."""

import pytest
from support import cli, cli_json, needs

import fxdsp
from fxdsp.hardware.verify.coverage import Coverage
from fxdsp.hardware.verify.formal import prove


def test_the_controller_the_counter_and_every_bank_are_proven(banks):
    result = cli_json("cosim", "--formal", "--export", banks)
    assert result["passed"]
    assert len(result["proofs"]) == 5
    assert all(proof["claims"] for proof in result["proofs"])
    assert not any(proof["failed"] for proof in result["proofs"])


def test_faults_that_only_show_after_billions_of_beats_or_on_one_value_are_refuted(banks, edit):
    edit(banks / "rtl/fxdsp_control.v", r"beats == commit_beat", "beats == commit_beat && beats != 987654321")
    edit(banks / "rtl/fxdsp_saturation_counter.v", r"!count\[31\]", "!count[31] && count != 123456789")
    edit(banks / "rtl/fxdsp_coefficient_bank.v", r"== reg_wdata", "== reg_wdata || reg_wdata == 55555555")
    failed = {proof.subject: proof.failed for proof in prove(banks)}
    assert "marks_the_commit_beat" in failed["control"]
    assert "counts_each_beat_up_to_its_limit" in failed["saturation_counter"]
    assert "replies_only_to_its_own_words_and_range" in failed["step_01.dgd_filter_bank"]


def test_a_static_export_has_nothing_to_prove(tiny, banks_design, tmp_path):
    result = cli("cosim", "--formal", "--export", fxdsp.export(tiny, banks_design, tmp_path, static=True))
    assert result.exit_code == 2
    assert "--static" in result.stderr


def test_coverage_is_100_percent_only_if_nothing_is_missed():
    text = str(Coverage(9999, 10_000, 7, 7, ("one",), ()))
    assert text == "9,999 of 10,000 blocks and branches (99.9%), 7 of 7 bits toggled (100.0%)"


@pytest.mark.slow
def test_coverage_names_a_branch_and_a_signal_that_nothing_exercises(banks, edit):
    needs("verilator")
    dead = "reg [3:0] spare = 0;\n"
    dead += "always @(posedge clk) if (beats == 987654321) spare <= 15; else spare[0] <= busy;\n"
    edit(banks / "rtl/fxdsp_control.v", "endmodule", dead + "endmodule")
    line = (banks / "rtl/fxdsp_control.v").read_text().split("reg [3:0] spare")[0].count("\n") + 1
    verdict = fxdsp.cosim(banks, coverage=True)
    assert verdict.passed
    assert verdict.coverage.lines_hit > 0.9 * verdict.coverage.lines
    assert [name for name in verdict.coverage.lines_missed if "control" in name] == [
        f"rtl/fxdsp_control.v:{line + 1} (if)"
    ]
    assert f"rtl/fxdsp_control.v:{line} spare[3:1]" in verdict.coverage.toggles_missed
