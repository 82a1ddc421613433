"""Finding the four received channels among a file's variables. Nothing is guessed in silence."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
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
"""The usual names of the received samples."""
_LAST_RESORT = [("x", "y"), ("ex", "ey"), ("xpol", "ypol"), ("h", "v")]
_RATE_TOLERANCE = 1e-5
_LEAST_OVERLAP = 0.9
"""Channels that share less of their length are taken for different acquisitions."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Received:
    """Four real `channels` of one length, by name, from these `variables`.

    `rates_hz` has the sample rates that the file states, the likeliest first.
    """

    channels: Arrays
    variables: tuple[str, ...]
    rates_hz: tuple[float, ...]

    @property
    def rates_gsps(self) -> list[float]:
        return [rate / 1e9 for rate in self.rates_hz]


def find_received(file: Variables, wanted: Sequence[str] = ()) -> Received:
    """Return the channels that the user named, or else those that are plainly meant, in volts."""
    if wanted:
        picked = names.chosen(file, wanted, "--channels")
    else:
        picked = {name: file.long[name] for name in _pick(file)}
    rows: Arrays = {}
    for name, array in picked.items():
        if name not in file.long:  # one column of a matrix
            rows[name] = array
        elif file.rows(name):
            rows |= _signals(file, name)
        else:
            raise FxdspError(
                f"{name} has shape {array.shape}. One axis must be time, and the other the channels."
            )
    _check_count(file, rows)
    rates_hz = _common_rates(file, rows)
    channels: Arrays = {}
    for name, row in _simultaneous(file, rows, rates_hz).items():
        file.check_finite(name, row)
        volts = instrument.in_volts(file, name, row)
        if np.iscomplexobj(volts):
            channels |= {f"Re {name}": volts.real, f"Im {name}": volts.imag}
        else:
            channels[name] = volts
    _check_not_constant(channels)
    return Received(channels, tuple(picked), rates_hz)


def stated_rates_gsps(file: Variables) -> list[float]:
    """Return the sample rates that a file states for any signal, even if they are not four channels."""
    rates_hz: list[float] = []
    for name, row in file.all_rows().items():
        if not instrument.is_time(row):
            with suppress(FxdspError):  # its times have a gap
                rates_hz += instrument.sample_rates_hz(file, name)
    return [rate / 1e9 for rate in dict.fromkeys(rates_hz)]


def _check_not_constant(channels: Arrays) -> None:
    flat = [name for name, channel in channels.items() if (channel == channel[0]).all()]
    if flat:
        hint = " The signal seems to be on one polarization, and fxdsp needs two." if len(flat) == 2 else ""
        raise FxdspError(f"There is only a constant in {' and '.join(flat)}.{hint} Check what was connected.")


def _signals(file: Variables, name: str) -> Arrays:
    """Return a variable's channels, without its times."""
    return {key: row for key, row in file.rows(name).items() if not instrument.is_time(row)}


def _real_channels(rows: Arrays) -> int:
    return sum(2 if np.iscomplexobj(row) else 1 for row in rows.values())


def _pick(file: Variables) -> names.Group:
    """Go by the first rule that fits anything, provided that it fits only one group of variables."""
    groups = next(filter(None, _guesses(file)), [])
    if len(groups) == 1:
        return groups[0]
    raise FxdspError(
        "It is not plain which variables are the received samples. Name them with --channels.\n"
        + file.listing()
    )


def _guesses(file: Variables) -> Iterator[list[names.Group]]:
    """Yield the groups of variables that fit each rule, the surest rule first."""
    counts = {name: _real_channels(_signals(file, name)) for name in file.long}

    def is_candidate(name: str) -> bool:
        only_times = not counts[name] and file.rows(name)
        without_file = name.partition("/")[2] if name.partition("/")[0] in file.files else name
        return not only_times and not names.of_the_transmitter(without_file)

    def with_four_channels(groups: list[names.Group]) -> list[names.Group]:
        return [group for group in groups if sum(counts[name] for name in group) == 4]

    candidates = list(filter(is_candidate, file.long))
    usual = names.matching(_LAYOUTS, candidates)
    one_each = len(candidates) == len(file.files) or all(counts[name] == 1 for name in candidates)
    if file.files and one_each:
        yield with_four_channels([candidates])
    yield with_four_channels(usual)
    yield with_four_channels(names.numbered(candidates))
    yield with_four_channels(names.matching(_LAST_RESORT, candidates))
    # These may have the wrong number of channels, which is then named as the cause.
    yield usual
    if candidates and (one_each or len(candidates) == 1):
        yield [candidates]


def _check_count(file: Variables, rows: Arrays) -> None:
    count = _real_channels(rows)
    listed = ", ".join(rows) or "What was named"
    if count == 2:
        raise FxdspError(
            f"The signal in {listed} is on one polarization, and fxdsp builds receivers for two. If the "
            f"other was recorded, give its file too, or name all the channels with --channels.\n"
            + file.listing()
        )
    if count != 4:
        noun = "channel" if count == 1 else "channels"
        raise FxdspError(
            f"{listed}: that is {count} real {noun}, and four are needed, or two complex ones. "
            f"Give a file for each, or name them with --channels.\n{file.listing()}"
        )


def _common_rates(file: Variables, rows: Arrays) -> tuple[float, ...]:
    """Return the sample rates in Hz that may be the channels', the likeliest first."""
    stated = {name: instrument.sample_rates_hz(file, name) for name in rows}
    likeliest = {name: rates[0] for name, rates in stated.items() if rates}
    if not likeliest:
        return ()
    if not math.isclose(min(likeliest.values()), max(likeliest.values()), rel_tol=_RATE_TOLERANCE):
        each = ", ".join(f"{name} at {rate / 1e9:g} GS/s" for name, rate in likeliest.items())
        raise FxdspError(f"The channels differ in their sample rate: {each}. Record all four at one rate.")
    return tuple(stated[next(iter(likeliest))])


def _simultaneous(file: Variables, rows: Arrays, rates_hz: tuple[float, ...]) -> Arrays:
    """Cut the channels to the time that all of them cover. Fractions of a sample are estimated later."""
    first_times = [instrument.first_time(file, name) for name in rows]
    stated_times = [time for time in first_times if time is not None]
    all_timed = len(stated_times) == len(rows)
    if rates_hz and all_timed:
        skipped = [round((max(stated_times) - time) * rates_hz[0]) for time in stated_times]
    else:
        skipped = [0] * len(rows)
    cut = {name: row[count:] for (name, row), count in zip(rows.items(), skipped, strict=True)}
    common = min(len(row) for row in cut.values())
    lengths = [len(row) for row in rows.values()]
    # Without times, nothing but their equal length says that the channels belong together.
    if common < _LEAST_OVERLAP * (min(lengths) if all_timed else max(lengths)):
        each = ", ".join(f"{name} has {len(row):,} samples" for name, row in rows.items())
        raise FxdspError(
            f"The channels do not cover the same time: {each}. Save all four from one acquisition."
        )
    if common < max(lengths):
        log.log(
            logging.INFO if all_timed else logging.WARNING,
            f"The channels differ in their start or length. The {common:,} samples that all cover are used.",
        )
    return {name: row[:common] for name, row in cut.items()}
