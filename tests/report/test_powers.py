"""Each receiver at its own best launch power."""

import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import WDM, cli, cli_json, config

import fxdsp
from fxdsp.capture.meter import Meter
from fxdsp.chain.baselines import backpropagate, undo_dispersion
from fxdsp.report import powers
from fxdsp.report.baselines import Baselines
from fxdsp.support.arrays import rms


def at_best_gain_db(out, capture, link):
    meter = Meter.of(link, capture)
    return meter.esnr_db(out * meter.gain(out, capture.tx), capture.tx)


@given(st.floats(-0.5, 0.5), st.floats(0, 3))
def test_the_peak_of_the_gaussian_noise_model_is_found_exactly(best_db, floor):
    """At the peak, the amplifiers' noise is twice the Kerr effect's."""

    def snr_db(power_db):
        power = 10 ** ((power_db - best_db) / 10)
        return 20 - 10 * math.log10(2 / power + floor + power**2)

    peak = powers.refined_peak(snr_db, 0)
    assert peak.offset_db == pytest.approx(best_db, abs=0.01)
    assert peak.esnr_db == pytest.approx(snr_db(best_db), abs=1e-4)


@given(st.floats(-0.9, 0.9), st.floats(0.5, 20))
def test_a_cliff_beside_the_peak_does_not_flatter(edge_db, steepness):
    def snr_db(power_db):
        return 20 + 0.5 * power_db - (0.5 + steepness) * max(power_db - edge_db, 0)

    on_the_grid_db = max((-1, 0, 1), key=snr_db)
    peak = powers.refined_peak(snr_db, on_the_grid_db)
    assert snr_db(on_the_grid_db) - 1e-9 < peak.esnr_db < snr_db(edge_db) + 0.01


def test_the_gain_is_that_of_separate_measurements_at_the_two_powers(wdm_run, wdm_model, monkeypatch):
    monkeypatch.setattr(powers, "WANTED_CI95_DB", 0.1)
    found = cli_json("compare", "--powers", "--held-out", "--bits", 10, "--run", wdm_run)["powers"]
    linear = found["baselines"][0]
    ours = found["floating"]

    def at(result):
        link = config(*WDM, f"signal.launch_power_dbm={result['launch_power_dbm']}")
        return fxdsp.simulate(link, blocks=48, seed=77)

    link = wdm_model.config
    for_linear = at(linear)
    for_ours = at(ours)
    linear_db = at_best_gain_db(undo_dispersion(for_linear.rx, link), for_linear, link)
    ours_db = at_best_gain_db(fxdsp.apply(wdm_model, for_ours), for_ours, link)
    assert ours["gain_db"] == pytest.approx(ours_db - linear_db, abs=0.15)
    assert ours["launch_power_dbm"] > linear["launch_power_dbm"] + 0.3
    assert 0 <= ours["esnr_db"] - max(ours["curve_db"]) < 0.1
    assert 0 < ours["gain_db"] - found["fixed"][0]["gain_db"] < 0.15
    assert (wdm_run / "powers.png").exists()


def test_a_peak_far_from_the_models_power_is_found(model):
    sweep = powers.sweep_powers(Baselines.tuned(model), [], precise=False)
    linear = sweep.baselines[0]
    assert all(result.is_peak for result in sweep.receivers)
    assert linear.launch_power_dbm < model.config.signal.launch_power_dbm - 2
    assert sweep.floating.gain_db > 2


def test_tuning_lifts_dbp_and_essfm_is_better_still(wdm_model):
    test = wdm_model.held_out
    linear, dbp, _, essfm = (result.esnr_db for result in Baselines.tuned(wdm_model).on(test))
    untuned = backpropagate(test.rx / rms(test.rx), wdm_model.config, 1)
    assert at_best_gain_db(untuned, test, wdm_model.config) < dbp - 0.1
    assert dbp > linear + 0.1
    assert dbp + 0.2 < essfm < wdm_model.esnr_db + 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (None, "came from elsewhere"),
        ({"gamma_per_w_km": 0}, "no Kerr effect"),
        ({"amplifier_noise": False}, "no amplifier noise"),
    ],
)
def test_a_link_without_a_best_power_to_find_is_refused(wdm_model, change, message):
    origin = wdm_model.held_out.simulated_with
    origin = change and origin.model_copy(update={"link": origin.link.model_copy(update=change)})
    model = replace(wdm_model, held_out=replace(wdm_model.held_out, simulated_with=origin))
    with pytest.raises(fxdsp.FxdspError, match=message):
        fxdsp.compare(model, [], powers=True)


def test_a_capture_has_only_one_power():
    result = cli("compare", "--powers", "--data", "capture.npz")
    assert result.exit_code == 2
    assert "--data" in result.stderr
