import numpy as np
import pytest
from support import noise

from fxdsp import Capture, FxdspError
from fxdsp.capture.dataset import Dataset, split
from fxdsp.capture.meter import edge_symbols

RX = noise(0, 3, 2, 64)
TX = noise(1, 3, 2, 32)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"rx": RX}, "no array named tx"),
        ({"rx": RX.real, "tx": TX}, "must be complex"),
        ({"rx": RX[..., :60], "tx": TX}, "two samples for each symbol"),
        ({"rx": RX.swapaxes(1, 2), "tx": TX}, r"\(blocks, 2, length\)"),
        ({"rx": np.where(np.arange(64) == 5, np.nan, RX), "tx": TX}, "NaN.*index 5"),
        ({"rx": 0 * RX, "tx": TX}, "all zeros"),
        ({"rx": RX, "tx": TX, "periodic": "no"}, "true or false"),
        ({"rx": np.array([{}]), "tx": TX}, "pickled"),
    ],
)
def test_bad_captures_are_named(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(FxdspError, match=message):
        Capture.load(tmp_path / "a.npz")


def test_a_cut_off_file_is_named(tmp_path):
    Capture(RX, TX).save(tmp_path / "a.npz")
    (tmp_path / "b.npz").write_bytes((tmp_path / "a.npz").read_bytes()[:2000])
    with pytest.raises(FxdspError, match=r"not a whole \.npz"):
        Capture.load(tmp_path / "b.npz")


def test_other_keys_and_the_blocks_axis_are_optional(tmp_path):
    np.savez(tmp_path / "a.npz", rx=RX[0], tx=TX[0], notes=np.array([{}]), format="scope")
    capture = Capture.load(tmp_path / "a.npz")
    assert capture.blocks == 1
    assert capture.periodic is False
    assert capture.phase_window == 64


@pytest.mark.parametrize("blocks", [1, 2, 10])
def test_training_windows_cover_their_part_and_none_of_the_held_out(small, blocks):
    tx = np.arange(1, 1 + blocks * 6000).reshape(blocks, 2, -1) + 0j
    training, held_out = split(Capture(tx.repeat(2, -1), tx), small)
    data = Dataset.of(training, small, 1, 1)
    edge = edge_symbols(small)
    assert np.array_equal(data.rx[..., ::2], data.tx)
    assert set(data.meter.inner(data.tx).ravel()) == set(training.tx[..., edge:-edge].ravel())
    assert not set(data.tx.ravel()) & set(held_out.tx.ravel())
