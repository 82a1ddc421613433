"""Converters that run free, at any rate, and whose errors the front end undoes."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from support import FRAMED, SEED, TINY, config

import fxdsp
from fxdsp import Motion
from fxdsp.capture.meter import measurement
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.link.moving import at_receiver, through_fibre
from fxdsp.link.recording import record
from fxdsp.live import formats
from fxdsp.live.engine import LiveEngine
from fxdsp.live.geometry import Resampling
from fxdsp.live.plan.receiver import design_receiver
from fxdsp.live.reception import received
from fxdsp.live.tracking import course_of
from fxdsp.support.arrays import to_field

QAM = [*TINY, "signal.modulation=16qam", "simulation.blocks=32"]
FAULTS = [
    "transceiver.rx_skew_ps=[0, 9, -4, 6]",
    "transceiver.rx_gain_db=[1, -1, 0, 1.5]",
    "transceiver.rx_quadrature_deg=[8, -5]",
]


def followed(live, stream):
    return course_of(received(live, stream, lambda: LiveEngine(live)), stream, live.edge_symbols, 4096)


@given(st.integers(1, 255), st.sampled_from(["9/8", "5/4", "4/3", "2", "5/2", "4"]))
def test_a_word_takes_up_a_beat_of_a_slow_clock_with_little_to_spare(lanes, rate):
    resampling = Resampling(lanes, Fraction(rate))
    symbols_a_beat = lanes / Fraction(rate)
    assert symbols_a_beat * (1 + 150e-6) < resampling.word_symbols < symbols_a_beat + 1.2
    assert resampling.nominal_step * 150e-6 < formats.STEP_RANGE


@pytest.mark.parametrize(("lanes", "ppm"), [(1, 100), (3, -100), (32, 20)])
def test_a_blind_receiver_gives_every_symbol_once_on_a_free_clock(tiny_qam, lanes, ppm):
    live = design_receiver(tiny_qam, fxdsp.quantize(tiny_qam), lanes, 100)
    field = through_fibre(tiny_qam.config, 2**17, Motion(), SEED)
    still, free = (
        followed(live, at_receiver(field, tiny_qam.config, Motion(clock_ppm=clock), SEED))
        for clock in (0, ppm)
    )
    assert not free.losses
    assert np.mean(free.windows_db[-8:]) > np.mean(still.windows_db[-8:]) - 0.15
    assert free.esnr_db > still.esnr_db - 0.3


def test_a_chain_of_ffts_at_a_low_rate_gets_timing_recovery_too(wdm_model):
    live = design_receiver(wdm_model, fxdsp.quantize(wdm_model, cd_filters="fft"), 8, 1000)
    stream = fxdsp.simulate_stream(wdm_model.config, 2**15, Motion(clock_ppm=-50), seed=SEED)
    course = followed(live, stream)
    assert live.chain.has_ffts
    assert not course.losses
    assert course.windows_db[-1] > wdm_model.esnr_db - 1


@pytest.fixture(scope="module")
def skewed(tmp_path_factory):
    """A model with an I/Q filter, and the folder of its receiver."""
    model = fxdsp.train(config(*QAM, *FAULTS))
    return model, fxdsp.export(model, fxdsp.quantize(model), tmp_path_factory.mktemp("skewed"), receiver=True)


def test_its_receiver_takes_an_update_for_another_fibre(skewed, tmp_path):
    model, folder = skewed
    moved = fxdsp.train(config(*QAM, *FAULTS, "simulation.pmd_drift_rad=0.5"), start=model)
    design = fxdsp.export_update(moved, folder, tmp_path)
    data = moved.held_out
    assert fxdsp.esnr_db(fxdsp.apply(design, data), data, moved.config) > moved.esnr_db - 0.3


def test_a_trained_iq_filter_holds_at_any_frequency_offset(skewed):
    model, folder = skewed
    live = ExportFolder.open(folder).receiver
    stream = fxdsp.simulate_stream(model.config, 2**16, Motion(frequency_mhz=400, dc_percent=10), seed=SEED)
    assert live.chain.input_filter
    assert followed(live, stream).windows_db[-1] > model.esnr_db - 0.7


def test_an_imported_recordings_raw_counts_come_out_as_the_sent_symbols(tmp_path, caplog):
    link = [*FRAMED, "link.noise_figure_db=8", "model.samples_per_symbol=2.5", "training.fit_link=false"]
    scope = [
        "transceiver.sample_rate_gsps=150",
        "transceiver.adc_bits=8",
        "transceiver.frequency_offset_mhz=1875",
    ]
    arrays = record(config(*link, *scope, *FAULTS, "simulation.blocks=1", "simulation.symbols=16384"))
    miswired = np.array(
        [arrays["CH3"] + 7.0, -arrays["CH4"].astype(float), arrays["CH1"] - 9.0, arrays["CH2"]]
    )
    np.savez(tmp_path / "scope.npz", **arrays | {f"CH{k + 1}": row for k, row in enumerate(miswired)})
    capture, _ = fxdsp.import_recording(tmp_path / "scope.npz", config(*link))
    model = fxdsp.train(config(*link), capture)
    folder = fxdsp.export(model, fxdsp.quantize(model), tmp_path / "export", receiver=True, lanes=5)

    looped = to_field(np.tile(miswired[:, :40_960], 8))
    caplog.clear()
    reception = fxdsp.receive(
        folder, fxdsp.Capture(looped, np.ones((2, 2**17), complex), samples_per_symbol=2.5)
    )
    assert not caplog.text
    assert reception.pilot_snr_db > model.esnr_db - 1


@pytest.mark.slow
def test_the_raw_lab_capture_comes_through_the_verilog(shared, tmp_path):
    settings = ["link.spans=0", "signal.symbol_rate_gbaud=20", "signal.rolloff=0.05"]
    settings.append("signal.modulation=64qam")
    path = shared / "lab_20gbd_64qam.mat"
    sent = scipy.io.loadmat(shared / "lab_20gbd_64qam_symbols.mat")["X_Symbs"].ravel() / 42**0.5
    pattern = np.array([sent, np.roll(sent, 95)])
    np.save(tmp_path / "frame.npy", np.where(np.arange(len(sent)) % 32, 0, pattern))
    frame = f"frame.file={str(tmp_path / 'frame.npy')!r}"
    link = config(*settings, "model.samples_per_symbol=2.5", "model.lumped_taps=51", frame)
    model = fxdsp.train(link, fxdsp.import_recording(path, link, sample_rate_gsps=50)[0])
    folder = fxdsp.export(model, fxdsp.quantize(model), tmp_path / "export", receiver=True, lanes=5)

    recording = scipy.io.loadmat(path)
    counts = to_field(np.array([recording[f"CH{k}"].ravel() for k in (1, 2, 3, 4)], float))
    reception = fxdsp.receive(
        folder, fxdsp.Capture(counts, np.ones((2, 100_000), complex), samples_per_symbol=2.5), "rtl"
    )
    unseen = np.arange(80_000, 99_000)
    expected = pattern.take(unseen - reception.frame_start.argmax(), axis=1, mode="wrap")
    assert measurement(reception.symbols[..., unseen], expected[None]).esnr_db > 19.7
