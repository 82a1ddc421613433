import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_designs import designs, integers
from support import SEEDS, error_db

import fxdsp
from fxdsp.chain.kinds import Kind
from fxdsp.fixed import reference
from fxdsp.fixed.design import FixedBlock, FixedChain
from fxdsp.fixed.engine import FastEngine, run_fixed
from fxdsp.fixed.node import Node
from fxdsp.fixed.widen import without_signal_errors

ENGINES = [lambda design, x: FastEngine(design)(x), reference.trace]


def single(kind, coefficients, output, rounding="half-up", bits=8):
    block = FixedBlock(
        step=0, kind=kind, input_bits=bits, coef_bits=bits, coefficients=coefficients, output=output
    )
    first = Node(bits=bits, lsb=1)
    return FixedChain(
        model_id="", input_scale=1, output_scale=1, rounding=rounding, input=first, blocks=[block]
    )


WITH_FFTS = designs(
    [Kind.CD_FILTER, Kind.STOKES_KERR], widest=20, fft=st.sampled_from([16, 32, 64, 128, 512])
)


@settings(max_examples=180)
@given(designs(widest=22) | designs(widest=22, shaped=True, tap_bits=True) | WITH_FFTS, SEEDS)
def test_the_fast_engine_equals_the_specification_at_every_node(design, seed):
    counts = integers(np.random.default_rng(seed), design.input.bits, (4, (2, 50, 1100)[seed % 3]))
    for fast, specified in zip(FastEngine(design)(counts), reference.trace(design, counts), strict=True):
        assert np.array_equal(fast.values, specified.values)
        assert np.array_equal(fast.saturated, specified.saturated if specified.saturated.any() else None)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("rounding", "expected"),
    [
        ("half-up", [-2, -1, 0, 1, 2, 3]),
        ("half-even", [-2, -2, 0, 0, 2, 2]),
        ("floor", [-3, -2, -1, 0, 1, 2]),
    ],
)
def test_ties(engine, rounding, expected):
    design = single("dgd_filter", [1], Node(bits=8, shift=1, lsb=1), rounding)
    [node] = engine(design, np.tile([-5, -3, -1, 1, 3, 5], (4, 1)))
    assert node.values[0].tolist() == expected


@pytest.mark.parametrize("engine", ENGINES)
def test_the_square_of_the_most_negative_value_is_exact(engine):
    [node] = engine(single("cd_filter", [-128, -128], Node(bits=18, lsb=1)), np.full((4, 1), -128))
    assert node.values[:, 0].tolist() == [0, 2 * 128**2] * 2


@pytest.mark.parametrize(("engine", "bits"), list(zip(ENGINES, (32, 27), strict=True)))
def test_a_width_that_an_engine_cannot_hold_is_refused(engine, bits):
    with pytest.raises(fxdsp.FxdspError, match="exact up to"):
        list(engine(single("cd_filter", [1, 1], Node(bits=8, lsb=1), bits=bits), np.ones((4, 1), int)))


@pytest.mark.parametrize("periodic", [True, False])
def test_each_saturation_counts_once(periodic):
    design = single("dgd_filter", [0, 0, 2, 0, 0], Node(bits=8, lsb=1))
    rx = np.ones((3, 2, 20), complex)
    rx[0, 0, 0] = 500
    rx[1, 1, -1] = 100j
    rx[2, 0, 7] = -100 - 100j
    run = run_fixed(design, fxdsp.Capture(rx, rx[..., ::2], periodic))
    assert run.saturations == {"input": 1, "step_00.dgd_filter": 4}
    assert run.out[0, 0, 0] == 127
    assert run.out[2, 0, 7] == -128 - 128j
    assert run.out[2, 0, 8] == 2


def test_wide_integers_approach_the_float_chain(model):
    wide = without_signal_errors(fxdsp.quantize(model, 18))
    assert error_db(fxdsp.apply(wide, model.held_out), fxdsp.apply(model, model.held_out)) < -65
