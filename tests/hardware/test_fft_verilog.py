"""Overlap-save filters and Stokes Kerr steps in Verilog."""

import json
import re

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from random_designs import designs
from support import WDM, cli, cli_json, config, lint, needs, slang_diagnostics

import fxdsp
from fxdsp.chain.kinds import Kind
from fxdsp.config.file import override
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.synth import tools
from fxdsp.hardware.verify.rtl_engine import run_update

KINDS = [Kind.CD_FILTER, Kind.STOKES_KERR]
VARIANTS = [
    (32, {"lanes": 3, "pipeline": "deep"}),
    (16, {"lanes": 18, "free_running": True, "booth": False, "static": True}),
]
OPTIONS = st.fixed_dictionaries(
    {
        "pipeline": st.sampled_from(["balanced", "deep", "shallow"]),
        "constants": st.sampled_from(["adders", "multipliers"]),
        "free_running": st.booleans(),
        "booth": st.just(False),
    }
)


def check(model, design, folder, options):
    export = fxdsp.export(model, design, folder, **options)
    status, text = lint(export)
    assert not status, text
    assert slang_diagnostics(export) == 0
    verdict = fxdsp.cosim(export, simulator="icarus")
    assert verdict.passed, verdict


@pytest.mark.long
@pytest.mark.parametrize(("size", "options"), VARIANTS, ids=[str(options) for _, options in VARIANTS])
@settings(max_examples=1, phases=[Phase.generate])
@given(st.data())
def test_each_variant_is_clean_and_equals_the_model(tiny, tmp_path_factory, size, options, data):
    needs("icarus")
    design = data.draw(designs(KINDS, narrowest=7, widest=9, reach=2, fft=st.just(size)))
    check(tiny, design, tmp_path_factory.mktemp("variant"), options)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1, 2, 3, 5, 8, 13, 20, 33])
@settings(max_examples=4, phases=[Phase.generate])
@given(st.data(), OPTIONS)
def test_random_designs_at_any_lanes(tiny, tmp_path_factory, lanes, data, options):
    needs("icarus")
    shaped = data.draw(st.booleans())
    design = data.draw(
        designs(KINDS, narrowest=7, widest=10, shaped=shaped, fft=st.sampled_from([16, 32, 64]))
    )
    check(tiny, design, tmp_path_factory.mktemp("variant"), options | {"lanes": lanes})


@pytest.fixture(scope="module")
def with_pmd():
    """One span in one step, so two CD filters and two PMD sections."""
    settings = ["link.spans=1", "link.pmd_ps_per_sqrt_km=0.3", "model.steps=1", "signal.launch_power_dbm=3"]
    shape = ["link.noise_figure_db=12", "model.dgd_taps=3", "model.lumped_taps=0", "model.iq_taps=0"]
    return fxdsp.train(config(*WDM, *settings, *shape, "simulation.blocks=24"))


@pytest.mark.long
def test_pmd_sections_between_ffts_take_an_update_over_the_bus(with_pmd, tmp_path):
    export = fxdsp.export(with_pmd, fxdsp.quantize(with_pmd, cd_filters="fft"), tmp_path / "export")
    moved = fxdsp.train(
        override(with_pmd.config, ["simulation.pmd_seed=5", "simulation.seed=5"]), start=with_pmd
    )
    update = fxdsp.export_update(moved, export, tmp_path / "update")
    test = moved.held_out.select([0, 1])
    outputs = run_update(ExportFolder.open(export), update, test, "icarus")
    before, after = (fxdsp.esnr_db(out, test, moved.config) for out in outputs)
    assert before < 10
    assert after > fxdsp.esnr_db(fxdsp.apply(moved, test), test, moved.config) - 0.2
    block = test.select([0])
    assert np.array_equal(fxdsp.apply(export, block, "rtl"), fxdsp.apply(export, block))


def test_the_memories_are_inferred_as_ram(wdm_model, tmp_path):
    design = fxdsp.quantize(wdm_model, cd_filters="fft")
    export = ExportFolder.open(fxdsp.export(wdm_model, design, tmp_path / "export"))
    script = (
        "hierarchy -top fxdsp_cd_filter_00; proc; flatten; opt -fast; memory -nomap; write_json cells.json"
    )
    tools.yosys(export, script, tmp_path)
    cells = json.loads((tmp_path / "cells.json").read_text())["modules"]["fxdsp_cd_filter_00"][
        "cells"
    ].values()
    memories = [cell["parameters"] for cell in cells if cell["type"] == "$mem_v2"]
    rams = [ram for ram in memories if int(ram["WR_PORTS"], 2)]
    assert {(int(ram["WR_PORTS"], 2), int(ram["RD_PORTS"], 2), ram["RD_CLK_ENABLE"]) for ram in rams} == {
        (1, 1, "1")
    }
    bits = sum(int(ram["SIZE"], 2) * int(ram["WIDTH"], 2) for ram in rams)
    # Synthesis drops the bits that are constant, such as the first stages' marks of saturation.
    assert 0.9 < bits / export.layout.block_cost(design.blocks[0]).ram_bits <= 1


def test_export_tells_the_cost_and_the_lanes_to_use(wdm_run):
    found = cli_json("export", "--cd-filters", "fft", "--lanes", 2, "--run", wdm_run)
    assert found["real_multiplications_per_2d"] == pytest.approx(found["real_multiplications"] * 1.125 / 2)
    assert found["line_rate_lanes"] == 90
    assert all(found["fft_sizes"])
    datasheet = (wdm_run / "export/datasheet.md").read_text()
    assert "1.125 samples a symbol" in datasheet
    assert re.search(rf"busiest:\s+{found['efficient_lanes'][0]} \(", datasheet)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--flush", "--cd-filters", "fft"], "--flush cannot yet be combined with FFT filters"),
        (["--optimized", "--cd-filters", "fft"], "Leave out --cd-filters"),
    ],
)
def test_an_option_that_does_not_go_with_these_is_refused_by_name(wdm_run, options, message):
    result = cli("export", *options, "--run", wdm_run)
    assert result.exit_code == 2
    assert message in " ".join(result.stderr.split())
    assert not (wdm_run / "export").exists()
