import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_designs import designs, integers
from support import SEEDS, noise

import fxdsp
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.fixed.design import FixedBlock, FixedChain
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.node import Node
from fxdsp.fixed.shaping import best_shaping, noise_share
from fxdsp.fixed.trace import input_counts, output_field, run_engine
from fxdsp.fixed.update import changes_over


def rounder(shaping, tap=1):
    output = Node(bits=10, shift=8, lsb=1, shaped=True)
    block = FixedBlock(
        step=0, kind="dgd_filter", input_bits=18, coef_bits=4, coefficients=[tap], output=output
    )
    return FixedChain(
        model_id="",
        input_scale=1,
        output_scale=1,
        rounding="shaped",
        shaping=shaping,
        input=Node(bits=18, lsb=1),
        blocks=[block],
    )


def band(rolloff, samples=2**14):
    weights = root_raised_cosine(samples // 2, 2, rolloff) ** 2
    return weights / weights.mean(), np.fft.ifft(weights).real[:4]


def narrow_band_shaping():
    _, correlation = band(0.1)
    return best_shaping(correlation)


@pytest.mark.parametrize(("rolloff", "most"), [(0.01, 0.38), (0.3, 0.42), (1.0, 0.72)])
def test_the_noise_leaves_the_band_as_predicted_and_has_no_bias(rolloff, most):
    weights, correlation = band(rolloff)
    shaping = best_shaping(correlation)
    counts = np.random.default_rng(0).integers(-(10**5), 10**5, (4, len(weights)))
    [node] = FastEngine(rounder(shaping))(counts)
    error = node.values - counts / 256
    in_band = np.mean(weights * abs(np.fft.fft(error, norm="ortho")) ** 2) * 12
    assert in_band == pytest.approx(noise_share(shaping, correlation), abs=0.03)
    assert in_band < most + 0.02
    assert abs(error.mean()) < 0.01


def test_white_weights_leave_nothing_to_shape():
    assert not any(map(any, best_shaping(np.eye(4)[0]).taps))


@settings(max_examples=40)
@given(designs(shaped=True), SEEDS, st.booleans(), st.integers(1, 400))
def test_every_block_comes_out_as_it_would_after_a_reset_however_it_is_cut(design, seed, periodic, piece):
    length = 2 * (1 + seed % 600)
    rx = noise(seed, 3, 2, length)
    capture = fxdsp.Capture(rx, rx[..., ::2], periodic)
    whole, cut = (run_engine(design, FastEngine(design), capture, size) for size in (2**20, piece))
    assert np.array_equal(whole.out, cut.out)
    assert whole.saturations == cut.saturations
    before = 160 if periodic else 0
    field = np.pad(rx[2], [(0, 0), (before, design.delay)], "wrap" if periodic else "constant")
    *_, last = FastEngine(design)(input_counts(design, field).values)
    assert np.array_equal(output_field(design, last.values)[:, before + design.delay :], whole.out[2])


def test_shaping_carries_on_across_commits():
    shaping = narrow_band_shaping()
    counts = integers(np.random.default_rng(0), 16, (4, 64))
    [node] = changes_over(rounder(shaping), [(13, rounder(shaping, 2)), (42, rounder(shaping, -1))], counts)
    [expected] = FastEngine(rounder(shaping))(counts * np.repeat([1, 2, -1], [13, 29, 22]))
    assert np.array_equal(node.values, expected.values)


def test_shaping_halves_the_penalty_and_clips_less(paper_model):
    designs = [fxdsp.quantize(paper_model, 10, rounding=rounding) for rounding in ("shaped", "half-up")]
    shaped, plain = fxdsp.compare(paper_model, designs).fixed
    assert shaped.penalty_db < 0.62 * plain.penalty_db
    assert sum(shaped.saturations.values()) < sum(plain.saturations.values())
    assert designs[0].delay == designs[1].delay
    assert {s[-1].output.bits for s in designs[0].steps} == {10}


@pytest.mark.parametrize(
    "change", [{"rounding": "half-up"}, {"shaping": None}, {"shaping": {"taps": [[1], [1]]}}]
)
def test_shaping_that_does_not_fit_its_design_is_refused(change):
    with pytest.raises(ValueError, match="shap"):
        FixedChain.model_validate(rounder(narrow_band_shaping()).model_dump() | change)
