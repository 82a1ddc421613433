"""Bare streams of samples: SigMF, which describes them in a second file, and GNU Radio's, which does not."""

import hashlib
import logging
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, check_size, read_json

_GNU_RADIO_TYPES = {
    "cf32": ("complex", "complex64", "gr_complex", "fc32", "cfile"),
    "cf64": ("complex128", "fc64"),
    "ci16": ("sc16", "cs16", "ishort"),
    "ci8": ("sc8", "cs8", "ibyte"),
    "rf32": ("float", "float32", "f32"),
    "rf64": ("double", "float64", "f64"),
    "ri32": ("int", "int32"),
    "ri16": ("short", "int16", "s16"),
    "ri8": ("char", "int8", "s8"),
    "ru8": ("byte", "uint8", "u8"),
}
_ALIASES = {alias: name for name, aliases in _GNU_RADIO_TYPES.items() for alias in aliases}

log = logging.getLogger(__name__)


def sample_type(name: str) -> np.dtype[Any] | None:
    """Return the type of one sample by its name in GNU Radio, NumPy or SigMF: a pair, if it is complex."""
    sigmf_name = _ALIASES.get(name.lower(), name.lower())
    found = re.fullmatch(r"(?P<domain>[cr])(?P<number>f32|f64|[iu](8|16|32))(?P<order>_[lb]e)?", sigmf_name)
    if not found:
        return None
    byte_order = ">" if found["order"] == "_be" else "<"
    kind = found["number"][0]
    bits = int(found["number"][1:])
    part = f"{byte_order}{kind}{bits // 8}"
    return np.dtype((part, (2,)) if found["domain"] == "c" else part)


def _samples(path: Path, kind: np.dtype[Any], streams: int, offset: int, count: int) -> np.ndarray:
    check_size(path, [(count, streams)])
    values = np.fromfile(path, kind, count * streams, offset=offset)
    if kind.shape:
        values = values[:, 0] + 1j * values[:, 1]
    return np.squeeze(values.reshape(count, streams))


def read_raw(path: Path, type_name: str, channels: int) -> Arrays:
    """Read a file that holds this many real channels, sample by sample. A complex stream counts as two."""
    kind = sample_type(type_name)
    if kind is None:
        names = "complex64, complex128, sc16, sc8, float32, float64, int16, int8, uint8"
        raise FxdspError(
            f"Unknown --raw-type {type_name}. Give one of {names}, or a SigMF type such as ci16_be."
        )
    streams = max(channels // 2 if kind.shape else channels, 1)
    return {"data": _samples(path, kind, streams, 0, path.stat().st_size // (streams * kind.itemsize))}


def read_sigmf(path: Path) -> Arrays:
    """Return the longest run of samples with no gap in it, and the sample rate."""
    import jsonschema
    import sigmf

    try:
        if path.suffix.lower() in (".sigmf-meta", ".sigmf-data"):
            return _sigmf_pair(path.with_suffix(".sigmf-meta"))
        recording = sigmf.fromfile(str(path))
        if isinstance(recording, sigmf.SigMFCollection):
            raise FxdspError(f"{path} is a SigMF collection. Give its recordings' .sigmf-meta files instead.")
        check_size(path, [(recording.sample_count, recording.num_channels)])
        about = recording.get_global_info()
        bounds = [*_segment_starts(about, recording.get_captures()), recording.sample_count]
        run = _unbroken(path, recording.get_captures() or [{}], bounds)
        return {"data": recording.read_samples()[bounds[run.start] : bounds[run.stop]]} | _rate(about)
    except (sigmf.error.SigMFError, jsonschema.ValidationError, AttributeError) as error:
        raise ValueError(str(error).splitlines()[0]) from error


def _rate(about: dict[str, Any]) -> Arrays:
    return {"sample_rate": np.array(about["core:sample_rate"], float)} if "core:sample_rate" in about else {}


def _segment_starts(about: dict[str, Any], captures: list[dict[str, Any]]) -> list[int]:
    """Return the sample of the data file at which each capture segment starts."""
    starts = [capture["core:sample_start"] for capture in captures] or [0]
    offset = about.get("core:offset", 0)
    if starts[0] < offset:  # they count from the file's start already
        return starts
    return [start - offset for start in starts]


def _sigmf_pair(path: Path) -> Arrays:
    """Read the data file here, since the library counts the segments' header bytes as samples."""
    meta = read_json(path)
    about = meta["global"]
    captures = meta.get("captures") or [{"core:sample_start": 0}]
    data = path.with_name(Path(about.get("core:dataset", path.with_suffix(".sigmf-data"))).name)
    kind = sample_type(about["core:datatype"])
    if kind is None:
        raise ValueError(f"{about['core:datatype']} is no SigMF data type")
    if "core:sha512" in about:
        with data.open("rb") as file:
            if hashlib.file_digest(file, "sha512").hexdigest() != about["core:sha512"].lower():
                raise ValueError(f"{data} does not have the checksum that is stated")
    streams = about.get("core:num_channels", 1)
    headers = np.cumsum([capture.get("core:header_bytes", 0) for capture in captures]).tolist()
    size = kind.itemsize * streams
    total = (data.stat().st_size - headers[-1] - about.get("core:trailing_bytes", 0)) // size
    bounds = [*_segment_starts(about, captures), total]
    parts = [
        _samples(data, kind, streams, headers[k] + bounds[k] * size, bounds[k + 1] - bounds[k])
        for k in _unbroken(path, captures, bounds)
        if bounds[k + 1] > bounds[k]
    ]
    return {"data": np.concatenate(parts)} | _rate(about)


def _unbroken(path: Path, captures: list[dict[str, Any]], bounds: list[int]) -> range:
    """Return the longest run of segments between which no sample was lost, and the tuning did not change."""
    if bounds != sorted(bounds):
        raise ValueError("its capture segments are out of order, or beyond the end of the data")
    states = []  # the samples lost so far and the tuning, in each segment
    frequency = None
    for capture in captures:
        start = capture.get("core:sample_start", 0)
        lost = capture.get("core:global_index", start) - start
        frequency = capture.get("core:frequency", frequency)
        states.append((lost, frequency))
    breaks = [k for k in range(1, len(states)) if states[k] != states[k - 1]]
    runs = [range(first, stop) for first, stop in pairwise([0, *breaks, len(states)])]
    longest = max(runs, key=lambda run: bounds[run.stop] - bounds[run.start])
    if breaks:
        places = ", ".join(f"{bounds[k]:,}" for k in breaks[:5])
        log.warning(
            f"{path} declares a gap or a retuning at sample {places}. Only the longest unbroken segment is "
            f"used: samples {bounds[longest.start]:,} to {bounds[longest.stop] - 1:,}."
        )
    return longest
