"""The integer receiver on moving streams, judged by the sent symbols."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import unitary_group
from support import SEED, TINY, error_db, noise

import fxdsp
from fxdsp import Motion
from fxdsp.capture.meter import Meter
from fxdsp.fixed.trace import input_counts
from fxdsp.hardware.live import presets, streams
from fxdsp.hardware.live.registers import ReceiverMap
from fxdsp.link.moving import at_receiver, through_fibre
from fxdsp.live import formats
from fxdsp.live.engine import LiveEngine, Output
from fxdsp.live.plan.receiver import design_receiver
from fxdsp.live.reception import received
from fxdsp.live.settings import Stage
from fxdsp.live.specification.receiver import Specification
from fxdsp.live.tracking import course_of
from fxdsp.support.arrays import to_field


@pytest.fixture(scope="module")
def still(small):
    return through_fibre(small, 2**16, Motion(), SEED)


@pytest.fixture(scope="module")
def plain_db(design, still, live):
    return Meter(live.rolloff, live.edge_symbols).esnr_db(fxdsp.apply(design, still), still.tx)


def added_db(esnr_db, plain_db):
    """Return the power of the error that the receiver adds to the plain chain's."""
    return 10 * np.log10(max(10 ** (-esnr_db / 10) - 10 ** (-plain_db / 10), 1e-9))


def followed(live, stream, chain=None):
    reception = received(live, stream, lambda: LiveEngine(live, chain))
    return course_of(reception, stream, live.edge_symbols, 4096), reception


@pytest.mark.parametrize("lanes", [1, 128])
def test_a_still_fibre_locks_at_once_and_comes_out_as_it_was_sent(model, design, still, plain_db, lanes):
    live = design_receiver(model, design, lanes, 200)
    course, reception = followed(live, still)
    assert course.locked_at < 5000
    assert not course.losses
    assert added_db(course.esnr_db, plain_db) < -44
    assert error_db(reception.symbols[..., 5000:-200], still.tx[..., 5000:-200]) < 1.5 - plain_db


def test_the_float_model_is_a_little_better(model, live, still):
    floating, integer = (followed(live, still, chain)[0].esnr_db for chain in (model.chain, None))
    assert integer < floating < integer + 2


def test_a_shorter_float_chain_comes_out_in_the_same_place(model, live, still):
    ldbp = replace(model.pmd_free, input_scale=model.chain.input_scale, output_scale=model.chain.output_scale)
    assert ldbp.delay < live.chain.delay
    assert followed(live, still, ldbp)[0].esnr_db > 25


def test_it_starts_blind_and_reads_the_level_and_the_offset(small, live, still, plain_db):
    stream = at_receiver(still, small, Motion(level_db=-2, frequency_mhz=-700), SEED)
    engine = LiveEngine(live)
    course = course_of(received(live, stream, lambda: engine), stream, live.edge_symbols, 4096)
    assert course.locked_at < 50_000
    assert added_db(course.esnr_db, plain_db) < -41
    status = engine.status()
    assert status.front_frequency * live.hertz_per_count == pytest.approx(-700e6, abs=2e6)
    assert 20 * np.log10(status.gain / 2**18) == pytest.approx(2, abs=0.15)


def test_the_end_of_a_block_spoils_neither_the_snr_nor_the_lock(live, still):
    """The last symbols lack their neighbours. Here they are noise, and as many as on a very long link."""
    long = live.model_copy(update={"edge_symbols": 2000})
    short = still.cut(0, 12_000)
    rx = short.rx.copy()
    rx[..., -3000:] = noise(0, 1, 2, 3000) * rx.std()
    whole = received(long, replace(short, rx=rx), lambda: LiveEngine(long), piece_symbols=700)
    course = course_of(whole, short, long.edge_symbols, 4096)
    assert not whole.locked[0, -1]
    assert not whole.losses
    assert whole.locked_from == [course.locked_at]
    assert whole.snr_db == pytest.approx(course.esnr_db, abs=0.2)


def test_one_search_finds_a_rotated_input_that_is_far_off_in_frequency(small, live, still):
    """4 % of the symbol rate. One search in a hundred needs a second try."""
    locked = []
    for seed in range(6):
        rotated = replace(still, rx=unitary_group.rvs(2, random_state=6 * SEED + seed) @ still.rx)
        stream = at_receiver(rotated, small, Motion(frequency_mhz=640 * (-1) ** seed), seed)
        _, reception = followed(live, stream.cut(0, 50_000))
        locked.append(reception.locked[0, -1])
    assert locked.count(True) >= 5


def test_the_dither_makes_truncation_exact_on_average():
    samples = np.arange(-100, 100)
    truncated = (samples[:, None] + formats.dither_table()) >> formats.COARSE_SHIFT
    assert np.array_equal(truncated.sum(1), samples)


def test_the_taps_stay_put_outside_the_band_while_the_constellation_stands_still(live, still):
    """Upright points lie on the steps of the gradient's samples, so truncation errs in step with them."""
    upright = still.rx[0, :, :40_000] * np.exp(-2j * np.pi * live.first_phase / 2**formats.PHASE_BITS)
    stages = [stage.model_copy(update={"equalizer_mu_shift": 3}) for stage in live.settings.stages]
    stages[Stage.WARM_START] = stages[Stage.WARM_START].model_copy(update={"last_word": 2**16 - 1})
    settings = live.settings.model_copy(update={"stages": stages})
    design = live.model_copy(update={"first_phase": 0, "settings": settings})

    def drift_outside_the_band(engine):
        before = engine.taps
        engine(to_field(input_counts(live.chain, upright).values))
        at_nyquist = (engine.taps - before) @ (-1) ** np.arange(live.equalizer_taps)
        return abs(at_nyquist).max() / abs(before).max()

    undithered = LiveEngine(design)
    undithered.back_end.shared.lms_update.dither[:] = 0
    assert drift_outside_the_band(LiveEngine(design)) < 0.1
    assert drift_outside_the_band(undithered) > 0.2


@pytest.mark.slow
def test_it_follows_a_turning_transmitter_between_two_clock_phases(small, live, plain_db):
    stream = fxdsp.simulate_stream(small, 2**16, Motion(tx_rotation_krad_s=150, clock_phase=0.4), seed=SEED)
    course = followed(live, stream)[0]
    assert not course.losses
    assert added_db(np.mean(course.windows_db[-4:]), plain_db) < -38


def test_it_relocks_after_a_loss_of_signal_that_rotated_the_polarization(live, still):
    rx = np.tile(still.rx, 2)
    rx[..., 20_000:60_000] = 0.05 * noise(0, 2, 40_000) * abs(rx).mean()
    rx[..., 60_000:] = np.array([[1, 1j], [1j, 1]]) / 2**0.5 @ rx[..., 60_000:]
    stream = fxdsp.Capture(rx, np.tile(still.tx, 2))
    course, reception = followed(live, stream)
    assert not reception.locked[0, 11_000:30_000].any()
    assert reception.locked[0, 9_000]
    assert reception.locked[0, -20_000:].all()
    assert np.mean(course.windows_db[-4:]) > 18


def test_noise_and_the_wrong_constellation_never_count_as_locked(small, live, still):
    other = small.model_copy(update={"signal": small.signal.model_copy(update={"modulation": "256qam"})})
    for rx in (noise(1, *still.rx.shape) * abs(still.rx).mean(), through_fibre(other, 2**16, Motion(), 0).rx):
        assert not followed(live, replace(still, rx=rx))[1].locked.any()


@pytest.mark.slow
@pytest.mark.parametrize("modulation", ["qpsk", "32qam", "64qam"])
def test_other_constellations_start_blind(modulation):
    settings = [*TINY, f"signal.modulation={modulation}", "link.noise_figure_db=15", "simulation.blocks=32"]
    config = fxdsp.load_config(None, settings)
    model = fxdsp.train(config)
    live = design_receiver(model, fxdsp.quantize(model, 12), 2, 100)
    stream = fxdsp.simulate_stream(config, 100_000, Motion(frequency_mhz=300, clock_phase=-0.2), seed=SEED)
    assert np.mean(followed(live, stream)[0].windows_db[-4:]) > model.esnr_db - 1.5


def test_what_the_loops_cannot_hold_is_warned_of(model, design, caplog):
    noisy = model.config.transceiver.model_copy(update={"linewidth_khz": 100})
    weak = replace(model, esnr_db=12.0, config=model.config.model_copy(update={"transceiver": noisy}))
    design_receiver(model, design, 1, 200)
    assert not caplog.text
    design_receiver(weak, design, 128, 200)
    assert "to lock on this constellation" in caplog.text
    assert "these have 100 kHz" in caplog.text


def test_the_bits_do_not_depend_on_how_the_stream_is_cut(small, live, still):
    stream = at_receiver(still.cut(0, 30_000), small, Motion(frequency_mhz=400), SEED)
    counts = to_field(input_counts(live.chain, stream.rx[0]).values)
    whole = LiveEngine(live)(counts)
    engine = LiveEngine(live)
    cuts = 2 * np.unique(np.random.default_rng(SEED).integers(1, 30_000, 40))
    parts = Output.joined([engine(part) for part in np.hsplit(counts, cuts)])
    assert Stage.SECOND_CONSTRAINED_CMA in whole.stages
    assert np.array_equal(whole.symbols, parts.symbols)


@pytest.mark.parametrize("lanes", [1, 2, 128])
def test_the_test_of_limits_takes_the_gain_to_both_ends(tiny_qam, lanes):
    live = design_receiver(tiny_qam, fxdsp.quantize(tiny_qam), lanes, 10)
    source = input_counts(live.chain, tiny_qam.held_out.rx[0]).values
    script = streams.make_script(live, "receiver_limits", source)
    address = ReceiverMap(live)["GAIN"].address
    gains = {dict(action.operand).get(address) for action in script.actions if action.kind == "expect"}
    assert gains >= {2**16, 2**20 - 1}


@pytest.mark.slow
def test_the_engine_equals_the_specification_at_the_limits(tiny_qam, monkeypatch):
    live = design_receiver(tiny_qam, fxdsp.quantize(tiny_qam), 3, 10)
    source = input_counts(live.chain, tiny_qam.held_out.rx[0]).values
    fast = streams.make_script(live, "receiver_limits", source)
    monkeypatch.setattr(streams, "LiveEngine", Specification)
    plain = streams.make_script(live, "receiver_limits", source)
    assert np.array_equal(fast.output.symbols, plain.output.symbols)
    assert fast.actions == plain.actions


@pytest.mark.parametrize(
    ("lanes", "steer"),
    [(16, False), *(pytest.param(lanes, True, marks=pytest.mark.slow) for lanes in (1, 3))],
)
def test_the_engine_equals_the_specification_in_every_stage(tiny_qam, monkeypatch, lanes, steer):
    live = design_receiver(tiny_qam, fxdsp.quantize(tiny_qam), lanes, 10, steer)
    source = input_counts(live.chain, tiny_qam.held_out.rx[0]).values
    # The specification is slow, so the stages are halved. So short a search finds only a small CFO.
    for module in (presets, streams):
        monkeypatch.setattr(module, "STAGE_WORDS", 12)
    live = live.model_copy(update={"handover_cfo": live.handover_cfo // 64})
    fast = streams.make_script(live, "receiver_stages", source)
    monkeypatch.setattr(streams, "LiveEngine", Specification)
    plain = streams.make_script(live, "receiver_stages", source)
    assert set(fast.output.stages) == set(Stage)
    assert fast.engine.status().loops.losses == 1
    assert np.array_equal(fast.output.symbols, plain.output.symbols)
    assert fast.actions == plain.actions
