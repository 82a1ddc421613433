"""Reading the numeric arrays of a file, in whichever format its first bytes show."""

import re
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fxdsp.importer.formats.scopes import read_scope, scope_of
from fxdsp.importer.formats.streams import read_raw, read_sigmf, sample_type
from fxdsp.importer.formats.text import read_table
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, check_size, npy_header, npz_headers, open_npz
from fxdsp.support.nesting import TOO_DEEP

LEAST_LENGTH = 16
MOST_COLUMNS = 32
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER_BYTES = 512
_LISTED = 40
_DAMAGE = (OSError, ValueError, TypeError, LookupError, ArithmeticError, EOFError, RuntimeError)
_BAD_ARCHIVE = (zlib.error, struct.error, tarfile.TarError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Variables:
    """Arrays by name, with a slash after a group, a struct, or one of several files.

    What describes an array, such as its sample rate, is a scalar beside it or under its name.
    """

    source: str
    arrays: Arrays
    files: tuple[str, ...] = ()

    @cached_property
    def long(self) -> Arrays:
        """The arrays that may be signals."""
        return {name: array for name, array in self.arrays.items() if array.size >= LEAST_LENGTH}

    def rows(self, name: str) -> Arrays:
        """Return a vector as it is, and a matrix's channels, along whichever axis, as name[1], name[2]…"""
        array = np.squeeze(self.arrays[name])
        if array.ndim == 1:
            return {name: array}
        if array.ndim != 2 or min(array.shape) > MOST_COLUMNS:
            return {}
        return {
            f"{name}[{k}]": row for k, row in enumerate(array.T if len(array) > array.shape[1] else array, 1)
        }

    def listing(self) -> str:
        names = sorted(self.arrays, key=lambda name: name not in self.long)
        lines = [
            f"  {name} = {array.item():g}" if array.size == 1 else f"  {name}: {array.shape}, {array.dtype}"
            for name, array in ((name, self.arrays[name]) for name in names[:_LISTED])
        ]
        lines += [f"  and {len(names) - _LISTED} more"] * (len(names) > _LISTED)
        return "\n".join([f"In {self.source}:", *(lines or ["  no numeric array"])])


def read_files(paths: Sequence[Path], raw_type: str | None = None) -> Variables:
    """Read one file, or several that share out the four channels. Each name then starts with its file's."""
    if len(paths) == 1:
        return read_variables(paths[0], raw_type, 4)
    if not paths or len({path.resolve() for path in paths}) < len(paths):
        raise FxdspError("Give the recording's file, or each of its channels' files once.")
    names = [path.stem for path in paths]
    if len(set(names)) < len(names):
        names = [f"file{k}" for k in range(1, len(paths) + 1)]
    arrays = {
        f"{name}/{key}": array
        for name, path in zip(names, paths, strict=True)
        for key, array in read_variables(path, raw_type, 4 // len(paths)).arrays.items()
    }
    return Variables(", ".join(map(str, paths)), arrays, tuple(names))


def read_variables(path: Path, raw_type: str | None = None, channels: int = 1) -> Variables:
    """Read one file. If it has bare samples of `raw_type`, they are of this many real channels in turn."""
    if not path.is_file():
        raise FxdspError(f"{path} is not a file. Check the path.")
    try:
        arrays = _read(path, raw_type, channels)
    except _DAMAGE + _BAD_ARCHIVE as error:
        reason = TOO_DEEP if isinstance(error, RecursionError) else error
        raise FxdspError(
            f"Cannot read {path}: {reason}. It may be damaged or cut short; save it again."
        ) from error
    return Variables(str(path), {name: a for name, a in arrays.items() if a.dtype.kind in "biufc" and a.size})


def _read(path: Path, raw_type: str | None, channels: int) -> Arrays:
    with path.open("rb") as file:
        start = file.read(_MATLAB_HEADER_BYTES + len(_HDF5))
    if ".sigmf" in path.name.lower():
        return read_sigmf(path)
    if start.startswith(_HDF5) or start.endswith(_HDF5):
        from fxdsp.importer.formats.hdf5 import read_hdf5

        return read_hdf5(path)
    if start[124:128] in (b"\0\1IM", b"\1\0MI"):
        from fxdsp.importer.formats.matlab import read_matlab

        return read_matlab(path)
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return _read_npz(path)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        with path.open("rb") as file:
            check_size(path, [npy_header(file)[0]])
        return {"data": np.load(path, allow_pickle=False)}
    if scope := scope_of(start):
        return read_scope(path, scope)
    is_text = path.suffix.lower() in (".csv", ".txt") or re.fullmatch(rb"[\t-\r -~]*", start)
    if not is_text and (raw_type or sample_type(path.suffix[1:])):
        return read_raw(path, raw_type or path.suffix[1:], channels)
    return read_table(path)


def _read_npz(path: Path) -> Arrays:
    with open_npz(path) as archive:
        numeric = {
            name: shape for name, (shape, dtype) in npz_headers(archive).items() if dtype.kind in "biufc"
        }
        check_size(path, numeric.values())
        return {name: archive[name] for name in numeric}
