"""MATLAB files up to v7. Those of v7.3 are HDF5."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from fxdsp.importer.formats.matlab_structure import checked_variable
from fxdsp.importer.formats.members import member_name
from fxdsp.support.files import MAX_VALUES, Arrays, check_size
from fxdsp.support.nesting import MAX_DEPTH, TOO_DEEP


def read_matlab(path: Path) -> Arrays:
    """Read each variable separately, so that a string, datetime, table or other object is passed over."""
    arrays: Arrays = {}
    try:
        with path.open("rb") as file:
            variables = scipy.io.matlab.varmats_from_mat(file)
        while variables:
            name, stored = variables.pop(0)
            try:
                [(_, shape, _)] = scipy.io.whosmat(stored)
            except TypeError:  # an object has no shape
                continue
            check_size(path, [shape], MAX_VALUES - sum(array.size for array in arrays.values()))
            if name:  # the objects' own storage has no name
                arrays |= _flattened(name, scipy.io.loadmat(checked_variable(stored))[name], 0)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from error
    return arrays


def _flattened(name: str, value: Any, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    if depth > MAX_DEPTH:
        raise ValueError(TOO_DEEP)
    if type(value) is not np.ndarray:
        return
    if not value.dtype.hasobject:
        yield name, np.squeeze(value)
        return
    for index, member in enumerate(value.ravel("F")):
        if value.dtype.names is None:
            yield from _flattened(member_name(name, index, value.size, "{}"), member, depth + 1)
        else:
            struct = member_name(name, index, value.size, "()")
            for field in value.dtype.names:
                yield from _flattened(f"{struct}/{field}", member[field], depth + 1)
