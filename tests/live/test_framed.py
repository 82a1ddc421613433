"""The receiver with a frame, judged by the sent payload with no help at all."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import unitary_group
from support import FRAMED, SEED, cli, cli_json, config, noise

import fxdsp
from fxdsp import Motion
from fxdsp.capture.frame import Frame
from fxdsp.capture.meter import measurement
from fxdsp.fixed.trace import input_counts
from fxdsp.hardware.live import streams
from fxdsp.link.moving import at_receiver
from fxdsp.live.engine import LiveEngine
from fxdsp.live.limits import Limits
from fxdsp.live.plan.receiver import design_receiver
from fxdsp.live.reception import received
from fxdsp.live.settings import FrameStage
from fxdsp.live.specification.receiver import Specification

AT_ONCE = Motion(
    linewidth_khz=500, frequency_mhz=3600, clock_ppm=20, rx_rotation_krad_s=50, level_db=-2, dc_percent=5
)


def run(live, stream, chain=None):
    engine = LiveEngine(live, chain)
    return received(live, stream, lambda: engine), engine


def locked_esnr_db(reception, stream):
    part = slice(reception.locked_from[0], reception.judged_symbols[0])
    return measurement(reception.symbols[..., part], stream.tx[..., part]).esnr_db


def cold(field, start, count):
    part = field.cut(start, start + count)
    return replace(part, rx=unitary_group.rvs(2, random_state=SEED + start) @ part.rx)


@pytest.mark.parametrize(("lanes", "sign"), [(128, 1), (5, -1)])
def test_it_locks_with_all_at_once_and_marks_each_frame(framed, framed_design, framed_field, lanes, sign):
    live = design_receiver(framed, framed_design, lanes, 100)
    motion = replace(AT_ONCE, frequency_mhz=3600 * sign, clock_ppm=20 * sign, level_db=2 * sign)
    stream = at_receiver(cold(framed_field, 1000, 250_000), framed.config, motion, SEED)
    reception, engine = run(live, stream)
    assert reception.locked_from[0] < 200_000
    assert not reception.losses
    assert locked_esnr_db(reception, stream) > framed.esnr_db - 0.9
    starts = np.arange(4096 - 1000, stream.symbols, 4096)
    assert np.array_equal(np.flatnonzero(reception.frame_start), starts[starts >= reception.locked_from[0]])
    assert engine.status().frequency * live.hertz_per_count == pytest.approx(sign * 3.6e9, abs=60e6)


def test_the_registers_give_the_clock_the_lasers_and_the_dc(framed, framed_design, framed_field):
    live = design_receiver(framed, framed_design, 16, 100)
    stream = at_receiver(framed_field, framed.config, replace(AT_ONCE, clock_ppm=-70), SEED)
    engine = LiveEngine(live)
    counts = input_counts(live.chain, stream.rx[0, :, :500_000]).values
    engine(counts[0::2] + 1j * counts[1::2])
    status = engine.status()
    assert status.loops.clock_offset * live.ppm_per_count == pytest.approx(-70, abs=6)
    assert status.loops.phase_noise * live.linewidth_hz_per_count == pytest.approx(500e3, rel=0.6)
    assert np.array(status.dc) / 4 == pytest.approx(counts.mean(1), abs=1.5)


def test_the_float_model_is_a_little_better(framed, framed_design, framed_field):
    live = design_receiver(framed, framed_design, 4, 100)
    stream = at_receiver(framed_field.cut(0, 150_000), framed.config, Motion(linewidth_khz=500), SEED)
    floating, integer = (
        locked_esnr_db(run(live, stream, chain)[0], stream) for chain in (framed.chain, None)
    )
    assert floating == pytest.approx(integer + 0.03, abs=0.08)


def test_noise_a_carrier_and_another_frame_never_lock(framed, framed_design):
    live = design_receiver(framed, framed_design, 16, 100)
    unframed = fxdsp.simulate_stream(config(*FRAMED, "frame.pilot_every=31"), 150_000, seed=SEED)
    level = unframed.rx.std()
    for rx in (
        unframed.rx,
        level * noise(0, *unframed.rx.shape),
        level + 0 * unframed.rx,
        0 * unframed.rx + 1e-9,
    ):
        assert not run(live, replace(unframed, rx=rx))[0].locked.any()


def test_it_unlocks_in_the_dark_and_finds_the_frame_at_its_new_place(framed, framed_design, framed_field):
    live = design_receiver(framed, framed_design, 8, 100)
    first, second = cold(framed_field, 0, 120_000), cold(framed_field, 777, 260_000)
    rx = np.concatenate([first.rx, 0 * first.rx[..., :20_000], second.rx], -1)
    stream = fxdsp.Capture(rx, np.concatenate([first.tx, first.tx[..., :10_000], second.tx], -1))
    reception, _ = run(live, stream)
    assert reception.locked[0, 119_000]
    assert not reception.locked[0, 120_000 + Limits(live).unlock_symbols : 130_000].any()
    assert locked_esnr_db(reception, stream) > framed.esnr_db - 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        ["signal.modulation=qpsk", "link.noise_figure_db=22"],
        ["signal.modulation=8qam"],
        ["signal.modulation=32qam", "link.noise_figure_db=10"],
        ["signal.modulation=64qam", "signal.entropy_bits=4.3"],
        ["signal.modulation=128qam", "link.noise_figure_db=5"],
        ["signal.modulation=256qam", "link.noise_figure_db=3", "frame.pilot_every=64"],
        ["frame.pilot_every=11", "model.samples_per_symbol=1.25"],
    ],
    ids=" ".join,
)
def test_it_takes_any_constellation(settings):
    model = fxdsp.train(config(*FRAMED, *settings))
    live = design_receiver(model, fxdsp.quantize(model), 32, 100)
    motion = Motion(frequency_mhz=-2000, clock_ppm=40, linewidth_khz=50)
    stream = fxdsp.simulate_stream(model.config, 2**19, motion, seed=SEED)
    assert locked_esnr_db(run(live, stream)[0], stream) > model.esnr_db - 0.7


def test_apply_writes_the_frames_starts(framed, framed_export, framed_field, tmp_path):
    np.savez(tmp_path / "rx.npz", rx=framed_field.rx[0, :, :260_000])
    options = ["--engine", "fixed", "--export", framed_export.path, "-o", tmp_path / "out.npz"]
    result = cli_json("apply", tmp_path / "rx.npz", *options)
    out = np.load(tmp_path / "out.npz")
    assert not result["warnings"]
    assert result["pilot_snr_db"] == pytest.approx(framed.esnr_db, abs=1)
    assert np.array_equal(out["frame_start"][0], out["locked"][0] & (np.arange(130_000) % 4096 == 0))


def _pilots(places, length=2048):
    return np.where(np.isin(np.arange(length), places), np.exp(1j * np.angle(noise(2, 2, length))), 0)


@pytest.mark.parametrize(
    ("symbols", "reason"),
    [
        (_pilots(range(0, 2048, 512)), "too few pilots"),
        (_pilots(range(0, 128, 32), 128), "too few pilots"),
        (_pilots(range(200)), "not evenly spaced"),
        (_pilots(range(0, 2048, 32))[[0, 0]] * [[1], [1j]], "same on both polarizations"),
        (_pilots(range(0, 2048, 32)) * [[1], [0]], "known on both polarizations"),
        (np.tile(Frame.with_pilot_every(32).symbols[:, :256], 8), "repeat themselves"),
    ],
)
def test_a_frame_that_cannot_be_found_is_refused_at_export(framed, tmp_path, symbols, reason):
    np.save(tmp_path / "frame.npy", symbols)
    frame = config(f"frame.file={str(tmp_path / 'frame.npy')!r}").frame
    replace(framed, config=framed.config.model_copy(update={"frame": frame})).save(tmp_path / "model.npz")
    result = cli("export", "--receiver", "--run", tmp_path)
    assert result.exit_code == 2
    assert reason in " ".join(result.output.split())
    assert not (tmp_path / "export").exists()


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "lanes"),
    [
        ("receiver_stages", 7),
        *(
            pytest.param(name, 70, marks=pytest.mark.slow)
            for name in ("receiver_stages", "receiver_converters", "receiver_clock", "receiver_frame")
        ),
    ],
)
def test_the_engine_equals_the_specification(framed, framed_design, monkeypatch, name, lanes):
    live = design_receiver(framed, framed_design, lanes, 10)
    source = input_counts(live.chain, framed.held_out.rx[0]).values
    fast = streams.make_script(live, name, source)
    monkeypatch.setattr(streams, "LiveEngine", Specification)
    plain = streams.make_script(live, name, source)
    assert name != "receiver_stages" or set(fast.output.stages) == set(FrameStage)
    assert np.array_equal(fast.output.symbols, plain.output.symbols)
    assert fast.actions == plain.actions
