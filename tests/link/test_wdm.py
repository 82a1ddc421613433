"""The simulator on WDM links, and word of a long wait."""

import logging
import math
import tomllib

import pytest
from support import EXAMPLES, ROOT, SEEDED, WDM, config, error_db

import fxdsp
from fxdsp.capture.meter import Meter
from fxdsp.chain.baselines import undo_dispersion
from fxdsp.config.file import override
from fxdsp.link.resolution import resolution
from fxdsp.report import fresh_data
from fxdsp.support import progress

PUBLISHED = tomllib.loads((ROOT / "benchmarks/wdm_published.toml").read_text())
CHOSEN = [setting for setting in WDM if not setting.startswith("simulation.")]


def snr_db(link, **size):
    """That of dispersion compensation. An unbiased estimate's eSNR is 1 + the SNR."""
    capture = fxdsp.simulate(link, **size)
    meter = Meter.of(link, capture)
    out = undo_dispersion(capture.rx, link)
    return 10 * math.log10(10 ** (meter.esnr_db(out * meter.gain(out, capture.tx), capture.tx) / 10) - 1)


@pytest.mark.parametrize(
    "name", ["short-93", *(pytest.param(n, marks=pytest.mark.slow) for n in ("long-32", "long-93"))]
)
def test_dispersion_compensation_has_the_published_snr(name):
    power_dbm, published_db = PUBLISHED[name]["edc"][0]
    settings = [*SEEDED, *PUBLISHED[name]["settings"], f"signal.launch_power_dbm={power_dbm}"]
    link = fxdsp.load_config(EXAMPLES / "wdm_93gbd.toml", settings)
    assert snr_db(link, blocks=6, symbols=8192) == pytest.approx(published_db, abs=0.15)


@pytest.mark.parametrize(
    "change", ["link.spans=1", "signal.launch_power_dbm=5", "link.dispersion_ps_per_nm_km=4"]
)
def test_the_chosen_resolution_is_within_three_hundredths_of_a_db_of_twice_it(change):
    link = config(*CHOSEN, change)
    steps, oversampling = resolution(link)
    finer = override(
        link, [f"simulation.steps_per_span={2 * steps}", f"simulation.samples_per_symbol={2 * oversampling}"]
    )
    assert snr_db(link, blocks=12) == pytest.approx(snr_db(finer, blocks=12), abs=0.03)


def test_an_amplifier_before_the_span_adds_the_same_noise_but_through_the_kerr_effect():
    def noise_of(*settings):
        quiet, noisy = (
            fxdsp.simulate(
                config("link.spans=1", "link.noise_figure_db=15", *settings, f"link.amplifier_noise={on}"),
                blocks=16,
            ).rx
            for on in ("false", "true")
        )
        return error_db(noisy, quiet)

    after = noise_of("link.amplifier=after", "signal.launch_power_dbm=20")
    assert noise_of(
        "link.amplifier=before", "signal.launch_power_dbm=20", "link.gamma_per_w_km=0"
    ) == pytest.approx(after, abs=0.1)
    assert noise_of("link.amplifier=before", "signal.launch_power_dbm=20") > after + 2


def test_a_long_simulation_is_announced_once_before_it_starts(wdm_model, caplog, monkeypatch):
    def stop(*_, **__):
        raise KeyboardInterrupt

    caplog.set_level(logging.INFO, "fxdsp")
    monkeypatch.setattr("fxdsp.link.simulate.through_spans", stop)
    monkeypatch.setattr("fxdsp.link.simulate._TIMED_WORK", 0)
    monkeypatch.setattr(progress, "LONG_SECONDS", 0)
    monkeypatch.setenv("FXDSP_CACHE", "")
    with pytest.raises(KeyboardInterrupt):
        fresh_data.fresh_runs(wdm_model)
    [message] = caplog.messages
    assert "fresh symbols will take about" in message
