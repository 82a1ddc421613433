import shutil

import pytest
from support import FRAMED, SEED, TINY, config

import fxdsp
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.link.moving import through_fibre
from fxdsp.live.plan.receiver import design_receiver


@pytest.fixture(scope="session")
def live(model, design):
    """The receiver for examples/small.toml, at one lane."""
    return design_receiver(model, design, 1, 200)


@pytest.fixture(scope="session")
def tiny_qam():
    return fxdsp.train(fxdsp.load_config(None, [*TINY, "signal.modulation=16qam", "simulation.blocks=32"]))


@pytest.fixture(scope="session")
def pristine_live_run(tiny_qam, tmp_path_factory):
    run = tmp_path_factory.mktemp("live")
    tiny_qam.save(run / "model.npz")
    fxdsp.export(tiny_qam, fxdsp.quantize(tiny_qam), run / "export", receiver=True)
    return run


@pytest.fixture
def live_run(pristine_live_run, tmp_path):
    return shutil.copytree(pristine_live_run, tmp_path / "my run [1] $x")


@pytest.fixture
def live_export(live_run):
    return ExportFolder.open(live_run / "export")


@pytest.fixture(scope="session")
def framed():
    """Two spans at 15 dB, with one pilot in 32."""
    return fxdsp.train(config(*FRAMED))


@pytest.fixture(scope="session")
def framed_design(framed):
    return fxdsp.quantize(framed)


@pytest.fixture(scope="session")
def framed_field(framed):
    """What arrives from a transmitter of 500 kHz."""
    return through_fibre(framed.config, 2**18, fxdsp.Motion(linewidth_khz=500), SEED)


@pytest.fixture(scope="session")
def framed_export(framed, framed_design, tmp_path_factory):
    return ExportFolder.open(
        fxdsp.export(framed, framed_design, tmp_path_factory.mktemp("framed"), receiver=True)
    )
