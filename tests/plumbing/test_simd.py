import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fxdsp.support.simd import phasor


@given(st.floats(-1e4, 1e4))
def test_phasor_is_cos_and_sin(phase):
    assert abs(complex(*phasor(phase)) - np.exp(1j * phase)) < 3e-9
