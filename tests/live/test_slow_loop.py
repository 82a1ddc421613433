from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from support import SEED, SHEET, cli, cli_json, config, error_db

import fxdsp
from fxdsp import Motion
from fxdsp.fixed.trace import input_counts
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.live.registers import ReceiverMap, snapshot_words
from fxdsp.link.moving import at_receiver
from fxdsp.live.engine import LiveEngine, snapshot_buffer, tap_parts
from fxdsp.live.plan.receiver import design_receiver
from fxdsp.live.reception import received
from fxdsp.live.slow_loop import refreshed
from fxdsp.live.tracking import course_of
from fxdsp.support.arrays import to_field

STRONG = [*SHEET, "link.pmd_ps_per_sqrt_km=0.6", "signal.launch_power_dbm=10", "link.noise_figure_db=8"]
SETTLING_SAMPLES = 100_000


class Exported(NamedTuple):
    model: fxdsp.Model
    export: Path


@pytest.fixture(scope="module")
def strong(tmp_path_factory):
    """A short link on which the places of the PMD matter."""
    model = fxdsp.train(config(*STRONG, "simulation.blocks=32"))
    folder = tmp_path_factory.mktemp("strong")
    return Exported(model, fxdsp.export(model, fxdsp.quantize(model), folder, receiver=True))


@pytest.fixture(scope="module")
def strong_live(strong):
    return ExportFolder.open(strong.export).receiver


@pytest.fixture(scope="module")
def drifted(strong_live):
    """The input counts from a drifted fibre."""
    stream = fxdsp.simulate_stream(config(*STRONG, "simulation.pmd_drift_rad=0.25"), 52_000, seed=SEED)
    return to_field(input_counts(strong_live.chain, stream.rx[0]).values)


def settled(live, counts):
    """Return an engine that has settled on the first counts, and its snapshot."""
    engine = LiveEngine(live)
    output = engine(counts[:, :SETTLING_SAMPLES])
    return engine, snapshot_buffer(live, output, 41_000, live.snapshot_words)


@pytest.mark.slow
def test_the_slow_loop_wins_back_what_drift_takes(strong):
    motion = Motion(drift_rad=1.2, drift_step_rad=0.3)
    held = fxdsp.track(strong.model, strong.export, motion, symbols=130_000, seed=SEED)
    left = fxdsp.track(strong.model, strong.export, motion, symbols=130_000, slow_loop=False, seed=SEED)
    assert len(held.commits) >= 3
    assert not left.commits
    still_db = np.mean(held.live.windows_db[4:10])
    end_db = np.mean(held.live.windows_db[-5:])
    stale_db = np.mean(left.live.windows_db[-5:])
    assert still_db - end_db < min(0.5, (still_db - stale_db) / 2)
    assert end_db > np.mean(held.ldbp.windows_db[-5:])
    assert end_db > np.mean(held.frozen.windows_db[-5:]) + 10


def test_the_sop_tracker_keeps_the_gain_while_the_input_rotates(strong, strong_live):
    model = strong.model
    block = fxdsp.simulate(model.config, blocks=1, symbols=8192, seed=SEED)
    looped = fxdsp.Capture(np.tile(block.rx, 16), np.tile(block.tx, 16))
    stream = at_receiver(looped, model.config, Motion(rx_rotation_krad_s=400), SEED)

    def windows_db(steer):
        live = design_receiver(model, strong_live.chain, 2, 200, steer)
        reception = received(live, stream, partial(LiveEngine, live))
        return course_of(reception, stream, live.edge_symbols, 8192).windows_db

    left = windows_db(steer=False)
    tracked = windows_db(steer=True)
    assert left[1] - np.mean(tracked[-4:]) < min(1, (left[1] - np.mean(left[-4:])) / 2)


def test_the_output_jumps_less_with_the_matching_taps(strong_live, drifted):
    live = strong_live
    engine, snapshot = settled(live, drifted)
    commit = refreshed(live, live.chain, snapshot, engine.taps).commit
    rest = drifted[:, SETTLING_SAMPLES:]
    after = slice(live.delay + 20, live.delay + 320)
    untouched = engine(rest).symbols[:, after]

    def jump_db(tap_change):
        engine, _ = settled(live, drifted)
        engine.commit(replace(commit, tap_change=tap_change))
        return error_db(engine(rest).symbols[:, after], untouched)

    matched_db = jump_db(commit.tap_change)
    assert matched_db < jump_db(0 * commit.tap_change) < jump_db(-commit.tap_change)
    assert matched_db < -22


def test_a_round_goes_from_register_words_to_register_words(strong, strong_live, drifted):
    live = strong_live
    engine, snapshot = settled(live, drifted)
    samples, decisions = snapshot_words(live, snapshot)
    taps = tap_parts(engine.taps).ravel() % 2**32
    refresh = partial(fxdsp.refresh, strong.export)
    result = refresh(samples, decisions, taps)
    commit = refreshed(live, live.chain, snapshot, engine.taps).commit
    assert result.writes == ReceiverMap(live).of_commit(commit)
    assert refresh(samples, decisions, taps, result.design).snr_db > result.snr_db
    with pytest.raises(fxdsp.CheckFailed, match="do not fit its samples"):
        refresh(samples, decisions[::-1], taps)
    with pytest.raises(fxdsp.FxdspError, match="4 samples for each 1 decision"):
        refresh(samples[:-1], decisions, taps)
    with pytest.raises(fxdsp.FxdspError, match="too short"):
        refresh(samples[:800], decisions[:200], taps)
    with pytest.raises(fxdsp.FxdspError, match="not the one in"):
        refresh(samples, decisions, taps, fxdsp.quantize(strong.model, 8))


@pytest.mark.slow
def test_track_writes_a_plot_that_the_report_shows(live_run, rough):
    result = cli_json("track", "--run", live_run, "--symbols", 30_000, "--rx-rotation-krad-s", 400)
    assert result["live"]["esnr_db"] > result["frozen"]["esnr_db"] + 5
    assert not result["warnings"]
    assert (live_run / "track.png").stat().st_size > 10_000
    assert f"{result['live']['esnr_db']:.2f} ±" in fxdsp.write_report(live_run).read_text()
    lost = cli_json("track", "--run", live_run, "--symbols", 30_000, "--level-db", -40)
    assert lost["live"]["esnr_db"] is None
    assert "loss of signal" in lost["warnings"][0]
    assert "never locked" in lost["warnings"][1]


def test_track_prints_its_figures(live_run):
    result = cli_json("track", "--run", live_run, "--symbols", 25_000, "--level-step-db", 0.5)
    assert result["live"]["windows_db"][-1] > result["frozen"]["windows_db"][-1] + 1


def test_track_needs_a_receiver(tiny_run):
    result = cli("track", "--run", tiny_run)
    assert result.exit_code == 2
    assert "export --receiver" in result.output
