"""Each estimator, on a trace whose truth is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SEEDS, config, error_db, noise

from fxdsp.error_budget import drift, echo, expected, rest
from fxdsp.error_budget.causes import Cause
from fxdsp.error_budget.rolloff import WrongRolloff
from fxdsp.error_budget.tone_causes import input_tones
from fxdsp.error_budget.tones import find_tones
from fxdsp.error_budget.trace import Trace, best_taps, filtered, pattern_repeats

COUNT = 8192
SIGNAL = noise(0, 1, 2, COUNT).astype(np.complex64)
NOISE = 0.05 * noise(1, 1, 2, COUNT).astype(np.complex64)
TIMES = np.arange(COUNT)
VALID = (TIMES > 40) & (TIMES < COUNT - 40)


def trace_of(error, signal=SIGNAL):
    return Trace((error * VALID).astype(np.complex64), signal, VALID, 1, False, pattern_repeats(signal))


@given(SEEDS)
def test_noise_has_no_tone_no_echo_and_no_structure(seed):
    trace = trace_of(noise(seed + 2, 1, 2, COUNT))
    assert not find_tones(trace).tones
    assert not echo.find_echoes(trace, echo.with_images(SIGNAL)).echoes
    assert rest.structure([trace], 32).share < 0.01


@given(st.floats(-0.499, 0.499), st.floats(-45, -10))
def test_a_tone_of_any_frequency_and_power(cycles, power_db):
    tone = 10 ** (power_db / 20) * np.exp(2j * np.pi * cycles * TIMES)
    found = find_tones(trace_of(NOISE + tone))
    assert found.tones[0].cycles == pytest.approx(cycles, abs=0.2 / COUNT)
    assert np.mean(abs(found.waveform - tone) ** 2) < 1e-5


@pytest.mark.parametrize("ways", [4, 5, 16, 64])
def test_interleaving_is_told_from_a_leak_and_another_tone(ways):
    offsets = noise(ways, 2, ways)
    offsets = 0.03 * (offsets - offsets.mean(1, keepdims=True))[:, TIMES % ways]
    added = {Cause.CARRIER_LEAK: 0.1, Cause.TONES: 0.02 * np.exp(0.7j * TIMES), Cause.INTERLEAVING: offsets}
    found = dict(input_tones(trace_of(NOISE + sum(added.values())), 1.0, 32))
    assert list(found) == list(added)
    assert found[Cause.INTERLEAVING].detail.startswith(f"{ways} a channel")
    for cause, truth in added.items():
        assert np.mean(abs(found[cause].waveform - truth) ** 2) < 5e-5


def test_the_distortion_of_a_looped_pattern_is_no_tone_and_no_echo():
    looped = np.tile(SIGNAL[..., :512], 16)
    trace = trace_of(
        0.1 * np.tile(noise(2, 1, 2, 512), 16) + 0.05 * np.roll(looped, 2, -1) + NOISE / 10, looped
    )
    assert trace.repeats == 16
    assert not find_tones(trace).tones
    assert not echo.find_echoes(trace, echo.with_images(looped)).echoes


def test_a_narrow_band_of_noise_is_no_tone():
    band = np.fft.ifft(np.fft.fft(noise(2, 1, 2, COUNT)) * (abs(TIMES - 1000) < 40))
    assert not find_tones(trace_of(NOISE + band / 3)).tones


@given(st.integers(echo.LEAST_DELAY, 2000), st.booleans())
def test_an_echo_of_any_delay_in_the_field_or_in_one_channel(delay, in_i_alone):
    late = 0.03 * np.pad(SIGNAL, [(0, 0), (0, 0), (delay, 0)])[..., :COUNT]
    late = late.real if in_i_alone else late
    found = echo.find_echoes(trace_of(NOISE + late), echo.with_images(SIGNAL))
    assert [each.delay for each in found.echoes] == [delay]
    assert error_db(found.waveform, late) < -13


def test_a_two_sided_response_is_no_echo():
    both = 0.03 * (np.roll(SIGNAL, 30, -1) + np.roll(SIGNAL, -30, -1))
    assert not echo.find_echoes(trace_of(NOISE + both), echo.with_images(SIGNAL)).echoes


def test_the_toeplitz_fit_equals_plain_least_squares():
    lags = np.arange(-3, 6)
    wanted = filtered(SIGNAL, noise(3, 2, 2, len(lags)), lags) + NOISE
    rows = np.array([np.roll(SIGNAL[0, source], lag)[VALID] for source in range(2) for lag in lags])
    plain = np.linalg.lstsq(rows.T, wanted[0][:, VALID].T)[0].T.reshape(2, 2, -1)
    assert error_db(best_taps(wanted, SIGNAL, lags, VALID), plain) < -80


def test_a_movement_counts_from_its_mean_in_training():
    directions = drift.sop_directions(SIGNAL)
    angle = 0.05 + 0.04 * np.sin(5 * TIMES / COUNT)
    found = drift.find_movement(trace_of(NOISE + angle * directions[2]), directions, np.array([0, 0, 0.02]))
    assert np.std(found.amounts[2] - angle[VALID]) < 0.003
    assert found.amounts[2].mean() == pytest.approx(angle[VALID].mean() - 0.02, abs=0.002)


@pytest.mark.parametrize(
    ("added", "words"),
    [
        (
            np.fft.ifft(np.fft.fft(noise(2, 1, 2, COUNT)) * (abs(TIMES / COUNT - 0.22) < 0.03)) / 4,
            "near +7 GHz",
        ),
        (0.2 * noise(2, 1, 2, COUNT) * (abs(TIMES - 3000) < 300), "in time"),
        (0.5 * noise(2, 1, 2, COUNT) * (TIMES % 64 == 0), "impulses"),
    ],
    ids=["band", "burst", "impulses"],
)
def test_a_rest_that_is_not_white_is_described(added, words):
    found = rest.structure([trace_of(NOISE + added)], 32)
    assert words in found.words
    assert found.share > 0.3


def test_matched_roll_offs_have_no_interference_and_a_sinc_behind_a_cosine_has_its_known_loss():
    assert WrongRolloff(0.2, 0.2).interference_power < 1e-20
    # Half of the cosine's slope passes: 1 − β + (2β/π)·√2 of the amplitude.
    amplitude = 1 - 0.4 + 2 * 0.4 / np.pi * 2**0.5
    assert WrongRolloff(0, 0.4).lost_signal == pytest.approx(1 - amplitude**2, abs=1e-3)


def test_the_lasers_term_tends_to_the_formula_of_shieh_and_ho():
    """Without a phase estimate, EEPN is π·c·D·L·Δν·R/(2f²)."""
    link = config("link.spans=20", "link.dispersion_ps_per_nm_km=17")
    carrier_hz = 299_792_458 / 1550e-9
    theirs = np.pi * 299_792_458 * 17e-6 * 2000e3 * 1e5 * 32e9 / (2 * carrier_hz**2)
    assert expected.phase_noise(link, 100, window=1) == pytest.approx(theirs, rel=0.01)
