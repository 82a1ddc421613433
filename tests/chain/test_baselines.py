from dataclasses import replace

import numpy as np
import pytest
from support import config

import fxdsp
from fxdsp.chain.baselines import backpropagate
from fxdsp.report.baselines import Baselines
from fxdsp.support.arrays import rms


def test_fine_backpropagation_undoes_a_noiseless_link():
    link = config("link.amplifier_noise=false", "link.pmd_ps_per_sqrt_km=0", "link.spans=2")
    capture = fxdsp.simulate(link, blocks=4)
    field = capture.rx / (link.signal.power_w / 2) ** 0.5
    coarse, fine = (fxdsp.esnr_db(backpropagate(field, link, steps), capture, link) for steps in (1, 40))
    assert coarse < 30
    assert fine > 55


def test_the_true_pmd_is_used_only_where_known_and_the_fit_comes_close(model):
    capture = model.held_out
    rotated = replace(capture, rx=capture.rx * np.exp(1j * np.arange(capture.blocks))[:, None, None])
    baselines = Baselines.tuned(model)
    ideal = baselines.on(capture)
    fitted = baselines.on(replace(rotated, simulated_with=None))
    assert [b.pmd_inverse for b in ideal + fitted] == ["ideal"] * 4 + ["fitted"] * 4
    assert [b.esnr_db for b in fitted] == pytest.approx([b.esnr_db for b in ideal], abs=0.3)
    linear, dbp, _, essfm = ideal
    assert essfm.esnr_db > dbp.esnr_db - 0.1
    assert dbp.esnr_db > linear.esnr_db + 3
    assert dbp.esnr_db < model.esnr_db


def test_a_model_comes_back_whole(model, tmp_path):
    model.save(tmp_path / "m.npz")
    loaded = fxdsp.Model.load(tmp_path / "m.npz")
    assert loaded.config == model.config
    assert loaded.seen == model.seen
    assert loaded.esnr_db == model.esnr_db
    assert loaded.chain.identifier() == model.chain.identifier()
    assert loaded.chain.identifier() != loaded.pmd_free.identifier()
    assert rms(loaded.held_out.rx - model.held_out.rx) == 0
