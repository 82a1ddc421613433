"""Plain HDF5, MATLAB v7.3, and Keysight's /Waveforms/Channel n."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fxdsp.importer.formats.members import member_name
from fxdsp.support.files import Arrays, check_size
from fxdsp.support.nesting import MAX_DEPTH, TOO_DEEP

_MOST_MEMBERS = 10_000
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))


def read_hdf5(path: Path) -> Arrays:
    """Return the datasets and the numeric attributes. Links to other files are not followed."""
    with h5py.File(path, "r") as file:
        items = dict(_walk("", file, set(), 0))
        datasets = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        check_size(path, [dataset.shape for dataset in datasets.values()])
        arrays = {name: _values(dataset) for name, dataset in datasets.items()}
        for name, item in items.items():
            for key in item.attrs:
                about = item.attrs.get_id(key)
                if about.dtype.kind in "iuf" and about.shape in ((), (1,)) and not key.startswith("MATLAB_"):
                    arrays.setdefault(f"{name}/{key}".lstrip("/"), np.asarray(item.attrs[key]))
    return arrays


def _walk(name: str, item: Any, seen: set[Any], depth: int) -> Iterator[tuple[str, Any]]:
    """Yield each group and dataset once, however the file links them."""
    if depth > MAX_DEPTH:
        raise ValueError(TOO_DEEP)
    if item.id in seen or "MATLAB_object_decode" in item.attrs or "MATLAB_empty" in item.attrs:
        return
    seen.add(item.id)
    if isinstance(item, h5py.Group):
        yield name, item
        for key in item:
            if not key.startswith("#") and isinstance(item.get(key, getlink=True), h5py.HardLink):
                yield from _walk(f"{name}/{key}".lstrip("/"), item[key], seen, depth + 1)
    elif not _is_stored_here(item):
        return
    elif h5py.check_ref_dtype(item.dtype) is not None:
        for member, target in _referenced(name, item):
            yield from _walk(member, target, seen, depth + 1)
    elif _is_numeric(item):
        yield name, item


def _is_stored_here(item: Any) -> bool:
    """Tell whether this is a dataset whose values lie in this file."""
    return (
        isinstance(item, h5py.Dataset) and item.shape is not None and not (item.external or item.is_virtual)
    )


def _is_numeric(dataset: Any) -> bool:
    """MATLAB's text is stored as integers, and does not count."""
    is_complex = dataset.dtype.names in _COMPLEX_FIELDS
    return _matlab_class(dataset) != "char" and (dataset.dtype.kind in "biufc" or is_complex)


def _referenced(name: str, references: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and the item of each member that a dataset of references points to."""
    if references.size <= _MOST_MEMBERS:
        for index, reference in enumerate(np.ravel(references[()])):
            if reference:
                yield _element(name, references, index), references.file[reference]


def _matlab_class(item: Any) -> str:
    found = item.attrs.get("MATLAB_class", "")
    return found.decode() if isinstance(found, bytes) else str(found)


def _element(name: str, references: Any, index: int) -> str:
    """MATLAB stores a cell array as references, and so each field of a struct array."""
    struct, _, field = name.rpartition("/")
    if struct and not _matlab_class(references):
        return f"{member_name(struct, index, references.size, '()')}/{field}"
    return member_name(name, index, references.size, "{}")


def _values(dataset: Any) -> np.ndarray:
    array = np.asarray(dataset[()])
    if array.dtype.names:
        real, imaginary = array.dtype.names
        array = array[real] + 1j * array[imaginary]
    return np.squeeze(array.T) if _matlab_class(dataset) else array  # MATLAB stores columns first
