"""Overlap-save filters and Stokes Kerr steps in Verilog, on random designs."""

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from random_designs import designs
from support import lint, slang_diagnostics

import fxdsp
from fxdsp.chain.kinds import Kind

KINDS = [Kind.CD_FILTER, Kind.STOKES_KERR]


@pytest.mark.parametrize("lanes", [1, 2, 3, 5, 8, 13, 20, 33])
@settings(max_examples=4, phases=[Phase.generate])
@given(st.data())
def test_all(tiny, tmp_path_factory, lanes, data):
    design = data.draw(
        designs(
            KINDS, narrowest=7, widest=10, shaped=data.draw(st.booleans()), fft=st.sampled_from([16, 32, 64])
        )
    )
    options = {
        "pipeline": data.draw(st.sampled_from(["balanced", "deep", "shallow"])),
        "free_running": data.draw(st.booleans()),
        "booth": False,
        "constants": data.draw(st.sampled_from(["adders", "multipliers"])),
    }
    export = fxdsp.export(tiny, design, tmp_path_factory.mktemp("variant"), lanes=lanes, **options)
    print(export, options, design.blocks[0].fft.size, design.blocks[0].fft.hop)
    status, text = lint(export)
    assert not status, text[:3000]
    assert slang_diagnostics(export) == 0
    verdict = fxdsp.cosim(export, simulator="icarus")
    assert verdict.passed, verdict
