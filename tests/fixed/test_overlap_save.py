"""The integer model of overlap-save filters, against plain convolution."""

from dataclasses import replace

import numpy as np
import pytest
from support import error_db, noise

import fxdsp
from fxdsp.chain.chain import Chain, cd_block
from fxdsp.chain.stream import run_chain
from fxdsp.fixed import trace
from fxdsp.fixed.engine import FastEngine, run_fixed
from fxdsp.fixed.fft_formats import FftPlan
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.widths import Widths
from fxdsp.hardware.rtl.cost import real_multiplications
from fxdsp.hardware.rtl.forms import efficient_lanes, fft_sizes, used_share
from fxdsp.long_steps.cd_filters import cd_filters


def equal_filters(model, count, plan, coef_bits=10, signal_bits=10):
    """Return a chain of so many equal CD filters of 17 taps, and its design."""
    link = model.config.model_copy(update={"model": model.config.model.model_copy(update={"cd_taps": 17})})
    [taps] = cd_filters(link, np.array([-600.0]), 1e-4)
    chain = Chain(tuple(cd_block(step, taps) for step in range(count)), model.chain.input_scale)
    quantizer = replace(Quantizer.of(model), chain=chain, ffts=dict.fromkeys(range(count), plan))
    return chain, quantizer.design(Widths.uniform(chain, coef_bits, signal_bits, 0))


def error_against_float_db(model, chain, design):
    return error_db(run_fixed(design, model.held_out).out, run_chain(chain, model.held_out))


@pytest.mark.parametrize("plan", [FftPlan(32, 16), FftPlan(64, 46), FftPlan(512, 496), FftPlan(4096, 2048)])
def test_it_is_the_convolution_and_its_inner_words_add_little_noise(wdm_model, plan):
    assert error_against_float_db(wdm_model, *equal_filters(wdm_model, 1, plan, 18, 18)) < -85
    # Two roundings to 10 bits, of the input and of the output, alone give −48.5 dB.
    assert error_against_float_db(wdm_model, *equal_filters(wdm_model, 1, plan)) < -46


def test_the_responses_errors_of_equal_steps_do_not_add_up(wdm_model):
    """In amplitude they would grow by 24 dB. What is left of the twiddles' leakage adds in power: 12 dB."""
    one, sixteen = (
        error_against_float_db(wdm_model, *equal_filters(wdm_model, count, FftPlan(128, 112), 7, 18))
        for count in (1, 16)
    )
    assert sixteen < one + 14


@pytest.mark.parametrize(("size", "products"), [(64, 208), (256, 1392), (1024, 7856)])
def test_the_multiplications_are_the_textbooks_for_radix_4(wdm_model, size, products):
    """`products` is for one transform, with three to a complex product and two at 45°."""
    _, design = equal_filters(wdm_model, 1, FftPlan(size, size // 2), coef_bits=16)
    a_block = real_multiplications(design.blocks[0]) * (size // 2) / 2
    assert a_block == pytest.approx(2 * products + 3 * size, abs=2)


@pytest.mark.parametrize("periodic", [True, False])
def test_the_bits_do_not_depend_on_how_a_capture_is_cut(wdm_model, periodic):
    chain = wdm_model.chain
    plans = {0: FftPlan(128, 64), 2: FftPlan(256, 192), 4: FftPlan(128, 80), 6: FftPlan(128, 80)}
    design = replace(Quantizer.of(wdm_model), ffts=plans).design(Widths.uniform(chain, 10, 10, 0))
    rx = 1.5 * noise(0, 1, 2, 9 * 2000) / design.input_scale
    capture = fxdsp.Capture(rx, rx[..., :16_000], periodic, samples_per_symbol=1.125)
    assert 4 * (design.period + design.delay) < rx.shape[-1] / 2
    whole, cut = (trace.run_engine(design, FastEngine(design), capture, samples) for samples in (2**20, 1))
    assert np.array_equal(whole.out, cut.out)
    assert whole.saturations == cut.saturations


def test_the_engines_agree_and_the_penalty_is_small(wdm_model):
    design = fxdsp.quantize(wdm_model, cd_filters="fft")
    block = wdm_model.held_out.select([0])
    assert np.array_equal(fxdsp.apply(design, block), fxdsp.apply(design, block, "fxpmath"))
    [result] = fxdsp.compare(wdm_model, [design]).fixed
    assert result.penalty_db < 0.15
    assert abs(result.coefficients_db) < 0.03


def test_auto_keeps_short_filters_direct_and_takes_an_fft_for_long_ones(model, design):
    assert not design.has_ffts
    assert design.identifier() == fxdsp.quantize(model, cd_filters="direct").identifier()
    long = Chain(
        (cd_block(0, np.exp(1j * np.pi * np.arange(76) ** 2 / 151) / 151**0.5), cd_block(1, noise(0, 18) / 6))
    )
    sizes = fft_sizes(
        fxdsp.quantize(replace(model, chain=replace(long, input_scale=model.chain.input_scale)))
    )
    assert sizes[0] >= 512
    assert sizes[1] is None


def test_the_lanes_that_waste_nothing_fill_an_engine_exactly(wdm_model):
    _, design = equal_filters(wdm_model, 2, FftPlan(128, 112))
    assert list(efficient_lanes(design, needed_lanes=40)) == [7, 14, 28, 56]
    assert used_share(design, 56) == 1
    assert used_share(design, 57) < 0.55
