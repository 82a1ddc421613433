import numpy as np
import pytest
import torch
from support import config, noise

from fxdsp.capture.meter import Meter, measurement
from fxdsp.link.transmitter import launch_spectrum

SIGNAL = config("signal.rolloff=0.1").signal
METER = Meter(0.1)


def shaped(symbols):
    return np.fft.ifft(launch_spectrum(symbols, SIGNAL, 2)) / (SIGNAL.power_w / 2) ** 0.5


def test_esnr_forgives_one_phase_a_block_and_sums_before_the_logarithm():
    tx = noise(0, 2, 2, 20000)
    errors = noise(1, 2, 2, 20000) * np.array([0.1, 0.01])[:, None, None]
    out = shaped(tx + errors) * np.exp([1j, -2j])[:, None, None]
    assert METER.esnr_db(out, tx) == pytest.approx(10 * np.log10(1 + 2 / 0.0101), abs=0.06)


def test_esnr_forgives_neither_gain_nor_a_phase_between_the_polarizations():
    tx = noise(0, 1, 2, 20000)
    assert METER.esnr_db(shaped(tx) * 0.9, tx) == pytest.approx(20 * np.log10(9))
    assert METER.esnr_db(shaped(tx) * np.exp([[0.1j], [-0.1j]]), tx) == pytest.approx(20, abs=0.02)


def test_torch_and_numpy_agree():
    out = noise(0, 2, 2, 200)
    tx = noise(1, 2, 2, 100)
    meter = Meter(0.3, edge=7, phase_window=8)
    np.testing.assert_allclose(
        meter.estimates(torch.tensor(out), torch.tensor(tx)).estimate, meter.estimates(out, tx).estimate
    )


def test_undetect_is_the_transpose():
    out = noise(0, 2, 200)
    symbols = noise(1, 2, 86)
    meter = Meter(0.3, edge=7, phase_window=8)
    assert np.vdot(meter.detect(out), symbols) == pytest.approx(np.vdot(out, meter.undetect(symbols)))


def test_tracking_leaves_out_the_symbol_judged_so_it_never_flatters():
    tx = np.exp(1j * np.angle(noise(0, 1, 2, 50000)))
    received = (tx + 0.1 * noise(1, 1, 2, 50000)) * np.exp(
        2j * np.sin(np.arange(50000) / 2000) * np.array([[1], [-1]])
    )
    for window in (4, 64):
        expected = 10 * np.log10(1.01 / (0.01 * (1 + 0.5 / window)))
        assert Meter(0.1, phase_window=window).esnr_db(shaped(received), tx) == pytest.approx(
            expected, abs=0.05
        )


@pytest.mark.parametrize(("blocks", "symbols"), [(40, 128), (1, 4096), (3, 512)])
def test_the_intervals_hold_the_true_value_19_times_in_20(blocks, symbols):
    """Over 400 trials, a coverage of 95 % scatters by 1.1 %."""
    hits = []
    for seed in range(400):
        tx, link, added = noise(seed, 3, blocks, 2, symbols)
        clean, noisy = (measurement(tx + 0.1 * link + size * added, tx) for size in (0, 0.03))
        true_db = 10 * np.log10(1 + 1 / np.array([0.01, 0.0109]))
        errors_db = clean.esnr_db - true_db[0], clean.esnr_db - noisy.esnr_db + np.diff(true_db)[0]
        hits.append(np.abs(errors_db) < (clean.ci95_db, noisy.penalty_ci95_db(clean)))
    assert np.mean(hits, 0) == pytest.approx(0.95, abs=0.04)
    assert noisy.penalty_ci95_db(clean) < 0.7 * clean.ci95_db
