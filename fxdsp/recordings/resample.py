"""Band-limited interpolation at any rate and delay."""

import math

import numpy as np

from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.simd import kernel
from fxdsp.support.threads import parallel_map

_ZERO_CROSSINGS, _KAISER_BETA, _PHASES = 32, 8.0, 512


def resample(field: ComplexArray, start: float, step: float, count: int) -> ComplexArray:
    """Return `field`, (2, n), at sample positions start + k·step, less what the new rate cannot hold."""
    width = max(step, 1.0)
    reach = math.ceil(_ZERO_CROSSINGS * width)
    lags = np.arange(1 - reach, reach + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (lags / reach) ** 2, 0))) / np.i0(_KAISER_BETA)
    table, out = np.sinc(lags / width) * window / width, np.empty((len(field), count), np.complex128)
    parallel_map(
        lambda row: _interpolate(np.ascontiguousarray(field[row]), table, start, step, out[row]),
        range(len(field)),
    )
    return out


@kernel
def _interpolate(x: ComplexArray, table: FloatArray, start: float, step: float, out: ComplexArray) -> None:
    taps = table.shape[1]
    for n in range(len(out)):
        position = start + n * step
        phase = (position - math.floor(position)) * _PHASES
        row = min(int(phase), _PHASES - 1)
        first, share, re, im = math.floor(position) + 1 - taps // 2, phase - row, 0.0, 0.0
        for k in range(max(0, -first), min(taps, len(x) - first)):
            weight = table[row, k] + share * (table[row + 1, k] - table[row, k])
            re, im = re + weight * x[first + k].real, im + weight * x[first + k].imag
        out[n] = complex(re, im)
