"""Few, long steps on links with WDM neighbours."""

from dataclasses import replace

import numpy as np
import pytest
from support import WDM, config, error_db, noise

import fxdsp
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.chain.baselines import linear_baseline
from fxdsp.chain.chain import Block, Chain, cd_block
from fxdsp.chain.fast_chain import MOST_DIRECT_TAPS, FastChain
from fxdsp.chain.kinds import Kind
from fxdsp.chain.stokes import stokes_kerr
from fxdsp.link import fibre
from fxdsp.link.pmd import random_rotations, su2
from fxdsp.long_steps.cd_filters import cd_filters
from fxdsp.long_steps.fit import fit_steps, longest_shape
from fxdsp.long_steps.places import kerr_places
from fxdsp.long_steps.split_steps import FilterShape, SplitSteps


def gain_db(model):
    """Over dispersion compensation at the same power."""
    return model.esnr_db - fxdsp.esnr_db(linear_baseline(model, model.held_out), model.held_out, model.config)


def test_stated_neighbours_bring_filtered_steps_that_gain(wdm_model):
    kerr_steps = [block for block in wdm_model.chain.blocks if block.traits.nonlinear]
    assert [block.kind for block in kerr_steps] == [Kind.STOKES_KERR] * 3
    assert wdm_model.chain.is_static
    assert gain_db(wdm_model) > 0.6
    assert not wdm_model.findings.warnings


def test_one_step_serves_three_spans(wdm_model):
    model = fxdsp.train(config(*WDM, "model.steps=1"))
    assert model.chain.steps == 2
    assert 0.2 < gain_db(model) < gain_db(wdm_model)


def test_neighbours_that_are_only_seen_bring_them_too_and_a_lower_rate_is_advised():
    at_two = [*WDM, "model.samples_per_symbol=2", "simulation.blocks=32"]
    capture = replace(fxdsp.simulate(config(*at_two)), simulated_with=None)
    model = fxdsp.train(config(*at_two, "transceiver.wdm_channels=1", "training.fit_link=false"), capture)
    assert model.config.model.steps == 3
    assert gain_db(model) > 0.6
    assert "samples_per_symbol = 1.125, would save about 44 %" in model.findings.notes[-1]


def test_the_steps_learn_a_launch_power_that_is_stated_wrongly(wdm_model):
    stated = config(*WDM, "signal.launch_power_dbm=-4", "training.fit_link=false")
    model = fxdsp.train(stated, replace(wdm_model.calibration, simulated_with=None))
    test = wdm_model.held_out
    assert fxdsp.esnr_db(fxdsp.apply(model, test), test, stated) > wdm_model.esnr_db - 0.05


def test_no_signal_is_refused(wdm_model):
    capture = replace(wdm_model.calibration.select(slice(12)), simulated_with=None)
    with pytest.raises(fxdsp.FxdspError, match="did not converge"):
        fxdsp.train(config(*WDM), replace(capture, rx=noise(0, *capture.rx.shape)))


def test_a_dispersion_that_is_stated_wrongly_is_fitted_first(wdm_model):
    stated = config(*WDM, "link.beta2_ps2_per_km=-20.5")
    model = fxdsp.train(stated, replace(wdm_model.calibration, simulated_with=None))
    test = wdm_model.held_out
    assert model.link_fit.adopted
    assert fxdsp.esnr_db(fxdsp.apply(model, test), test, stated) > wdm_model.esnr_db - 0.1


def test_steps_too_few_for_the_largest_fft_are_refused_with_the_fewest_that_work():
    link = [*WDM, "link.spans=120", "signal.symbol_rate_gbaud=190"]
    with pytest.raises(fxdsp.FxdspError, match=r"32,768 points.*model\.steps = 4\."):
        fxdsp.train(config(*link, "model.steps=1"))


def test_a_step_commutes_with_a_rotation_of_the_polarizations():
    field = noise(0, 2, 64)
    values = 0.05 * noise(1, 6).real
    matrix = su2(random_rotations(1, np.random.default_rng(0))[:, 0])
    assert error_db(stokes_kerr(matrix @ field, values, 4), matrix @ stokes_kerr(field, values, 4)) < -250


def test_without_filters_a_step_is_the_first_order_of_the_manakov_rotation():
    """The Stokes vector of u points along u itself, so the two taps act as their sum."""
    field = noise(0, 2, 64)
    power = (abs(field) ** 2).sum(0)
    expected = field * (1 + 1j * (0.03 * (power - 2) + 0.01 * power))
    assert error_db(stokes_kerr(field, np.array([0.03, 0.01]), 1), expected) < -250


def test_the_gradient_in_the_places_and_the_filters_is_that_of_the_loss(wdm_model):
    link = wdm_model.config
    data = wdm_model.calibration_blocks().first(4)
    steps = SplitSteps(
        link,
        kerr_places(link, 6),
        FilterShape(2, 5, 2),
        behind=0.1 * noise(0, 2, 2, 3) + np.eye(2)[..., None] * [0, 1, 0],
    )
    values = steps.first_values() + 0.5 * noise(1, len(steps.first_values())).real
    gradient = steps.slope(values, data).gradient
    for direction in (gradient, gradient * (np.arange(len(values)) % (len(values) // 2) == 0)):
        step = 0.02 * direction / np.linalg.norm(direction)
        change = steps.loss(values + step, data) - steps.loss(values - step, data)
        assert change == pytest.approx(4 * gradient @ step, rel=0.05)


def test_a_kerr_point_that_starts_astray_moves_to_where_the_power_is(wdm_model):
    link = config(*WDM)
    places = kerr_places(link, 3)
    span = link.link.fibres[0]
    astray = replace(places, at_ps2=places.at_ps2 + 20 * span.beta2_ps2_per_km)
    fit = fit_steps(link, wdm_model.calibration_blocks(), astray, longest_shape(link, places))
    dispersions_ps2, _ = fit.steps.stages(fit.values)
    assert 4 < dispersions_ps2[-1] / span.beta2_ps2_per_km < 22


@pytest.mark.parametrize("rate", [1.0625, 1.125, 2, 3.5])
def test_a_cascade_of_cd_filters_keeps_its_tolerance_and_has_little_gain_anywhere(rate):
    link = config(*WDM, "signal.symbol_rate_gbaud=64", f"model.samples_per_symbol={rate}")
    dispersions_ps2 = np.array([-4000.0, -900, -900, -900, 150])
    symbols = 4096
    samples = int(symbols * rate)
    chain = Chain(tuple(map(cd_block, range(5), cd_filters(link, dispersions_ps2, 1e-4))))
    impulse = np.eye(1, samples, dtype=np.complex64)[None].repeat(2, 1)
    response = np.fft.fft(FastChain(chain).forward(chain.values, impulse)[0, 0])
    ideal = fibre.dispersion(-dispersions_ps2.sum(), fibre.angular_frequencies(samples, link.sample_rate_thz))
    weight = root_raised_cosine(symbols, link.model.oversampling, 0.05) ** 2
    assert error_db(response * weight, ideal * weight) < -39.9
    assert abs(response).max() < 2.05


def test_a_long_filter_runs_by_fft_with_the_direct_forms_output_and_derivatives(monkeypatch):
    rng = np.random.default_rng(0)
    long = cd_block(1, 0.05 * noise(0, MOST_DIRECT_TAPS // 2 + 2))
    chain = Chain(
        (Block(0, Kind.ROTATION, rng.standard_normal(4)), long, Block(1, Kind.KERR, np.array([0.02])))
    )
    field, upstream = noise(1, 2, 3, 2, 256).astype(np.complex64)
    owners = np.array([2, 0, 1])
    directions = rng.standard_normal((3, len(long.values))).astype(np.float32)

    def results(fast):
        return (
            fast.forward(chain.values, field),
            *fast.backward(chain.values, field, upstream, list(Kind)),
            fast.tangents(chain.values, field[0], owners, directions)[1],
        )

    by_fft = FastChain(chain)
    monkeypatch.setattr("fxdsp.chain.fast_chain.MOST_DIRECT_TAPS", 1001)
    direct = FastChain(chain)
    assert by_fft.uses_ffts
    assert not direct.uses_ffts
    for ours, plain in zip(results(by_fft), results(direct), strict=True):
        assert error_db(ours, plain) < -90


def test_a_kerr_phase_that_makes_first_order_steps_run_away_gets_unitary_ones():
    settings = ["link.spans=4", "link.pmd_ps_per_sqrt_km=0", "signal.launch_power_dbm=11", "model.steps=12"]
    link = config(*settings, "simulation.blocks=32")
    model = fxdsp.train(link)
    assert {block.kind for block in model.chain.blocks if block.traits.nonlinear} == {Kind.KERR}
    assert "too large for first-order steps" in " ".join(model.findings.notes)
    result = fxdsp.compare(model, [12], fxdsp.simulate(link, seed=5))
    backpropagation = result.baselines[1]
    assert result.fixed[0].esnr_db > backpropagation.esnr_db + 1
    assert result.fixed[0].penalty_db < 0.1
