"""Reading the numeric arrays of a file, in whichever format its first bytes show."""

import re
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from fxdsp.importer.formats import scopes
from fxdsp.importer.formats.hdf5_process import read_hdf5_apart
from fxdsp.importer.formats.streams import read_raw, read_sigmf, sample_type
from fxdsp.importer.formats.text import read_table
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, check_size, npy_header, npz_headers, open_npz
from fxdsp.support.nesting import TOO_DEEP

LEAST_LENGTH = 16
"""A shorter array is no signal."""
MOST_COLUMNS = 32
"""A matrix with more on its shorter side is no set of channels."""
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER_BYTES = 512
"""MATLAB v7.3 has so many before its HDF5."""
_MATLAB_5_MARKS = (b"\0\1IM", b"\1\0MI")
"""The version and the byte order, which end the header's first 128 bytes."""
_ZIP_MARKS = (b"PK\3\4", b"PK\5\6")
_NUMERIC_KINDS = "biufc"
_MOST_LISTED = 40
_DAMAGE = (OSError, ValueError, TypeError, LookupError, ArithmeticError, EOFError, RuntimeError)
_BAD_ARCHIVE = (zlib.error, struct.error, tarfile.TarError, zipfile.BadZipFile)

Reader = Callable[[Path], Arrays]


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
        channels = array.T if len(array) > array.shape[1] else array
        return {f"{name}[{k}]": channel for k, channel in enumerate(channels, 1)}

    def all_rows(self) -> Arrays:
        """Return the `rows` of all arrays that may be signals, in the file's order."""
        return {key: row for name in self.long for key, row in self.rows(name).items()}

    def check_finite(self, name: str, values: np.ndarray) -> None:
        finite = np.isfinite(values)
        if not finite.all():
            raise FxdspError(
                f"{name} in {self.source} is NaN or infinite at index {np.argmin(finite)}. Repair or cut it."
            )

    def listing(self) -> str:
        """Return a line for each array, the signals first."""
        names = sorted(self.arrays, key=lambda name: name not in self.long)
        lines = [f"In {self.source}:"]
        for name in names[:_MOST_LISTED]:
            array = self.arrays[name]
            if array.size == 1:
                lines.append(f"  {name} = {array.item():g}")
            else:
                lines.append(f"  {name}: {array.shape}, {array.dtype}")
        if len(names) > _MOST_LISTED:
            lines.append(f"  and {len(names) - _MOST_LISTED} more")
        if not names:
            lines.append("  no numeric array")
        return "\n".join(lines)


def read_files(paths: Sequence[Path], raw_type: str | None = None) -> Variables:
    """Read one file, or several that share out the four channels. Each name then starts with its file's."""
    if len(paths) == 1:
        return read_variables(paths[0], raw_type, channels=4)
    if not paths or len({path.resolve() for path in paths}) < len(paths):
        raise FxdspError("Give one file, or each of the channels' files once.")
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
        with np.errstate(all="ignore"):  # values that are not finite are refused where they are used
            arrays = _reader_for(path, raw_type, channels)(path)
    except _DAMAGE + _BAD_ARCHIVE as error:
        reason = TOO_DEEP if isinstance(error, RecursionError) else error
        raise FxdspError(
            f"Cannot read {path}: {reason}. It may be damaged or cut short; save it again."
        ) from error
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in _NUMERIC_KINDS}
    return Variables(str(path), {name: array for name, array in numeric.items() if array.size})


def _reader_for(path: Path, raw_type: str | None, channels: int) -> Reader:
    if ".sigmf" in path.name.lower():
        return read_sigmf
    with path.open("rb") as file:
        start = file.read(_MATLAB_HEADER_BYTES + len(_HDF5))
    reader = _reader_by_signature(start)
    if reader:
        return reader
    is_text = path.suffix.lower() in (".csv", ".txt") or re.fullmatch(rb"[\t-\r -~]*", start)
    if not is_text and (raw_type or sample_type(path.suffix[1:])):
        return partial(read_raw, type_name=raw_type or path.suffix[1:], channels=channels)
    if not is_text and path.suffix.lower() in scopes.SUFFIXES:
        return partial(scopes.read_scope, scope=scopes.UNMARKED)
    return read_table


def _reader_by_signature(start: bytes) -> Reader | None:
    """Return the reader for a file that begins with these bytes. Slow libraries are loaded only if needed."""
    if start.startswith(_HDF5) or start.endswith(_HDF5):
        return read_hdf5_apart
    if start[124:128] in _MATLAB_5_MARKS:
        from fxdsp.importer.formats.matlab import read_matlab

        return read_matlab
    if start.startswith(_ZIP_MARKS):
        return _read_npz
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return _read_npy
    scope = scopes.scope_of(start)
    return partial(scopes.read_scope, scope=scope) if scope else None


def _read_npy(path: Path) -> Arrays:
    with path.open("rb") as file:
        check_size(path, [npy_header(file).shape])
    return {"data": np.load(path, allow_pickle=False)}


def _read_npz(path: Path) -> Arrays:
    with open_npz(path) as archive:
        headers = npz_headers(archive)
        numeric = [name for name, header in headers.items() if header.dtype.kind in _NUMERIC_KINDS]
        check_size(path, [headers[name].shape for name in numeric])
        return {name: archive[name] for name in numeric}
