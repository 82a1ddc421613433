"""Reading the numeric arrays of a file, in whichever format its first bytes show."""

import json
import re
import tarfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fxdsp.recordings.text import read_table
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, check_size, npy_header, npz_headers, open_npz

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER_BYTES = 512


@dataclass(frozen=True)
class Variables:
    """A file's arrays by name, and the sample rate if the file states one."""

    path: Path
    arrays: Arrays
    sample_rate_hz: float | None = None

    def listing(self) -> str:
        lines = [f"  {name}: {a.shape}, {a.dtype}" for name, a in list(self.arrays.items())[:30]]
        return "\n".join([f"{self.path} holds:", *(lines or ["  no numeric array"])])


def read_variables(path: Path) -> Variables:
    if not path.is_file():
        raise FxdspError(f"{path} is not a file. Check the path.")
    with path.open("rb") as file:
        start = file.read(_MATLAB_HEADER_BYTES + len(_HDF5))
    try:
        if ".sigmf" in path.name.lower():
            arrays, rate = _sigmf(path)
        elif start.startswith(_HDF5) or start.endswith(_HDF5):
            arrays, rate = _hdf5(path)
        elif start[126:128] in (b"IM", b"MI") and b"\0" in start[124:126]:
            arrays, rate = dict(_matlab(path)), None
        elif start.startswith(b"PK"):
            arrays, rate = _npz(path), None
        elif start.startswith(np.lib.format.MAGIC_PREFIX):
            with path.open("rb") as file:
                check_size(path, [npy_header(file)[0]])
            arrays, rate = {"data": np.load(path, allow_pickle=False)}, None
        else:
            arrays, rate = read_table(path)
    except (
        OSError,
        ValueError,
        TypeError,
        KeyError,
        IndexError,
        EOFError,
        zlib.error,
        tarfile.TarError,
    ) as error:
        raise FxdspError(
            f"Cannot read {path}: {error}. It may be damaged or cut short; save it again."
        ) from error
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "iufc" and array.size}
    return Variables(path, numeric, rate or _stated_rate(numeric))


def _stated_rate(arrays: Arrays) -> float | None:
    """Return a scalar such as `fs`, if it is plausible in Hz or its name gives the unit."""
    for name, array in arrays.items():
        found = re.fullmatch(
            r"(?:fs|sampl(?:e|ing)_?(?:rate|frequency))_?(hz|gsps|ghz)?", name.lower().split("/")[-1]
        )
        if found and array.size == 1:
            rate = float(array.real.item()) * (1e9 if found[1] in ("gsps", "ghz") else 1)
            return rate if rate >= 1e8 else None
    return None


def _npz(path: Path) -> Arrays:
    with open_npz(path) as archive:
        numeric = {
            name: shape for name, (shape, dtype) in npz_headers(archive).items() if dtype.kind in "iufc"
        }
        check_size(path, numeric.values())
        return {name: archive[name] for name in numeric}


def _matlab(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    import scipy.io

    def flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
        if isinstance(value, dict):
            for key, member in value.items():
                yield from flattened(f"{name}/{key}".lstrip("/"), member)
        elif isinstance(value, np.ndarray | float | int | complex):
            yield name, np.asarray(value)

    try:
        check_size(path, [shape for _, shape, _ in scipy.io.whosmat(path, appendmat=False)])
        yield from flattened("", scipy.io.loadmat(path, appendmat=False, simplify_cells=True))
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from error


def _hdf5(path: Path) -> tuple[Arrays, float | None]:
    """Read plain HDF5, MATLAB v7.3, or Keysight's /Waveforms/Channel n."""
    import h5py

    datasets: dict[str, Any] = {}

    def collect(name: str, item: Any) -> None:
        own_data = (
            isinstance(item, h5py.Dataset)
            and item.shape is not None
            and not (item.external or item.is_virtual)
        )
        if own_data and not name.startswith("#") and item.attrs.get("MATLAB_class") not in (b"char", b"cell"):
            datasets[name] = item

    arrays, rate = {}, None
    with h5py.File(path, "r") as file:
        file.visititems(collect)
        check_size(path, [dataset.shape for dataset in datasets.values()])
        for name, dataset in datasets.items():
            array, attributes = np.asarray(dataset[()]), {**dataset.parent.attrs, **dataset.attrs}
            if array.dtype.names in (("real", "imag"), ("re", "im"), ("r", "i")):
                array = array[array.dtype.names[0]] + 1j * array[array.dtype.names[1]]
            if name.startswith("Waveforms/") and array.dtype.kind in "iuf":
                name = name.split("/")[1] if len(dataset.parent) == 1 else name
                if array.dtype.kind != "f":
                    array = array * _scalar(attributes.get("YInc", 1.0)) + _scalar(
                        attributes.get("YOrg", 0.0)
                    )
                rate = 1 / step if (step := _scalar(attributes.get("XInc", 0.0))) > 0 else rate
            arrays[name] = (
                array.T if "MATLAB_class" in dataset.attrs else array
            )  # MATLAB stores columns first
            rate = rate or _stated_rate(
                {k: np.asarray(v) for k, v in attributes.items() if np.asarray(v).dtype.kind in "iuf"}
            )
    return arrays, rate


def _scalar(value: Any) -> float:
    return float(np.asarray(value).item())


def _sigmf(path: Path) -> tuple[Arrays, float | None]:
    import jsonschema
    import sigmf

    try:
        recording = sigmf.fromfile(str(path))
        if isinstance(recording, sigmf.SigMFCollection):
            raise FxdspError(f"{path} is a SigMF collection. Give one recording that has all the channels.")
        check_size(path, [(recording.sample_count, recording.num_channels)])
        return {"data": recording.read_samples()}, recording.get_global_field(sigmf.SAMPLE_RATE_KEY)
    except (sigmf.error.SigMFError, jsonschema.ValidationError, json.JSONDecodeError) as error:
        raise ValueError(str(error).splitlines()[0]) from error
