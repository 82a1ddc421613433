import numpy as np
import pytest
from support import config, error_db

import fxdsp
from fxdsp.chain.baselines import undo_dispersion, undo_pmd
from fxdsp.config.file import override
from fxdsp.link.pmd import realize
from fxdsp.link.simulate import Stream, transmit


@pytest.mark.parametrize("spans", [1, 6])
def test_a_linear_link_has_the_noise_limited_snr(spans):
    link = config(
        "link.gamma_per_w_km=0", f"link.spans={spans}", "signal.launch_power_dbm=0", "signal.rolloff=0.2"
    )
    capture = fxdsp.simulate(link, blocks=100)
    out = undo_pmd(undo_dispersion(capture.rx, link), link, realize(link)) / 0.5e-3**0.5
    snr = 0.5e-3 / (spans * 100 * 10**0.45 * 6.626e-34 * 193.41e12 / 2 * 32e9)
    assert fxdsp.esnr_db(out, capture, link) == pytest.approx(10 * np.log10(snr + 1), abs=0.07)


@pytest.mark.parametrize("rolloff", [0, 0.01, 1])
def test_back_to_back_has_the_launch_power_and_no_interference(rolloff):
    link = config("link.spans=0", f"signal.rolloff={rolloff}", "signal.modulation=qpsk")
    capture = fxdsp.simulate(link, blocks=4)
    assert 2 * np.mean(abs(capture.rx) ** 2) == pytest.approx(10**0.8 / 1000, rel=1e-4)
    assert fxdsp.esnr_db(capture.rx / (10**0.8 / 2000) ** 0.5, capture, link) > 110


def test_the_default_agrees_with_the_papers_method():
    fast, fine = (
        fxdsp.simulate(config("link.spans=2", f"simulation.method={name}"), blocks=1).rx
        for name in ("fast", "paper")
    )
    assert -100 < error_db(fast, fine) < -55


def test_the_spectrum_matches_an_independent_simulator(shared):
    def spectrum_db(capture):
        bands = (abs(np.fft.fft(capture.rx)) ** 2).mean((0, 1)).reshape(32, -1).mean(1)
        return 10 * np.log10(bands / bands.sum())

    theirs = fxdsp.Capture.load(shared / "paper_link_train.npz")
    np.testing.assert_allclose(spectrum_db(fxdsp.simulate(blocks=100)), spectrum_db(theirs), atol=0.4)


def test_seeds_repeat_and_never_give_the_training_data(small):
    first = fxdsp.simulate(small, blocks=2)
    again = fxdsp.simulate(small, blocks=2)
    other_fibre = fxdsp.simulate(small, blocks=2, pmd_seed=1)
    assert np.array_equal(first.rx, again.rx)
    assert np.array_equal(first.tx, other_fibre.tx)
    assert not np.allclose(first.rx, other_fibre.rx)
    assert not np.array_equal(first.tx, fxdsp.simulate(small, blocks=2, seed=1).tx)
    assert not np.array_equal(first.tx, transmit(first.simulated_with, None, Stream.TRAINING).tx)


def test_a_list_of_equal_values_is_the_number(small):
    listed = override(small, ["link.span_length_km=[80, 80]", "link.pmd_ps_per_sqrt_km=[0.2, 0.2]"])
    assert np.array_equal(fxdsp.simulate(listed, blocks=1).rx, fxdsp.simulate(small, blocks=1).rx)


def test_each_span_adds_the_noise_of_its_loss_figure_and_power():
    spans = ["link.span_length_km=[60, 110]", "link.noise_figure_db=[9, 4]", "link.power_offset_db=[-5, 2]"]
    link = config(
        *spans, "link.beta2_ps2_per_km=[-21, 8]", "link.gamma_per_w_km=0", "signal.launch_power_dbm=0"
    )
    capture = fxdsp.simulate(link, blocks=100)
    out = undo_pmd(undo_dispersion(capture.rx, link), link, realize(link)) / 0.5e-3**0.5
    noise_w = (10 ** ((12 + 9 + 5) / 10) + 10 ** ((22 + 4 - 2) / 10)) * 6.626e-34 * 193.41e12 / 2 * 32e9
    assert fxdsp.esnr_db(out, capture, link) == pytest.approx(10 * np.log10(0.5e-3 / noise_w + 1), abs=0.07)


def test_a_power_offset_in_every_span_is_a_higher_launch_power(small):
    higher, offset = (
        fxdsp.simulate(override(small, [setting]), blocks=1).rx
        for setting in ("signal.launch_power_dbm=9", "link.power_offset_db=2")
    )
    assert error_db(offset * 10 ** (2 / 20), higher) < -100


def test_an_amplifier_has_its_pdl_and_no_mean_gain():
    link = config("link.spans=1", "link.pdl_db=1.5", "link.gamma_per_w_km=0", "link.amplifier_noise=false")
    plain, lossy = (fxdsp.simulate(c, blocks=1).rx[0] for c in (override(link, ["link.pdl_db=0"]), link))
    powers = np.linalg.svd(lossy @ np.linalg.pinv(plain), compute_uv=False) ** 2
    assert 10 * np.log10(powers[0] / powers[1]) == pytest.approx(1.5, abs=1e-4)
    assert powers.mean() == pytest.approx(1, abs=1e-4)
