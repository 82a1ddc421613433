"""Transforms for the split-step method, which does not care in what order the time samples come.

So the compiled ones work in place and never sort: decimation in frequency on the way to the field, and
the same stages backwards on the way to the spectrum. Other lengths and precisions go to PyTorch.
"""

import math

import numpy as np
import torch

from fxdsp.link.pointwise import as_rows, get, put
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.simd import WIDTH, Vector, inlined, kernel, unzip, zero, zip_up

Complex = tuple[Vector, Vector]
_LANE_STAGES = 4


class Fourier:
    """Unscaled transforms along the last axis. They may overwrite their argument."""

    def __init__(self, samples: int, dtype: np.dtype) -> None:
        self._stages: list[tuple[FloatArray, FloatArray]] = []
        length = samples
        while radix := next((r for r in (3, 4, 2) if length % (r * WIDTH) == 0), 0):
            turns = np.outer(np.arange(radix), np.arange(length // radix)) / length
            self._stages.append((_twiddles(turns), _twiddles(-turns)))
            length //= radix
        self._compiled = dtype == np.complex64 and length == WIDTH and samples % (2 * WIDTH) == 0
        stage = np.arange(_LANE_STAGES)[:, None]
        turns = (np.arange(WIDTH) >> stage + 1) / (WIDTH >> stage)
        self._lanes = _twiddles(turns), _twiddles(-turns)

    def field(self, spectrum: ComplexArray) -> ComplexArray:
        if not self._compiled:
            return torch.fft.ifft(torch.from_numpy(spectrum), norm="forward").numpy()
        rows = as_rows(spectrum)
        for twiddles, _ in self._stages:
            _stage(rows, twiddles, True)
        _lanes_to_field(rows, self._lanes[0])
        return spectrum

    def spectrum(self, field: ComplexArray) -> ComplexArray:
        if not self._compiled:
            return torch.fft.fft(torch.from_numpy(field)).numpy()
        rows = as_rows(field)
        _lanes_to_spectrum(rows, self._lanes[1])
        for _, twiddles in reversed(self._stages):
            _stage(rows, twiddles, False)
        return field


def _twiddles(turns: FloatArray) -> FloatArray:
    return as_rows(np.exp(2j * np.pi * turns).astype(np.complex64))


@inlined
def _plus(a: Complex, b: Complex, factor: float) -> Complex:
    return a[0] + b[0] * factor, a[1] + b[1] * factor


@inlined
def _plus_j(a: Complex, b: Complex, factor: float) -> Complex:
    return a[0] - b[1] * factor, a[1] + b[0] * factor


@inlined
def _turned(a: Complex, twiddles: FloatArray, row: int, n: int) -> Complex:
    cos, sin = get(twiddles, row, n, zero())
    return a[0] * cos - a[1] * sin, a[1] * cos + a[0] * sin


@inlined
def _take(rows: FloatArray, twiddles: FloatArray, place: tuple[int, int, int, bool], leg: int) -> Complex:
    row, start, n, to_field = place
    value = get(rows, row, start + leg * (twiddles.shape[1] >> 1) + n, zero())
    return value if to_field or leg == 0 else _turned(value, twiddles, leg, n)


@inlined
def _give(
    rows: FloatArray, twiddles: FloatArray, place: tuple[int, int, int, bool], leg: int, value: Complex
) -> None:
    row, start, n, to_field = place
    re, im = _turned(value, twiddles, leg, n) if to_field and leg else value
    put(rows, row, start + leg * (twiddles.shape[1] >> 1) + n, re, im)


@kernel
def _stage(rows: FloatArray, twiddles: FloatArray, to_field: bool) -> None:
    """Do butterflies whose legs are whole vectors. `twiddles` has a row for each leg."""
    radix, part, sign = len(twiddles), twiddles.shape[1] // 2, 1.0 if to_field else -1.0
    for row in range(len(rows)):
        for start in range(0, rows.shape[1] // 2, radix * part):
            for n in range(0, part, WIDTH):
                place = (row, start, n, to_field)
                a, b = _take(rows, twiddles, place, 0), _take(rows, twiddles, place, 1)
                if radix == 2:
                    a, b = _plus(a, b, 1.0), _plus(a, b, -1.0)
                elif radix == 3:
                    c = _take(rows, twiddles, place, 2)
                    b, c = _plus(b, c, 1.0), _plus(b, c, -1.0)
                    a, middle = _plus(a, b, 1.0), _plus(a, b, -0.5)
                    b = _plus_j(middle, c, sign * math.sqrt(0.75))
                    _give(rows, twiddles, place, 2, _plus_j(middle, c, -sign * math.sqrt(0.75)))
                else:
                    c, d = _take(rows, twiddles, place, 2), _take(rows, twiddles, place, 3)
                    a, b, c, d = _plus(a, c, 1.0), _plus(b, d, 1.0), _plus(a, c, -1.0), _plus(b, d, -1.0)
                    _give(rows, twiddles, place, 2, _plus(a, b, -1.0))
                    _give(rows, twiddles, place, 3, _plus_j(c, d, -sign))
                    a, b = _plus(a, b, 1.0), _plus_j(c, d, sign)
                _give(rows, twiddles, place, 0, a)
                _give(rows, twiddles, place, 1, b)


@kernel
def _lanes_to_field(rows: FloatArray, twiddles: FloatArray) -> None:
    """Do the stages inside a vector. Interleaving two vectors puts each butterfly's legs in one lane."""
    for row in range(len(rows)):
        for n in range(0, rows.shape[1] // 2, 2 * WIDTH):
            a, b = get(rows, row, n, zero()), get(rows, row, n + WIDTH, zero())
            for stage in range(_LANE_STAGES):
                re, im = zip_up(a[0], b[0]), zip_up(a[1], b[1])
                a, b = (re[0], im[0]), (re[1], im[1])
                a, b = _plus(a, b, 1.0), _turned(_plus(a, b, -1.0), twiddles, stage, 0)
            put(rows, row, n, a[0], a[1])
            put(rows, row, n + WIDTH, b[0], b[1])


@kernel
def _lanes_to_spectrum(rows: FloatArray, twiddles: FloatArray) -> None:
    for row in range(len(rows)):
        for n in range(0, rows.shape[1] // 2, 2 * WIDTH):
            a, b = get(rows, row, n, zero()), get(rows, row, n + WIDTH, zero())
            for stage in range(_LANE_STAGES - 1, -1, -1):
                b = _turned(b, twiddles, stage, 0)
                a, b = _plus(a, b, 1.0), _plus(a, b, -1.0)
                re, im = unzip(a[0], b[0]), unzip(a[1], b[1])
                a, b = (re[0], im[0]), (re[1], im[1])
            put(rows, row, n, a[0], a[1])
            put(rows, row, n + WIDTH, b[0], b[1])
