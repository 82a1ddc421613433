import numpy as np
import pytest
import scipy.signal
from support import config, error_db

import fxdsp
from fxdsp.config.file import override
from fxdsp.link.transceiver import detected, laser_phase, lowpass

BACK_TO_BACK = config("link.spans=0", "simulation.blocks=16")


def test_phase_noise_has_its_linewidth():
    phase = laser_phase((200, 4000), 1e-6, 100, np.random.default_rng(0))
    assert np.var(phase[:, 40:] - phase[:, :-40]) == pytest.approx(2 * np.pi * 1e5 * 1e-8, rel=0.05)


def test_a_converter_gives_its_quantization_noise():
    exact = fxdsp.simulate(BACK_TO_BACK)
    coarse = fxdsp.simulate(override(BACK_TO_BACK, ["transceiver.adc_bits=6"]))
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

    assert damage_db(0) < -90
    assert -40 < damage_db(1.2) < -15


@pytest.mark.slow
def test_a_receiver_trains_through_phase_noise_at_1000_km():
    settings = [
        "signal.launch_power_dbm=4",
        "model.steps_per_span=1",
        "simulation.blocks=64",
        "training.iterations=8",
    ]
    clean, noisy = (fxdsp.train(config(*settings, f"transceiver.linewidth_khz={khz}")) for khz in (0, 10))
    assert noisy.held_out.phase_window == 64
    assert clean.esnr_db - 1.5 < noisy.esnr_db < clean.esnr_db + 0.2


def test_the_lowpass_is_scipys_bessel_filter_less_its_delay():
    omega = np.linspace(1e-4, 0.4, 50)
    corner = 2 * np.pi * 0.02
    theirs = scipy.signal.freqs(*scipy.signal.bessel(4, corner, analog=True, norm="mag"), omega)[1]
    delay = -np.angle(theirs[0]) / omega[0]
    np.testing.assert_allclose(lowpass(omega, 20), theirs * np.exp(1j * omega * delay), atol=1e-6)


def test_each_receiver_channel_has_its_skew_gain_and_angle():
    keys = ["rx_skew_ps=[1, -2, 0, 5]", "rx_gain_db=[0, 1, -2, 0]", "rx_quadrature_deg=[0, 10]"]
    equipment = config(*(f"transceiver.{key}" for key in keys)).transceiver
    time_ps = np.arange(100) * 10.0
    omega = 2 * np.pi * 0.007
    x, y = detected(np.exp(1j * omega * np.array([time_ps] * 2)), equipment, 0.1)
    expected = [
        np.cos(omega * (time_ps - 1)),
        10 ** (1 / 20) * np.sin(omega * (time_ps + 2)),
        10 ** (-2 / 20) * np.cos(omega * time_ps),
        np.sin(omega * (time_ps - 5) + np.radians(10)),
    ]
    np.testing.assert_allclose([x.real, x.imag, y.real, y.imag], expected, atol=1e-9)
