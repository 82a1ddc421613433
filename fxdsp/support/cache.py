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

from fxdsp.support.files import Arrays, save_arrays, stage

_LIMIT_BYTES = 2**30
_SUFFIX = ".fxdsp-cache"


@cache
def code_digest() -> str:
    """Return a hash of the source that trains and runs a float chain."""
    package = Path(__file__).parents[1]
    folders = ("support", "config", "link", "capture", "kernels", "chain", "gauss_newton", "training")
    sources = (path.read_bytes() for folder in folders for path in sorted(package.glob(f"{folder}/*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


def _path(key: tuple[str | bytes, ...]) -> Path | None:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "fxdsp"
    folder = os.environ.get("FXDSP_CACHE", str(default))
    parts = (hashlib.sha256(part.encode() if isinstance(part, str) else part).digest() for part in key)
    return (
        Path(folder).expanduser() / (hashlib.sha256(b"".join(parts)).hexdigest() + _SUFFIX)
        if folder
        else None
    )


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


def cached(compute: Callable[[], Arrays], *key: str | bytes) -> Arrays:
    """Return the entry for `key` and this source code, computing it if need be."""
    arrays = fetch(code_digest(), *key)
    if arrays is None:
        keep(arrays := compute(), code_digest(), *key)
    return arrays
