"""Hand edits that change little or nothing on link samples, and that `cosim` must still catch."""

import pytest
from support import needs

import fxdsp

EDITS = {
    "outer taps cut to 6 bits": (
        "dgd_filter",
        r"= coefs\[\(TAPS-1-t\)\*COEF_WIDTH \+: COEF_WIDTH\]",
        r"= t != TAPS/2 ? {{4{coefs[(TAPS-1-t)*COEF_WIDTH + 5]}}, coefs[(TAPS-1-t)*COEF_WIDTH +: 6]} : "
        r"coefs[(TAPS-1-t)*COEF_WIDTH +: COEF_WIDTH]",
        "update",
    ),
    "range check off by one": (
        "coefficient_bank",
        r"\(reg_wdata, USED\[8\*j \+: 8\]",
        r"\g<0> + 1",
        "registers",
    ),
    "one strobe checked": ("control", r"&s_axil_wstrb", "s_axil_wstrb[3]", "registers"),
    "late commit falls": ("control", r"beats == commit_beat", "beats >= commit_beat", "update"),
    "missed commit stuck": ("control", r"&& !travelling", "&& !busy", "update"),
    "BEATS of 16 bits": ("control", r"beats <= beats \+ 1", "beats <= (beats + 1) & 32'hffff", "preloaded"),
    "counter of 10 bits": ("saturation_counter", r"count \+ 1", "(count + 1) & 1023", "preloaded"),
    "counting in stalls": ("step_00", r"\.saturated\(enable && ", ".saturated(", "update"),
    "one clear unwired": ("step_02", r"rst \|\| reg_clear", "rst", "preloaded"),
    "one bank loads in a stall": ("step_00", r"\.load\(enable && ", ".load(", "update"),
}


@pytest.mark.parametrize("name", EDITS)
def test_a_hand_edit_is_caught_by_the_test_that_is_meant_for_it(banks, edit, name):
    needs("icarus")
    module, pattern, replacement, test = EDITS[name]
    edit(banks / f"rtl/fxdsp_{module}.v", pattern, replacement)
    verdict = fxdsp.cosim(banks, simulator="icarus", fail_fast=True)
    assert not verdict.passed, verdict
    assert verdict.problems[0].startswith(f"{test}:"), verdict
