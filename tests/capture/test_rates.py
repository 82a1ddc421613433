"""Sample rates other than two a symbol."""

import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SEEDS, TINY, config, error_db, noise

import fxdsp
from fxdsp.capture.meter import Meter
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.capture.resampling import at_chain_rate

RATES = st.fractions(Fraction(5, 4), 4, max_denominator=16)


def shaped(symbols, rate, rolloff=0.2):
    """Return periodic blocks of pulses, as a sum of their harmonics."""
    count = symbols.shape[-1]
    bins = np.fft.fftfreq(2 * count, 1 / (2 * count))
    spectrum = np.tile(np.fft.fft(symbols), 2) * root_raised_cosine(count, 2, rolloff)
    times = np.arange(int(count * rate)) / float(rate)
    return spectrum @ np.exp(2j * np.pi * np.outer(bins, times) / count) / count


@given(RATES, SEEDS)
def test_the_matched_filter_finds_the_symbols_and_has_a_transpose(rate, seed):
    tx = noise(seed, 1, 2, 8 * rate.denominator)
    meter = Meter(0.2, oversampling=rate)
    assert error_db(meter.detect(shaped(tx, rate)), tx) < -200
    field = noise(seed + 1, 1, 2, 8 * rate.numerator)
    along = np.vdot(meter.detect(field), tx)
    assert along == pytest.approx(np.vdot(field, meter.undetect(tx)))


@given(RATES, RATES, SEEDS)
def test_resampling_keeps_every_symbol(rate, chain_rate, seed):
    link = config("link.spans=0", "signal.rolloff=0.2", f'model.samples_per_symbol="{chain_rate}"')
    tx = noise(seed, 2, 2, 16 * rate.denominator * (1 + 16 // rate.denominator))
    capture = fxdsp.Capture(shaped(tx, rate), tx, periodic=True, samples_per_symbol=float(rate))
    resampled = at_chain_rate(capture, link)
    meter = Meter.of(link, resampled)
    assert resampled.oversampling == chain_rate
    assert meter.inner(resampled.tx).shape[-1] >= tx.shape[-1]
    assert meter.esnr_db(resampled.rx, resampled.tx) > 45


def test_a_capture_at_the_chains_rate_is_not_touched_and_keeps_its_rate_on_disk(wdm_model, tmp_path):
    capture = wdm_model.held_out
    assert at_chain_rate(capture, wdm_model.config) is capture
    capture.save(tmp_path / "capture.npz")
    assert fxdsp.Capture.load(tmp_path / "capture.npz").samples_per_symbol == 1.125


@pytest.mark.parametrize(("rate", "cuts_the_spectrum"), [("4/3", True), ("2.5", False)])
def test_short_steps_work_at_any_rate_on_a_capture_at_another(tiny, rate, cuts_the_spectrum):
    link = fxdsp.load_config(None, [*TINY, f'model.samples_per_symbol="{rate}"', "training.fit_link=false"])
    model = fxdsp.train(link, replace(tiny.calibration, simulated_with=None))
    design = fxdsp.quantize(model, 12)
    test = tiny.held_out
    out = fxdsp.apply(design, test)
    warned = re.search(r"Two samples a symbol would gain about (\S+) dB", " ".join(model.findings.warnings))
    assert design.oversampling == Fraction(rate)
    assert out.shape == test.rx.shape
    assert bool(warned) == cuts_the_spectrum
    loss_db = tiny.esnr_db - fxdsp.esnr_db(out, test, link)
    assert loss_db == pytest.approx(float(warned[1]), abs=1.2) if warned else loss_db < 0.3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["model.samples_per_symbol=1.125", "signal.rolloff=0.2"], "The lowest that works is 1.2"),
        (["model.samples_per_symbol=1", "signal.rolloff=0.05"], "The lowest that works is 1.0625"),
        (["model.samples_per_symbol=1.13"], "nearest such fraction is 17/15"),
        (["model.samples_per_symbol=5"], "nearest such fraction is 4"),
        (["model.samples_per_symbol=nan"], "give a number"),
        (["model.steps=3", "model.steps_per_span=2"], "not both"),
    ],
)
def test_a_rate_that_cannot_work_is_refused_with_one_that_does(settings, message):
    with pytest.raises(fxdsp.FxdspError, match=message):
        config(*settings)
