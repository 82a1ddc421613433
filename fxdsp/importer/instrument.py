"""What a file says about a channel: its volts a count, its sample rate, and the time of its first sample."""

import re

import numpy as np

from fxdsp.importer.formats.text import is_ramp
from fxdsp.importer.names import normalized, of_the_transmitter
from fxdsp.importer.variables import Variables
from fxdsp.support.errors import FxdspError

_DEVICE = "(rx|adc|scope|dso|tx|awg|dac)?"
_RATE = re.compile(rf"{_DEVICE}(fs|samp(le|ling)?(rate|freq|frequency)){_DEVICE}(?P<unit>hz|gsps|ghz)?")
_INTERVAL = re.compile(
    r"xinc(rement)?|sampl(e|ing)(interval|period)|(horizontal|horiz)?(spacing|interval)|dt"
)
_ORIGIN = re.compile(r"xorg|xorigin")
_GAIN = re.compile(r"yinc(rement)?")
_OFFSET = re.compile(r"yorg|yorigin")
_LEAST_HZ = 1e8
_MOST_HZ = 1e14
_MOST_TIMES_FITTED = 2**16

Scalars = dict[str, float]


def _all_scalars(file: Variables) -> Scalars:
    return {name: float(array.real.item()) for name, array in file.arrays.items() if array.size == 1}


def _scalars_around(file: Variables, channel: str) -> list[Scalars]:
    """Return the scalars under a channel's name, then those of each group around it, up to the top level."""
    scalars = _all_scalars(file)
    path = re.sub(r"\[\d+\]$", "", channel).split("/")
    return [
        {name: value for name, value in scalars.items() if name.split("/")[:-1] == path[:depth]}
        for depth in range(len(path), -1, -1)
    ]


def _key(name: str) -> str:
    return normalized(name.split("/")[-1])


def _nearest_scalar(file: Variables, channel: str, key: re.Pattern[str]) -> float | None:
    for scalars in _scalars_around(file, channel):
        for name, value in scalars.items():
            if key.fullmatch(_key(name)):
                return value
    return None


def in_volts(file: Variables, channel: str, values: np.ndarray) -> np.ndarray:
    """Scale counts by the instrument's factors. Values that are not whole numbers are volts already."""
    gain = _nearest_scalar(file, channel, _GAIN)
    if not gain or np.iscomplexobj(values) or (values.dtype.kind == "f" and (values % 1).any()):
        return values
    return values * gain + (_nearest_scalar(file, channel, _OFFSET) or 0.0)


def _times(file: Variables, channel: str) -> np.ndarray | None:
    """Return the rising column that is nearest before this channel, or else after it."""
    rows = file.all_rows()
    names = list(rows)
    group = channel.rpartition("/")[0]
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
    index = np.arange(0, len(seconds), len(seconds) // _MOST_TIMES_FITTED + 1)
    step = np.polyfit(index, seconds[index] - float(seconds[0]), 1)[0]
    jumps = np.diff(seconds)
    printed_finely = jumps.min() > 0.5 * step
    if printed_finely and jumps.max() > 1.9 * step:  # one missing row makes two steps
        raise FxdspError(
            f"The times in {source} jump after sample {np.argmax(jumps) + 1}. Rows are missing there."
        )
    return _plausible(1 / step)


def _plausible(rate_hz: float) -> float | None:
    """Return a rate in the range of an oscilloscope's, without the error of a rounded interval."""
    if not _LEAST_HZ <= rate_hz <= _MOST_HZ:
        return None
    rounded = float(f"{rate_hz:.4g}")
    return rounded if abs(rounded / rate_hz - 1) < 1e-6 else float(rate_hz)


def _stated_rate(name: str, value: float) -> float | None:
    rate = _RATE.fullmatch(_key(name))
    if rate:
        return _plausible(value * 1e9 if rate["unit"] in ("gsps", "ghz") else value)
    return _plausible(1 / value) if value and _INTERVAL.fullmatch(_key(name)) else None


def _stated_rates(scalars: Scalars) -> list[float]:
    """Return the rates among these scalars, the transmitter's last."""
    rates = (_stated_rate(name, scalars[name]) for name in sorted(scalars, key=of_the_transmitter))
    return [rate for rate in rates if rate]


def sample_rates_hz(file: Variables, channel: str) -> list[float]:
    """Return the rates that may be this channel's, the likeliest first.

    Its times, or a rate in a group around it, exclude all others. Else any rate in the file may be meant.
    """
    times = _times(file, channel)
    rate = None if times is None else _rate_of_times(file.source, times)
    if rate:
        return [rate]
    *groups, top_level = _scalars_around(file, channel)
    rates = next(filter(None, map(_stated_rates, groups)), None)
    if not rates:
        rates = _stated_rates(top_level) + _stated_rates(_all_scalars(file))
    return list(dict.fromkeys(rates))


def first_time(file: Variables, channel: str) -> float | None:
    """Return the time of a channel's first sample, in seconds."""
    times = _times(file, channel)
    if times is not None and _rate_of_times(file.source, times):
        return float(times[0])
    return _nearest_scalar(file, channel, _ORIGIN)
