from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from support import SEEDS, error_db

import fxdsp
from fxdsp.chain.stream import run_chain
from fxdsp.fixed.grid import Grid
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.rounding import ordered_factor, round_with_feedback
from fxdsp.fixed.segments import cut, rounded_blocks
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
    assert {block.coef_bits for block in design.blocks} == {bits}
    assert {block.kerr.table_bits for block in design.blocks if block.kerr} == {bits}
    assert max(node.bits for block in design.blocks for _, node, _ in block.nodes()) == bits + guard_bits
    capture = model.held_out.select([0])
    assert np.array_equal(fxdsp.apply(design, capture), fxdsp.apply(design, capture, "fxpmath"))


def test_error_feedback_beats_plain_rounding(model):
    quantizer = Quantizer.of(model)
    widths = Widths.uniform(model.chain, 6, 16, 3)
    designs = [quantizer.design(widths, feedback=feedback) for feedback in (True, False)]
    fed, plain = (fixed.penalty_db for fixed in fxdsp.compare(model, designs).fixed)
    assert fed < plain / 3


@given(SEEDS)
def test_feedback_stays_within_the_nearest_plane_bound(seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((20, 30))
    values = rng.standard_normal(30)
    lsb = rng.choice([0, 0.1, 0.3], 30)
    matrix = root.T @ root + 1e-3 * np.eye(30)
    order, factor = ordered_factor(matrix, lsb)
    np.testing.assert_allclose(factor @ factor.T, matrix[np.ix_(order, order)], atol=1e-9)
    error = (
        round_with_feedback(values, matrix, lsb, lambda i, value, _: round(value / lsb[i]) * lsb[i]) - values
    )
    assert np.all(abs(factor.T @ error[order]) <= factor.diagonal() * lsb[order] / 2 + 1e-8)


@pytest.mark.parametrize(
    "options", [{"bits": 1}, {"coef_bits": 0}, {"signal_bits": 19}, {"guard_bits": 9}, {"rounding": "up"}]
)
def test_unsupported_options_are_refused(model, options):
    with pytest.raises(fxdsp.FxdspError, match="Choose"):
        fxdsp.quantize(model, **options)


def test_a_design_comes_back_whole_and_a_damaged_one_is_named(design, tmp_path):
    path = tmp_path / "d.json"
    design.save(path)
    assert fxdsp.FixedChain.load(path) == design
    path.write_text(path.read_text().replace('"coef_bits": 10', '"coef_bits": 3'))
    with pytest.raises(fxdsp.FxdspError, match="does not fit"):
        fxdsp.FixedChain.load(path)


def test_a_long_chain_is_rounded_in_segments_nearly_as_well(paper_model, monkeypatch):
    """The paper's chain stands in, cut into segments of a third of the usual size.

    One rounding is partly luck, so two are averaged. Other signal widths give other scales and other luck.
    """
    data = paper_model.held_out
    config = paper_model.config

    def mean_esnr_db(quantizer):
        designs = [quantizer.design(Widths.uniform(paper_model.chain, 7, bits, 3)) for bits in (15, 16)]
        return np.mean([fxdsp.esnr_db(fxdsp.apply(design, data), data, config) for design in designs])

    whole_db = mean_esnr_db(Quantizer.of(paper_model))
    monkeypatch.setattr("fxdsp.fixed.segments._SEGMENT_VALUES", 400)
    cut_db = mean_esnr_db(Quantizer.of(paper_model))
    assert cut_db != whole_db
    assert cut_db > whole_db - 0.1


def test_a_segment_makes_up_for_the_errors_of_the_one_before(model, monkeypatch):
    monkeypatch.setattr("fxdsp.fixed.segments._SEGMENT_VALUES", len(model.chain.values) // 3)
    segments = cut(Quantizer.of(model).whole)
    blocks = model.chain.blocks
    first, *rest = segments[0].chain.blocks
    wrong = [replace(first, values=1.03 * first.values), *rest]
    grids = [Grid.pinned_to(b.values) for b in wrong] + [Grid(0, 0) for _ in blocks[len(wrong) :]]
    carried, alone = (
        error_db(
            run_chain(replace(model.chain, blocks=tuple(version)), model.held_out),
            fxdsp.apply(model, model.held_out),
        )
        for version in (rounded_blocks(segments, grids, [0] * len(blocks)), (*wrong, *blocks[len(wrong) :]))
    )
    assert len(segments) > 2
    assert carried < alone - 10
