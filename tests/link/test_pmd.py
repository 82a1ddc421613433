import functools

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import SEEDS, config

from fxdsp.link.pmd import JonesGrid, draw_sections, exact_jones, su2

OMEGA = np.linspace(-0.4, 0.4, 301)


def dgd_ps(sections):
    below, above = np.moveaxis(su2(exact_jones(sections, np.array([-1e-4, 1e-4]))), -1, 0)
    return np.ptp(np.angle(np.linalg.eigvals(above @ below.conj().T))) / 2e-4


@pytest.mark.parametrize("length_km", [25, 100])
def test_dgd_is_maxwellian_with_a_mean_that_grows_as_the_root_of_length(length_km):
    link = config("link.spans=1", f"link.span_length_km={length_km}").link
    dgds = [dgd_ps(draw_sections(link, seed)[0]) for seed in range(1500)]
    mean = 0.2 * length_km**0.5 * 1.04**0.5  # the spread of the sections' DGDs adds 4 % to their mean square
    assert np.mean(dgds) == pytest.approx(mean, rel=0.03)
    assert scipy.stats.kstest(dgds, scipy.stats.maxwell(scale=mean * (np.pi / 8) ** 0.5).cdf).pvalue > 0.01


def test_the_product_is_the_papers():
    sections = draw_sections(config("link.spans=1", "link.span_length_km=0.7").link, 0)[0]
    factors = [
        su2(r) @ np.diag(np.exp([-0.15j * t, 0.15j * t]))
        for r, t in zip(sections.rotations.T, sections.dgd_ps, strict=True)
    ]
    expected = functools.reduce(np.matmul, factors[::-1])
    np.testing.assert_allclose(su2(exact_jones(sections, np.array([0.3])))[..., 0], expected, atol=1e-12)


@given(SEEDS, st.floats(0, 30))
def test_a_fibre_cut_anywhere_is_the_product_of_its_parts(seed, cut_km):
    sections = draw_sections(config("link.spans=1", "link.span_length_km=30").link, seed)[0]
    first, second = (su2(JonesGrid(OMEGA)(sections.between(*ends))) for ends in ((0, cut_km), (cut_km, 30)))
    np.testing.assert_allclose(
        np.einsum("ijn,jkn->ikn", second, first), su2(exact_jones(sections, OMEGA)), atol=1e-8
    )
