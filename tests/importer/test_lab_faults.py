"""Recordings with a laboratory's faults and set-ups, against their twins without them."""

import functools

import faults
import numpy as np
import pytest
from support import cli, cli_json, config, error_db, noise

import fxdsp
from fxdsp.config.text import to_toml
from fxdsp.importer.dsp.align import align
from fxdsp.importer.patterns import Pattern
from fxdsp.link.transceiver import detected
from fxdsp.support.arrays import to_components, to_field

LINK = [
    *["link.spans=2", "link.span_length_km=80", "link.pmd_ps_per_sqrt_km=0.05", "signal.rolloff=0.1"],
    *["signal.modulation=16qam", "signal.launch_power_dbm=3"],
]
SYMBOLS = 8192


def recorded(some=(), truth=(), rate=2.5, offset_bins=90):
    return faults.recorded(config(*LINK, *truth), some, SYMBOLS, rate, offset_bins)


def imported(recording, stated=(), *, blind=False, **options):
    patterns = [] if blind else [Pattern(recording.tx)]
    return align(list(recording.channels), recording.rate_gsps, patterns, config(*LINK, *stated), **options)


@functools.cache
def clean():
    return imported(recorded())


def difference_db(capture, other):
    """In the signal's band, away from the ends."""
    inner = np.s_[..., 600:-600]
    rotations = np.exp(1j * np.angle((other.rx * capture.rx.conj()).sum(-1, keepdims=True)))
    spectra = np.fft.fft([(capture.rx * rotations)[inner], other.rx[inner]])
    ours, theirs = spectra[..., abs(np.fft.fftfreq(spectra.shape[-1], 0.5)) < 0.5]
    return error_db(ours * np.linalg.norm(theirs) / np.linalg.norm(ours), theirs)


def test_a_clean_recording_is_left_alone(caplog):
    found = imported(recorded())[1]
    assert (found.removed, found.transmitter_skew_ps, any(found.clipped_shares)) == ((), 0, False)
    assert not caplog.text


@pytest.mark.parametrize(
    "fault",
    [faults.carrier_leak(-25), faults.tone(-20), faults.interleaving(-22, 16), faults.echo(-20, 250.2)],
    ids=lambda fault: fault.cause,
)
def test_interference_is_removed_with_a_warning_unless_it_is_to_be_kept(fault, caplog):
    recording = recorded([fault])
    capture, found = imported(recording)
    assert [what.cause for what in found.removed] == [fault.cause]
    assert "Removed from the capture" in caplog.text
    assert difference_db(capture, clean()[0]) < -38
    assert difference_db(imported(recording, keep_interference=True)[0], clean()[0]) > -27


@pytest.mark.long
def test_a_long_recording_is_cleaned_to_its_end():
    recording = recorded(offset_bins=0)
    field = np.tile(to_field(recording.channels), 18)
    field += 0.02 * field.std() * noise(0, *field.shape)
    faulty = faults.echo(-22, 1500.4).at_receiver(faults.tone(-22).at_receiver(field, 2.5), 2.5)
    ours, twin = (imported(recording._replace(channels=to_components(f)))[0] for f in (faulty, field))
    for start in (2000, 49_000, 98_000, 140_000):
        assert difference_db(*(each.cut(start, start + 4000) for each in (ours, twin))) < -38


@pytest.mark.parametrize(("level", "share"), [(2.3, 0.021), (3.2, 0.0014), (6, 0)])
def test_samples_at_the_rails_are_counted(level, share, caplog):
    recording = recorded(truth=["signal.modulation=gaussian"])
    counts = np.clip(np.round(recording.channels / recording.channels.std() / level * 127), -127, 127)
    found = imported(recording._replace(channels=counts.astype(np.int8)))[1]
    assert np.mean(found.clipped_shares) == pytest.approx(share, rel=0.35)
    assert ("is clipped" in caplog.text) == bool(share)


@pytest.mark.parametrize("symbols", [0.45, -0.25])
def test_the_transmitters_skew_is_not_taken_for_the_receivers(symbols):
    mixing = faults.Fault("", at_receiver=lambda field, _: np.array([[0.9, 0.436], [-0.436, 0.9]]) @ field)
    found = imported(recorded([faults.transmitter_skew(symbols), mixing], ["link.pmd_ps_per_sqrt_km=0"]))[1]
    assert found.transmitter_skew_ps == pytest.approx(symbols * 31.25, abs=0.3)
    assert np.ptp(found.skews_ps) < 0.2


def test_predispersion_is_named_with_its_value_and_then_imports():
    setting = "link.predispersion_ps_per_nm=-1800"
    recording = recorded(truth=[setting])
    with pytest.raises(fxdsp.FxdspError, match=r"transmitter.*predispersion_ps_per_nm = -(179|180)\d"):
        imported(recording)
    assert min(imported(recording, [setting])[1].linear_esnr_db) > 25


def test_dispersion_that_was_removed_is_put_back(caplog):
    capture, found = imported(recorded(truth=["link.postdispersion_ps_per_nm=-2718.4"]))
    assert found.restored_ps_per_nm == pytest.approx(2718.4, abs=0.1)
    assert "already removed" in caplog.text
    assert difference_db(capture, clean()[0]) < -38


def test_without_kerr_distortion_to_tell_by_every_cause_is_named():
    recording = recorded(truth=["link.postdispersion_ps_per_nm=-2718", "link.gamma_per_w_km=0"])
    with pytest.raises(fxdsp.FxdspError, match=r"link\.spans.*predispersion.*postdispersion"):
        imported(recording)


@pytest.fixture(scope="module")
def three_channels():
    """At −37.1, 0.4 and 37.9 GHz, in one recording of 160 GS/s."""
    each = [
        recorded(truth=[f"simulation.seed={seed}"], rate=5, offset_bins=bins)
        for seed, bins in enumerate((-9500, 100, 9700))
    ]
    return [one._replace(channels=sum(other.channels for other in each)) for one in each]


@pytest.mark.parametrize(("index", "ghz"), [(0, -37.109), (2, 37.891)])
def test_a_channel_is_found_by_its_symbols_behind_a_faulty_receiver(three_channels, index, ghz):
    recording = three_channels[index]
    receiver = config("transceiver.rx_skew_ps=[2, -2, 1, -1]", "transceiver.rx_quadrature_deg=4").transceiver
    channels = to_components(detected(to_field(recording.channels), receiver, 0.16))
    found = imported(recording._replace(channels=channels[[2, 0, 3, 1]]))[1]
    assert found.frequency_offset_mhz == pytest.approx(1000 * ghz, abs=3)
    assert sorted(found.skews_ps) == pytest.approx([-2, -1, 1, 2], abs=0.1)
    assert min(found.linear_esnr_db) > min(imported(three_channels[1])[1].linear_esnr_db) - 0.7


@pytest.mark.long
def test_a_channel_is_named_for_a_blind_import(three_channels, tmp_path):
    np.savez(tmp_path / "a.npz", rx=three_channels[0].channels, fs=160e9)
    (tmp_path / "a.toml").write_text(to_toml(config(*LINK)))
    command = ["import", tmp_path / "a.npz", "--config", tmp_path / "a.toml", "-o", tmp_path / "out.npz"]
    assert cli_json(*command, "--centre-ghz", -37.5)["frequency_offset_mhz"] == pytest.approx(-37109, abs=3)
    assert "cannot hold a channel" in cli(*command, "--centre-ghz", 193_400).stderr


@pytest.mark.long
def test_a_dark_start_and_end_are_cut_off_for_a_blind_import(caplog):
    recording = recorded()
    dark = 0.03 * recording.channels.std() * noise(0, 4, 9000).real
    found = imported(recording._replace(channels=np.hstack([dark, recording.channels, dark])), blind=True)[1]
    assert "partly dark" in caplog.text
    assert 9000 <= found.first_sample < 9700
    assert min(found.linear_esnr_db) > min(clean()[1].linear_esnr_db) - 0.4


@pytest.mark.long
@pytest.mark.parametrize(("modulation", "bits"), [("64qam", 5.2), ("64qam", 4.2), ("16qam", 3.2)])
def test_strongly_shaped_qam_is_imported_blind(modulation, bits):
    shaped = [f"signal.modulation={modulation}", f"signal.entropy_bits={bits}"]
    truth = ["link.beta2_ps2_per_km=-22.9", "transceiver.linewidth_khz=50", "transceiver.tx_lowpass_ghz=18"]
    recording = recorded(truth=[*shaped, *truth])
    aided, blind = (min(imported(recording, shaped, blind=b)[1].linear_esnr_db) for b in (False, True))
    assert blind == pytest.approx(aided, abs=0.3)


@pytest.mark.long
def test_gaussian_symbols_do_not_pass_for_shaped_qam():
    recording = recorded(truth=["signal.modulation=gaussian"])
    with pytest.raises(fxdsp.FxdspError):
        imported(recording, ["signal.modulation=64qam", "signal.entropy_bits=4.2"], blind=True)
