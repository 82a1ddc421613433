"""What a file says about a channel: its volts a count, its sample rate, and the time of its first sample."""

import re
from collections.abc import Iterator

import numpy as np

from fxdsp.importer.formats.text import is_ramp
from fxdsp.importer.names import of_the_transmitter, word
from fxdsp.importer.variables import Variables
from fxdsp.support.errors import FxdspError

_RATE = re.compile(
    r"(?:rx|adc|scope|dso|tx|awg|dac)?(?:fs|samp(?:le|ling)?(?:rate|freq|frequency))(?:rx|adc|scope|dso|tx|awg|dac)?(hz|gsps|ghz)?"
)
_INTERVAL = re.compile(
    r"xinc(rement)?|sampl(e|ing)(interval|period)|(horizontal|horiz)?(spacing|interval)|dt"
)
_ORIGIN = re.compile(r"xorg|xorigin")
_GAIN, _OFFSET = re.compile(r"yinc(rement)?"), re.compile(r"yorg|yorigin")
_LEAST_HZ, _MOST_HZ = 1e8, 1e14
_TIMES_FITTED = 2**16


def _scalars(file: Variables, channel: str) -> Iterator[list[tuple[str, float]]]:
    """Yield the scalars under a channel's name, then those in each group around it, and last all others."""
    scalars = {name: float(a.real.item()) for name, a in file.arrays.items() if a.size == 1}
    scope = re.sub(r"\[\d+\]$", "", channel).split("/")
    for depth in range(len(scope), -1, -1):
        yield [(name, value) for name, value in scalars.items() if name.split("/")[:-1] == scope[:depth]]
    yield list(scalars.items())


def _own(file: Variables, channel: str, key: re.Pattern[str]) -> float | None:
    around = list(_scalars(file, channel))[:-1]
    return next(
        (v for scalars in around for name, v in scalars if key.fullmatch(word(name.split("/")[-1]))), None
    )


def in_volts(file: Variables, channel: str, values: np.ndarray) -> np.ndarray:
    """Scale counts by the instrument's factors. Values that are not whole numbers are volts already."""
    gain = _own(file, channel, _GAIN)
    if not gain or np.iscomplexobj(values) or (values.dtype.kind == "f" and (values % 1).any()):
        return values
    return values * gain + (_own(file, channel, _OFFSET) or 0.0)


def _times(file: Variables, channel: str) -> np.ndarray | None:
    """Return the rising column that is nearest before this channel, or else after it."""
    rows = {key: row for name in file.long for key, row in file.rows(name).items()}
    names, group = list(rows), channel.rpartition("/")[0]
    place = names.index(channel)
    for name in [*names[:place][::-1], *names[place + 1 :]]:
        row = rows[name]
        if name.rpartition("/")[0] == group and len(row) == len(rows[channel]) and is_time(row):
            return row
    return None


def is_time(row: np.ndarray) -> bool:
    return row.ndim == 1 and np.isrealobj(row) and is_ramp(row)


def _rate_of_times(source: str, seconds: np.ndarray) -> float | None:
    """Return the rate of a column of times, or None if it only counts rows. Times are printed rounded."""
    index = np.arange(0, len(seconds), len(seconds) // _TIMES_FITTED + 1)
    step = np.polyfit(index, seconds[index] - float(seconds[0]), 1)[0]
    jumps = np.diff(seconds)
    if jumps.min() > 0.5 * step and jumps.max() > 1.9 * step:
        raise FxdspError(
            f"The times in {source} jump after sample {np.argmax(jumps) + 1}. Rows are missing there."
        )
    return _plausible(1 / step)


def _plausible(rate_hz: float) -> float | None:
    """Return a rate in the range of an oscilloscope's, without the error of a rounded interval."""
    rounded = float(f"{rate_hz:.4g}")
    return (
        None
        if not _LEAST_HZ <= rate_hz <= _MOST_HZ
        else rounded
        if abs(rounded / rate_hz - 1) < 1e-6
        else float(rate_hz)
    )


def _stated_rate(name: str, value: float) -> float | None:
    key = word(name.split("/")[-1])
    if found := _RATE.fullmatch(key):
        return _plausible(value * (1e9 if found[1] in ("gsps", "ghz") else 1))
    return _plausible(1 / value) if value and _INTERVAL.fullmatch(key) else None


def sample_rates_hz(file: Variables, channel: str) -> list[float]:
    """Return the rates that may be this channel's, the likeliest first. Its own excludes all others."""
    times = _times(file, channel)
    if times is not None and (rate := _rate_of_times(file.source, times)):
        return [rate]
    rates: list[float] = []
    groups = list(_scalars(file, channel))
    for depth, scalars in enumerate(groups):
        ordered = sorted(scalars, key=lambda item: of_the_transmitter(item[0]))
        rates += filter(None, (_stated_rate(name, value) for name, value in ordered))
        if rates and depth < len(groups) - 2:
            break
    return list(dict.fromkeys(rates))


def first_time(file: Variables, channel: str) -> float | None:
    times = _times(file, channel)
    if times is not None and _rate_of_times(file.source, times):
        return float(times[0])
    return _own(file, channel, _ORIGIN)
