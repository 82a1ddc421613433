"""A lock must mean data: dark inputs, bare carriers and other constellations. And the stated limits."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SEED, SEEDS, TINY, config, error_db, noise

import fxdsp
from fxdsp import Motion
from fxdsp.hardware.live.registers import snapshot_words
from fxdsp.live.coverage import uncovered_symbols
from fxdsp.live.diagnosis import diagnosed
from fxdsp.live.engine import LiveEngine, Snapshot, tap_parts
from fxdsp.live.limits import Limits
from fxdsp.live.plan.receiver import design_receiver
from fxdsp.live.reception import received

GONE = 8000
"""The symbol at which the data goes."""


@functools.cache
def trained(modulation):
    link = ["link.spans=0", f"signal.modulation={modulation}", "signal.rolloff=0.2", "simulation.blocks=16"]
    model = fxdsp.train(config(*link, "model.lumped_taps=3"))
    return model, fxdsp.quantize(model), fxdsp.simulate_stream(model.config, GONE, seed=SEED).rx


@functools.cache
def receiver(modulation, lanes):
    model, design, _ = trained(modulation)
    return design_receiver(model, design, lanes, 100)


def reception_of(live, rx, diagnoses=False):
    capture = fxdsp.Capture(rx, np.ones_like(rx[..., ::2]))
    reception = received(live, capture, lambda: LiveEngine(live))
    if diagnoses:
        diagnosed(live, capture, reception)
    return reception


@settings(max_examples=30, deadline=None)
@given(
    modulation=st.sampled_from(["qpsk", "16qam"]),
    lanes=st.sampled_from([1, 8, 128, 255]),
    carrier_db=st.sampled_from([-300, -30, -12, -7, 0, 3]),
    offset=st.sampled_from([0, 0.01, 1 / 8, 1 / 4, 1 / 2]),
    noise_db=st.sampled_from([-300, -40, -20, -8]),
    seed=SEEDS,
)
def test_nothing_is_locked_from_2000_symbols_after_the_data_went(
    *, modulation, lanes, carrier_db, offset, noise_db, seed
):
    """The offset is a share of the symbol rate. At a quarter, a carrier visits all the points of QPSK."""
    live = receiver(modulation, lanes)
    data = trained(modulation)[2]
    samples = 120_000
    phases = np.pi * offset * np.arange(samples) + np.random.default_rng(seed).uniform(0, 7, (1, 2, 1))
    rest = 10 ** (carrier_db / 20) * np.exp(1j * phases) + 10 ** (noise_db / 20) * noise(seed, 1, 2, samples)
    cut = 2 * (GONE - seed % 1000)
    locked = reception_of(live, np.concatenate([data[..., :cut], data.std() * rest], -1)).locked[0]
    assert locked[cut // 2 - 100] or Limits(live).warm_start_symbols > cut // 2
    assert not locked[cut // 2 + min(2000, Limits(live).unlock_symbols) :].any()


@pytest.mark.parametrize("lanes", [1, 128])
def test_the_flag_rises_on_a_dark_input_and_not_before_the_last_symbol(lanes, caplog):
    live = receiver("16qam", lanes)
    data = trained("16qam")[2]
    lit = reception_of(live, data, diagnoses=True)
    assert not lit.signal_lost[0, 2000:].any()
    assert "loss of signal" not in caplog.text
    dark = reception_of(
        live, np.concatenate([data, np.full_like(data, 0.03 * data.std())], -1), diagnoses=True
    )
    assert dark.signal_lost[0, GONE + 2000 :].all()
    assert "loss of signal" in caplog.text


@pytest.mark.parametrize(("level_db", "is_lost"), [(-16, False), (-20, True)])
def test_the_signal_counts_as_lost_below_the_stated_level(level_db, is_lost):
    weak = np.tile(trained("16qam")[2], 4) * 10 ** (level_db / 20)
    assert (reception_of(receiver("16qam", 1), weak).signal_lost[0, -9000:-1000] == is_lost).all()


@pytest.mark.parametrize("gain", [0.45, 1.34])
def test_qpsk_on_the_inner_or_the_outer_points_of_16qam_is_no_lock(gain):
    live = receiver("16qam", 1)
    assert not reception_of(live, gain * np.tile(trained("qpsk")[2], 8)).locked.any()


@given(st.sampled_from([2, 4, 8, 16]), st.floats(0, 1), SEEDS)
def test_data_covers_its_constellation_however_it_is_shaped(levels, shaping, seed):
    amplitudes = np.arange(1 - levels, levels, 2)
    weights = np.exp(-shaping * 40 * (amplitudes / levels) ** 2)
    weights /= weights.sum()
    update = {"grid_levels": levels, "symbol_power": 2 * weights @ amplitudes**2}
    labels = np.random.default_rng(seed).choice(levels, (4, 20_000), p=weights)
    assert not uncovered_symbols(receiver("16qam", 1).model_copy(update=update), labels)


def test_refresh_refuses_a_snapshot_without_data(live_export):
    live = live_export.receiver
    size = live.snapshot_symbols
    words = snapshot_words(live, Snapshot(np.full((4, 2 * size), 16), np.full((4, size), 2)))
    with pytest.raises(fxdsp.CheckFailed, match="do not cover the constellation"):
        fxdsp.refresh(live_export.path, *words, tap_parts(LiveEngine(live).taps).ravel())


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1, 32])
@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam"])
def test_a_receiver_holds_what_its_datasheet_states(modulation, lanes):
    model = fxdsp.train(config(*TINY, f"signal.modulation={modulation}", "simulation.blocks=32"))
    live = design_receiver(model, fxdsp.quantize(model, 12), lanes, 100)
    limits = Limits(live)

    def outcome(symbols, motion=None, change=lambda rx: rx):
        stream = fxdsp.simulate_stream(model.config, symbols, motion or Motion(), seed=SEED)
        return received(live, replace(stream, rx=change(stream.rx)), lambda: LiveEngine(live))

    still = outcome(100_000)
    assert still.locked_from[0] <= limits.warm_start_symbols
    searched = outcome(2 * limits.search_symbols + 10_000, Motion(frequency_mhz=1000 * limits.offset_ghz))
    assert searched.locked_from[0] <= 2 * limits.search_symbols
    noisy_lasers = outcome(300_000, Motion(linewidth_khz=limits.linewidth_khz))
    assert noisy_lasers.locked.mean() > 0.9
    # The DC's loop needs time to average the symbols away.
    late = slice(200_000, 290_000)
    without_dc, with_dc = (outcome(300_000, change=lambda rx, dc=dc: rx + dc * rx.std()) for dc in (0, 0.05))
    assert error_db(with_dc.symbols[..., late], without_dc.symbols[..., late]) < -model.esnr_db - 15
    # Half of the white noise lies in the band.
    added = 2 * (10 ** (-(limits.least_snr_db + 0.5) / 10) - 10 ** (-model.esnr_db / 10))
    weak = outcome(100_000, change=lambda rx: rx + added**0.5 * rx.std() * noise(0, *rx.shape))
    assert weak.locked.mean() > 0.9
