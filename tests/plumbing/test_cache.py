import numpy as np

from fxdsp.support import cache


def test_an_entry_is_computed_once_and_again_only_if_damaged_or_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("FXDSP_CACHE", str(tmp_path))
    calls = []

    def get(*key):
        return int(cache.cached(lambda: calls.append(key) or {"count": np.array(len(calls))}, *key)["count"])

    assert [get("ab", "c"), get("ab", "c"), get("a", "bc")] == [1, 1, 2]
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:50])
    assert get("ab", "c") == 3
    monkeypatch.setenv("FXDSP_CACHE", "")
    assert get("ab", "c") == 4


def test_only_our_own_old_entries_are_dropped(tmp_path, monkeypatch):
    monkeypatch.setenv("FXDSP_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_LIMIT_BYTES", 100)
    (tmp_path / "theirs").write_bytes(bytes(999))
    cache.keep({"a": np.zeros(99)}, "key")
    assert [path.name for path in tmp_path.iterdir()] == ["theirs"]
