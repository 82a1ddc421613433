"""The budget of a trained model, against faults whose cost is known from a twin without them."""

import functools

import faults
import numpy as np
import pytest
from support import WDM, cli, cli_json, config, noise

import fxdsp
from fxdsp.config.text import to_toml
from fxdsp.error_budget.expected import neighbours
from fxdsp.support.arrays import rms
from fxdsp.training.worth import is_worth_its_cost

LINK = [
    *["link.spans=2", "link.span_length_km=80", "link.pmd_ps_per_sqrt_km=0.1", "link.noise_figure_db=9"],
    *["signal.rolloff=0.1", "signal.modulation=16qam", "signal.launch_power_dbm=3", "model.steps_per_span=2"],
    *["training.fit_link=false", "training.iterations=8"],
]
"""About 28 dB."""
AS_STATED = ["model.iq_taps=0", "model.lumped_taps=0", "model.pmd=free-su2"]


def trained(some=(), truth=(), stated=AS_STATED):
    return fxdsp.train(config(*LINK, *stated), faults.recorded(config(*LINK, *truth), some).capture())


@functools.cache
def clean():
    return trained()


def shares(model):
    return {share.cause: share for share in model.findings.error_budget.shares}


def identified(model):
    """Kerr distortion is left on any link."""
    return {k: s.cost_db for k, s in shares(model).items() if s.kind == "identified" and k != "kerr"}


def test_a_clean_link_has_its_amplifiers_noise_and_no_warning():
    model = clean()
    ase_w = 2 * 10 ** (2.5) * 1.28e-19 / 2 * 32e9
    assert shares(model)["amplifier_noise"].power_db == pytest.approx(10 * np.log10(ase_w / 1e-3), abs=0.25)
    assert sum(share.share for share in shares(model).values()) == pytest.approx(1)
    assert not identified(model)
    assert not model.findings.warnings


def test_the_spectrum_and_the_course_have_the_models_error_as_their_mean():
    budget = clean().findings.error_budget
    is_held_out = np.array(budget.symbol) >= budget.first_held_out_symbol
    for curve_db in (np.array(budget.spectrum_db), np.array(budget.course_db)[is_held_out]):
        assert 10 * np.log10(np.mean(10 ** (curve_db / 10))) == pytest.approx(-clean().esnr_db, abs=0.15)


ALONE = [
    faults.clipping(-29),
    faults.compression(-27),
    faults.carrier_leak(-29),
    faults.tone(-29),
    faults.interleaving(-29, 16),
    faults.echo(-29, 1900.5),
    faults.moving_polarization(-27),
    faults.transmitter_iq(-29),
    faults.receiver_iq(-29),
    faults.wrong_rolloff(3),
]


@pytest.mark.long
@pytest.mark.parametrize("fault", ALONE, ids=lambda fault: fault.cause)
def test_each_fault_is_named_with_its_cost(fault):
    model = trained([fault])
    assert identified(model) == {fault.cause: pytest.approx(clean().esnr_db - model.esnr_db, abs=0.3)}
    [warning] = model.findings.warnings
    assert shares(model)[fault.cause].name in warning


def test_three_faults_at_once():
    three = [faults.transmitter_iq(-27), faults.receiver_iq(-29), faults.echo(-28)]
    model = trained(three)
    true_db = {f.cause: trained([g for g in three if g is not f]).esnr_db - model.esnr_db for f in three}
    assert identified(model) == pytest.approx(true_db, abs=0.3)


def added_noise(shape):
    def change(field, _):
        return field + 0.1 * rms(field) * noise(3, *field.shape) * shape(np.linspace(0, 1, field.shape[-1]))

    return faults.Fault("rest", at_receiver=change)


def test_an_unknown_fault_is_warned_of_unless_it_is_white_noise():
    white = trained([added_noise(np.ones_like)])
    assert shares(white)["rest"].share > 0.7
    assert not white.findings.warnings
    [warning] = trained([added_noise(lambda time: 2 * (abs(time - 0.9) < 0.02))]).findings.warnings
    assert "no known cause" in warning
    assert "in time" in warning


@pytest.mark.long
@pytest.mark.parametrize(("khz", "warnings"), [(100, 0), (1000, 1)])
def test_lasers_that_are_not_stated_are_measured(khz, warnings):
    model = trained(truth=[f"transceiver.linewidth_khz={khz}", "link.noise_figure_db=9"])
    assert float(shares(model)["lasers"].detail.split()[0]) == pytest.approx(khz, rel=0.4)
    assert not identified(model)
    assert len(model.findings.warnings) == warnings


def test_neighbours_are_expected_and_the_gn_model_bounds_them(wdm_model):
    found = shares(wdm_model)
    assert 0 < 10 * np.log10(neighbours(config(*WDM))) - found["neighbours"].power_db < 4
    assert not wdm_model.findings.warnings


@pytest.mark.long
def test_fibre_that_the_configuration_hides_is_named():
    truth = ["signal.launch_power_dbm=6", "link.predispersion_ps_per_nm=-1359"]
    model = trained(truth=truth, stated=[*AS_STATED, "signal.launch_power_dbm=6", "link.spans=1"])
    assert "link.predispersion_ps_per_nm" in model.findings.warnings[0]


@pytest.mark.long
@pytest.mark.parametrize(
    "fault",
    [
        faults.carrier_leak(-20),
        faults.interleaving(-24),
        faults.moving_polarization(-20),
        faults.wrong_rolloff(0.1),
    ],
    ids=lambda fault: fault.cause,
)
def test_no_block_is_added_for_a_fault_that_it_is_no_remedy_for(fault):
    model = trained([fault], stated=[])
    assert not model.findings.additions
    assert fault.cause in identified(model)


def test_the_transmitters_skew_gets_a_filter_behind_the_chain():
    model = trained([faults.transmitter_skew(0.4)], stated=[])
    [addition] = model.findings.additions
    assert addition.setting.startswith("model.lumped_taps")
    assert "in the transmitter" in addition.purpose
    assert model.esnr_db > clean().esnr_db - 0.15


def test_a_gain_is_weighed_against_its_cost():
    assert is_worth_its_cost(25, 25.1, growth=1.05)
    assert not is_worth_its_cost(25, 25.3, growth=2)
    assert is_worth_its_cost(25, 25.6, growth=30)
    assert not is_worth_its_cost(46, 47, growth=3)


@pytest.mark.long
def test_a_costly_block_is_offered_and_its_key_adds_it():
    link = ["link.spans=1", "link.span_length_km=40", "link.noise_figure_db=4.5", "signal.launch_power_dbm=6"]
    weak_echo = [faults.echo(-53, 5)]
    model = trained(weak_echo, link, link)
    assert not model.findings.additions
    [offer] = model.findings.offers
    assert trained(weak_echo, link, [*link, offer.setting]).esnr_db > model.esnr_db + offer.gain_db / 2


@pytest.mark.long
def test_the_terminal_the_json_the_model_and_the_report_have_the_budget(tmp_path, rough):
    (tmp_path / "link.toml").write_text(to_toml(config(*LINK, *AS_STATED)))
    faults.recorded(config(*LINK), [faults.tone(-25)]).capture().save(tmp_path / "data.npz")
    command = [
        "train",
        "--config",
        tmp_path / "link.toml",
        "--data",
        tmp_path / "data.npz",
        "--run",
        tmp_path,
    ]
    assert "source of error" in cli(*command).stdout
    printed = cli_json(*command)
    budget = fxdsp.Model.load(tmp_path / "model.npz").findings.error_budget
    assert printed["error_budget"] == budget.model_dump(mode="json")
    peak_ghz = budget.frequency_ghz[np.argmax(budget.spectrum_db)]
    assert peak_ghz == pytest.approx(0.2137 * 32, abs=0.5)
    page = fxdsp.write_report(tmp_path).read_text()
    assert 'id="error-budget"' in page
    assert "lost to tones" in page
