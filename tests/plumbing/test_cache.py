import subprocess
import sys

import numpy as np
import pytest

from fxdsp import FxdspError
from fxdsp.support import cache


def test_an_entry_is_computed_once_and_again_only_if_damaged_or_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("FXDSP_CACHE", str(tmp_path))
    calls = []

    def get(*key):
        return int(cache.cached(lambda: calls.append(key) or {"count": np.array(len(calls))}, *key)["count"])

    assert get("ab", "c") == 1
    assert get("ab", "c") == 1
    assert get("a", "bc") == 2
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:50])
    assert get("ab", "c") == 3
    monkeypatch.setenv("FXDSP_CACHE", "")
    assert get("ab", "c") == 4


def test_only_our_old_entries_are_dropped(tmp_path, monkeypatch):
    monkeypatch.setenv("FXDSP_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_LIMIT_BYTES", 100)
    (tmp_path / "theirs").write_bytes(bytes(999))
    cache.keep({"a": np.zeros(99)}, "key")
    assert [path.name for path in tmp_path.iterdir()] == ["theirs"]


def test_a_source_folder_that_does_not_exist_is_an_error():
    with pytest.raises(FxdspError, match="no_such_folder has no Python source"):
        cache.code_digest(("chain", "no_such_folder"))


def test_the_key_covers_every_folder_that_the_cached_computations_import():
    code = (
        "import sys, fxdsp.training.pmd_free, fxdsp.long_steps.fit, fxdsp.gauss_newton.matrix;"
        "print(*{name.split('.')[1] for name in sys.modules if name.startswith('fxdsp.')})"
    )
    imported = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert set(imported) == set(cache.SOURCE_FOLDERS)
