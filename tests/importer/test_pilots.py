"""Import and training from a frame's pilots alone, judged by the payload that was sent."""

from dataclasses import replace

import numpy as np
import pytest
from support import SEED, TINY, config, noise

import fxdsp
from fxdsp.capture.frame import Frame
from fxdsp.link.recording import record

LINK = [
    *TINY,
    "link.spans=2",
    "signal.launch_power_dbm=0",
    "signal.modulation=16qam",
    "training.fit_link=false",
]
FRAMED = [*LINK, "link.noise_figure_db=17", "frame.pilot_every=16"]
SCOPE = [
    *["simulation.blocks=1", "simulation.symbols=8192", "transceiver.sample_rate_gsps=25"],
    *["transceiver.frequency_offset_mhz=-900", "transceiver.adc_bits=8", "transceiver.linewidth_khz=30"],
]


def imported(folder, arrays, link, **changes):
    """A change to None leaves an array out."""
    np.savez(folder / "scope.npz", **{name: a for name, a in (arrays | changes).items() if a is not None})
    return fxdsp.import_recording(folder / "scope.npz", link)


def wrong_share(decided, pattern):
    """Neither the polarizations nor their quarter turns are put right."""
    overlaps = np.fft.ifft(np.fft.fft(pattern) * np.fft.fft(decided, pattern.shape[1]).conj()).real.sum(0)
    sent = pattern.take(np.arange(decided.shape[1]) + overlaps.argmax(), axis=1, mode="wrap")
    return np.mean(abs(decided - sent)[:, 200:-200] > 0.05)


@pytest.fixture(scope="module")
def arrays():
    return record(config(*FRAMED, *SCOPE))


def test_a_recording_is_imported_from_its_pilots(tmp_path, arrays, caplog):
    _, known = imported(tmp_path, arrays, config(*FRAMED))
    rate = arrays["sample_rate_hz"] * (1 + 80e-6)
    capture, found = imported(tmp_path, arrays, config(*FRAMED), tx=None, sample_rate_hz=rate)
    assert capture.decided
    assert "Only the pilots are known" in caplog.text
    assert wrong_share(capture.tx[0], arrays["tx"]) < 0.05
    assert found.frequency_offset_mhz == pytest.approx(known.frequency_offset_mhz, abs=2)
    assert abs(found.clock_offset_ppm) == pytest.approx(80, abs=5)


def test_zeros_in_the_sent_symbols_are_named_and_decided(tmp_path, arrays, caplog):
    pilots = Frame.with_pilot_every(16).repeated(0, 8192)
    capture, _ = imported(tmp_path, arrays, config(*LINK), tx=pilots)
    assert "94 % of the sent symbols are zero" in caplog.text
    assert wrong_share(capture.tx[0], arrays["tx"]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "most_wrong"),
    [
        (["signal.modulation=qpsk", "link.noise_figure_db=27"], 0.06),
        (["signal.modulation=8qam", "link.noise_figure_db=20"], 0.06),
        (["link.noise_figure_db=21"], 0.15),
        (["signal.modulation=64qam", "signal.entropy_bits=4.5", "link.noise_figure_db=15"], 0.15),
        (["signal.modulation=128qam", "link.noise_figure_db=6"], 0.15),
        (["link.span_length_km=108", "signal.symbol_rate_gbaud=20", "transceiver.sample_rate_gsps=50"], 0.3),
    ],
)
def test_any_constellation_is_imported_through_noise_and_a_wrong_data_sheet(tmp_path, settings, most_wrong):
    faults = ["transceiver.rx_skew_ps=[0, 4, -3, 2]", "transceiver.rx_quadrature_deg=[4, -2]"]
    arrays = record(config(*FRAMED, *SCOPE, "simulation.symbols=32768", *faults, *settings))
    stated = config(*FRAMED, *(key for key in settings if key.startswith("signal")))
    capture, _ = imported(tmp_path, arrays, stated, tx=None)
    assert wrong_share(capture.tx[0], arrays["tx"]) < most_wrong


@pytest.mark.slow
@pytest.mark.parametrize("wiring", [(1, -2, 3, -4), (3, 4, 1, 2), (1, 3, 2, 4), (1, 2, -3, 4)])
def test_the_pilots_put_any_wiring_right(tmp_path, arrays, wiring):
    channels = {f"CH{k + 1}": np.sign(n) * arrays[f"CH{abs(n)}"].astype(float) for k, n in enumerate(wiring)}
    _, known = imported(tmp_path, arrays, config(*FRAMED), **channels)
    _, found = imported(tmp_path, arrays, config(*FRAMED), tx=None, **channels)
    assert np.mean(found.linear_esnr_db) == pytest.approx(np.mean(known.linear_esnr_db), abs=0.6)


def test_another_frame_and_mere_noise_are_refused(tmp_path, arrays):
    dark = {f"CH{k}": noise(k, len(arrays["CH1"])).real for k in (1, 2, 3, 4)}
    for link, channels in ((config(*FRAMED, "frame.pilot_every=20"), {}), (config(*FRAMED), dark)):
        with pytest.raises(fxdsp.FxdspError, match="pilots were not found"):
            imported(tmp_path, arrays, link, tx=None, **channels)


def test_training_from_the_pilots_is_as_good_as_from_all_symbols(caplog):
    link = config(*FRAMED, "simulation.blocks=32", "link.noise_figure_db=20")
    data = replace(fxdsp.simulate(link), simulated_with=None)
    test = fxdsp.simulate(link, seed=SEED + 1)
    decided = fxdsp.train(link, fxdsp.decide(link, data.rx, periodic=True))
    true_db, aided_db = (
        fxdsp.esnr_db(fxdsp.apply(model, test), test, link) for model in (decided, fxdsp.train(link, data))
    )
    assert true_db > aided_db - 0.2
    assert "The held-out pilots alone show" in caplog.text


def test_a_capture_without_the_frame_is_refused():
    data = fxdsp.simulate(config(*LINK, "simulation.blocks=16"))
    with pytest.raises(fxdsp.FxdspError, match="pilots are not in this capture"):
        fxdsp.decide(config(*FRAMED), data.rx, periodic=True)


def test_the_bit_errors_are_the_payloads(rough):
    """A quarter of the symbols are pilots that no decision on the grid would get right."""
    model = fxdsp.train(
        config(*LINK, "link.noise_figure_db=8", "frame.pilot_every=4", "simulation.blocks=16")
    )
    result = fxdsp.compare(model, [])
    assert result.float_ber == 0
    assert result.float_gmi == pytest.approx(4, abs=0.01)
