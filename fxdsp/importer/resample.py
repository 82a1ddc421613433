"""Band-limited interpolation at any rate and delay."""

import math
from functools import lru_cache

import numpy as np

from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import WIDTH, kernel, load, total, zero
from fxdsp.support.threads import parallel_map

_ZERO_CROSSINGS, _KAISER_BETA, _PHASES = 32, 8.0, 512


def resample(rows: FloatArray, starts: FloatArray, step: float, count: int) -> FloatArray:
    """Return each row at the positions start + k·step, less what the new rate cannot hold.

    A row is zero beyond its ends.
    """
    table = _windowed_sincs(round(max(step, 1.0), 2))
    taps, out = table.shape[1], np.empty((len(rows), count), np.float32)

    def one(row: int) -> None:
        first = math.floor(starts[row]) + 1 - taps // 2
        padded = np.zeros((1, math.ceil(count * step) + taps + 2), np.float32)
        part = rows[row, max(first, 0) : max(first + padded.shape[1], 0)]
        padded[0, max(-first, 0) :][: len(part)] = part
        _interpolate(padded, table, starts[row] - math.floor(starts[row]), step, out[row])

    parallel_map(one, range(len(rows)))
    return out


@lru_cache(2)
def _windowed_sincs(width: float) -> FloatArray:
    """Return the taps for each fraction of a sample from 0 to 1, in whole vectors."""
    reach = math.ceil(2 * _ZERO_CROSSINGS * width / WIDTH) * WIDTH // 2
    lags = np.arange(1 - reach, reach + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (lags / reach) ** 2, 0))) / np.i0(_KAISER_BETA)
    return (np.sinc(lags / width) * window / width).astype(np.float32)


@kernel
def _interpolate(x: FloatArray, table: FloatArray, start: float, step: float, out: FloatArray) -> None:
    for n in range(len(out)):
        position = start + n * step
        first = int(position)
        phase = (position - first) * _PHASES
        row = min(int(phase), _PHASES - 1)
        share, weighted = np.float32(phase - row), zero()
        for k in range(0, table.shape[1], WIDTH):
            below = load(table, row, k)
            weighted = weighted + (below + (load(table, row + 1, k) - below) * share) * load(x, 0, first + k)
        out[n] = total(weighted)
