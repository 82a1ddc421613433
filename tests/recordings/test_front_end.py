import numpy as np
import pytest
from support import cli_json, config, error_db, noise

import fxdsp
from fxdsp.config.file import override
from fxdsp.link.recording import record
from fxdsp.recordings.front_end import align
from fxdsp.recordings.resample import resample
from fxdsp.support.arrays import to_field

SCOPE = ["transceiver.sample_rate_gsps=80", "transceiver.adc_bits=8", "transceiver.frequency_offset_mhz=200"]
LINK = config(
    "link.spans=2", "signal.modulation=16qam", "signal.launch_power_dbm=0", "simulation.symbols=8192", *SCOPE
)


@pytest.fixture(scope="module")
def truth():
    arrays = record(override(LINK, ["transceiver.linewidth_khz=100"]))
    return (
        to_field(np.array([arrays[f"CH{k}"] for k in (1, 2, 3, 4)], float)),
        arrays["tx"],
        arrays["delay_symbols"],
    )


def timing_error(capture, found, tx, delay, rate=2.5):
    """Return how far, in symbols, the capture's first symbol is from where it truly is."""
    [first] = [
        k
        for k in range(tx.shape[1])
        if np.array_equal(tx[0].take(range(k, k + 20), mode="wrap"), capture.tx[0, 0, :20])
    ]
    return (found.first_sample / rate - delay - first + 4096) % 8192 - 4096


def test_resampling_a_tone():
    tone = np.exp(0.7j * np.arange(2000))[None]
    assert (
        error_db(resample(tone, 100.3, 1.7, 1000), np.exp(0.7j * (100.3 + 1.7 * np.arange(1000)))[None]) < -75
    )
    assert abs(resample(np.exp(2.5j * np.arange(2000))[None], 100.3, 1.7, 1000)).max() < 1e-3


@pytest.mark.parametrize("conjugated", [(False, False), (True, True), (False, True)])
def test_delay_offset_and_conjugation_are_found(truth, conjugated):
    field, tx, delay = truth
    capture, found = align(
        np.where(np.array(conjugated)[:, None], field.conj(), field) * 1e-3 + 0.4, 80, 5 * tx, LINK
    )
    assert (found.conjugated, found.looped, found.clock_offset_ppm) == (conjugated, True, 0)
    assert found.frequency_offset_mhz == pytest.approx(200, abs=2)
    assert abs(timing_error(capture, found, 5 * tx, delay)) < 0.005


def test_swapped_polarizations_are_undone(truth):
    (plain, first), (swapped, second) = (
        align(field, 80, truth[1], LINK) for field in (truth[0], truth[0][::-1])
    )
    assert first.swapped != second.swapped and error_db(swapped.rx, plain.rx) < -80


def test_a_drifting_clock_is_followed(truth):
    field, tx, delay = truth
    capture, found = align(resample(field, 0, 1 - 100e-6, field.shape[1]), 80, tx, LINK)
    assert found.clock_offset_ppm == pytest.approx(100, abs=2)
    assert abs(timing_error(capture, found, tx, delay)) < 0.01


def test_a_pattern_that_is_sent_once_gives_only_its_own_stretch(truth):
    field, tx, delay = truth
    part = np.roll(tx, round(float(delay)), axis=1)[:, 2000:6000]
    capture, found = align(field, 80, part, LINK)
    assert not found.looped and np.array_equal(capture.tx[0], part)


def test_no_alignment_names_the_likely_causes(truth):
    for tx, rate in ((noise(0, 2, 8192), 80), (truth[1], 50)):
        with pytest.raises(fxdsp.FxdspError, match=r"No alignment.*sample rate"):
            align(truth[0], rate, tx, LINK)


def test_the_lab_capture_from_import_to_verilog(shared, tmp_path):
    settings = "link.spans=0 signal.symbol_rate_gbaud=20 signal.rolloff=0.05 model.lumped_taps=41"
    options = [word for setting in settings.split() for word in ("--set", setting)]
    files = (shared / "lab_20gbd_64qam.mat", "--symbols", shared / "lab_20gbd_64qam_symbols.mat")
    found = cli_json("import", *files, "--sample-rate-gsps", 50, *options, "-o", tmp_path / "lab.npz")
    assert found["looped"] and abs(found["pattern_delay_symbols"]) in (94, 95)
    result = cli_json("run", *options, "--data", tmp_path / "lab.npz", "--run", tmp_path)
    print(result["float_esnr_db"], result["fixed"])
    assert result["passed"] and result["float_esnr_db"] >= 19.7 and result["fixed"][0]["penalty_db"] <= 0.1


@pytest.mark.slow
def test_a_1000_km_recording_is_as_good_as_the_same_signal_ready_aligned(tmp_path):
    options = [word for setting in SCOPE for word in ("--set", setting)]
    cli_json("simulate", *options, "-o", tmp_path / "scope.npz")
    imported = fxdsp.train(capture=fxdsp.import_recording(tmp_path / "scope.npz", config())[0]).esnr_db
    aligned = fxdsp.simulate(blocks=1, symbols=2**17)
    ready = fxdsp.train(config("training.phase_window=64"), aligned).esnr_db
    print(imported, ready, fxdsp.train(capture=aligned).esnr_db)
    assert imported > ready - 0.3
