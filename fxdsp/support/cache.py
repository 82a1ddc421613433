"""Results that are costly to compute, kept on disk under a hash of all that they depend on.

The folder is FXDSP_CACHE, by default fxdsp in the user's cache folder; an empty FXDSP_CACHE turns this off.
An entry that is missing, damaged or unwritable is just computed again.
"""

import contextlib
import hashlib
import io
import os
import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, save_arrays, stage

_LIMIT_BYTES = 2**30
_SUFFIX = ".fxdsp-cache"
_PACKAGE = Path(__file__).parents[1]
SIMULATOR_FOLDERS = ("support", "config", "link", "capture", "kernels")
SOURCE_FOLDERS = (*SIMULATOR_FOLDERS, "chain", "gauss_newton", "long_steps", "training")
"""The code behind what `cached` keeps: captures, and then trained steps and Gauss-Newton matrices."""


@cache
def code_digest(folders: tuple[str, ...] = SOURCE_FOLDERS) -> str:
    """Return a hash of the source in these folders of the package, and in their subfolders.

    A folder without source is an error: left out, a change to its code would bring back stale results.
    """
    digest = hashlib.sha256()
    for folder in folders:
        sources = sorted((_PACKAGE / folder).rglob("*.py"))
        if not sources:
            raise FxdspError(
                f"{_PACKAGE / folder} has no Python source, which the cache's key needs. Install fxdsp "
                "again, or if that folder was renamed, correct SOURCE_FOLDERS in fxdsp/support/cache.py."
            )
        for path in sources:
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _path(key: tuple[str | bytes, ...]) -> Path | None:
    """Return the file for a key, or None if the cache is turned off."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "fxdsp"
    folder = os.environ.get("FXDSP_CACHE", str(default))
    if not folder:
        return None
    parts = (hashlib.sha256(part.encode() if isinstance(part, str) else part).digest() for part in key)
    return Path(folder).expanduser() / (hashlib.sha256(b"".join(parts)).hexdigest() + _SUFFIX)


def is_on() -> bool:
    return _path(()) is not None


def fetch(*key: str | bytes) -> Arrays | None:
    """Return what was kept under `key`, if anything."""
    with contextlib.suppress(OSError, RuntimeError, ValueError, EOFError, zipfile.BadZipFile):
        if path := _path(key):
            with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
                arrays = dict(archive)
            path.touch()
            return arrays
    return None


def keep(arrays: Arrays, *key: str | bytes) -> None:
    """Store an entry, and drop those used least recently beyond 1 GiB."""
    with contextlib.suppress(OSError, RuntimeError):
        if path := _path(key):
            buffer = io.BytesIO()
            save_arrays(buffer, arrays)
            stage(path, buffer.getvalue()).replace(path)
            size = 0
            for entry in sorted(path.parent.glob(f"*{_SUFFIX}"), key=lambda file: -file.stat().st_mtime):
                size += entry.stat().st_size
                if size > _LIMIT_BYTES:
                    entry.unlink()


def cached(
    compute: Callable[[], Arrays], *key: str | bytes, folders: tuple[str, ...] = SOURCE_FOLDERS
) -> Arrays:
    """Return the entry for `key` and the source code in these folders, computing it if need be."""
    arrays = fetch(code_digest(folders), *key)
    if arrays is None:
        arrays = compute()
        keep(arrays, code_digest(folders), *key)
    return arrays
