"""The oscilloscopes' own binary files, through RigolWFM, which despite its name reads other makes."""

import io
import logging
import re
import struct
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, check_size

log = logging.getLogger(__name__)


class Scope(NamedTuple):
    """A format: what its first bytes hold, what else the instrument can save, and RigolWFM's name for it.

    Without a `model`, that library tells it from the file.
    """

    name: str
    mark: bytes
    other_formats: str = "CSV or MATLAB"
    model: str = ""


_LECROY = Scope("LeCroy .trc", rb"(?s).{0,64}WAVEDESC", "MATLAB or ASCII, with the times", "LeCroy")
_SCOPES = (
    _LECROY,
    Scope("Keysight .bin", rb"AG\d\d", "HDF5 (.h5), MATLAB or CSV", "Keysight"),
    Scope("Tektronix .wfm", rb"(\x0f\x0f|\xf0\xf0):WFM#|(?s:.{0,3})LLWFM", model="Tek"),
    Scope("Tektronix .isf", rb"(?s):WFM(PRE|OUTPRE|P):.*BYT_N"),
    Scope("Rigol .bin", rb"RG0[13]", "CSV"),
    Scope("Rohde & Schwarz .bin", rb"(?s)<\?xml.*<Database", "CSV"),
    Scope("Yokogawa", rb"(?s).*(\$PublicInfo|NR_PT:.*XIN:)", "CSV"),
)
UNMARKED = Scope("Rigol or Siglent", b"")
"""Their first bytes could be bare samples too, so the file's name must have one of `SUFFIXES`."""
SUFFIXES = (".bin", ".wfm")
_PAYLOAD_SUFFIX = ".wfm.bin"
"""Rohde & Schwarz keeps the samples in such a file, beside the one that describes them."""
_LECROY_SEGMENTS_OFFSET = {b"LECROY_1_0": 108}
_USUAL_SEGMENTS_OFFSET = 144
"""Where SUBARRAY_COUNT lies in a .trc file's descriptor."""


def scope_of(start: bytes) -> Scope | None:
    return next((scope for scope in _SCOPES if re.match(scope.mark, start)), None)


def read_scope(path: Path, scope: Scope) -> Arrays:
    """Return each channel in volts, with the time of its first sample and the time between samples.

    The segments of a sequence were triggered one by one, so only the first is taken.
    """
    check_size(path, [(path.stat().st_size // 4,)])
    waveform = _parsed(path, scope)
    segments = _lecroy_segments(path) if scope is _LECROY else 1
    acquisitions = max(segments, waveform.frame_count)
    if acquisitions > 1:
        log.warning(
            "%s holds %d segments, each from its own trigger, and only the first is read. For more symbols, "
            "record one long segment.",
            path,
            acquisitions,
        )
    arrays: Arrays = {}
    for channel in waveform.channels:
        if channel.volts is not None and len(channel.volts):
            name = _label(channel)
            arrays |= {
                name: channel.volts[: len(channel.volts) // segments],
                f"{name}/XInc": np.array(channel.seconds_per_point),
                f"{name}/XOrg": np.array(channel.times[0]),
            }
    return arrays


def _label(channel: Any) -> str:
    """Return the name that the file gives a channel, such as XI, or else one like CH1."""
    number = channel.channel_number
    headers = getattr(channel.waveform.header, "ch", ())
    label = getattr(headers[number - 1], "name", "") if number <= len(headers) else ""
    return str(label or f"CH{number}")


def _parsed(path: Path, scope: Scope) -> Any:
    """Return RigolWFM's waveform, or refuse the file with the likeliest cause."""
    instead = f"save the waveforms on the oscilloscope as {scope.other_formats}."
    if scope is UNMARKED:
        instead += " If it holds bare samples, give their type with --raw-type."
    if path.name.lower().endswith(_PAYLOAD_SUFFIX) and scope is UNMARKED:
        header = path.name[: -len(_PAYLOAD_SUFFIX)] + ".bin"
        raise FxdspError(
            f"{path} seems to be half of a Rohde & Schwarz export. Give {header}, from beside it."
        )
    try:
        library = import_module("RigolWFM.wfm")
    except ImportError:
        what = "may be an oscilloscope's own" if scope is UNMARKED else f"is a {scope.name}"
        raise FxdspError(
            f'{path} {what} file. To read it, run pip install ".[scopes]" in the fxdsp checkout; or {instead}'
        ) from None
    try:
        model = scope.model or library.detect_model(str(path))
    except library.Parse_WFM_Error:
        if scope is UNMARKED:
            raise _unreadable(path) from None
        model = "auto"  # which fails below, with the library's reason
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), np.errstate(all="ignore"):
            return library.Wfm.from_file(str(path), model)
    except Exception as error:  # its generated parsers raise what they like
        raise FxdspError(
            f"Cannot read {path} as a {scope.name} file: {str(error)[:200].rstrip('.')}. "
            f"It may be damaged; {instead}"
        ) from error


def _unreadable(path: Path) -> FxdspError:
    if path.suffix.lower() == ".wfm":
        return FxdspError(
            f"{path} is no .wfm file of Tektronix, Rigol or Yokogawa. If it is from a Keysight Infiniium, "
            "whose .wfm format is not published, save the waveforms there as HDF5 (.h5) or .bin."
        )
    return FxdspError(
        f"{path} is no .bin file of Keysight, Rigol, Rohde & Schwarz or Siglent. If it holds bare samples, "
        "as from GNU Radio, give their type with --raw-type. Or save the waveforms as CSV or MATLAB."
    )


def _lecroy_segments(path: Path) -> int:
    """Return the segments of a sequence, which RigolWFM joins into one trace."""
    with path.open("rb") as file:
        start = file.read(512)
    descriptor = start[start.index(b"WAVEDESC") :]
    template = descriptor[16:32].rstrip(b"\0")
    byte_order = "<" if descriptor[34] == 1 else ">"
    offset = _LECROY_SEGMENTS_OFFSET.get(template, _USUAL_SEGMENTS_OFFSET)
    [count] = struct.unpack_from(f"{byte_order}i", descriptor, offset)
    return max(int(count), 1)
