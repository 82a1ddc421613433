"""The Verilog of a receiver with a frame, and of chains at other rates."""

import re
import shutil

import pytest
from support import FRAMED, config, lint, needs, slang_diagnostics

import fxdsp
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.verify.receiver import check_receiver
from fxdsp.hardware.verify.simulation import Ways

FAST = Ways(simulator="verilator", fail_fast=True)


def test_the_verilog_is_clean(framed_export):
    needs("verilator")
    assert lint(framed_export.path) == (0, "")
    assert slang_diagnostics(framed_export.path) == 0


def test_every_bit_is_the_models_with_the_loops_closed(framed_export):
    needs("verilator")
    found = check_receiver(framed_export, Ways(simulator="verilator", fail_fast=True, ports_only=True))
    assert not found.problems
    assert {"receiver_stages", "receiver_frame", "receiver_clock", "receiver_converters"} < set(found.tests)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "options"),
    [
        (["signal.modulation=8qam", "model.samples_per_symbol=2.5"], {"lanes": 5, "steer": True}),
        (["signal.modulation=128qam", "frame.pilot_every=9"], {"lanes": 22, "free_running": True}),
        (["model.samples_per_symbol=1.125", "frame.pilot_every=64"], {"lanes": 4}),
        (["signal.modulation=qpsk", "model.samples_per_symbol=1.25", "model.iq_taps=5"], {"prefix": "rx"}),
        ([], {"lanes": 128}),
    ],
    ids=["8qam", "128qam", "fft", "qpsk", "128-lanes"],
)
def test_cosim_passes(tmp_path, settings, options):
    needs("verilator")
    model = fxdsp.train(config(*FRAMED, *settings))
    design = fxdsp.quantize(
        model, cd_filters="fft" if model.config.model.samples_per_symbol == 1.125 else "auto"
    )
    folder = fxdsp.export(model, design, tmp_path, receiver=True, **options)
    assert options.get("lanes") == 128 or lint(folder) == (0, "")
    assert slang_diagnostics(folder) == 0
    verdict = fxdsp.cosim(folder, simulator="verilator")
    assert verdict.passed, verdict.problems
    assert "receiver_frame" in verdict.tests


@pytest.mark.slow
def test_each_block_is_checked_on_its_own(framed_export, tmp_path):
    needs("verilator")
    folder = shutil.copytree(framed_export.path, tmp_path / "export")
    path = folder / "rtl/fxdsp_pilot_cfo.v"
    path.write_text(path.read_text().replace("wide_before << 1", "wide_before"))
    verdict = fxdsp.cosim(folder, simulator="verilator", blocks=True)
    assert {"interpolator", "frame_search", "pilot_carrier"} < set(verdict.tests)
    assert [problem.split(":")[0] for problem in verdict.problems] == ["pilot_cfo"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "old", "new"),
    [
        ("frame_acquisition", "limit != 0 && ", ""),
        ("frame_acquisition", "ALIAS_TRIALS = 4", "ALIAS_TRIALS = 3"),
        ("pilot_cfo", r"clears \? 0 : ", ""),
        ("pilot_cfo", "has_pilots && is_settled", "has_pilots"),
        ("timing_recovery", r"is_above \? ", "1'b0 ? "),
        ("timing_recovery", r"is_below \? ", "1'b0 ? "),
        ("timing_recovery", r"half_symbol_later \? ", "1'b0 ? "),
    ],
)
def test_a_wrong_receiver_fails(framed_export, tmp_path, module, old, new):
    needs("verilator")
    export = ExportFolder.open(shutil.copytree(framed_export.path, tmp_path / "export"))
    path = export.path / f"rtl/fxdsp_{module}.v"
    text, count = re.subn(old, new, path.read_text(), count=1)
    path.write_text(text)
    problems = check_receiver(export, FAST).problems
    assert count
    assert problems
    assert "does not build" not in problems[0]
