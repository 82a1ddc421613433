"""Training without sent symbols, judged by the sent symbols."""

from dataclasses import replace

import numpy as np
import pytest
from support import SEED, TINY, cli, cli_json, config, noise

import fxdsp
from fxdsp.capture.carrier import Decider
from fxdsp.capture.labelling import relabelled
from fxdsp.capture.meter import Meter, measurement
from fxdsp.link.recording import record

SHORT = [
    *TINY,
    "simulation.blocks=16",
    "link.noise_figure_db=17",
    "model.lumped_taps=9",
    "training.fit_link=false",
]


def true_esnr_db(model, capture):
    """Give the model's polarizations the names and quarter turns of the sent ones, and nothing else."""
    meter = Meter.of(model.config, capture)
    detected = meter.detect(fxdsp.apply(model, capture))
    sent = meter.inner(capture.tx)
    if abs(np.vdot(detected[0, 1], sent[0, 0])) > abs(np.vdot(detected[0, 0], sent[0, 0])):
        detected = detected[:, ::-1]
    apart = np.vdot(detected[0, 1], sent[0, 1]) / np.vdot(detected[0, 0], sent[0, 0])
    detected = detected * np.array([1, 1j ** round(np.angle(apart) / (np.pi / 2))])[:, None]
    return measurement(detected * meter.carrier(detected, sent).conj(), sent).esnr_db


def test_train_needs_no_tx_and_says_so(tmp_path):
    link = config(*SHORT, "signal.modulation=16qam")
    data = fxdsp.simulate(link)
    test = fxdsp.simulate(link, seed=SEED + 1)
    np.savez(tmp_path / "rx.npz", rx=data.rx, periodic=True)
    options = [word for setting in (*SHORT, "signal.modulation=16qam") for word in ("--set", setting)]
    result = cli_json("train", *options, "--data", tmp_path / "rx.npz", "--run", tmp_path)
    assert result["decided"]
    assert any("own decisions" in warning for warning in result["warnings"])
    blind = fxdsp.Model.load(tmp_path / "model.npz")
    assert blind.held_out.decided
    assert true_esnr_db(blind, test) > true_esnr_db(fxdsp.train(link, data), test) - 0.2
    assert any(
        "rest on decisions" in warning
        for warning in cli_json("compare", "--bits", 10, "--run", tmp_path)["warnings"]
    )
    refused = cli("train", "--data", tmp_path / "rx.npz", "--run", tmp_path)
    assert refused.exit_code == 2
    assert "signal.modulation" in refused.output


@pytest.mark.slow
@pytest.mark.parametrize("modulation", ["qpsk", "8qam", "32qam", "64qam"])
def test_decisions_are_right_through_laser_noise_and_a_wrong_data_sheet(modulation):
    stated = [*SHORT, f"signal.modulation={modulation}", "link.noise_figure_db=10"]
    true = config(*stated, "link.span_length_km=108", "signal.launch_power_dbm=8.5")
    stream = fxdsp.simulate_stream(true, 6000, fxdsp.Motion(linewidth_khz=10), seed=SEED)
    decided = relabelled(fxdsp.decide(config(*stated), stream.rx).tx[0], stream.tx[0])
    assert np.mean(abs(decided - stream.tx[0])[:, 100:-100] > 1e-3) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sent", "stated", "noise_db", "reason"),
    [("16qam", "qpsk", 17, "looks like 16qam|would be wrong"), ("64qam", "64qam", 34, "would be wrong")],
)
def test_unreliable_decisions_are_refused(sent, stated, noise_db, reason):
    data = fxdsp.simulate(config(*SHORT, f"signal.modulation={sent}", f"link.noise_figure_db={noise_db}"))
    link = config(*SHORT, f"signal.modulation={stated}")
    with pytest.raises(fxdsp.FxdspError, match=reason):
        fxdsp.train(link, fxdsp.decide(link, data.rx, periodic=True))


@pytest.mark.parametrize("snr_db", [19, 21, 23])
def test_the_estimate_of_wrong_decisions_is_near_their_count(snr_db):
    decider = Decider.of(64)
    sent = np.random.default_rng(SEED).choice(decider.points, 100_000)
    got = sent + noise(0, len(sent)) * 10 ** (-snr_db / 20)
    decided = decider.nearest(got)
    ratio = decider.wrong_share(np.mean(abs(got - decided) ** 2)) / np.mean(decided != sent)
    assert 0.9 < ratio < 1.6


@pytest.mark.slow
@pytest.mark.parametrize("polarity", [1, -1])
def test_a_recording_is_imported_without_symbols(tmp_path, polarity):
    settings = [*TINY, "link.spans=3", "signal.launch_power_dbm=5", "link.noise_figure_db=10"]
    settings += ["signal.modulation=16qam", "simulation.blocks=1", "simulation.symbols=16384"]
    scope = [
        "transceiver.sample_rate_gsps=25",
        "transceiver.frequency_offset_mhz=300",
        "transceiver.adc_bits=8",
    ]
    arrays = record(config(*settings, *scope))
    arrays["sample_rate_hz"] = arrays["sample_rate_hz"] * (1 + 60e-6)
    arrays |= {name: polarity * arrays[name] for name in ("CH2", "CH4")}
    np.savez(tmp_path / "with.npz", **arrays)
    np.savez(tmp_path / "without.npz", **{name: arrays[name] for name in arrays if name != "tx"})
    _, known = fxdsp.import_recording(tmp_path / "with.npz", config(*settings))
    capture, blind = fxdsp.import_recording(tmp_path / "without.npz", config(*settings))
    assert capture.decided
    assert blind.clock_offset_ppm == pytest.approx(known.clock_offset_ppm, abs=1)
    assert blind.frequency_offset_mhz == pytest.approx(300, abs=1)
    assert np.mean(blind.linear_esnr_db) == pytest.approx(np.mean(known.linear_esnr_db), abs=0.4)


@pytest.mark.slow
def test_the_lab_capture_trains_as_well_without_its_symbols(shared):
    settings = "link.spans=0 signal.symbol_rate_gbaud=20 signal.rolloff=0.05 signal.modulation=64qam"
    link = config(*settings.split(), "model.lumped_taps=41")
    path = shared / "lab_20gbd_64qam.mat"
    known = fxdsp.import_recording(
        path, link, symbols=shared / "lab_20gbd_64qam_symbols.mat", sample_rate_gsps=50
    )[0]
    aided = fxdsp.train(link, known)
    blind = fxdsp.train(link, fxdsp.decide(link, known.rx))
    assert true_esnr_db(blind, replace(aided.held_out, tx=aided.held_out.tx / 42**0.5)) > aided.esnr_db - 0.2
    assert (
        fxdsp.train(link, fxdsp.import_recording(path, link, sample_rate_gsps=50)[0]).esnr_db
        > blind.esnr_db - 0.2
    )
