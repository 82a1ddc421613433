"""Files from each format version must open in every later release. Never regenerate them."""

from pathlib import Path

import numpy as np
import pytest
from support import error_db

import fxdsp

VERSIONS = sorted((Path(__file__).parent / "stored").iterdir())


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
def test_stored_files_give_their_stored_results(folder):
    model = fxdsp.Model.load(folder / "model.npz")
    design = fxdsp.FixedChain.load(folder / "design.json")
    capture = fxdsp.Capture.load(folder / "capture.npz")
    assert model.config == fxdsp.load_config(folder / "config.toml")
    assert design.model_id == model.chain.identifier()
    assert np.array_equal(fxdsp.apply(design, capture), np.load(folder / "out.npz")["out"])
    assert error_db(fxdsp.apply(model, capture), fxdsp.apply(design, capture)) < -30
