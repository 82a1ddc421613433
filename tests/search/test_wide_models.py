"""Models with every kind of block, unequal steps and unequal Kerr factors."""

import pytest
from support import TINY

import fxdsp
from fxdsp.config.file import override
from fxdsp.fixed.update import quantize_update
from fxdsp.hardware.cost import design_cost
from fxdsp.receiver.kinds import Kind

LINK = ["spans=2", "span_length_km=[60, 100]", "power_offset_db=[-1.5, 0]", "pdl_db=0.6"]
RECEIVER = ["rx_skew_ps=[0, 6, -4, 2]", "rx_gain_db=[0, 1, -0.5, 0.5]", "rx_quadrature_deg=3"]
MODEL = ["pmd=free-free", "iq_taps=5", "lumped_taps=3", "dgd_taps=3"]


@pytest.fixture(scope="module")
def wide():
    sections = {"link": LINK, "transceiver": RECEIVER, "model": MODEL}
    settings = [f"{name}.{key}" for name, keys in sections.items() for key in keys]
    model = fxdsp.train(fxdsp.load_config(None, [*TINY, *settings]))
    assert {block.kind for block in model.chain.blocks} == set(Kind) - {Kind.ROTATION}
    return model


@pytest.fixture(scope="module")
def moved(wide):
    return fxdsp.train(override(wide.config, ["simulation.pmd_drift_rad=1", "simulation.seed=9"]), start=wide)


def penalty_db(model, design):
    return model.esnr_db - fxdsp.esnr_db(fxdsp.apply(design, model.held_out), model.held_out, model.config)


def test_twelve_bits_lose_little_before_and_after_an_update(wide, moved):
    design = fxdsp.quantize(wide, 12)
    assert penalty_db(wide, design) < 0.15 and penalty_db(moved, quantize_update(moved, design)) < 0.15


def test_the_search_shrinks_them_and_the_result_takes_an_update(wide, moved, caplog):
    found = fxdsp.optimize(wide, max_penalty_db=0.5, objective="area")
    assert penalty_db(wide, found.design) < 0.6
    assert found.cost.gate_equivalents < 0.95 * design_cost(fxdsp.quantize(wide), booth=True).gate_equivalents
    # The sections that are left have few coefficients, so they follow only in part. That must be said.
    stale, updated = (penalty_db(moved, d) for d in (found.design, quantize_update(moved, found.design)))
    assert updated < min(3, stale - 5) and (updated < 0.8 or "only in part" in caplog.text)
