"""Reading and writing files: versioned, atomic, without pickles, and never over a stranger's file."""

import json
import math
import os
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fxdsp.support.errors import FxdspError
from fxdsp.support.nesting import TOO_DEEP, check_depth

Arrays = dict[str, NDArray[Any]]
MAX_VALUES = 2**29
"""The most numbers that are read into memory from one file."""
_DAMAGED_ARCHIVE = (ValueError, EOFError, MemoryError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error)
"""A changed byte can make a member look encrypted, or put it before the file's start."""


class Header(NamedTuple):
    """What a .npy file declares before its values."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]


@contextmanager
def _staging(path: Path) -> Iterator[BinaryIO]:
    staged = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with staged.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        staged.unlink(missing_ok=True)
        raise


def stage(path: Path, content: bytes) -> Path:
    """Write `content` to a new hidden file beside `path`, ready to be renamed over it."""
    with _staging(path) as file:
        file.write(content)
    return Path(file.name)


def check_replaceable(path: Path, is_ours: Callable[[Path], bool]) -> None:
    """Refuse a destination that cannot be made, or that holds anything but an earlier output of ours."""
    blocker = next((parent for parent in path.parents if parent.exists()), None)
    if blocker is not None and not blocker.is_dir():
        raise FxdspError(f"Cannot write {path}: {blocker} is a file, not a folder. Choose another path.")
    if path.exists() and not (path.is_file() and (path.stat().st_size == 0 or is_ours(path))):
        raise FxdspError(
            f"{path} exists and is not an earlier fxdsp output of this kind. Move it, or choose another path."
        )


@contextmanager
def replacing(path: Path, is_ours: Callable[[Path], bool]) -> Iterator[BinaryIO]:
    """Yield a file that then replaces `path` in one step: an interruption leaves the old file or the new."""
    check_replaceable(path, is_ours)
    with _staging(path) as file:
        yield file
    Path(file.name).replace(path)


def write_atomically(path: Path, content: bytes, is_ours: Callable[[Path], bool]) -> None:
    with replacing(path, is_ours) as file:
        file.write(content)


def save_arrays(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """Write an .npz file with no pickle in it. NumPy 2.0's `savez` would store `allow_pickle` as an array."""
    plain: dict[str, Any] = {name: np.asarray(value) for name, value in arrays.items()}
    objects = [name for name, array in plain.items() if array.dtype.hasobject]
    if objects:
        raise ValueError(f"{objects[0]} holds Python objects, which only a pickle could store")
    np.savez(file, **plain)


def read_json(path: Path) -> Any:
    """Return the content of a JSON file. Raises OSError or ValueError, also if it is nested too deeply."""
    try:
        content = json.loads(path.read_bytes())
    except RecursionError:
        raise ValueError(TOO_DEEP) from None
    check_depth(content)
    return content


def check_size(path: Path, shapes: Iterable[tuple[int, ...]], limit: int = MAX_VALUES) -> None:
    """Refuse arrays, from their declared shapes, before any memory is taken for them."""
    values = sum(map(math.prod, shapes))
    if values > limit:
        raise FxdspError(
            f"{path} declares {values:,} values, and the limit is {limit:,}. Use a shorter recording."
        )


def npy_header(file: IO[bytes]) -> Header:
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    except (tokenize.TokenError, SyntaxError, TypeError):  # NumPy reads the header as Python
        raise ValueError("an array's header cannot be parsed") from None
    return Header(shape, dtype)


def npz_headers(archive: Any) -> dict[str, Header]:
    headers = {}
    for name in archive.zip.namelist():
        if name.endswith(".npy"):
            with archive.zip.open(name) as member:
                headers[name.removesuffix(".npy")] = npy_header(member)
    return headers


@contextmanager
def open_npz(path: Path) -> Iterator[Any]:
    if not path.is_file():
        raise FxdspError(f"{path} is not a file. Check the path.")
    if not zipfile.is_zipfile(path):
        raise FxdspError(f"{path} is not a whole .npz file. Save it with numpy.savez, or use `fxdsp import`.")
    try:
        with np.load(path, allow_pickle=False) as archive:
            yield archive
    except _DAMAGED_ARCHIVE as error:
        raise FxdspError(
            f"{path} is damaged or holds pickled objects ({error}). Save plain arrays with numpy.savez."
        ) from error


@dataclass(frozen=True)
class Format:
    """A stored format. Files carry its name and version, and newer versions are refused."""

    name: str
    version: int

    @property
    def header(self) -> dict[str, Any]:
        return {"format": self.name, "version": self.version}

    def check(self, path: Path, name: object, version: object) -> None:
        """Refuse a file of another kind, or from a later release."""
        if name != self.name:
            raise FxdspError(f"{path} is not an {self.name} file. Check the path.")
        if not isinstance(version, int) or not 1 <= version <= self.version:
            raise FxdspError(
                f"{path} has format version {version}; this release reads up to {self.version}. "
                "Upgrade fxdsp."
            )

    def owns(self, path: Path) -> bool:
        """Tell whether fxdsp wrote `path` in this format."""
        try:
            if not zipfile.is_zipfile(path):
                return bool(read_json(path)["format"] == self.name)
            with open_npz(path) as archive:
                return str(archive["format"]) == self.name
        except (FxdspError, OSError, ValueError, KeyError, TypeError):
            return False

    def write_npz(self, path: Path, arrays: Mapping[str, Any]) -> None:
        with replacing(path, self.owns) as file:
            save_arrays(file, self.header | dict(arrays))

    def read_npz(self, path: Path, keys: tuple[str, ...] | None = None) -> Arrays:
        """Read a file in this format. Given `keys`, read only those, and accept a file with no header."""
        with open_npz(path) as archive:
            headers = npz_headers(archive)
            wanted = [key for key in headers if keys is None or key in keys]
            check_size(path, [headers[key].shape for key in wanted])
            name = str(archive.get("format", ""))
            if keys is None or name.startswith("fxdsp-"):
                self.check(path, name, np.asarray(archive.get("version")).tolist())
            return {key: archive[key] for key in wanted}

    def to_json(self, content: Mapping[str, Any]) -> bytes:
        return (json.dumps(self.header | dict(content), indent=1, allow_nan=False) + "\n").encode()

    def write_json(self, path: Path, content: Mapping[str, Any]) -> None:
        write_atomically(path, self.to_json(content), self.owns)

    def read_json(self, path: Path) -> dict[str, Any]:
        try:
            content = read_json(path)
        except (OSError, ValueError) as error:
            raise FxdspError(f"Cannot read {path}: {error}. Write it again with fxdsp.") from error
        content = content if isinstance(content, dict) else {}
        self.check(path, content.pop("format", None), content.pop("version", None))
        return content
