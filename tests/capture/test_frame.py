"""[frame]: reading it, sending it, and telling its pilots from the payload."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SEED, SEEDS, config, noise

import fxdsp
from fxdsp.capture.constellation import qam
from fxdsp.capture.frame import Frame
from fxdsp.capture.payload import payload_mask

SHORT = ["link.spans=0", "signal.modulation=16qam", "signal.rolloff=0.2", "simulation.blocks=8"]


def saved(path, symbols):
    np.save(path, symbols)
    return f"frame.file={str(path)!r}"


def own_frame():
    """A preamble, and then one pilot in ten."""
    places = np.arange(300)
    return np.where((places < 20) | (places % 10 == 3), np.exp(1j * np.angle(noise(1, 2, 300))), 0)


def test_the_built_in_frame_has_qpsk_of_unit_power_at_its_spacing():
    symbols = Frame.of(config("frame.pilot_every=32")).symbols
    assert np.array_equal(np.flatnonzero(symbols[0]), np.arange(0, 4096, 32))
    assert np.allclose(symbols[:, ::32] ** 4, -1)
    assert abs(np.vdot(*symbols)) < 0.2 * 128


def test_blocks_and_streams_carry_the_frame_from_their_first_symbol(tmp_path):
    link = config(*SHORT, saved(tmp_path / "frame.npy", own_frame()))
    blocks = np.hstack(fxdsp.simulate(link).tx)
    stream = fxdsp.simulate_stream(link, blocks.shape[1], seed=SEED).tx[0]
    expected = Frame(own_frame()).repeated(0, blocks.shape[1])
    for sent in (blocks, stream):
        assert np.allclose(sent[expected != 0], expected[expected != 0])
        assert abs(sent[expected == 0][:, None] - qam(16) / 10**0.5).min(1).max() < 1e-5


def test_a_model_keeps_its_frame_when_the_file_is_gone(tmp_path):
    link = config(*SHORT, "model.lumped_taps=3", saved(tmp_path / "frame.npy", own_frame()))
    fxdsp.train(link).save(tmp_path / "model.npz")
    (tmp_path / "frame.npy").unlink()
    assert np.allclose(Frame.of(fxdsp.Model.load(tmp_path / "model.npz").config).symbols, own_frame())


def test_the_file_is_found_beside_its_configuration(tmp_path):
    np.save(tmp_path / "frame.npy", own_frame())
    (tmp_path / "link.toml").write_text('[frame]\nfile = "frame.npy"\n')
    assert Frame.of(fxdsp.load_config(tmp_path / "link.toml")).length == 300


@pytest.mark.parametrize(
    ("symbols", "reason"),
    [
        (own_frame().real, "is complex"),
        (own_frame()[0], "shape"),
        (own_frame().T, "shape"),
        (0 * own_frame(), "all zeros"),
        (1 + 2 * own_frame(), "no payload"),
        (np.where(own_frame() == 0, np.nan, own_frame()), "NaN"),
        (30 * own_frame(), "Scale them"),
        (np.array([None, 1j]), "no whole .npy file of numbers"),
    ],
)
def test_a_wrong_file_is_refused_with_its_fault(tmp_path, symbols, reason):
    with pytest.raises(fxdsp.FxdspError, match=reason):
        config(saved(tmp_path / "frame.npy", symbols))


@given(st.integers(0, 9000), st.integers(0, 127), st.integers(0, 255))
def test_a_damaged_file_is_read_or_refused(tmp_path, length, place, value):
    setting = saved(tmp_path / "frame.npy", own_frame())
    whole = (tmp_path / "frame.npy").read_bytes()
    for damaged in (whole[:length], whole[:place] + bytes([value]) + whole[place + 1 :]):
        (tmp_path / "frame.npy").write_bytes(damaged)
        try:
            assert Frame.of(config(setting)).symbols.any()
        except fxdsp.FxdspError as error:
            assert "frame.npy" in str(error)


@given(st.integers(0, 299), st.floats(0.1, 10), SEEDS)
def test_the_frame_is_found_among_sent_symbols_at_any_place_and_scale(first, scale, seed):
    frame = Frame(own_frame())
    sent = frame.laid_over(np.random.default_rng(seed).choice(qam(16), (2, 700)), first)
    assert frame.place_in(1j * scale * sent) == first


def test_pilots_off_the_stated_qam_are_no_payload_even_without_a_frame():
    frame = Frame.with_pilot_every(16)
    sent = frame.laid_over(np.random.default_rng(SEED).choice(qam(64) / 42**0.5, (1, 2, 4096)))
    assert np.array_equal(
        payload_mask(sent, config("signal.modulation=64qam"))[0], frame.repeated(0, 4096) == 0
    )


def test_symbols_that_do_not_follow_the_frame_are_all_payload():
    sent = np.random.default_rng(SEED).choice(qam(16), (2, 2, 2048))
    assert payload_mask(sent, config(*SHORT, "frame.pilot_every=16")).all()
