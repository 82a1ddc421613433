from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support import SEED, SHEET, cli, cli_json, config, error_db

import fxdsp
from fxdsp import Motion
from fxdsp.fixed.trace import input_counts
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.live.registers import ReceiverMap, parts, snapshot_words
from fxdsp.link.moving import at_receiver
from fxdsp.live.engine import LiveEngine, snapshot_of
from fxdsp.live.plan import design_receiver
from fxdsp.live.reception import received
from fxdsp.live.slow_loop import refreshed
from fxdsp.report.track import course_of
from fxdsp.support.arrays import to_field

STRONG = [*SHEET, "link.pmd_ps_per_sqrt_km=0.6", "signal.launch_power_dbm=10", "link.noise_figure_db=8"]


@pytest.fixture(scope="module")
def strong(tmp_path_factory):
    """A short link on which the places of the PMD matter."""
    model = fxdsp.train(config(*STRONG, "simulation.blocks=32"))
    return model, fxdsp.export(model, fxdsp.quantize(model), tmp_path_factory.mktemp("strong"), receiver=True)


@pytest.fixture(scope="module")
def drifted(strong):
    """An engine that has settled on a drifted fibre, its snapshot, and the rest of the stream."""
    live, moved = ExportFolder.open(strong[1]).receiver, config(*STRONG, "simulation.pmd_drift_rad=0.25")
    counts = to_field(input_counts(live.chain, fxdsp.simulate_stream(moved, 52_000, seed=SEED).rx[0]).values)

    def settled():
        engine = LiveEngine(live)
        return engine, snapshot_of(live, engine(counts[:, :100_000]), 41_000, live.snapshot_words)

    return live, settled, counts[:, 100_000:]


@pytest.mark.slow
def test_the_slow_loop_wins_back_what_drift_takes(strong):
    motion = Motion(drift_rad=1.2, drift_step_rad=0.3)
    held, left = (
        fxdsp.track(*strong, motion, symbols=130_000, slow_loop=on, seed=SEED) for on in (True, False)
    )
    assert len(held.commits) >= 3 and not left.commits
    still, end, stale = (
        np.mean(own)
        for own in (held.live.windows_db[4:10], held.live.windows_db[-5:], left.live.windows_db[-5:])
    )
    assert still - end < min(0.5, (still - stale) / 2)
    assert end > np.mean(held.ldbp.windows_db[-5:]) and end > np.mean(held.frozen.windows_db[-5:]) + 10


def test_steering_keeps_the_gain_while_the_input_turns(strong):
    model, design = strong[0], ExportFolder.open(strong[1]).layout.design
    block = fxdsp.simulate(model.config, blocks=1, symbols=8192, seed=SEED)
    looped = fxdsp.Capture(np.tile(block.rx, 16), np.tile(block.tx, 16))
    stream = at_receiver(looped, model.config, Motion(rx_rotation_krad_s=400), SEED)
    left, steered = (design_receiver(model, design, 2, 200, steer) for steer in (False, True))
    left, steered = (
        course_of(received(own, stream, partial(LiveEngine, own)), stream, own.edge, 8192).windows_db
        for own in (left, steered)
    )
    assert left[1] - np.mean(steered[-4:]) < min(1, (left[1] - np.mean(left[-4:])) / 2)


def test_the_output_jumps_less_with_the_matching_taps(drifted):
    live, settled, rest = drifted
    engine, snapshot = settled()
    commit = refreshed(live, live.chain, snapshot, engine.taps).commit
    after = slice(live.delay + 20, live.delay + 320)
    untouched, jumps = engine(rest).symbols[:, after], []
    for factor in (1, 0, -1):
        engine = settled()[0]
        engine.commit(replace(commit, tap_change=factor * commit.tap_change))
        jumps.append(error_db(engine(rest).symbols[:, after], untouched))
    assert jumps[0] < jumps[1] < jumps[2] and jumps[0] < -22


def test_a_round_goes_from_register_words_to_register_words(strong, drifted):
    live, settled, _ = drifted
    engine, snapshot = settled()
    samples, decisions = snapshot_words(live, snapshot)
    taps = parts(engine.taps) % 2**32
    result = fxdsp.refresh(strong[1], samples, decisions, taps)
    assert result.writes == ReceiverMap(live).of_commit(
        refreshed(live, live.chain, snapshot, engine.taps).commit
    )
    assert fxdsp.refresh(strong[1], samples, decisions, taps, result.design).snr_db > result.snr_db
    with pytest.raises(fxdsp.CheckFailed, match="too unreliable"):
        fxdsp.refresh(strong[1], samples, decisions[::-1], taps)
    with pytest.raises(fxdsp.FxdspError, match="four samples for each"):
        fxdsp.refresh(strong[1], samples[:-1], decisions, taps)
    with pytest.raises(fxdsp.FxdspError, match="too short"):
        fxdsp.refresh(strong[1], samples[:800], decisions[:200], taps)
    with pytest.raises(fxdsp.FxdspError, match="not the one in"):
        fxdsp.refresh(strong[1], samples, decisions, taps, fxdsp.quantize(strong[0], 8))


@pytest.mark.slow
def test_track_writes_a_plot_that_the_report_shows(live_run, rough):
    result = cli_json("track", "--run", live_run, "--symbols", 30_000, "--rx-rotation-krad-s", 400)
    assert result["live"]["esnr_db"] > result["frozen"]["esnr_db"] + 5 and not result["warnings"]
    assert (live_run / "track.png").stat().st_size > 10_000
    assert f"{result['live']['esnr_db']:.2f} ±" in fxdsp.write_report(live_run).read_text()
    lost = cli_json("track", "--run", live_run, "--symbols", 30_000, "--level-db", -40)
    assert lost["live"]["esnr_db"] is None and "never locked" in lost["warnings"][0]


def test_track_prints_its_figures(live_run):
    result = cli_json("track", "--run", live_run, "--symbols", 25_000, "--level-step-db", 0.5)
    assert result["live"]["windows_db"][-1] > result["frozen"]["windows_db"][-1] + 1


def test_track_needs_a_receiver(tiny_run):
    result = cli("track", "--run", tiny_run)
    assert result.exit_code == 2 and "export --receiver" in result.output
