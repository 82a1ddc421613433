import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from support import noise

from fxdsp.capture.bits import BitMetrics, bit_metrics
from fxdsp.link.transmitter import draw_symbols


def metrics(modulation, snr_db):
    sent = 3 * draw_symbols(modulation, (200_000,), np.random.default_rng(0))
    return bit_metrics(sent + 3 * 10 ** (-snr_db / 20) * noise(1, len(sent)), sent)


def test_qpsk_has_a_q_factor_equal_to_its_snr_and_the_capacity_of_two_binary_channels():
    found, snr = metrics("qpsk", 6), 10**0.6
    lost = scipy.integrate.quad(
        lambda n: scipy.stats.norm.pdf(n) * np.log2(1 + np.exp(-2 * snr - 2 * snr**0.5 * n)), -9, 9
    )[0]
    assert (found.q_factor_db, found.gmi) == (
        pytest.approx(6, abs=0.05),
        pytest.approx(2 - 2 * lost, abs=0.005),
    )


def test_16qam_has_the_gray_coded_error_ratio():
    assert metrics("16qam", 14).ber == pytest.approx(
        0.75 * scipy.stats.norm.sf((10**1.4 / 5) ** 0.5), rel=0.04
    )


def test_no_errors_and_no_constellation():
    assert metrics("256qam", 60) == BitMetrics(0.0, None, pytest.approx(8))
    assert metrics("gaussian", 20) == BitMetrics()
