"""A recording with a known truth, in every way that a laboratory may have wired and stored it."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.io
from support import cli, cli_json, config, error_db, noise

import fxdsp
from fxdsp.capture.constellation import qam, shapes
from fxdsp.capture.interpolation import resample
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.config.file import override
from fxdsp.config.signal import qam_order
from fxdsp.importer.dsp.align import align
from fxdsp.importer.findings import Findings
from fxdsp.importer.patterns import Pattern
from fxdsp.link.recording import record
from fxdsp.support.arrays import to_components

SCOPE = ["transceiver.sample_rate_gsps=80", "transceiver.adc_bits=8", "transceiver.frequency_offset_mhz=200"]
LINK = config(
    "link.spans=2", "signal.modulation=16qam", "signal.launch_power_dbm=0", "simulation.symbols=8192", *SCOPE
)
BACK_TO_BACK = config("link.spans=0", "signal.rolloff=0.1")
COUNT = 2048


class Truth(NamedTuple):
    """A recording's four channels, its pattern, and how many symbols into it that begins."""

    channels: np.ndarray
    tx: np.ndarray
    delay_symbols: float


class Imported(NamedTuple):
    capture: fxdsp.Capture
    found: Findings


def recorded(link):
    arrays = record(link)
    channels = np.array([arrays[f"CH{k}"] for k in (1, 2, 3, 4)], float)
    return Truth(channels, arrays["tx"], float(arrays["delay_symbols"]))


def aligned(channels, tx, link=LINK, rate=80):
    return Imported(*align(channels, rate, [Pattern(tx)], link))


def back_to_back(tx, snr_db=25):
    """Return four channels at two samples a symbol, behind a polarization rotation."""
    field = np.fft.ifft(np.tile(np.fft.fft(tx), 2) * root_raised_cosine(tx.shape[1], 2, 0.1)) * 2 / tx.std()
    field = np.array([[0.8, 0.6j], [0.6j, 0.8]]) @ field
    return to_components(field + noise(5, *field.shape) * (2 / 10 ** (snr_db / 10)) ** 0.5)


@pytest.fixture(scope="module")
def truth():
    return recorded(override(LINK, ["transceiver.linewidth_khz=100"]))


@pytest.fixture(scope="module")
def clean(truth):
    return aligned(truth.channels, truth.tx)


def timing_error(capture, found, truth, samples_per_symbol=2.5):
    """Return how far, in symbols, the capture's first symbol is from where it truly is."""
    sent = truth.tx[0]
    first = abs(np.fft.ifft(np.fft.fft(sent) * np.fft.fft(capture.tx[0, 0], len(sent)).conj())).argmax()
    return (found.first_sample / samples_per_symbol - truth.delay_symbols - first + 4096) % 8192 - 4096


def difference_db(capture, other):
    """Compare two captures of the same symbols, but for the phase of each polarization."""
    assert np.array_equal(capture.tx, other.tx)
    rotations = np.exp(1j * np.angle((other.rx * capture.rx.conj()).sum(-1, keepdims=True)))
    return error_db(capture.rx * rotations, other.rx)


def test_resampling_a_tone():
    tones = np.cos(np.outer([0.7, 0.7, 2.5], np.arange(2000)))
    starts = np.array([100.3, 111.9, 100.3])
    out = resample(tones, starts, 1.7, 1000)
    assert error_db(out[:2], np.cos(0.7 * (starts[:2, None] + 1.7 * np.arange(1000)))) < -75
    assert abs(out[2]).max() < 1e-3


def test_delay_offset_and_dispersion_are_found(truth, clean):
    capture, found = clean
    assert found.conjugated == (False, False)
    assert found.looped is True
    assert found.clock_offset_ppm == 0
    assert found.frequency_offset_mhz == pytest.approx(200, abs=2)
    assert found.dispersion_ps_per_nm == pytest.approx(3398, rel=0.005)
    assert abs(timing_error(capture, found, truth)) < 0.005
    assert found.symbols >= 8191


@pytest.mark.parametrize(
    ("order", "signs"),
    [
        ((0, 1, 2, 3), (1, -1, 1, -1)),
        ((0, 1, 2, 3), (1, 1, -1, 1)),
        ((2, 3, 0, 1), (1, 1, 1, 1)),
        ((0, 2, 1, 3), (1, 1, 1, 1)),
        ((3, 0, 1, 2), (-1, 1, 1, -1)),
    ],
)
def test_any_order_polarity_and_level_of_the_channels(truth, clean, order, signs):
    channels = truth.channels[list(order)] * np.array(signs)[:, None] * [[1e-3], [2e-3], [1e-3], [5e-4]] + 0.4
    capture, found = aligned(channels, truth.tx)
    assert difference_db(capture, clean.capture) < -45
    if order == (0, 1, 2, 3):
        assert found.conjugated == (signs[0] != signs[1], signs[2] != signs[3])
    if order == (0, 2, 1, 3):
        assert {found.channel_order[:2], found.channel_order[2:]} == {("xi", "yi"), ("xq", "yq")}


@pytest.mark.parametrize("samples_too", [False, True])
def test_conjugated_symbols_are_told_by_the_sign_of_the_dispersion(truth, clean, samples_too):
    capture, found = aligned(truth.channels * ([[1], [-1], [1], [-1]] if samples_too else 1), truth.tx.conj())
    assert found.symbols_conjugated
    assert found.conjugated == (samples_too, samples_too)
    assert difference_db(capture, clean.capture) < -45


def test_the_receivers_faults_are_measured_and_removed_before_the_offset(clean):
    faults = {"skew_ps": [3, -3, -20, 20], "gain_db": [1.5, -1.5, 0, 1], "quadrature_deg": [3, -8]}
    settings = [f"transceiver.rx_{key}={values}" for key, values in faults.items()]
    faulty = recorded(override(LINK, ["transceiver.linewidth_khz=100", *settings]))
    capture, found = aligned(faulty.channels, faulty.tx)
    four = [2, 3, 0, 1] if found.swapped else [0, 1, 2, 3]
    assert np.array(found.skews_ps)[four] == pytest.approx(faults["skew_ps"], abs=0.1)
    assert np.array(found.levels_db)[four] == pytest.approx(np.array(faults["gain_db"]) - 0.25, abs=0.05)
    assert found.quadrature_deg[:: -1 if found.swapped else 1] == pytest.approx(
        faults["quadrature_deg"], abs=0.3
    )
    assert difference_db(capture.cut(100, -100), clean.capture.cut(100, -100)) < -33


def test_a_long_cable_on_y_is_removed_and_pmd_is_kept(truth, clean):
    delayed = resample(truth.channels, np.array([0, 0, -7.3, -7.3]), 1, truth.channels.shape[1])
    found = aligned(delayed, truth.tx).found
    assert abs(found.xy_delay_ps) < 0.5
    assert np.ptp(found.skews_ps) == pytest.approx(7.3 * 12.5, abs=6)
    assert np.ptp(clean.found.skews_ps) < 0.1


def test_a_nonlinear_link_imports_with_the_dispersion_that_it_has():
    sheet = override(LINK, ["link.spans=12", "signal.launch_power_dbm=8"])
    link = ["link.beta2_ps2_per_km=-23.8", "link.pdl_db=0.3", "simulation.steps_per_span=30"]
    truth = recorded(override(sheet, link))
    capture, found = aligned(truth.channels, truth.tx, sheet)
    assert found.dispersion_ps_per_nm == pytest.approx(1200 * 18.66, rel=0.002)
    assert abs(timing_error(capture, found, truth)) < 0.015
    assert 7 < min(found.linear_esnr_db) < 12


@pytest.mark.parametrize("spans", [0, 1, 5])
def test_a_wrong_number_of_spans_is_refused_with_the_dispersion_found(truth, spans):
    with pytest.raises(fxdsp.FxdspError, match=r"dispersion of 3(39|40)\d ps/nm.*link\.spans"):
        aligned(truth.channels, truth.tx, override(LINK, [f"link.spans={spans}"]))


def test_a_drifting_clock_is_followed(truth):
    faster = resample(truth.channels, np.zeros(4), 1 - 100e-6, truth.channels.shape[1])
    capture, found = aligned(faster, truth.tx)
    assert found.clock_offset_ppm == pytest.approx(100, abs=2)
    assert abs(timing_error(capture, found, truth)) < 0.01


def test_a_pattern_that_is_sent_once_gives_only_the_stretch_that_it_fills(truth):
    part = np.roll(truth.tx, round(truth.delay_symbols), axis=1)[:, 2000:6000]
    capture, found = aligned(truth.channels, part)
    assert not found.looped
    assert np.array_equal(capture.tx[0], part)


def test_a_pattern_late_in_a_long_recording_is_found():
    tx = noise(0, 2, 50_000)
    capture, found = aligned(back_to_back(tx), tx[:, 41_000:45_000], BACK_TO_BACK, 64)
    assert found.first_sample == pytest.approx(82_000, abs=0.01)
    assert capture.symbols == 4000


def test_lost_samples_leave_the_longer_part_and_a_warning(truth, caplog):
    found = aligned(np.delete(truth.channels, np.s_[15_000:15_333], 1), truth.tx).found
    assert 5400 < found.symbols <= 6000
    assert "without a break" in caplog.text


@pytest.mark.parametrize(
    ("stored", "delay"),
    [(lambda x: [x, np.roll(x, 150)], 0), (lambda x: [x, x], 150), (lambda x: [np.tile(x, 3)], 150)],
)
def test_a_delayed_copy_gives_two_different_polarizations(stored, delay):
    x = noise(0, COUNT)
    tx = np.array([x, np.roll(x, 150)])
    capture, found = aligned(back_to_back(tx), np.array(stored(x)), BACK_TO_BACK, 64)
    assert found.y_is_a_copy
    assert abs(found.pattern_delay_symbols) == delay
    assert np.array_equal(capture.tx[0], tx[::-1] if found.swapped else tx)
    assert min(found.linear_esnr_db) > 24


@pytest.mark.parametrize("delay", [-1, 3, 40])
def test_a_delay_between_the_sent_polarizations_is_not_taken_for_a_skew(delay):
    tx = noise(0, 2, COUNT)
    _, found = aligned(back_to_back(np.array([tx[0], np.roll(tx[1], delay)])), tx, BACK_TO_BACK, 64)
    assert found.pattern_delay_symbols == delay
    assert np.ptp(found.skews_ps) < 0.3


def test_a_channel_that_slips_late_in_a_recording_is_warned_about(caplog):
    tx = noise(0, 2, 30_000)
    channels = back_to_back(tx)
    channels[1, 50_000:] = np.roll(channels[1], 1)[50_000:]
    aligned(channels, tx, BACK_TO_BACK, 64)
    assert "worse at one end" in caplog.text


def test_a_copy_within_a_filters_reach_is_warned_about(caplog):
    x = noise(0, COUNT)
    aligned(back_to_back(np.array([x, np.roll(x, 7)])), x[None], BACK_TO_BACK, 64)
    assert "only 7 symbols apart" in caplog.text


def test_each_failure_names_its_cause():
    tx = noise(0, 2, COUNT)
    channels = back_to_back(tx)
    half_wrong = tx + noise(1, 2, COUNT) * [[0], [1]]
    for samples, sent, rate, cause in (
        (channels, noise(1, 2, COUNT), 64, "No alignment.*wrong symbols"),
        (channels, tx, 50, "No alignment.*sample rate"),
        (back_to_back(tx * [[1], [0]]), tx[:1], 64, "one polarization"),
        (back_to_back(tx[[0, 0]]), tx[[0, 0]], 64, "four symbols of delay"),
        (np.vstack([channels[:3], noise(2, 1, 2 * COUNT).real]), tx, 64, "none of the signal in yq"),
        (channels[[0, 1, 2, 2]], tx, 64, "given twice"),
        (channels, half_wrong, 64, r"2\d\.\d dB on x and [23]\.\d dB on y.*wrong symbols for the weaker"),
    ):
        with pytest.raises(fxdsp.FxdspError, match=cause):
            aligned(samples, sent, BACK_TO_BACK, rate)


def bits_of(labels, width):
    return labels[..., None] >> np.arange(width)[::-1] & 1


def five_g(labels):
    """16-QAM as in 3GPP TS 38.211."""
    b = 1 - 2 * np.moveaxis(bits_of(labels, 4), -1, 0)
    return b[0] * (2 - b[2]) + 1j * b[1] * (2 - b[3])


def odd_one_out(labels):
    """Gray labels, with the inner and outer points of one quadrant exchanged."""
    return qam(16)[np.select([labels == 0, labels == 5], [5, 0], labels)]


@pytest.mark.parametrize(
    ("modulation", "mapping", "stored"),
    [
        ("16qam", five_g, lambda k: bits_of(k, 4).reshape(2, -1).astype(bool)),
        ("16qam", five_g, lambda k: bits_of(k.T, 4).ravel()),
        ("16qam", lambda k: 2 * (k // 4) - 3 + 1j * (3 - 2 * (k % 4)), lambda k: k.T + 1.0),
        (
            "16qam",
            lambda k: 2 * (k // 4) - 3 + 1j * (2 * (k % 4) - 3),
            lambda k: np.stack(divmod(k, 4), 1).reshape(4, -1),
        ),
        ("16qam", odd_one_out, lambda k: k),
        ("qpsk", lambda k: 1j**k, lambda k: k),
        ("8qam", lambda k: shapes(8)["rectangular 8-QAM"][k], lambda k: k),
        ("32qam", lambda k: qam(32)[k], lambda k: bits_of(k, 5)[..., ::-1]),
        ("64qam", lambda k: qam(64)[k], lambda k: np.hstack(bits_of(k, 6))),
    ],
)
def test_bits_and_indices_become_the_symbols_that_were_sent(tmp_path, modulation, mapping, stored, caplog):
    labels = np.random.default_rng(0).integers(qam_order(modulation), size=(2, COUNT))
    np.savez(tmp_path / "a.npz", rx=back_to_back(mapping(labels)), fs=64e9)
    np.save(tmp_path / "sent.npy", stored(labels))
    link = override(BACK_TO_BACK, [f"signal.modulation={modulation}"])
    capture, found = fxdsp.import_recording(tmp_path / "a.npz", link, symbols=tmp_path / "sent.npy")
    ratios = (capture.tx[0] / form for form in (mapping(labels), mapping(labels).conj()))
    assert min(ratio.std() for ratio in ratios) < 1e-9
    assert min(found.linear_esnr_db) > 24
    assert found.labelling
    assert "WARNING" not in caplog.text


def test_indices_need_a_constellation_and_may_be_given_one(tmp_path):
    points = noise(0, 12)
    labels = np.random.default_rng(0).integers(12, size=(2, COUNT))
    np.savez(tmp_path / "a.npz", rx=back_to_back((points - points.mean())[labels]), indices=labels, fs=64e9)
    np.savetxt(tmp_path / "points.csv", (points - points.mean()).view(float).reshape(-1, 2), delimiter=",")
    command = ("import", tmp_path / "a.npz", "--set", "link.spans=0", "-o", tmp_path / "out.npz")
    for more in ((), ("--set", "signal.modulation=64qam")):
        result = cli(*command, *more)
        assert result.exit_code == 2
        assert "--constellation" in result.stderr
        assert not command[-1].exists()
    given = ("--constellation", tmp_path / "points.csv", "--set", "signal.rolloff=0.1")
    assert min(cli_json(*command, *given)["linear_esnr_db"]) > 24


def test_the_recording_decides_between_sample_rates_and_wdm_channels(tmp_path):
    tx = noise(0, COUNT, 2, 3)
    rates = {"a": {"fs": 92e9}, "b": {"fs": 64e9}}
    scipy.io.savemat(tmp_path / "a.mat", {"rx": back_to_back(tx[..., 2].T), "symbTx": tx} | rates)
    capture, found = fxdsp.import_recording(tmp_path / "a.mat", BACK_TO_BACK)
    assert found.sample_rate_gsps == 64
    assert found.labelling == "WDM channel 3 of 3"
    assert np.array_equal(capture.tx[0], tx[..., 2].T)


def test_a_symbols_file_needs_no_names(tmp_path):
    tx = np.round(100 * noise(0, 2, COUNT))
    np.savez(tmp_path / "scope.npz", rx=back_to_back(tx), fs=64e9)
    scipy.io.savemat(tmp_path / "a.mat", {"whatever": tx, "bits": tx.real > 0})
    (tmp_path / "a.csv").write_text(
        "\n".join(",".join(f"{z.real:g}{z.imag:+g}i" for z in row) for row in tx.T)
    )
    np.savetxt(tmp_path / "a.txt", to_components(tx).T)
    tx.T.astype(np.complex64).tofile(tmp_path / "a.cf32")
    for name in ("a.mat", "a.csv", "a.txt", "a.cf32"):
        capture, _ = fxdsp.import_recording(tmp_path / "scope.npz", BACK_TO_BACK, symbols=tmp_path / name)
        assert np.array_equal(capture.tx[0], tx)


@pytest.mark.slow
def test_the_lab_capture_from_import_to_verilog(shared, tmp_path):
    settings = "link.spans=0 signal.symbol_rate_gbaud=20 signal.rolloff=0.05 model.lumped_taps=41"
    options = [word for setting in settings.split() for word in ("--set", setting)]
    files = (shared / "lab_20gbd_64qam.mat", "--symbols", shared / "lab_20gbd_64qam_symbols.mat")
    found = cli_json("import", *files, "--sample-rate-gsps", 50, *options, "-o", tmp_path / "lab.npz")
    assert found["looped"]
    assert abs(found["pattern_delay_symbols"]) in (94, 95)
    result = cli_json("run", *options, "--data", tmp_path / "lab.npz", "--run", tmp_path)
    print(result["float_esnr_db"], result["fixed"])
    assert result["passed"]
    assert result["float_esnr_db"] >= 19.7
    assert result["fixed"][0]["penalty_db"] <= 0.1


@pytest.mark.slow
def test_a_1000_km_recording_is_as_good_as_the_same_signal_ready_aligned(tmp_path):
    options = [word for setting in SCOPE for word in ("--set", setting)]
    cli_json("simulate", *options, "-o", tmp_path / "scope.npz")
    imported = fxdsp.train(capture=fxdsp.import_recording(tmp_path / "scope.npz", config())[0]).esnr_db
    aligned = fxdsp.simulate(blocks=1, symbols=2**17)
    ready = fxdsp.train(config("training.phase_window=64"), aligned).esnr_db
    print(imported, ready, fxdsp.train(capture=aligned).esnr_db)
    assert imported > ready - 0.3
