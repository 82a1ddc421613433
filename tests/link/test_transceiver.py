import numpy as np
import pytest
from support import config, error_db

import fxdsp
from fxdsp.config.file import override
from fxdsp.link.transceiver import laser_phase

BACK_TO_BACK = config("link.spans=0", "simulation.blocks=16")


def test_phase_noise_has_its_linewidth():
    phase = laser_phase((200, 4000), 1e-6, 100, np.random.default_rng(0))
    assert np.var(phase[:, 40:] - phase[:, :-40]) == pytest.approx(2 * np.pi * 1e5 * 1e-8, rel=0.05)


def test_a_converter_gives_its_quantization_noise():
    exact, coarse = (
        fxdsp.simulate(BACK_TO_BACK),
        fxdsp.simulate(override(BACK_TO_BACK, ["transceiver.adc_bits=6"])),
    )
    assert error_db(coarse.rx, exact.rx) == pytest.approx(10 * np.log10((9 / 64) ** 2 / 12), abs=0.2)


def test_neighbours_disturb_only_through_the_kerr_effect():
    def damage_db(gamma):
        link = config(
            "link.spans=1",
            f"link.gamma_per_w_km={gamma}",
            "link.amplifier_noise=false",
            "simulation.blocks=2",
        )
        alone, among = (fxdsp.simulate(override(link, [f"transceiver.wdm_channels={n}"])).rx for n in (1, 3))
        return error_db(among * np.exp(1j * np.angle(np.vdot(among, alone))), alone)

    assert damage_db(0) < -90 and -40 < damage_db(1.2) < -15


def test_a_receiver_trains_through_phase_noise_at_1000_km():
    settings = [
        "signal.launch_power_dbm=4",
        "model.steps_per_span=1",
        "simulation.blocks=64",
        "training.iterations=8",
    ]
    clean, noisy = (fxdsp.train(config(*settings, f"transceiver.linewidth_khz={khz}")) for khz in (0, 10))
    assert noisy.held_out.phase_window == 64 and clean.esnr_db - 1.5 < noisy.esnr_db < clean.esnr_db + 0.2
