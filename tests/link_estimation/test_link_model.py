"""The fit's parts against theory and against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SEED, SHEET, config, error_db, noise

import fxdsp
from fxdsp.capture.dataset import Dataset
from fxdsp.chain.baselines import backpropagate
from fxdsp.link import fibre
from fxdsp.link.pmd import random_rotations, su2
from fxdsp.link_estimation.dispersion import scan_dispersion
from fxdsp.link_estimation.link_model import LinkModel
from fxdsp.link_estimation.profile import Profile
from fxdsp.support.arrays import rms

LINK = config(*SHEET)


def blocks(capture):
    return Dataset.of(capture, LINK, 1 / rms(capture.rx), rms(capture.tx))


@settings(max_examples=10)
@given(st.floats(-40_000, 40_000))
def test_the_scan_finds_any_dispersion_through_rotation_phases_and_noise(beta2_ps2):
    clean = blocks(fxdsp.simulate(config(*SHEET, "link.spans=0"), blocks=8))
    spectrum = np.fft.fft(clean.rx) * fibre.dispersion(beta2_ps2, fibre.angular_frequencies(1024, 0.048))
    rx = su2(random_rotations(1, np.random.default_rng(SEED))[:, 0]) @ np.fft.ifft(spectrum)
    rx = rx * np.exp(1j * np.arange(8))[:, None, None] + noise(0, *rx.shape)
    # 200 ps² is half a radian at the band's edge, which the linear filter behind the scan takes up with ease.
    assert scan_dispersion(replace(clean, rx=rx), LINK) == pytest.approx(beta2_ps2, abs=200)
    assert scan_dispersion(replace(clean, rx=noise(1, *rx.shape)), LINK) is None


def test_the_stated_model_is_plain_backpropagation(real_capture):
    data = blocks(real_capture).first(4)
    model = LinkModel.of(list(LINK.link.fibres), LINK, data, 4, LINK.link.total_beta2_ps2)
    ours = np.fft.ifft(model._spectra[-1] * model._linear)
    plain = backpropagate(data.rx, LINK, 4)
    assert error_db(ours * np.exp(1j * np.angle(np.vdot(ours, plain))), plain) < -90


def test_the_gradient_is_that_of_the_error(real_capture):
    model = LinkModel.of(list(LINK.link.fibres), LINK, blocks(real_capture).first(8), 4, -5483)
    rng = np.random.default_rng(SEED)
    model = replace(model, values=model.values + 0.03 * rng.standard_normal(len(model.values)))
    slope, _ = model.derivatives()
    for part in (slice(0, 30), slice(30, None)):
        step = np.zeros(len(slope))
        step[part] = 0.01 * slope[part] / np.linalg.norm(slope[part])
        below, above = (replace(model, values=model.values + side * step).loss for side in (-1, 1))
        assert (above - below) * model.error.size / 4 == pytest.approx(slope @ step, rel=0.03)


@pytest.mark.parametrize("lengths", [(50, 100, 90), (130, 110), (60, 55, 65, 60)])
def test_amplifiers_are_found_in_a_noisy_profile(lengths):
    stated = list(LINK.link.fibres)
    rng = np.random.default_rng(SEED)
    phases = np.concatenate([10 ** (rng.uniform(-0.15, 0.15) - 0.1 * np.arange(km // 5)) for km in lengths])
    profile = Profile(5 * stated[0].beta2_ps2_per_km, phases + 0.04 * rng.standard_normal(len(phases)))
    assert profile.count_spans(stated[0]) == len(lengths)
    assert [s.span_length_km for s in profile.spans_like(stated[:1] * len(lengths))] == pytest.approx(lengths)
