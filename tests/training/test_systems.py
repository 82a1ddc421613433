"""Every system of the paper, and the filtered Kerr step, from training to Verilog."""

import numpy as np
import pytest
from support import SEED, config

import fxdsp
from fxdsp.config.file import override
from fxdsp.link.pmd import exact_jones, realize
from fxdsp.studies.case import iterations_to_converge


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        "model.pmd=mimo model.dgd_taps=3",
        pytest.param("model.pmd=free-free model.dgd_taps=7", marks=pytest.mark.slow),
        "model.pmd=lagrange-free model.dgd_taps=9",
        "model.pmd=lagrange-su2 model.power_taps=5",
        "model.pmd=free-angles training.rotation_init=identity",
        "model.pmd=none model.lumped_taps=9",
    ],
)
def test_it_trains_quantizes_and_passes_cosim_where_its_blocks_differ(tiny, settings, tmp_path):
    model = fxdsp.train(override(tiny.config, settings.split()))
    design = fxdsp.quantize(model, 12)
    assert fxdsp.compare(model, [design]).fixed[0].esnr_db > tiny.esnr_db - 1
    kinds = {block.kind for block in design.blocks}
    usual_kinds = {block.kind for block in tiny.chain.blocks}
    if kinds != usual_kinds or "power" in settings:
        assert fxdsp.cosim(fxdsp.export(model, design, tmp_path)).passed


def test_filtering_the_power_makes_one_step_a_span_usable():
    link = config("link.spans=3", "model.steps_per_span=1", "simulation.blocks=64")
    plain, filtered = (fxdsp.train(override(link, [f"model.power_taps={taps}"])) for taps in (1, 15))
    result = fxdsp.compare(filtered, [12])
    assert result.fixed[0].esnr_db > plain.esnr_db + 1
    assert result.fixed[0].penalty_db < 0.1


def test_joint_training_mends_a_link_that_is_not_as_stated(small):
    capture = fxdsp.simulate(override(small, ["link.beta2_ps2_per_km=-20"]))
    stated = override(small, ["training.fit_link=false", "model.lumped_taps=0", "model.iq_taps=0"])
    apart, joint = (
        fxdsp.train(override(stated, [f"training.joint_iterations={n}"]), capture) for n in (0, 10)
    )
    assert joint.esnr_db > apart.esnr_db + 3


@pytest.mark.parametrize("change", ["pmd_seed=4", "pmd_redrawn_span=2", "pmd_drift_rad=0.5"])
def test_retraining_recovers(small, model, change):
    retrained = fxdsp.train(override(small, [f"simulation.{change}", "simulation.seed=4"]), start=model)
    assert retrained.learning_curve[0, 1] < 25
    assert retrained.esnr_db > model.esnr_db - 0.5
    assert set(model.seen) < set(retrained.seen)
    with pytest.raises(fxdsp.FxdspError, match="shape"):
        fxdsp.train(override(small, ["model.dgd_taps=3"]), start=model)


def test_a_redrawn_span_leaves_the_others_and_drift_has_its_stated_size(small):
    before = realize(small)
    after = realize(override(small, ["simulation.pmd_redrawn_span=2"]))
    assert [np.array_equal(a.dgd_ps, b.dgd_ps) for a, b in zip(before, after, strict=True)] == [True, False]
    angles = []
    one_span = override(small, ["link.spans=1", "link.correlation_length_km=1"])
    for seed in range(400):
        fibres = (
            override(one_span, [f"simulation.pmd_seed={seed + 400 * SEED}", f"simulation.pmd_drift_rad={d}"])
            for d in (0, 0.1)
        )
        rows = (exact_jones(realize(fibre)[0], np.zeros(1)) for fibre in fibres)
        angles.append(2 * np.arccos(np.vdot(*rows).real))
    assert np.sqrt(np.mean(np.square(angles))) == pytest.approx(0.1, rel=0.1)


def test_convergence_counts_from_the_last_dip():
    assert iterations_to_converge(np.array([[0, 1], [5, 20], [10, 19], [15, 19.9], [20, 20]]), 0.2) == 15
