"""A capture's samples and their output kept on disk, so that memory does not grow with their length."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from fxdsp.capture.capture import (
    CAPTURE_FORMAT,
    check_finite,
    check_layout,
    check_pair,
    read_converters,
    read_oversampling,
    read_periodic,
)
from fxdsp.capture.converters import Converters
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Format, check_size, npz_headers, open_npz, replacing
from fxdsp.support.threads import pieces

OUTPUT_FORMAT = Format("fxdsp-output", 1)
MAX_STREAMED_VALUES = 2**34
_PIECE = 2**19


class DiskArray:
    """A .npy file seen as (blocks, 2, n). It is mapped anew for each access, so no page stays resident."""

    def __init__(self, path: Path) -> None:
        mapped = np.load(path, mmap_mode="r")
        self.path = path
        self.dtype = mapped.dtype
        self.stored_shape = mapped.shape
        self.shape = (1, *mapped.shape)[-3:]
        self._place = {"offset": mapped.offset, "order": "C" if mapped.flags.c_contiguous else "F"}

    def _mapped(self) -> Any:
        mapped = np.memmap(self.path, self.dtype, "r+", shape=self.stored_shape, **self._place)
        return mapped if mapped.ndim == 3 else mapped[None]

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(self._mapped()[index], self.dtype.newbyteorder("="))

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._mapped()[index] = values


@dataclass(frozen=True)
class DiskSamples:
    """Stands in for a capture wherever only its samples are needed."""

    rx: DiskArray
    periodic: bool
    oversampling: Fraction
    output_name: str = "out"
    converters: Converters | None = None

    def blank(
        self, samples: int, oversampling: Fraction, *, periodic: bool, name: str = "resampled"
    ) -> "DiskSamples":
        """Return as many blocks of another length and rate, on disk too, with nothing in them yet."""
        shape = (*self.rx.shape[:2], samples)
        self.new_array(name, shape, self.rx.dtype.newbyteorder("="))
        rx = DiskArray(self.rx.path.with_name(f"{name}.npy"))
        return DiskSamples(rx, periodic, oversampling, f"{name}_out")

    def new_output(self) -> DiskArray:
        path = self.rx.path.with_name(f"{self.output_name}.npy")
        np.lib.format.open_memmap(path, "w+", self.rx.dtype.newbyteorder("="), self.rx.stored_shape)
        return DiskArray(path)

    def new_array(self, name: str, shape: tuple[int, ...], kind: Any) -> Any:
        """Return an array that is the file `name`.npy beside `rx`."""
        return np.lib.format.open_memmap(self.rx.path.with_name(f"{name}.npy"), "w+", kind, shape)


@contextmanager
def samples_on_disk(path: Path, beside: Path) -> Iterator[DiskSamples]:
    """Unpack and check a capture's `rx` in a temporary folder beside the file `beside`."""
    beside.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".fxdsp-", dir=beside.parent) as folder:
        flags = CAPTURE_FORMAT.read_npz(path, ("periodic", "samples_per_symbol", "converters"))
        periodic = read_periodic(flags)
        oversampling = read_oversampling(flags)
        with open_npz(path) as archive:
            headers = npz_headers(archive)
            if "rx" not in headers:
                raise FxdspError(f"{path} has no array named rx. Make a capture with `fxdsp import`.")
            check_layout("rx", headers["rx"].shape, headers["rx"].dtype)
            check_size(path, [headers["rx"].shape], MAX_STREAMED_VALUES)
            if "tx" in headers:
                check_pair(headers["rx"].shape, headers["tx"].shape, oversampling, periodic=periodic)
            with archive.zip.open("rx.npy") as source, (Path(folder) / "rx.npy").open("wb") as target:
                shutil.copyfileobj(source, target, 2**20)
            rx = DiskArray(Path(folder) / "rx.npy")
        for blocks in pieces(rx.shape[0], _PIECE // rx.shape[2]):
            for part in pieces(rx.shape[2], _PIECE):
                check_finite("rx", rx[blocks, :, part], blocks.start, part.start)
        yield DiskSamples(rx, periodic, oversampling, converters=read_converters(flags))


def save_output(arrays: Iterable[Path], path: Path) -> None:
    """Write an .npz file of these .npy files."""
    with replacing(path, OUTPUT_FORMAT.owns) as file:
        np.savez(file, **OUTPUT_FORMAT.header)
        with zipfile.ZipFile(file, "a") as archive:
            for array in arrays:
                archive.write(array, array.name)
