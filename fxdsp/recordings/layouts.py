"""Finding the received field and the sent symbols among a file's variables. Nothing is guessed in silence."""

import re
from collections.abc import Sequence

import numpy as np

from fxdsp.recordings.variables import Variables
from fxdsp.support.arrays import ComplexArray, to_field
from fxdsp.support.errors import FxdspError

_LEAST_LENGTH = 16
_RECEIVED = [
    ("ch1", "ch2", "ch3", "ch4"),
    ("channel1", "channel2", "channel3", "channel4"),
    ("c1", "c2", "c3", "c4"),
    ("xi", "xq", "yi", "yq"),
    ("ix", "qx", "iy", "qy"),
    ("rxxi", "rxxq", "rxyi", "rxyq"),
    ("rxx", "rxy"),
    ("rx",),
    ("recv",),
    ("received",),
]
_SENT = [
    ("txxi", "txxq", "txyi", "txyq"),
    ("txx", "txy"),
    ("tx",),
    ("sent",),
    ("symbols",),
    ("xsymbs", "ysymbs"),
    ("xsymbs",),
]
_SENT_ALONE = [("xi", "xq", "yi", "yq"), ("x", "y"), ("i", "q"), ("re", "im"), ("real", "imag")]


def find_received(file: Variables, chosen: Sequence[str]) -> tuple[ComplexArray, list[str]]:
    """Return the field, (2, n), and the variables that it came from."""
    names = _pick(file, chosen, _RECEIVED, "the received samples", "--channels", anonymous=True)
    field = _as_field(file, names, "--channels")
    if len(field) != 2:
        raise FxdspError(
            f"{', '.join(names)} make {len(field)} polarization, and two are needed. "
            f"Name four real variables or two complex ones with --channels.\n{file.listing()}"
        )
    return field, names


def find_sent(file: Variables, chosen: Sequence[str], own_file: bool) -> tuple[ComplexArray, list[str]]:
    """Return one or two patterns, (1 or 2, n), and the variables that they came from."""
    complex_ones = [
        name for name, array in file.arrays.items() if np.iscomplexobj(array) and array.size >= _LEAST_LENGTH
    ]
    if own_file and not chosen and len(complex_ones) == 1:
        chosen = complex_ones
    option = "--symbol-variables" if own_file else "--symbol-variables, or their own file with --symbols"
    names = _pick(
        file, chosen, _SENT + _SENT_ALONE * own_file, "the sent symbols", option, anonymous=own_file
    )
    return _as_field(file, names, option), names


def _key(name: str) -> str:
    """Drop the group, a unit in brackets, letter case and punctuation."""
    return re.sub(r"[(\[].*|[\W_]", "", name.rsplit("/", 1)[-1]).lower()


def _pick(
    file: Variables,
    chosen: Sequence[str],
    layouts: list[tuple[str, ...]],
    what: str,
    option: str,
    anonymous: bool,
) -> list[str]:
    long = [name for name, array in file.arrays.items() if array.size >= _LEAST_LENGTH]

    def matches(word: str) -> list[str]:
        return [word] if word in long else [name for name in long if _key(name) == _key(word)]

    if chosen:
        if missing := [word for word in chosen if len(matches(word)) != 1]:
            raise FxdspError(f"{missing[0]} does not name one array. Check {option}.\n{file.listing()}")
        return [matches(word)[0] for word in chosen]
    found = [
        [name for word in layout for name in matches(word)] for layout in layouts if all(map(matches, layout))
    ]
    found = [names for names in found if not any(set(names) < set(other) for other in found)]
    if len(found) == 1 and len(set(map(_key, found[0]))) == len(found[0]):
        return found[0]
    if (
        anonymous
        and not found
        and long
        and (len(long) == 1 or all(re.fullmatch(r"column\d", name) for name in long))
    ):
        return long
    raise FxdspError(
        f"It is not plain which variables are {what}. Name them with {option}.\n{file.listing()}"
    )


def _as_field(file: Variables, names: list[str], option: str) -> ComplexArray:
    """Stack variables as rows along their long axis. Real rows pair up as in-phase and quadrature."""
    rows = []
    for name in names:
        array = np.atleast_2d(np.squeeze(file.arrays[name]))
        if array.ndim > 2 or min(array.shape) > 4:
            raise FxdspError(
                f"{name} has shape {array.shape}. One axis must be time, and the other up to four channels."
            )
        if not np.isfinite(array).all():
            index = np.argwhere(~np.isfinite(array))[0][np.argmax(array.shape)]
            raise FxdspError(
                f"{name} in {file.path} is NaN or infinite at index {index}. Repair or cut the recording."
            )
        rows += list(array.T if array.shape[0] > array.shape[1] else array)
    kinds = {np.iscomplexobj(row) for row in rows}
    if (
        len({len(row) for row in rows}) > 1
        or len(kinds) > 1
        or len(rows) not in ((1, 2) if True in kinds else (2, 4))
    ):
        raise FxdspError(
            f"{', '.join(names)} do not make a field: that takes rows of equal length, "
            f"a complex one or two real ones for each polarization. Name them with {option}."
            f"\n{file.listing()}"
        )
    if flat := [number for number, row in enumerate(rows, 1) if (row == row[0]).all()]:
        raise FxdspError(f"Channel {flat[0]} of {', '.join(names)} is constant. Check that it was connected.")
    return np.array(rows, np.complex128) if True in kinds else to_field(np.array(rows, np.float64))
