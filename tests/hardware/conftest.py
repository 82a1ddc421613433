import re
import shutil

import numpy as np
import pytest
import support

import fxdsp
from fxdsp.fixed.design import FixedBlock, FixedChain
from fxdsp.fixed.node import Node


@pytest.fixture(scope="session")
def edit():
    """Changes the first match of a pattern in a file, and fails if there is none."""

    def change(path, pattern, replacement):
        text, count = re.subn(pattern, replacement, path.read_text(), count=1)
        assert count == 1, f"{pattern} is not in {path.name}"
        path.write_text(text)

    return change


@pytest.fixture(scope="session")
def slang_diagnostics():
    """Counts slang's errors and warnings on an export."""
    return support.slang_diagnostics


@pytest.fixture(scope="session")
def banks_design():
    """Three steps with little but their banks, and with small outer taps, as training leaves them."""
    rng = np.random.default_rng(0)
    node = Node(bits=10, shift=8, lsb=1.0)
    formats = {"kind": "dgd_filter", "input_bits": 10, "coef_bits": 10, "output": node}
    taps = rng.integers(-9, 9, (3, 3)) + np.array([0, 250, 0])
    return FixedChain(
        model_id="",
        input_scale=100,
        output_scale=1,
        rounding="half-up",
        input=Node(bits=10, lsb=1.0),
        blocks=[FixedBlock(step=step, coefficients=row.tolist(), **formats) for step, row in enumerate(taps)],
    )


@pytest.fixture(scope="session")
def pristine_banks(tiny, banks_design, tmp_path_factory):
    return fxdsp.export(tiny, banks_design, tmp_path_factory.mktemp("banks"))


@pytest.fixture
def banks(pristine_banks, tmp_path):
    """An export of that design, which a test may damage."""
    return shutil.copytree(pristine_banks, tmp_path / "export")
