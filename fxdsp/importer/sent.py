"""Finding the sent symbols, and any constellation, among a file's variables.

With `separate_file`, the user gave the file for just this purpose, so its variables need no telling names.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fxdsp.importer import instrument, names
from fxdsp.importer.variables import Variables
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays

_SYMBOL_NAMES = [
    ("txxi", "txxq", "txyi", "txyq"),
    ("txx", "txy"),
    ("tx1", "tx2"),
    ("xsymbs", "ysymbs"),
    *((name,) for name in ("tx", "sent", "symbols", "xsymbs", "symbtx", "txsymbols", "txsymbs", "txsym")),
]
_LABEL_NAMES = [("bitsx", "bitsy"), *((name,) for name in ("bits", "txbits", "bitstx", "indices", "labels"))]
_NEUTRAL_NAMES = [("xi", "xq", "yi", "yq"), ("x", "y"), ("i", "q"), ("re", "im"), ("real", "imag")]
"""In a recording, these would be the received samples."""
_POINT_NAMES = [("constellation",), ("const",)]
_MOST_POINTS = 4096


def pick_sent(file: Variables, wanted: Sequence[str], separate_file: bool) -> Arrays:
    """Return the variables that hold what was sent."""
    option = "--symbol-variables" if separate_file else "--symbol-variables, or their own file with --symbols"
    if wanted:
        return names.chosen(file, wanted, option)
    groups = next(filter(None, _guesses(file, separate_file)), [])
    if len(groups) == 1:
        return {name: file.long[name] for name in groups[0]}
    hint = "" if groups or separate_file else " If there are none, name the QAM in signal.modulation."
    raise FxdspError(
        f"It is not plain which variables are the sent symbols. Name them with {option}.{hint}\n"
        + file.listing()
    )


def has_no_sent(file: Variables) -> bool:
    """Tell whether nothing in a recording looks like what was sent."""
    return not any(_guesses(file, separate_file=False))


def _guesses(file: Variables, separate_file: bool) -> Iterator[list[names.Group]]:
    """Yield the groups of variables that fit each rule, the surest rule first."""
    points = [name for (name,) in names.matching(_POINT_NAMES, file.long)]
    candidates = [
        name for name, array in file.long.items() if name not in points and not instrument.is_time(array)
    ]
    if not separate_file:
        yield names.matching(_SYMBOL_NAMES, candidates)
        yield names.matching(_LABEL_NAMES, candidates)
        yield names.numbered(filter(names.of_the_transmitter, candidates))
        return
    if file.files and len(candidates) == len(file.files):
        yield [_in_channel_order(candidates, file.files)]
    complex_ones = [name for name in candidates if np.iscomplexobj(file.long[name])]
    if len(complex_ones) == 1:
        yield [complex_ones]
    yield names.matching(_SYMBOL_NAMES + _NEUTRAL_NAMES, candidates)
    yield names.matching(_LABEL_NAMES, candidates)
    if len(candidates) == 1:
        yield [candidates]
    yield names.numbered(candidates)


def _in_channel_order(variables: names.Group, files: Sequence[str]) -> names.Group:
    """Order one variable a file by the files' names, such as TxXI and TxXQ, or else leave them as given."""
    by_file = dict(zip(files, variables, strict=True))
    named = [
        group for group in names.matching(_SYMBOL_NAMES + _NEUTRAL_NAMES, files) if len(group) == len(files)
    ]
    return [by_file[name] for name in named[0]] if named else variables


def find_points(file: Variables, separate_file: bool) -> ComplexArray | None:
    """Return a constellation, point k for label k: a complex vector, or columns of I and Q."""
    vectors = {name: np.squeeze(array) for name, array in file.arrays.items() if array.size > 1}
    groups = names.matching(_POINT_NAMES, vectors)
    if not groups and not separate_file:
        return None
    group = groups[0] if groups else list(vectors)
    points = _complex_vector([vectors[name] for name in group])
    if points is None or len(points) > _MOST_POINTS:
        if not separate_file:
            return None
        raise FxdspError(f"A constellation is one complex vector, or columns of I and Q.\n{file.listing()}")
    file.check_finite(group[0], points)
    return points.astype(complex)


def _complex_vector(arrays: list[np.ndarray]) -> ComplexArray | None:
    if len(arrays) == 1 and arrays[0].ndim == 2 and 2 in arrays[0].shape:
        [matrix] = arrays
        arrays = list(matrix.T if matrix.shape[1] == 2 else matrix)
    if len(arrays) == 2 and arrays[0].shape == arrays[1].shape and not any(map(np.iscomplexobj, arrays)):
        i, q = arrays
        arrays = [i + 1j * q]
    if len(arrays) == 1 and arrays[0].ndim == 1 and np.iscomplexobj(arrays[0]):
        return arrays[0]
    return None
