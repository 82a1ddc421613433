"""The oscilloscopes' own binary files, through RigolWFM, which despite its name reads other makes."""

import re
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, check_size


class Scope(NamedTuple):
    """A format: what its first bytes hold, its module in RigolWFM, and what else the instrument can save."""

    name: str
    mark: bytes
    module: str
    other_formats: str


_SCOPES = (
    Scope("LeCroy .trc", rb"(?s).{0,64}WAVEDESC", "lecroy", "MATLAB or ASCII, with the times"),
    Scope("Keysight .bin", rb"AG\d\d", "agilent", "HDF5 (.h5), MATLAB or CSV"),
    Scope("Tektronix .wfm", rb"(\x0f\x0f|\xf0\xf0):WFM#", "tek", "MATLAB or CSV"),
)


def scope_of(start: bytes) -> Scope | None:
    return next((scope for scope in _SCOPES if re.match(scope.mark, start)), None)


def read_scope(path: Path, scope: Scope) -> Arrays:
    """Return each channel in volts, with the time of its first sample and the time between samples."""
    instead = f"save the waveforms on the oscilloscope as {scope.other_formats}"
    try:
        reader = import_module(f"RigolWFM.{scope.module}")
    except ImportError:
        raise FxdspError(
            f'{path} is a {scope.name} file. To read it, run pip install ".[scopes]" in the fxdsp checkout; '
            f"or {instead}."
        ) from None
    check_size(path, [(path.stat().st_size // 4,)])
    try:
        header = reader.from_file(str(path)).header
    except Exception as error:  # its generated parsers raise what they like
        raise FxdspError(
            f"Cannot read {path} as a {scope.name} file: {str(error)[:200].rstrip('.')}. "
            f"It may be damaged; {instead}."
        ) from error
    arrays: Arrays = {}
    origins = getattr(header, "x_origins", [header.x_origin] * 4)
    for channel, volts, origin in zip(header.ch, header.channel_data, origins, strict=True):
        if volts is not None:
            name = channel.name
            arrays |= {
                name: volts,
                f"{name}/XInc": np.array(header.x_increment),
                f"{name}/XOrg": np.array(origin),
            }
    return arrays
