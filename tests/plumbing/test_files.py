import os

import numpy as np
import pytest

from fxdsp import FxdspError
from fxdsp.support.files import Format

FORMAT = Format("fxdsp-test", 1)


def test_a_strangers_file_is_never_replaced(tmp_path):
    np.savez(tmp_path / "theirs.npz", precious=1)
    (tmp_path / "notes").write_text("mine")
    Format("fxdsp-other", 1).write_npz(tmp_path / "other.npz", {})
    for path in list(tmp_path.iterdir()):
        before = path.read_bytes()
        with pytest.raises(FxdspError, match="not an earlier fxdsp output"):
            FORMAT.write_npz(path, {"a": 1})
        assert path.read_bytes() == before


def test_an_interrupted_write_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    FORMAT.write_json(tmp_path / "a", {"value": 1})
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        FORMAT.write_json(tmp_path / "a", {"value": 2})
    assert FORMAT.read_json(tmp_path / "a") == {"value": 1}
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_a_later_version_is_refused(tmp_path):
    Format("fxdsp-test", 2).write_npz(tmp_path / "a", {})
    with pytest.raises(FxdspError, match="Upgrade"):
        FORMAT.read_npz(tmp_path / "a")


@pytest.mark.parametrize("depth", [100, 100_000])
def test_deeply_nested_json_is_refused_and_left_alone(tmp_path, depth):
    (tmp_path / "a").write_text(
        '{"format": "fxdsp-test", "version": 1, "a": ' + "[" * depth + "]" * depth + "}"
    )
    with pytest.raises(FxdspError, match="nested"):
        FORMAT.read_json(tmp_path / "a")
    assert not FORMAT.owns(tmp_path / "a")


def test_an_npz_file_holds_just_its_arrays_and_never_a_pickle(tmp_path):
    FORMAT.write_npz(tmp_path / "a", {"a": 1})
    assert set(FORMAT.read_npz(tmp_path / "a")) == {"format", "version", "a"}
    with pytest.raises(ValueError, match="pickle"):
        FORMAT.write_npz(tmp_path / "a", {"a": None})
