import os
import subprocess
import sys

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fxdsp.support.simd import phasor


@given(st.floats(-1e4, 1e4))
def test_phasor_is_cos_and_sin(phase):
    assert abs(complex(*phasor(phase)) - np.exp(1j * phase)) < 3e-9


def test_a_kernel_runs_where_no_cache_can_be_written(tmp_path):
    """A file stands where each cache folder would be made, which stops root too."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "program.py").write_text(
        "from fxdsp.support import cache, simd\n"
        "@simd.kernel\n"
        "def twice(x): return 2 * x\n"
        "print(cache.cached(lambda: {'a': twice(21)}, 'key')['a'])\n"
    )
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k} | {"HOME": os.devnull}
    assert (
        subprocess.check_output([sys.executable, tmp_path / "program.py"], env=environment).strip() == b"42"
    )
