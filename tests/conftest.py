import os
import shutil
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, settings
from support import AS_BUILT, EXAMPLES, SEEDED, SHARED, SHEET, TINY, WDM, config

import fxdsp
from fxdsp.report import fresh_data

settings.register_profile(
    "fxdsp",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("fxdsp")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        folder = tmp_path_factory.getbasetemp()
        if "PYTEST_XDIST_WORKER" in os.environ:
            folder = folder.parent  # the workers share it
            patch.setenv("OMP_NUM_THREADS", "1")
        patch.setenv("FXDSP_CACHE", str(folder / "cache"))
        yield


@pytest.fixture
def rough(monkeypatch):
    """Few fresh symbols will do, for a test that is not about the interval."""
    for name in ("WANTED_CI95_DB", "_ENOUGH_DB", "_AIM_DB"):
        monkeypatch.setattr(fresh_data, name, 30 * getattr(fresh_data, name))


@pytest.fixture(scope="session")
def small():
    return fxdsp.load_config(EXAMPLES / "small.toml", SEEDED)


@pytest.fixture(scope="session")
def model(small):
    return fxdsp.train(small)


@pytest.fixture(scope="session")
def design(model):
    return fxdsp.quantize(model, 10)


@pytest.fixture(scope="session")
def pristine_run(model, design, tmp_path_factory):
    run = tmp_path_factory.mktemp("pristine")
    model.save(run / "model.npz")
    fxdsp.export(model, design, run / "export")
    return run


@pytest.fixture
def run(pristine_run, tmp_path):
    """A trained and exported run that a test may damage, at an awkward path."""
    return shutil.copytree(pristine_run, tmp_path / "my run [1] $x")


@pytest.fixture(scope="session")
def paper_model():
    return fxdsp.train(config())


@pytest.fixture(scope="session")
def tiny():
    return fxdsp.train(fxdsp.load_config(None, TINY))


@pytest.fixture(scope="session")
def pristine_tiny_run(tiny, tmp_path_factory):
    run = tmp_path_factory.mktemp("pristine")
    tiny.save(run / "model.npz")
    fxdsp.export(tiny, fxdsp.quantize(tiny), run / "export")
    return run


@pytest.fixture
def tiny_run(pristine_tiny_run, tmp_path):
    return shutil.copytree(pristine_tiny_run, tmp_path / "my run [1] $x")


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the reference data is not in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def real_capture():
    return replace(fxdsp.simulate(config(*SHEET, *AS_BUILT)), simulated_with=None)


@pytest.fixture(scope="session")
def real_model(real_capture):
    """Trained from the data sheet of a link that differs from it in every way."""
    return fxdsp.train(config(*SHEET), real_capture)


@pytest.fixture(scope="session")
def wdm_model():
    """Three long steps, without PMD sections."""
    return fxdsp.train(config(*WDM))


@pytest.fixture
def wdm_run(wdm_model, tmp_path):
    wdm_model.save(tmp_path / "run/model.npz")
    return tmp_path / "run"
