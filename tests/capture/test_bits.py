import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from support import noise

from fxdsp.capture.bits import BitMetrics, bit_metrics
from fxdsp.capture.constellation import qam, recognize
from fxdsp.link.transmitter import draw_symbols


def metrics(modulation, snr_db, entropy=None, count=200_000):
    sent = 3 * draw_symbols(modulation, (count,), np.random.default_rng(0), entropy)
    return bit_metrics(sent + 3 * 10 ** (-snr_db / 20) * noise(1, len(sent)), sent)


def test_qpsk_has_a_q_factor_equal_to_its_snr_and_the_capacity_of_two_binary_channels():
    found = metrics("qpsk", 6)
    snr = 10**0.6
    lost = scipy.integrate.quad(
        lambda n: scipy.stats.norm.pdf(n) * np.log2(1 + np.exp(-2 * snr - 2 * snr**0.5 * n)), -9, 9
    )[0]
    assert found.q_factor_db == pytest.approx(6, abs=0.08)
    assert found.gmi == pytest.approx(2 - 2 * lost, abs=0.008)


def test_16qam_has_the_gray_coded_error_ratio():
    assert metrics("16qam", 14).ber == pytest.approx(
        0.75 * scipy.stats.norm.sf((10**1.4 / 5) ** 0.5), rel=0.05
    )


def test_no_errors_and_no_constellation():
    assert metrics("256qam", 60, count=9000) == BitMetrics(0.0, None, pytest.approx(8))
    assert metrics("gaussian", 20) == BitMetrics()


@pytest.mark.parametrize(
    ("modulation", "entropy", "bits"),
    [("8qam", None, 3), ("32qam", None, 5), ("128qam", None, 7), ("64qam", 4.5, 4.5), ("256qam", 5.0, 5)],
)
def test_the_gmi_reaches_the_entropy_and_stays_below_capacity(modulation, entropy, bits, caplog):
    sent = draw_symbols(modulation, (40_000,), np.random.default_rng(0), entropy)
    assert np.mean(abs(sent) ** 2) == pytest.approx(1, abs=0.025)
    assert len(recognize(sent * np.exp(0.3j)).constellation.points) == int(modulation[:-3])
    assert metrics(modulation, 45, entropy, 40_000).gmi == pytest.approx(bits, abs=0.04 if entropy else 1e-9)
    # Shaped QAM comes within the estimate's scatter of the capacity, and that is about 0.005 bit.
    capacity = np.log2(1 + 10**0.8)
    assert 0.8 * capacity < metrics(modulation, 8, entropy, 40_000).gmi < capacity + 0.025
    assert ("assumed" in caplog.text) == (entropy is None)


def test_the_gmi_of_shaped_16qam_is_that_of_a_numerical_integral():
    levels = np.array([-3, -1, 1, 3])
    p = np.array([0.1, 0.4, 0.4, 0.1])
    sigma = 0.7
    y = np.linspace(-9, 9, 4001)
    joint = p[:, None] * scipy.stats.norm.pdf(y, levels[:, None], sigma)
    halves = [joint[rows].sum(0) for rows in ([0, 1], [2, 3], [0, 3], [1, 2])]
    lost = sum(np.trapezoid(half * np.log2(joint.sum(0) / half), y) for half in halves)
    sent = np.random.default_rng(0).choice(levels, (200_000, 2), p=p) @ [1, 1j]
    found = bit_metrics(sent + sigma * 2**0.5 * noise(1, len(sent)), sent)
    assert found.gmi == pytest.approx(2 * (scipy.stats.entropy(p, base=2) - lost), abs=0.02)


@pytest.mark.parametrize(("order", "most"), [(16, 1), (64, 1), (8, 1.34), (32, 1.16), (128, 1.07)])
def test_nearest_points_differ_in_about_one_bit(order, most):
    points = qam(order)
    a, b = np.nonzero(np.isclose(abs(points[:, None] - points), 2))
    assert len(set(points)) == order
    assert len(set(a)) == order
    assert np.bitwise_count(a ^ b).mean() <= most


def test_an_unknown_constellation_is_said_to_be_one(caplog):
    sent = np.random.default_rng(0).choice(noise(0, 16), 4000)
    assert bit_metrics(sent, sent) == BitMetrics()
    assert "16 points, entropy 4.00 bit, labels unknown" in caplog.text


def test_a_seed_gives_the_square_qam_that_it_always_gave():
    drawn = draw_symbols("16qam", (4,), np.random.default_rng(0)) * 10**0.5
    np.testing.assert_allclose(drawn, [3 + 1j, 1 - 1j, -1 - 3j, -3 - 3j], rtol=1e-6)
