import numpy as np
import pytest
from hypothesis import given
from support import SEEDS, error_db

import fxdsp
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.rounding import ordered_factor, round_with_feedback
from fxdsp.fixed.widths import Widths


def distortion_db(model, design):
    return error_db(fxdsp.apply(design, model.held_out), fxdsp.apply(model, model.held_out))


def test_each_bit_gives_nearly_6_db(model):
    errors = [
        distortion_db(model, fxdsp.quantize(model, coef_bits=18, signal_bits=bits)) for bits in range(7, 13)
    ]
    assert -np.diff(errors) == pytest.approx(5.5, abs=0.8)


@pytest.mark.parametrize(("bits", "guard_bits"), [(4, 0), (4, 6), (5, 3), (10, 3), (13, 1), (18, 6)])
def test_bits_mean_what_the_manual_says(model, bits, guard_bits):
    design = fxdsp.quantize(model, bits, guard_bits=guard_bits)
    assert {design.input.bits} | {step[-1].output.bits for step in design.steps} == {bits}
    assert {block.coef_bits for block in design.blocks} | {
        b.kerr.table_bits for b in design.blocks if b.kerr
    } == {bits}
    assert max(node.bits for block in design.blocks for _, node, _ in block.nodes()) == bits + guard_bits
    capture = model.held_out.select([0])
    assert np.array_equal(fxdsp.apply(design, capture), fxdsp.apply(design, capture, "fxpmath"))


def test_error_feedback_beats_plain_rounding(model):
    quantizer, widths = Quantizer.of(model), Widths.uniform(model.chain, 6, 16, 3)
    designs = [quantizer.design(widths, feedback=feedback) for feedback in (True, False)]
    fed, plain = (fixed.penalty_db for fixed in fxdsp.compare(model, designs).fixed)
    assert fed < plain / 3


@given(SEEDS)
def test_feedback_stays_within_the_nearest_plane_bound(seed):
    rng = np.random.default_rng(seed)
    root, values, lsb = rng.standard_normal((20, 30)), rng.standard_normal(30), rng.choice([0, 0.1, 0.3], 30)
    curvature = root.T @ root + 1e-3 * np.eye(30)
    order, factor = ordered_factor(curvature, lsb)
    np.testing.assert_allclose(factor @ factor.T, curvature[np.ix_(order, order)], atol=1e-9)
    error = (
        round_with_feedback(values, curvature, lsb, lambda i, value, _: round(value / lsb[i]) * lsb[i])
        - values
    )
    assert np.all(abs(factor.T @ error[order]) <= factor.diagonal() * lsb[order] / 2 + 1e-8)


@pytest.mark.parametrize(
    "options", [{"bits": 1}, {"coef_bits": 0}, {"signal_bits": 19}, {"guard_bits": 9}, {"rounding": "up"}]
)
def test_unsupported_options_are_refused(model, options):
    with pytest.raises(fxdsp.FxdspError, match="Choose"):
        fxdsp.quantize(model, **options)


def test_a_design_comes_back_whole_and_a_damaged_one_is_named(design, tmp_path):
    design.save(path := tmp_path / "d.json")
    assert fxdsp.FixedChain.load(path) == design
    path.write_text(path.read_text().replace('"coef_bits": 10', '"coef_bits": 3'))
    with pytest.raises(fxdsp.FxdspError, match="does not fit"):
        fxdsp.FixedChain.load(path)


def test_a_long_chain_is_rounded_in_segments_nearly_as_well(paper_model, monkeypatch):
    """The paper's chain stands in, cut into segments of a third of the usual size."""
    whole = fxdsp.quantize(paper_model, coef_bits=7, signal_bits=16)
    monkeypatch.setattr("fxdsp.fixed.quantize._SEGMENT_VALUES", 400)
    cut = fxdsp.quantize(paper_model, coef_bits=7, signal_bits=16)
    data, config = paper_model.held_out, paper_model.config
    whole_db, cut_db = (fxdsp.esnr_db(fxdsp.apply(design, data), data, config) for design in (whole, cut))
    assert cut != whole and cut_db > whole_db - 0.1
