"""Exports of each format version must keep working. Never regenerate them.

Each is the model in tests/stored/v1, with 6 bits and two lanes. test_stored_release.py has later ones.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import fxdsp
from fxdsp.hardware.export.folder import ExportFolder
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
    assert verdict.passed
    assert "update" in verdict.tests
    assert f"| {ExportFolder.open(stored).layout.latency} clocks" in Path(stored, "datasheet.md").read_text()


def test_it_runs_a_capture_and_takes_an_update(stored, stored_model, tmp_path):
    capture = stored_model.held_out.select([0])
    assert np.array_equal(fxdsp.apply(stored, capture, "rtl"), fxdsp.apply(stored, capture))
    update = fxdsp.export_update(stored_model, stored, tmp_path / "update")
    _, after = run_update(ExportFolder.open(stored), update, capture)
    assert np.array_equal(after, fxdsp.apply(update, capture))


def test_a_new_export_replaces_it(stored, stored_model):
    fxdsp.export(stored_model, ExportFolder.open(stored).layout.design, stored, static=True)
    assert not list(stored.rglob("*control*"))
    assert not list(stored.rglob("*.edited-*"))
