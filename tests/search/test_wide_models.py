"""Models with every kind of rewritable filter, unequal steps and unequal Kerr factors."""

from dataclasses import replace

import numpy as np
import pytest
from support import TINY

import fxdsp
from fxdsp.chain.kinds import Kind
from fxdsp.config.file import override
from fxdsp.fixed.follow import coef_lsbs, within_tap_widths
from fxdsp.fixed.update import quantize_update
from fxdsp.hardware.rtl.cost import design_cost

LINK = ["spans=2", "span_length_km=[60, 100]", "power_offset_db=[-1.5, 0]", "pdl_db=0.6"]
RECEIVER = ["rx_skew_ps=[0, 6, -4, 2]", "rx_gain_db=[0, 1, -0.5, 0.5]", "rx_quadrature_deg=3"]
MODEL = ["pmd=free-free", "iq_taps=5", "lumped_taps=3", "dgd_taps=3"]


@pytest.fixture(scope="module")
def wide():
    sections = {"link": LINK, "transceiver": RECEIVER, "model": MODEL}
    settings = [f"{name}.{key}" for name, keys in sections.items() for key in keys]
    model = fxdsp.train(fxdsp.load_config(None, [*TINY, *settings]))
    assert {block.kind for block in model.chain.blocks} == set(Kind) - {Kind.ROTATION, Kind.STOKES_KERR}
    return model


@pytest.fixture(scope="module")
def moved(wide):
    return fxdsp.train(override(wide.config, ["simulation.pmd_drift_rad=1", "simulation.seed=9"]), start=wide)


def penalty_db(model, design):
    return model.esnr_db - fxdsp.esnr_db(fxdsp.apply(design, model.held_out), model.held_out, model.config)


def test_twelve_bits_lose_little_before_and_after_an_update(wide, moved):
    design = fxdsp.quantize(wide, 12)
    assert penalty_db(wide, design) < 0.15
    assert penalty_db(moved, quantize_update(moved, design)) < 0.15


def test_the_search_shrinks_them_and_the_result_takes_an_update(wide, moved, caplog):
    found = fxdsp.optimize(wide, max_penalty_db=0.5, objective="area")
    assert penalty_db(wide, found.design) < 0.6
    assert found.cost.gate_equivalents < 0.95 * design_cost(fxdsp.quantize(wide), booth=True).gate_equivalents
    # The sections that are left have few coefficients, so they follow only in part. That must be said.
    stale, updated = (penalty_db(moved, d) for d in (found.design, quantize_update(moved, found.design)))
    assert updated < min(2, stale / 3)
    assert updated < 0.8 or "only in part" in caplog.text


def test_the_other_taps_make_up_for_those_that_outgrow_their_registers(wide):
    design = fxdsp.quantize(wide, 12)
    place = next(k for k, block in enumerate(design.blocks) if block.kind == Kind.IQ_FILTER)
    block = design.blocks[place]
    lsb = coef_lsbs(design)[place]
    outer = np.arange(len(block.coefficients)) % block.length != block.length // 2
    narrow = block.model_copy(update={"tap_bits": tuple(np.where(outer, 6, block.coef_bits).tolist())})
    design = design.model_copy(update={"blocks": tuple(narrow if b is block else b for b in design.blocks)})
    blocks = list(wide.chain.blocks)
    limits = np.where(outer, 31 * lsb, np.inf)
    blocks[place] = replace(blocks[place], values=np.clip(blocks[place].values, -limits, limits))
    clipped = replace(wide.chain, blocks=tuple(blocks))
    held = within_tap_widths(wide.chain, wide, design)
    assert (abs(held.blocks[place].values) <= 1.001 * limits).all()
    clipped_db, held_db = (penalty_db(wide, replace(wide, chain=chain)) for chain in (clipped, held))
    assert held_db < clipped_db / 2
