"""A blind receiver's ambiguities: which polarization is which, the quarter turn, and where symbol 0 is."""

import numpy as np

from fxdsp.support.arrays import ComplexArray

_LAGS = (0, -1, 1, -2, 2, -3, 3)
_DEROTATIONS = (1, -1j, -1, 1j)
"""What undoes 0, 1, 2 and 3 quarter turns."""


def relabelled(symbols: ComplexArray, sent: ComplexArray, part: slice = slice(None)) -> ComplexArray:
    """Return `symbols`, (2, n), swapped, shifted and rotated by quarter turns until `part` matches `sent`."""
    index = np.arange(sent.shape[-1])[part]
    # By lag, received polarization and sent polarization.
    correlations = np.array(
        [symbols.take(index - lag, -1, mode="wrap") @ sent[:, index].conj().T for lag in _LAGS]
    )
    peaks = abs(correlations).max(0)
    received_rows = (0, 1) if peaks.trace() >= peaks[::-1].trace() else (1, 0)
    rows = []
    for sent_row, received_row in enumerate(received_rows):
        by_lag = correlations[:, received_row, sent_row]
        best = np.argmax(abs(by_lag))
        quarters = round(np.angle(by_lag[best]) / (np.pi / 2))
        rows.append(np.roll(symbols[received_row], _LAGS[best]) * _DEROTATIONS[quarters])
    return np.array(rows)
