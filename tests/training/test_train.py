from dataclasses import replace

import numpy as np
import pytest
from support import EXAMPLES, noise

import fxdsp
from fxdsp.chain.baselines import pmd_free_dbp_db
from fxdsp.config.file import override


def test_the_paper_is_beaten_on_an_independent_capture_even_at_10_bits(shared):
    model = fxdsp.train(capture=fxdsp.Capture.load(shared / "paper_link_train.npz"))
    result = fxdsp.compare(model, [10, 12, 16], fxdsp.Capture.load(shared / "paper_link_test.npz"))
    assert model.chain.steps == 41
    assert 26.46 <= result.float_esnr_db < 26.9
    for fixed, most_db in zip(result.fixed, (0.25, 0.05, 0.02), strict=True):
        assert fixed.penalty_db <= most_db
    assert result.fixed[0].esnr_db > 26.4


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(
            path,
            id=path.stem,
            marks=[pytest.mark.slow] if path.stem.startswith(("long", "metro", "wdm")) else [],
        )
        for path in sorted(EXAMPLES.glob("*.toml"))
    ],
)
def test_examples_match_backpropagation_on_the_link_without_pmd(path):
    link = fxdsp.load_config(path)
    test, twin = (fxdsp.simulate(c, seed=9) for c in (link, override(link, ["link.pmd_ps_per_sqrt_km=0"])))
    assert fxdsp.esnr_db(fxdsp.apply(fxdsp.train(link), test), test, link) > pmd_free_dbp_db(twin, link) - 0.1


def test_training_repeats_on_any_number_of_threads(small, model, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setenv("FXDSP_CACHE", "")
    assert fxdsp.train(small).chain.identifier() == model.chain.identifier()
    assert fxdsp.train(override(small, ["training.seed=1"])).chain.identifier() != model.chain.identifier()


def test_neither_the_held_out_data_nor_the_true_pmd_steers_anything(small):
    capture = fxdsp.simulate(small, blocks=20)
    spoilt = capture.rx * np.where(np.arange(20) < 16, 1, 1.05).astype(np.float32)[:, None, None]
    a = fxdsp.train(small, capture)
    b = fxdsp.train(small, fxdsp.Capture(spoilt, capture.tx, periodic=True))
    assert fxdsp.quantize(a) == fxdsp.quantize(b)
    assert a.esnr_db > b.esnr_db + 1


def test_scales_and_block_phases_do_not_matter(small, model):
    capture = fxdsp.simulate(small)
    phases = np.exp(1j * np.arange(capture.blocks))[:, None, None]
    scaled = replace(capture, rx=capture.rx * 3e-9 * phases, tx=capture.tx * 7)
    assert fxdsp.train(small, scaled).esnr_db == pytest.approx(fxdsp.train(small, capture).esnr_db, abs=0.03)


def test_one_long_block_that_does_not_wrap_round(small, model):
    capture = fxdsp.simulate(small, blocks=1, symbols=2**15).cut(100, 30011)
    assert fxdsp.train(small, capture).esnr_db == pytest.approx(model.esnr_db, abs=0.4)


@pytest.mark.parametrize(
    "settings",
    [
        [
            "training.optimizer=adam",
            "training.iterations=900",
            "training.learning_rate=4e-3",
            "training.batch_blocks=8",
        ],
        ["training.rotation_init=identity"],
        ["model.pmd=none", "model.lumped_taps=11"],
        ["model.pmd_every=2"],
        ["link.gamma_per_w_km=0"],
        ["link.beta2_ps2_per_km=0"],
        ["link.spans=0"],
    ],
    ids=" ".join,
)
def test_other_settings_train_and_quantize(small, model, settings):
    result = fxdsp.compare(fxdsp.train(override(small, settings)), [14])
    assert result.fixed[0].esnr_db > model.esnr_db - 3


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_failure_is_reported(small):
    with pytest.raises(fxdsp.FxdspError, match=r"did not converge.*learning_rate"):
        fxdsp.train(override(small, ["training.optimizer=adam", "training.learning_rate=1e6"]))
    with pytest.raises(fxdsp.FxdspError, match=r"did not converge.*describe the capture"):
        fxdsp.train(small, fxdsp.Capture(noise(0, 20, 2, 1024), noise(1, 20, 2, 512), periodic=True))
    with pytest.raises(fxdsp.FxdspError, match=r"training\.device"):
        fxdsp.train(override(small, ["training.device=abacus"]))
