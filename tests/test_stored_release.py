"""A file of every format, as release 03687bd wrote it, must give what it gave there. Never regenerate them.

All come from `config.toml` in the archive, a link of one span:

    run/      a model with its optimized design, and its export at 8 bits with `--lanes 3 --receiver --steer`,
              after `cosim`, `synth`, `compare` and `track`; `symbols.npz` is its output for `stream.npz`
    plain/    the optimized design's export; `plain_out.npz` is its output for `capture.npz`
    moved/    the model retrained for another fibre, and `update/` its register values for `plain/`
    blind/    a model trained on decisions, of which `decided.npz` has some
    study/    the results of `study.toml`
"""

import json
import re
import shutil

import numpy as np
import pytest
from support import ROOT, cli, cli_json, noise

import fxdsp
from fxdsp.hardware.export.folder import ExportFolder, digest
from fxdsp.hardware.live.streams import make_script


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(ROOT / "tests/stored_exports/03687bd.tar.xz", tmp_path)
    return tmp_path


def test_each_of_the_releases_14_formats_is_stored_and_still_known(stored):
    source = "".join(path.read_text() for path in (ROOT / "fxdsp").rglob("*.py"))
    known = set(re.findall(r'Format\("(fxdsp-[\w-]+)"', source))
    found = {json.loads(path.read_text()).get("format") for path in stored.rglob("*.json")}
    found |= {str(np.load(path)["format"]) for path in stored.rglob("*.npz")}
    found.discard(None)
    assert len(found) == 14
    assert found <= known


def test_a_capture_of_decisions_stays_one(stored):
    assert fxdsp.Capture.load(stored / "decided.npz").decided
    assert not fxdsp.Capture.load(stored / "capture.npz").decided


def test_a_model_trained_on_decisions_keeps_its_fit_and_its_esnr(stored):
    model = fxdsp.Model.load(stored / "blind/model.npz")
    measured_db = fxdsp.esnr_db(fxdsp.apply(model, model.held_out), model.held_out, model.config)
    assert model.held_out.decided
    assert model.link_fit is not None
    assert model.stated_config == fxdsp.load_config(stored / "config.toml")
    assert measured_db == pytest.approx(model.esnr_db, abs=0.01)


def test_the_optimized_design_gives_its_bits(stored):
    design = fxdsp.FixedChain.load(stored / "run/optimized/design.json")
    out = fxdsp.apply(design, fxdsp.Capture.load(stored / "capture.npz"))
    assert np.array_equal(out, np.load(stored / "plain_out.npz")["out"])


def test_the_plain_export_passes_cosim(stored):
    verdict = fxdsp.cosim(stored / "plain")
    assert verdict.passed, verdict.problems


def test_the_plain_export_takes_its_stored_update(stored):
    options = ("--export", stored / "plain", "--run", stored / "moved")
    result = cli_json("cosim", "--update", stored / "update", *options)
    assert result["esnr_after_db"] > result["esnr_before_db"]


def test_a_new_update_is_held_to_the_budget_that_the_design_was_optimized_for(stored, caplog):
    moved = fxdsp.Model.load(stored / "moved/model.npz")
    with caplog.at_level("INFO"):
        fxdsp.export_update(moved, stored / "plain", stored / "update")
    assert f"Its budget is {moved.esnr_db - 0.5:.2f} dB" in caplog.text


@pytest.mark.parametrize("engine", ["fixed", pytest.param("fxpmath", marks=pytest.mark.slow)])
def test_the_receiver_gives_its_symbols(stored, engine):
    expected = np.load(stored / "symbols.npz")
    reception = fxdsp.receive(stored / "run/export", fxdsp.Capture.load(stored / "stream.npz"), engine)
    assert np.array_equal(reception.symbols, expected["symbols"])
    assert np.array_equal(reception.locked, expected["locked"])


def test_the_receiver_gives_the_bits_and_registers_of_its_test_vectors(stored):
    export = ExportFolder.open(stored / "run/export")
    vectors = export.path / "sim/vectors"
    source = export.layout.input.from_hex((vectors / "receiver_source.hex").read_text())
    text = (vectors / "receiver.json").read_text()
    stored_scripts = json.loads(text.replace("steerer.variables", "sop_tracker.variables"))["scripts"]
    assert len(stored_scripts) == 5
    for name, actions in stored_scripts.items():
        script = make_script(export.receiver, name, source)
        assert json.loads(json.dumps(script.actions)) == actions
        for file, content in script.files(name).items():
            assert (vectors / file).read_bytes() == content, file


@pytest.mark.long
@pytest.mark.parametrize("blocks", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_receiver_passes_cosim(stored, blocks):
    verdict = fxdsp.cosim(stored / "run/export", blocks=blocks)
    assert verdict.passed, verdict.problems
    assert ("steering" if blocks else "receiver_counters") in verdict.tests


def test_the_report_shows_the_stored_verdict_synthesis_and_tracking(stored, rough):
    page = fxdsp.write_report(stored / "run").read_text()
    assert "was not run" not in page
    assert "out of date" not in page
    assert "197,413" in page, "the synthesis's gates"
    assert "27.88" in page, "the tracking's eSNR"


def test_the_recording_imports(stored):
    config = fxdsp.load_config(stored / "config.toml")
    capture, _ = fxdsp.import_recording(stored / "recording.npz", config)
    assert capture.symbols == np.load(stored / "recording.npz")["tx"].shape[-1]


def test_the_study_resumes_with_nothing_left_to_run(stored, caplog):
    before = (stored / "study/measurements.csv").read_text()
    with caplog.at_level("INFO"):
        cli_json("study", stored / "study.toml", "--out", stored / "study")
    assert "1 of 1 cases are done already" in caplog.text
    assert (stored / "study/measurements.csv").read_text() == before


def test_the_receivers_bus_bridge_is_proven(stored):
    result = cli_json("cosim", "--formal", "--export", stored / "run/export")
    assert "bus_bridge" in [proof["subject"] for proof in result["proofs"]]


def test_a_new_export_of_the_receiver_serves_the_stored_ones_host(stored):
    old = ExportFolder.open(stored / "run/export")
    model = fxdsp.Model.load(stored / "run/model.npz")
    new = fxdsp.export(model, old.layout.design, stored / "new", lanes=3, receiver=True, steer=True)
    old_keys = json.loads((old.path / "receiver.json").read_text()).keys()
    new_keys = json.loads((new / "receiver.json").read_text()).keys()
    assert old_keys - new_keys == {"dithers", "spare"}
    assert ExportFolder.open(new).receiver.tx_per_count == pytest.approx(old.receiver.tx_per_count)
    sizes = {"FXDSP_RX_WORD_SYMBOLS", "FXDSP_RX_SNAPSHOT_SYMBOLS"}  # timing recovery has other words
    for name in ("receiver.h", "registers.h"):
        changed = set(macros(old.path / name)) - set(macros(new / name))
        assert {macro.split()[1] for macro in changed} <= sizes
    assert sizes < {macro.split()[1] for macro in macros(new / "receiver.h")}


def test_the_stored_receiver_keeps_its_false_lock_but_it_is_told(stored, caplog):
    export = stored / "run/export"
    live = ExportFolder.open(export).receiver
    count = live.chain.input.lsb / live.chain.input_scale
    dark = fxdsp.Capture(count * ((4 + 4j) + noise(0, 1, 2, 120_000)), noise(1, 1, 2, 60_000))
    reception = fxdsp.receive(export, dark)
    assert reception.falsely_locked > 0.9 * reception.locked.sum() > 10_000
    assert "the lock and its SNR are false" in caplog.text


def macros(header):
    return re.findall(r"^#define .*", header.read_text(), re.MULTILINE)


def as_if_written_in(version, export):
    receiver = export / "receiver.json"
    receiver.write_text(json.dumps(json.loads(receiver.read_text()) | {"version": version}))
    manifest = json.loads((export / "manifest.json").read_text())
    manifest["files"]["receiver.json"] = digest(receiver.read_bytes())
    (export / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("command", ["cosim", "synth", "track"])
def test_a_receiver_of_an_unreleased_version_is_refused(stored, version, command):
    as_if_written_in(version, stored / "run/export")
    result = cli(command, "--run", stored / "run")
    assert result.exit_code == 2
    assert "export it again" in " ".join(result.output.split())


def test_exporting_again_replaces_a_refused_receiver(stored):
    as_if_written_in(2, stored / "run/export")
    assert cli("export", "--receiver", "--run", stored / "run").exit_code == 0
    assert ExportFolder.open(stored / "run/export").receiver.lanes == 1
