"""Raman gain, and dispersion at the ends of the link."""

import numpy as np
import pytest
import scipy.integrate
from hypothesis import given
from hypothesis import strategies as st
from support import config, error_db

import fxdsp
from fxdsp.chain.baselines import pmd_free_dbp_db
from fxdsp.link import fibre
from fxdsp.link_estimation.fit import fit_link

SHORT = ["link.spans=2", "link.span_length_km=80", "signal.rolloff=0.1", "simulation.blocks=32"]
ENDS = ["link.predispersion_ps_per_nm=-1000", "link.postdispersion_ps_per_nm=-700"]


def test_a_pumped_spans_power_and_noise_solve_their_rate_equations():
    link = config("link.span_length_km=80", "link.raman_gain_db=13", "link.noise_figure_db=-300").link
    span = link.fibres[0]
    loss, pump_loss = np.array([0.2, 0.25]) / 4.342945
    gain_at_end = 13 / 4.342945 * pump_loss / (1 - np.exp(-pump_loss * 80))

    def slopes(km, state):
        power, photons, _ = state
        gain = gain_at_end * np.exp(-pump_loss * (80 - km))
        return [(gain - loss) * power, (gain - loss) * photons + 1.13 * gain, power]

    power, photons, length_km = scipy.integrate.solve_ivp(slopes, (0, 80), [1, 0, 0], rtol=1e-9).y[:, -1]
    assert fibre.relative_power(span, np.array(80.0)) == pytest.approx(power, rel=1e-4)
    assert fibre.mod_log_points(span, 7).rad_per_w.sum() == pytest.approx(8 / 9 * 1.2 * length_km, rel=1e-4)
    assert fibre.noise_w_per_hz(link, span) / 1.28158e-19 == pytest.approx(photons / power, rel=1e-3)


@given(st.integers(1, 30), st.floats(10, 150))
def test_a_vanishing_raman_gain_gives_the_closed_forms(steps, km):
    plain, pumped = (
        config(f"link.span_length_km={km}", f"link.raman_gain_db={g}").link.fibres[0] for g in (0, 1e-9)
    )
    points = [fibre.mod_log_points(span, steps) for span in (plain, pumped)]
    assert points[1].position_km == pytest.approx(points[0].position_km, abs=0.01)
    assert points[1].rad_per_w == pytest.approx(points[0].rad_per_w, rel=1e-3)
    assert fibre.depth_km(pumped, 0.6) == pytest.approx(fibre.depth_km(plain, 0.6), abs=0.01)


def test_dispersion_at_the_ends_adds_to_the_spans():
    linear = [*SHORT, "link.gamma_per_w_km=0", "link.pmd_ps_per_sqrt_km=0", "link.amplifier_noise=false"]
    with_ends = fxdsp.simulate(config(*linear, *ENDS, "link.dispersion_ps_per_nm_km=17"), blocks=2)
    shorter = fxdsp.simulate(config(*linear, f"link.dispersion_ps_per_nm_km={17 - 1700 / 160}"), blocks=2)
    assert error_db(with_ends.rx, shorter.rx) < -80


@pytest.mark.parametrize("more", [ENDS, ["link.raman_gain_db=[16, 10]"]], ids=["ends", "Raman"])
def test_backpropagation_undoes_the_stated_link_and_not_another(more):
    plain = [*SHORT, "link.pmd_ps_per_sqrt_km=0", "link.amplifier_noise=false", "signal.launch_power_dbm=3"]
    link = config(*plain, *more)
    capture = fxdsp.simulate(link, blocks=4)
    all_behind = ["link.postdispersion_ps_per_nm=-1700"] if more is ENDS else []
    assert pmd_free_dbp_db(capture, link, 30) > 55
    assert pmd_free_dbp_db(capture, config(*plain, *all_behind), 30) < 40


def test_the_fit_allows_for_the_ends():
    link = config(*SHORT, *ENDS, "signal.launch_power_dbm=5")
    fit = fit_link(
        link,
        fxdsp.simulate(config(*SHORT, *ENDS, "signal.launch_power_dbm=5", "link.span_length_km=[70, 95]")),
    )
    assert fit.dispersions(fit.link) == pytest.approx([1189, 1614], abs=40)
    assert not fit.warnings


@pytest.mark.long
@pytest.mark.parametrize("gain_db", [9, pytest.param(16, marks=pytest.mark.slow)])
def test_raman_gain_that_is_not_stated_is_found(gain_db):
    stated = [*SHORT, "signal.launch_power_dbm=3"]
    fit = fit_link(config(*stated), fxdsp.simulate(config(*stated, f"link.raman_gain_db={gain_db}")))
    assert [span.raman_gain_db for span in fit.link.fibres] == pytest.approx([gain_db] * 2, abs=2.5)
    assert (
        abs(np.subtract(fit.dispersions(fit.link), 1359)) < 3 * np.array(fit.dispersion_deviation_ps_per_nm)
    ).all()
    assert (abs(np.subtract(fit.powers(fit.link), 3)) < 3 * np.array(fit.power_deviation_db)).all()
    assert max(fit.dispersion_deviation_ps_per_nm) < 50
    assert "link.raman_gain_db" in fit.warnings[0]


@pytest.mark.long
def test_another_power_profile_is_warned_of():
    stated = [*SHORT, "signal.launch_power_dbm=0"]
    capture = fxdsp.simulate(config(*stated, "link.attenuation_db_per_km=0.05"), blocks=12)
    assert "power profile is not that" in " ".join(fit_link(config(*stated), capture).warnings)


@pytest.mark.long
@pytest.mark.parametrize("steps", ["model.steps_per_span=4", "model.steps=4"])
def test_training_with_both(steps):
    link = [*SHORT, *ENDS, "link.raman_gain_db=12", "signal.launch_power_dbm=3", "simulation.blocks=64"]
    twin = config(*link, "link.pmd_ps_per_sqrt_km=0")
    assert fxdsp.train(config(*link, steps)).esnr_db > pmd_free_dbp_db(fxdsp.simulate(twin), twin, 2)
