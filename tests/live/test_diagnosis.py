"""When a lock fails or the SNR is short, the true cause is named, and no other."""

from dataclasses import replace

import numpy as np
import pytest
from support import SEED, cli_json, noise

import fxdsp
from fxdsp import Motion
from fxdsp.link.moving import at_receiver, through_fibre
from fxdsp.live.diagnosis import diagnosed
from fxdsp.live.engine import LiveEngine
from fxdsp.live.examination import examined
from fxdsp.live.plan.receiver import design_receiver
from fxdsp.live.reception import received

SLOW = pytest.mark.slow


def causes(live, model, field, motion, added_noise):
    rx = field.rx + added_noise**0.5 * field.rx.std() * noise(3, *field.rx.shape)
    stream = at_receiver(replace(field, rx=rx), model.config, motion, SEED)
    return diagnosed(live, stream, received(live, stream, lambda: LiveEngine(live)))


@pytest.mark.parametrize(
    ("motion", "added_noise", "cause"),
    [
        (Motion(linewidth_khz=100, frequency_mhz=3000, clock_ppm=50, dc_percent=5), 0, None),
        (Motion(linewidth_khz=12_000), 0, "lasers"),
        (Motion(clock_ppm=400), 0, "clock"),
        (Motion(frequency_mhz=-11_000), 0, "offset"),
        (Motion(), 0.06, "SNR"),
        pytest.param(Motion(), 0.8, "SNR", marks=SLOW),
        pytest.param(Motion(dc_percent=400), 0, "DC", marks=SLOW),
        pytest.param(Motion(level_db=12), 0, "level", marks=SLOW),
        pytest.param(Motion(skew_ps=4, frequency_mhz=500), 0, "converters", marks=SLOW),
        pytest.param(Motion(rx_rotation_krad_s=3000), 0, "polarization", marks=SLOW),
        pytest.param(Motion(rx_rotation_krad_s=20_000), 0, "polarization", marks=SLOW),
        pytest.param(Motion(), 100, "level", marks=SLOW),
    ],
    ids=str,
)
def test_with_a_frame(framed, framed_design, framed_field, caplog, *, motion, added_noise, cause):
    live = design_receiver(framed, framed_design, 8, 100)
    found = causes(live, framed, framed_field.cut(0, 150_000), motion, added_noise)
    assert found == ((cause,) if cause else ())
    assert "etrain" not in caplog.text


@pytest.mark.parametrize("linewidth_khz", [100, 2000])
def test_the_linewidth_is_measured(framed, framed_design, linewidth_khz):
    """A walk of 32,768 steps scatters by a quarter."""
    live = design_receiver(framed, framed_design, 8, 100)
    stream = fxdsp.simulate_stream(framed.config, 40_000, Motion(linewidth_khz=linewidth_khz), seed=SEED)
    assert 0.5 < examined(live, stream.rx[0]).demodulated.linewidth_khz / linewidth_khz < 2


@pytest.fixture(scope="module")
def blind_field(tiny_qam):
    return through_fibre(tiny_qam.config, 2**16, Motion(), SEED)


@pytest.mark.parametrize(
    ("motion", "added_noise", "cause"),
    [
        (Motion(linewidth_khz=1000), 0, "lasers"),
        (Motion(clock_ppm=-400), 0, "clock"),
        pytest.param(Motion(frequency_mhz=2000), 0, "offset", marks=SLOW),
        pytest.param(Motion(), 0.02, "SNR", marks=SLOW),
        pytest.param(Motion(), 0.16, "SNR", marks=SLOW),
    ],
    ids=str,
)
def test_blind(tiny_qam, blind_field, motion, added_noise, cause):
    live = design_receiver(tiny_qam, fxdsp.quantize(tiny_qam), 8, 100)
    assert causes(live, tiny_qam, blind_field, motion, added_noise) == (cause,)


def test_mere_noise_at_the_right_level_is_no_signal(framed_export, framed_field, tmp_path):
    np.savez(tmp_path / "rx.npz", rx=framed_field.rx.std() * noise(0, 2, 60_000))
    options = ["--engine", "fixed", "--export", framed_export.path, "-o", tmp_path / "out.npz"]
    result = cli_json("apply", tmp_path / "rx.npz", *options)
    assert result["causes"] == ["signal"]
    assert "no pilots of the frame" in result["warnings"][-1]
