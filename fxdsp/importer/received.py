"""Finding the four received channels among a file's variables. Nothing is guessed in silence."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fxdsp.importer import instrument, names
from fxdsp.importer.variables import Variables
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays

_LAYOUTS = [
    *(tuple(f"{stem}{k}" for k in (1, 2, 3, 4)) for stem in ("ch", "channel", "c", "rx")),
    ("xi", "xq", "yi", "yq"),
    ("ix", "qx", "iy", "qy"),
    ("rxxi", "rxxq", "rxyi", "rxyq"),
    ("rxx", "rxy"),
    ("rx1", "rx2"),
    *((name,) for name in ("rx", "recv", "received", "sigrx", "rxsig", "rxsignal")),
]
_LAST_RESORT = [("x", "y"), ("ex", "ey"), ("xpol", "ypol"), ("h", "v")]
_SAME_RATE = 1e-5
_LEAST_OVERLAP = 0.9

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Received:
    """Four real `channels` of one length, by name, from these `variables`.

    `rates_hz` has the sample rates that the file states, the likeliest first.
    """

    channels: Arrays
    variables: tuple[str, ...]
    rates_hz: tuple[float, ...]


def find_received(file: Variables, wanted: Sequence[str] = ()) -> Received:
    picked = names.chosen(file, wanted, "--channels") if wanted else {n: file.long[n] for n in _pick(file)}
    rows: Arrays = {}
    for name, array in picked.items():
        rows |= _signals(file, name) if name in file.long else {name: array}
        if name in file.long and not file.rows(name):
            raise FxdspError(
                f"{name} has shape {array.shape}. One axis must be time, and the other the channels."
            )
    _check_count(file, rows)
    rates = _common_rates(file, rows)
    channels: Arrays = {}
    for name, row in _simultaneous(file, rows, rates).items():
        check_finite(file, name, row)
        row = instrument.in_volts(file, name, row)
        channels |= {f"Re {name}": row.real, f"Im {name}": row.imag} if np.iscomplexobj(row) else {name: row}
    if flat := [name for name, row in channels.items() if (row == row[0]).all()]:
        hint = " The signal seems to be on one polarization, and fxdsp needs two." * (len(flat) == 2)
        raise FxdspError(f"There is only a constant in {' and '.join(flat)}.{hint} Check what was connected.")
    return Received(channels, tuple(picked), rates)


def check_finite(file: Variables, name: str, row: np.ndarray) -> None:
    if not (finite := np.isfinite(row)).all():
        raise FxdspError(
            f"{name} in {file.source} is NaN or infinite at index {np.argmin(finite)}. Repair or cut it."
        )


def _signals(file: Variables, name: str) -> Arrays:
    """Return a variable's channels, without its times."""
    return {key: row for key, row in file.rows(name).items() if not instrument.is_time(row)}


def _real_channels(rows: Arrays) -> int:
    return sum(1 + np.iscomplexobj(row) for row in rows.values())


def _pick(file: Variables) -> list[str]:
    """Go by the usual names; else take the only set of arrays that makes four channels."""
    counts = {name: _real_channels(_signals(file, name)) for name in file.long}
    anonymous = {
        name: name.removeprefix(f"{stem}/")
        for stem in file.files
        for name in file.long
        if name.startswith(f"{stem}/")
    }
    free = [
        name
        for name in file.long
        if (counts[name] or not file.rows(name)) and not names.of_the_transmitter(anonymous.get(name, name))
    ]

    def complete(groups: list[list[str]]) -> list[list[str]]:
        return [group for group in groups if sum(counts[name] for name in group) == 4]

    known = names.matching(_LAYOUTS, free)
    one_each = len(free) == len(file.files) or all(counts[name] == 1 for name in free)
    for groups in (
        complete([free] if file.files and one_each else []),
        complete(known),
        complete(names.numbered(free)),
        complete(names.matching(_LAST_RESORT, free)),
        known,
        [free] if free and (one_each or len(free) == 1) else [],
    ):
        if len(groups) == 1:
            return groups[0]
        if groups:
            break
    raise FxdspError(
        "It is not plain which variables are the received samples. Name them with --channels.\n"
        + file.listing()
    )


def _check_count(file: Variables, rows: Arrays) -> None:
    count, listed = _real_channels(rows), ", ".join(rows) or "What was named"
    if count == 2:
        raise FxdspError(
            f"The signal in {listed} is on one polarization, and fxdsp builds receivers for two. If the "
            f"other was recorded, give its file too, or name all the channels with --channels.\n"
            + file.listing()
        )
    if count != 4:
        raise FxdspError(
            f"{listed}: that is {count} real channel{'s' * (count != 1)}, and four are needed, or two "
            f"complex ones. Give a file for each, or name them with --channels.\n{file.listing()}"
        )


def _common_rates(file: Variables, rows: Arrays) -> tuple[float, ...]:
    rates = {name: found for name in rows if (found := instrument.sample_rates_hz(file, name))}
    likeliest = [found[0] for found in rates.values()]
    if likeliest and not math.isclose(min(likeliest), max(likeliest), rel_tol=_SAME_RATE):
        each = ", ".join(f"{name} at {found[0] / 1e9:g} GS/s" for name, found in rates.items())
        raise FxdspError(f"The channels differ in their sample rate: {each}. Record all four at one rate.")
    return tuple(next(iter(rates.values()), ()))


def _simultaneous(file: Variables, rows: Arrays, rates: tuple[float, ...]) -> Arrays:
    """Cut the channels to the time that all of them cover. Fractions of a sample are measured later."""
    times = [instrument.first_time(file, name) for name in rows]
    known = [time for time in times if time is not None]
    late = (
        [round((max(known) - time) * rates[0]) for time in known]
        if rates and known == times
        else [0] * len(rows)
    )
    lengths = [len(row) for row in rows.values()]
    common = min(length - skipped for length, skipped in zip(lengths, late, strict=True))
    if common < _LEAST_OVERLAP * min(lengths) or (known != times and common < _LEAST_OVERLAP * max(lengths)):
        each = ", ".join(f"{name} has {len(row):,} samples" for name, row in rows.items())
        raise FxdspError(
            f"The channels do not cover the same time: {each}. Save all four from one acquisition."
        )
    if common < max(lengths):
        log.log(
            logging.INFO if known == times else logging.WARNING,
            f"The channels differ in their start or length. The {common:,} samples that all cover are used.",
        )
    return {name: row[skipped:][:common] for (name, row), skipped in zip(rows.items(), late, strict=True)}
