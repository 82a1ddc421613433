import numpy as np
import pytest
from support import SEED, config, error_db

import fxdsp
from fxdsp import Motion
from fxdsp.capture.meter import Meter
from fxdsp.chain.baselines import undo_dispersion

LINEAR = ["link.spans=1", "link.gamma_per_w_km=0", "link.amplifier_noise=false", "signal.rolloff=0.2"]
LINEAR += ["signal.modulation=qpsk", "link.pmd_ps_per_sqrt_km=0"]
COUNT = 8192


def stream(**motion):
    return fxdsp.simulate_stream(config(*LINEAR), COUNT, Motion(**motion), seed=SEED)


def symbols(capture):
    link = config(*LINEAR)
    return Meter(0.2).detect(undo_dispersion(capture.rx, link))[0] / (link.signal.power_w / 2) ** 0.5


def stokes_angle(before, after):
    matrix = after @ np.linalg.pinv(before)
    return 2 * np.arccos(min(abs(np.trace(matrix)) / 2 / abs(np.linalg.det(matrix)) ** 0.5, 1))


def test_a_stream_has_no_seams():
    still = stream()
    assert abs(symbols(still) - still.tx[0])[:, 200:-200].max() < 0.01


@pytest.mark.parametrize("end", ["tx", "rx"])
def test_either_end_turns_at_its_rate(end):
    moved = stream(**{f"{end}_rotation_krad_s": 8000})
    got = symbols(moved)
    parts = [slice(at - 20, at + 20) for at in (1000, 5000)]
    first, second = (got[:, part] @ np.linalg.pinv(moved.tx[0][:, part]) for part in parts)
    assert stokes_angle(first, second) == pytest.approx(8e6 * 4000 / 32e9, rel=0.02)


def test_the_level_the_frequency_and_the_swing_are_as_asked():
    still = stream().rx[0]
    ratio = stream(level_db=-2, level_step_db=3, frequency_mhz=500, wander_mhz=100).rx[0, 0] / still[0]
    assert 20 * np.log10(abs(ratio[[100, -100]])) == pytest.approx([-2, 1], abs=1e-3)
    mhz = np.angle(ratio[1:] / ratio[:-1]) * 64e3 / (2 * np.pi)
    assert [mhz.min(), mhz.mean(), mhz.max()] == pytest.approx([400, 500, 600], abs=1)
    swung = stream(rx_rotation_krad_s=1e4, rx_swing_rad=0.25).rx[0]
    angles = [stokes_angle(still[:, k : k + 8], swung[:, k : k + 8]) for k in range(0, 2 * COUNT, 64)]
    assert max(angles) == pytest.approx(0.25, rel=0.02)


def test_both_lasers_have_their_linewidth_and_the_clock_its_phase():
    noisy = stream(linewidth_khz=300)
    phase = np.unwrap(np.angle((symbols(noisy) * noisy.tx[0].conj()).sum(0)))[200:-200]
    assert np.mean((phase[40:] - phase[:-40]) ** 2) == pytest.approx(2 * np.pi * 6e5 * 40 / 32e9, rel=0.4)
    assert error_db(stream(clock_phase=0.5).rx[..., 1:], stream().rx[..., :-1]) < -50


@pytest.mark.parametrize("motion", [{"clock_phase": 1}, {"rx_swing_rad": 1}, {"level_db": float("nan")}])
def test_an_impossible_motion_is_refused_by_name(motion):
    with pytest.raises(fxdsp.FxdspError, match=next(iter(motion))):
        Motion(**motion)
