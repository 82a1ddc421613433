"""The fibre against closed-form results."""

import numpy as np
import pytest
from support import config, error_db, noise

from fxdsp.link import fibre
from fxdsp.link.pmd import draw_sections
from fxdsp.link.split_step import Span, plain_span

OMEGA = fibre.angular_frequencies(2048, 1.0)
TIME_PS = np.arange(2048.0) - 1024


def propagate(pulse, link, steps=200):
    spectrum = np.fft.fft(pulse * np.array([[[0.6], [0.8j]]]))
    Span(OMEGA, link, fibre.mod_log_points(link, steps)).propagate(spectrum, None)
    return np.fft.ifft(spectrum)[0, 0] / 0.6


def test_a_gaussian_pulse_broadens_and_chirps_as_theory_says():
    link = config("link.gamma_per_w_km=0").link.fibres[0]
    spread = 20**2 - 1j * link.beta2_ps2_per_km * 100
    expected = 20 / np.sqrt(spread) * np.exp(-(TIME_PS**2) / (2 * spread))
    assert error_db(propagate(np.exp(-(TIME_PS**2) / (2 * 20**2)), link), expected) < -120


def test_a_soliton_keeps_its_shape():
    link = config("link.attenuation_db_per_km=0").link.fibres[0]
    peak_w = 21.67 / (8 / 9 * 1.2 * 20**2)
    pulse = peak_w**0.5 / np.cosh(TIME_PS / 20)
    assert error_db(propagate(pulse, link, 500), pulse * np.exp(0.5j * 100 * 21.67 / 20**2)) < -70


def test_self_phase_modulation_follows_the_effective_length():
    pulse = 0.2 * np.exp(-((TIME_PS / 100) ** 2))
    effective_km = (1 - 0.01) / (0.2 * np.log(10) / 10)
    expected = pulse * np.exp(1j * 8 / 9 * 1.2 * effective_km * pulse**2)
    assert error_db(propagate(pulse, config("link.beta2_ps2_per_km=0").link.fibres[0], 7), expected) < -120


@pytest.mark.parametrize("pmd", [0, 0.5])
@pytest.mark.parametrize(
    ("samples", "dtype"),
    [(250, complex), (250, np.complex64), (256, np.complex64), (1536, np.complex64)],
)
def test_the_fast_span_equals_its_plain_twin(pmd, samples, dtype):
    whole = config(f"link.pmd_ps_per_sqrt_km={pmd}", "link.spans=1").link
    link = whole.fibres[0]
    omega = fibre.angular_frequencies(samples, 0.128)
    points = fibre.mod_log_points(link, 9)
    sections = draw_sections(whole, 1)[0]
    spectrum = np.fft.fft(0.1 * noise(0, 3, 2, samples)).astype(dtype)
    expected = plain_span(spectrum, omega, link, points, sections)
    Span(omega, link, points).propagate(spectrum, sections)
    assert error_db(spectrum, expected) < (-140 if dtype is complex else -105)
