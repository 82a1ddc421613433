"""From the capture of a link that differs from its data sheet to Verilog, and the warnings on the way."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from support import AS_BUILT, SHEET, cli, cli_json, config

import fxdsp
from fxdsp.chain.baselines import pmd_free_dbp_db
from fxdsp.config.file import override
from fxdsp.config.text import to_toml
from fxdsp.report.baselines import Baselines

AS_STATED = ["training.fit_link=false", "model.iq_taps=0", "model.lumped_taps=0", "model.pmd=free-free"]


def test_it_comes_near_the_ceiling_and_keeps_it_in_proven_verilog(real_model, tmp_path):
    test = fxdsp.simulate(config(*SHEET, *AS_BUILT), seed=7)
    twin = config(*SHEET, *AS_BUILT[:3], "link.pmd_ps_per_sqrt_km=0")
    design = fxdsp.quantize(real_model, 12)
    result = fxdsp.compare(real_model, [design], test)
    assert result.float_esnr_db > pmd_free_dbp_db(fxdsp.simulate(twin, seed=7), twin, 30) - 0.5
    assert result.fixed[0].penalty_db < 0.15
    assert not real_model.findings.warnings
    assert [a.setting for a in real_model.findings.additions][:2] == [
        "model.iq_taps=7",
        "model.pmd=free-free",
    ]
    assert [a.multiplications for a in real_model.findings.additions][:2] == [8 * 7, (16 - 8) * 10]
    assert fxdsp.cosim(fxdsp.export(real_model, design, tmp_path), blocks=True).passed


def test_retraining_and_updates_keep_the_fitted_link(real_model, tmp_path):
    real_model.save(tmp_path / "model.npz")
    start = fxdsp.Model.load(tmp_path / "model.npz")
    later = fxdsp.simulate(config(*SHEET, *AS_BUILT, "simulation.pmd_seed=5"), seed=5)
    model = fxdsp.train(config(*SHEET), later, start=start)
    assert model.config == real_model.config
    assert model.link_fit == real_model.link_fit
    export = fxdsp.export(start, fxdsp.quantize(start, 12), tmp_path / "export")
    design = fxdsp.export_update(model, export, tmp_path / "update")
    assert fxdsp.compare(model, [design]).fixed[0].esnr_db > real_model.esnr_db - 0.7


def test_retraining_says_that_the_fit_and_the_additions_were_kept(tiny, tmp_path):
    sheet = tmp_path / "sheet.toml"
    sheet.write_text(to_toml(tiny.config))
    truth = override(tiny.config, ["transceiver.rx_gain_db=[1, -1, 0, 0]"])

    def trained(seed, run, *options):
        fxdsp.simulate(truth, seed=seed).save(tmp_path / "data.npz")
        result = cli("train", "--data", tmp_path / "data.npz", "--run", run, "--json", *options)
        return json.loads(result.stdout), result.stderr

    earlier = tmp_path / "earlier"
    first, first_text = trained(1, earlier, "--config", sheet)
    assert first["kept"] == []
    assert "Added a filter in front" in first_text
    assert "kept from" not in first_text.lower()

    second, second_text = trained(2, tmp_path / "later", "--from", earlier)
    assert second["kept"] == ["fitted_link", "added"]
    assert second["added"] == first["added"]
    assert second["fitted_link"] == first["fitted_link"] | {"config": str(tmp_path / "later/fitted.toml")}
    assert f"This fit was kept from {earlier}" in second_text
    assert f"Kept from {earlier}: a filter in front" in second_text
    assert "Added" not in second_text
    assert fxdsp.Model.load(earlier / "model.npz").link_fit.verdict not in second_text


def test_a_matching_link_gets_the_model_that_it_would_without_a_fit(caplog):
    capture = fxdsp.simulate(config(*SHEET))
    fitted, stated = (
        fxdsp.train(config(*SHEET, f"training.fit_link={on}"), capture) for on in ("true", "false")
    )
    assert fitted.chain.identifier() == stated.chain.identifier()
    assert fitted.config == config(*SHEET)
    assert not fitted.link_fit.adopted
    assert not fitted.findings.additions
    assert not stated.link_fit
    assert not caplog.text


@pytest.mark.parametrize("fit", ["true", "false"])
def test_baselines_learn_the_power_and_the_receiver_as_the_model_does(fit):
    link = ["link.pmd_ps_per_sqrt_km=0", "model.steps_per_span=6", f"training.fit_link={fit}", "link.spans=2"]
    capture = fxdsp.simulate(config(*SHEET, *link, "signal.launch_power_dbm=9", *AS_BUILT[6:]))
    model = fxdsp.train(config(*SHEET, *link), capture)
    linear, *others = (baseline.esnr_db for baseline in Baselines.tuned(model).on(model.held_out))
    assert linear + 5 < min(others)
    assert model.esnr_db - 0.7 < min(others)


@pytest.mark.parametrize(
    ("truth", "given", "edit", "message"),
    [
        (["link.beta2_ps2_per_km=-22"], [], {}, r"wrong total dispersion.*about 41[2-5]\d ps/nm"),
        (["transceiver.rx_skew_ps=[0, 4, 0, 0]"], [], {}, "skew in the receiver"),
        ([], [], {"tx": lambda tx: tx + 0.07 * tx.conj()}, "I/Q .* in the transmitter"),
        ([], [], {"rx": lambda rx: rx + 0.1 * np.roll(rx, 20, -1)}, "longer filter"),
        (
            ["link.span_length_km=[55, 105, 80]", "link.noise_figure_db=0"],
            [],
            {},
            "Kerr distortion that is left",
        ),
        (["link.pdl_db=1"], ["model.pmd=free-su2"], {}, '"free-free" would gain'),
        (["link.gamma_per_w_km=0"], ["training.iterations=1"], {}, "below that of a linear equalizer"),
    ],
    ids=["dispersion", "receiver", "transmitter", "echo", "spans", "PDL", "below linear"],
)
def test_set_keys_stand_and_a_poor_result_names_its_cause(truth, given, edit, message, caplog):
    capture = fxdsp.simulate(config(*SHEET, *truth), blocks=40)
    stated = config(*SHEET, *AS_STATED, *given)
    model = fxdsp.train(
        stated, replace(capture, **{key: f(getattr(capture, key)) for key, f in edit.items()})
    )
    assert model.config == stated
    assert re.search(message, "\n".join(model.findings.warnings))
    assert caplog.messages == list(model.findings.warnings)


@pytest.mark.slow
def test_the_terminal_the_json_and_the_report_tell_the_fit_and_its_warnings(tiny, tmp_path, rough):
    sheet = tmp_path / "sheet.toml"
    sheet.write_text(to_toml(tiny.config))
    cli_json("simulate", "--config", sheet, "--set", "link.spans=2", "-o", tmp_path / "data.npz")
    command = ["train", "--config", sheet, "--data", tmp_path / "data.npz", "--run", tmp_path]
    result = cli_json(*command)
    assert sum(result["fitted_link"]["dispersion_ps_per_nm"]) == pytest.approx(3398, rel=0.01)
    assert len(result["fitted_link"]["launch_power_dbm"]) == 2
    assert "shows 2 span" in result["warnings"][0]
    assert (
        fxdsp.load_config(tmp_path / "fitted.toml").link
        == fxdsp.Model.load(tmp_path / "model.npz").config.link
    )
    page = fxdsp.write_report(tmp_path).read_text()
    assert "shows 2 span" in page
    assert 'id="fitted-link"' in page
    mine = (tmp_path / "fitted.toml").read_text() + "# mine\n"
    (tmp_path / "fitted.toml").write_text(mine)
    assert "was edited" in cli_json(*command)["warnings"][-1]
    assert (tmp_path / "fitted.toml").read_text() == mine


@pytest.mark.parametrize("level_db", [0, 0.2, -0.3])
def test_a_level_is_warned_of_by_its_cost(model, design, small, level_db, caplog):
    capture = fxdsp.simulate(small, seed=3)
    shifted = replace(capture, rx=capture.rx * 10 ** (level_db / 20))
    lost = np.subtract(*(fxdsp.esnr_db(fxdsp.apply(model, c), capture, small) for c in (capture, shifted)))
    fxdsp.apply(design, shifted)
    assert len(caplog.messages) == (2 if level_db else 0)
    if level_db:
        assert float(re.search(r"costs about ([\d.]+) dB", caplog.text)[1]) == pytest.approx(lost, abs=1.5)


def test_a_level_that_costs_a_noisy_link_nothing_is_no_warning(tiny, caplog):
    noisy = fxdsp.train(override(tiny.config, ["link.noise_figure_db=36"]))
    fxdsp.apply(noisy, replace(noisy.calibration, rx=noisy.calibration.rx * 10 ** (0.2 / 20)))
    assert not caplog.messages
