"""The kernels against the plain NumPy chain."""

import functools
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import chains, error_db, noise

import fxdsp
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter, energy
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.kinds import Kind
from fxdsp.chain.stream import run_chain
from fxdsp.gauss_newton.matrix import chain_gauss_newton_matrix

LENGTHS = st.sampled_from([2, 14, 16, 50, 64, 202])


def plain(chain, field):
    return functools.reduce(lambda current, block: block.apply(current), chain.blocks, field)


@given(chains(), LENGTHS)
def test_forward(chain, samples):
    field = noise(0, 3, 2, samples)
    assert error_db(FastChain(chain).forward(chain.values, field), plain(chain, field)) < -100


@given(chains())
def test_the_gauss_newton_matrix_predicts_the_change_of_the_estimates(chain):
    field = noise(0, 2, 2, 100)
    meter = Meter(0.2, 3)
    step = 1e-6 * noise(1, len(chain.values)).real
    before, after = (meter.detect(plain(chain.with_values(chain.values + d), field)) for d in (0, step))
    change = energy(after * meter.carrier(after, before).conj() - before) / before.size
    matrix = chain_gauss_newton_matrix(chain, Dataset(field.astype(np.complex64), field[..., ::2], meter))
    assert step @ matrix @ step == pytest.approx(change, rel=2e-3, abs=0)


@given(chains(), st.booleans(), st.sampled_from([8, 200, 40000]))
def test_a_stream_gives_the_circular_or_the_zero_padded_result(chain, periodic, samples):
    rx = noise(0, 2, 2, samples)
    pad = 0 if periodic else chain.delay * chain.period
    expected = plain(chain, np.pad(rx, [(0, 0), (0, 0), (pad, pad)]))[..., pad : pad + samples]
    assert error_db(run_chain(chain, fxdsp.Capture(rx, rx[..., ::2], periodic)), expected) < -95


@given(chains())
def test_remaking_the_tape_in_stretches_changes_no_gradient(chain):
    arguments = chain.values, noise(0, 3, 2, 50), noise(1, 3, 2, 50), list(Kind)
    whole = FastChain(chain).backward(*arguments)
    with mock.patch.multiple("fxdsp.chain.compiled_chain", _TAPE_SAMPLES=0, _LEAST_STRETCH=2):
        for ours, expected in zip(FastChain(chain).backward(*arguments), whole, strict=True):
            assert np.array_equal(ours, expected)
