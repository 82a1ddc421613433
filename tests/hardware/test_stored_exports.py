"""Exports of each format version must keep working. Never regenerate them.

Each has 6 bits and two lanes. A .tar.gz is the model in tests/stored/v1, and a .tar.xz a steered receiver.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, noise

import fxdsp
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.live.streams import make_script, stream_names
from fxdsp.hardware.verify.rtl_engine import run_update

ARCHIVES = sorted((ROOT / "tests/stored_exports").glob("*.tar.gz"))


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.name)
def stored(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path / "export")
    return tmp_path / "export"


@pytest.fixture(scope="module")
def stored_model():
    return fxdsp.Model.load(ROOT / "tests/stored/v1/model.npz")


def test_it_passes_cosim_with_the_latency_of_its_datasheet(stored):
    verdict = fxdsp.cosim(stored)
    assert verdict.passed and "update" in verdict.tests
    assert f"| {ExportFolder.open(stored).layout.latency} clocks" in Path(stored, "datasheet.md").read_text()


def test_it_runs_a_capture_and_takes_an_update(stored, stored_model, tmp_path):
    capture = stored_model.held_out.select([0])
    assert np.array_equal(fxdsp.apply(stored, capture, "rtl"), fxdsp.apply(stored, capture))
    update = fxdsp.export_update(stored_model, stored, tmp_path / "update")
    _, after = run_update(ExportFolder.open(stored), update, capture)
    assert np.array_equal(after, fxdsp.apply(update, capture))


def test_a_new_export_replaces_it(stored, stored_model):
    fxdsp.export(stored_model, ExportFolder.open(stored).layout.design, stored, static=True)
    assert not list(stored.rglob("*control*")) and not list(stored.rglob("*.edited-*"))


@pytest.fixture(params=sorted((ROOT / "tests/stored_exports").glob("*.tar.xz")), ids=lambda path: path.name)
def stored_receiver(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return ExportFolder.open(tmp_path)


def test_a_stored_receiver_gives_its_stored_bits_and_registers(stored_receiver):
    vectors = stored_receiver.path / "sim/vectors"
    source = stored_receiver.layout.input.from_hex((vectors / "receiver_source.hex").read_text())
    for name in stream_names(stored_receiver.receiver):
        script = make_script(stored_receiver.receiver, name, source)
        assert all((vectors / file).read_bytes() == content for file, content in script.files(name).items())
        stored = json.loads((vectors / "receiver.json").read_text())["scripts"][name]
        assert json.loads(json.dumps(script.actions)) == stored


def test_a_receiver_with_known_faults_says_so(stored_receiver, caplog):
    fxdsp.receive(stored_receiver.path, fxdsp.Capture(noise(1, 2, 400), noise(1, 2, 200)))
    version = json.loads((stored_receiver.path / "receiver.json").read_text())["version"]
    assert ("Export it again" in caplog.text) == (version < 3)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [False, True])
def test_a_stored_receiver_passes_cosim(stored_receiver, blocks):
    verdict = fxdsp.cosim(stored_receiver.path, blocks=blocks)
    assert verdict.passed and ("equalizer" if blocks else "receiver_stages") in verdict.tests, (
        verdict.problems
    )
