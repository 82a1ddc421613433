import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import chains, error_db, noise

from fxdsp import LdbpPmd
from fxdsp.config.file import with_keys
from fxdsp.link.pmd import su2
from fxdsp.training.module import module_tangents
from fxdsp.training.parameterizations import lagrange_taps, rotation_from_angles


@given(chains(), st.sampled_from([6, 50, 64]))
def test_kernels_equal_plain_pytorch_in_output_and_gradients(chain, samples):
    results = []
    for module, dtype in ((LdbpPmd(chain), torch.complex64), (LdbpPmd(chain).double(), torch.complex128)):
        field = torch.tensor(noise(0, 3, 2, samples), dtype=dtype, requires_grad=True)
        out = module(field)
        (out * torch.tensor(noise(1, 3, 2, samples), dtype=dtype)).real.sum().backward()
        results.append([out.detach(), field.grad, *(p.grad + 0j for p in module.parameters())])
    for fast, plain in zip(*results, strict=True):
        assert error_db(fast.numpy(), plain.numpy()) < -75


@pytest.mark.parametrize("pmd", ["free-su2", "lagrange-free", "lagrange-angles", "mimo"])
def test_tangents_equal_plain_pytorch_and_chains_survive_the_round_trip(small, pmd):
    module = LdbpPmd.from_config(with_keys(small, {"model.pmd": pmd}))
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.05 * torch.tensor(noise(0, *parameter.shape).real)
    twin = LdbpPmd(module.to_chain(), pmd, fast=False)
    np.testing.assert_allclose(twin.to_chain().values, module.to_chain().values, atol=1e-5)
    field = noise(0, 2, 40).astype(np.complex64)
    assert error_db(module_tangents(module)(field)[1], module_tangents(twin)(field)[1]) < -80


def test_the_module_moves_to_other_devices_and_copies(model):
    module = copy.deepcopy(LdbpPmd(model.chain)).to("meta")
    out = module(torch.zeros(5, 2, 64, dtype=torch.complex64, device="meta"))
    assert out.device.type == "meta"
    assert out.shape == (5, 2, 64)


def test_lagrange_filters_delay_by_half_the_dgd():
    none, some = lagrange_taps(torch.tensor([[0.0], [0.6]]), 5).numpy()
    assert none.tolist() == [0, 0, 1, 0, 0]
    assert some @ np.exp(-0.3j * np.arange(-2, 3)) == pytest.approx(np.exp(-0.3j * 0.3), abs=1e-4)


def test_three_angles_are_the_papers_matrix_exponential():
    pauli = torch.tensor([[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
    angles = torch.tensor([0.3, -1.1, 0.7])
    expected = torch.linalg.matrix_exp(-1j * (angles[:, None, None] * pauli).sum(0))
    np.testing.assert_allclose(
        su2(rotation_from_angles(angles).numpy().view(np.complex64)), expected, atol=1e-6
    )
