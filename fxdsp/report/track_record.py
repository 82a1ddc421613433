"""The result of `fxdsp track` as a file, a table and a picture."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fxdsp.config.motion import Motion
from fxdsp.live.tracking import Course, Tracking
from fxdsp.support.errors import FxdspError
from fxdsp.support.figures import BLUE, GREY, ORANGE, new_figure
from fxdsp.support.files import Format

TRACK_FORMAT = Format("fxdsp-track", 1)
NAMES = {"live": "live receiver", "frozen": "frozen chain", "ldbp": "LDBP in float, with the same loops"}
HEADINGS = ("receiver", "eSNR, dB", "locked at symbol", "locks lost")
_SHOWN_DB = 12


def write_tracking(path: Path, tracking: Tracking, receiver_id: str) -> None:
    TRACK_FORMAT.write_json(path, asdict(tracking) | {"receiver_id": receiver_id})


def read_tracking(path: Path, receiver_id: str) -> Tracking | None:
    """Return the stored result, or None if it is of another receiver."""
    content: dict[str, Any] = TRACK_FORMAT.read_json(path)
    if content.pop("receiver_id", None) != receiver_id:
        return None
    try:
        content |= {name: Course(**content[name]) for name in NAMES}
        content["motion"] = Motion(**content["motion"])
        return Tracking(**content)
    except (KeyError, TypeError) as error:
        raise FxdspError(f"{path} is damaged ({error}). Run `fxdsp track` again.") from None


def rows(tracking: Tracking) -> list[tuple[str, ...]]:
    return [_row(name, getattr(tracking, key)) for key, name in NAMES.items()]


def _row(name: str, course: Course) -> tuple[str, ...]:
    esnr = "never locked" if course.esnr_db is None else f"{course.esnr_db:.2f} ±{course.ci95_db:.2f}"
    if course.locked_at is None:
        return name, esnr, "", ""
    return name, esnr, f"{course.locked_at:,}", str(course.losses)


def plot(tracking: Tracking) -> Figure:
    """Draw the eSNR against time: all of it on the left, and its top on the right."""
    figure = new_figure(10, 3.8)
    microseconds = 1e-3 / tracking.symbol_rate_gbaud
    whole, top = figure.subplots(1, 2)
    for axes in (whole, top):
        for key, colour in zip(NAMES, (BLUE, GREY, ORANGE), strict=True):
            values = getattr(tracking, key).windows_db
            times = (np.arange(len(values)) + 0.5) * tracking.window_symbols * microseconds
            axes.plot(times, values, color=colour, label=NAMES[key], zorder=3 if key == "live" else 2)
        if tracking.commits:
            times = np.array(tracking.commits) * microseconds
            place = {"transform": axes.get_xaxis_transform(), "label": "commit of the slow loop"}
            axes.plot(times, np.full(len(times), 0.02), "|", color=BLUE, **place)
        axes.set(xlabel="time, µs", ylabel="eSNR, dB")
    best = max(tracking.live.windows_db + tracking.frozen.windows_db)
    top.set_ylim(best - _SHOWN_DB / 2, best + 0.3)
    whole.set_ylim(min(whole.get_ylim()[0], best - _SHOWN_DB), best + 1)
    figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(str(tracking.motion), fontsize="medium", wrap=True)
    return figure
