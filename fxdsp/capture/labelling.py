"""What a blind receiver cannot know: which polarization is which, its quarter turn, and where symbol 0 is."""

import numpy as np

from fxdsp.support.arrays import ComplexArray

_LAGS = (0, -1, 1, -2, 2, -3, 3)


def relabelled(symbols: ComplexArray, sent: ComplexArray, part: slice = slice(None)) -> ComplexArray:
    """Return `symbols`, (2, n), swapped, shifted and turned by quarters until `part` matches `sent`."""
    index = np.arange(sent.shape[-1])[part]
    overlaps = np.array(
        [symbols.take(index - lag, -1, mode="wrap") @ sent[:, index].conj().T for lag in _LAGS]
    )
    best = abs(overlaps).max(0)
    rows = []
    for wanted, own in enumerate((0, 1) if best.trace() >= best[::-1].trace() else (1, 0)):
        place = np.argmax(abs(overlaps[:, own, wanted]))
        quarters = round(np.angle(overlaps[place, own, wanted]) / (np.pi / 2))
        rows.append(np.roll(symbols[own], _LAGS[place]) * (1, -1j, -1, 1j)[quarters])
    return np.array(rows)
