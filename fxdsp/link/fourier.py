"""Whole split steps in one compiled kernel, with Fourier transforms of its own.

The Kerr step does not care in what order the time samples come. So the transforms work in place and never
sort: decimation in frequency on the way to the field, and the same stages backwards on the way to the
spectrum. After the first stages a transform falls into parts that fit the fastest cache, and each part goes
to the field and back before the next. Between steps a row is planar: a vector of re, then one of im.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from fxdsp.kernels.memory import aligned_copy
from fxdsp.link.pointwise import as_rows
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.simd import WIDTH, Vector, exchange, inlined, kernel, load, phasor, store, unzip, zip_up

Complex = tuple[Vector, Vector]
Two = tuple[Complex, Complex]
_PART_SAMPLES = 1024


def can_compile(samples: int, dtype: np.dtype) -> bool:
    """Tell whether `advance` takes such spectra: single precision, and 32·2^a·3^b samples."""
    return dtype == np.complex64 and samples % (2 * WIDTH) == 0 and 6**32 % samples == 0


def advance(spectra: ComplexArray, operators: Sequence[ComplexArray], rad_per_w: FloatArray) -> None:
    """Multiply spectra, (blocks, 2, n), in place by each operator, and after it turn the field.

    An operator is a diagonal, (1, n), or a 2×2 matrix, (4, n).
    """
    rows, plan = as_rows(spectra), _plan(spectra.shape[-1])
    _reorder(rows, True)
    for operator, weight in zip(operators, rad_per_w.tolist(), strict=True):
        _step(rows, operator.view(np.float32), weight, *plan)
    _reorder(rows, False)


@lru_cache(2)
def _plan(samples: int) -> tuple[FloatArray, IntArray]:
    """Return all twiddles in one planar row, and for each stage its radix, leg length and first twiddle."""
    lane_legs = np.array([[8], [4], [2]])
    turns = [(np.arange(WIDTH) % lane_legs / (2 * lane_legs)).ravel()]
    stages, length = [], samples
    while radix := next((r for r in (3, 4, 2) if length % (r * WIDTH) == 0), 0):
        if radix == 4 and (length // WIDTH).bit_length() % 2 == 0:
            radix = 2  # early, so that the parts come out as long as they may be
        stages.append((radix, length // radix, sum(map(len, turns))))
        turns.append(np.outer(np.arange(1, radix), np.arange(length // radix)).ravel() / length)
        length //= radix
    twiddles = as_rows(aligned_copy(np.exp(2j * np.pi * np.concatenate(turns)).astype(np.complex64)))
    _reorder(twiddles, True)
    return twiddles, np.array(stages)


@kernel
def _reorder(rows: FloatArray, to_planar: bool) -> None:
    for row in range(len(rows)):
        for n in range(0, rows.shape[1] // 2, WIDTH):
            first, second = _get(rows, row, n)
            _put(rows, row, n, unzip(first, second) if to_planar else zip_up(first, second))


@kernel
def _step(
    rows: FloatArray, operator: FloatArray, rad_per_w: float, twiddles: FloatArray, stages: IntArray
) -> None:
    samples, outer = rows.shape[1] // 2, 0
    while stages[outer, 0] * stages[outer, 1] > _PART_SAMPLES:
        outer += 1
    part = stages[outer, 0] * stages[outer, 1]
    forwards: Any = np.intp(1)  # for each literal, Numba would compile the butterflies again
    for x in range(0, len(rows), 2):
        _multiply(rows, x, operator)
        for start in range(0, samples if rad_per_w else 0, part):
            # An outer stage is due when the first of its parts is, and again after the last of them.
            for stage in range(len(stages)):
                radix, leg, first = stages[stage, 0], stages[stage, 1], stages[stage, 2]
                length = max(radix * leg, part)
                if start % length == 0:
                    _butterflies(rows, x, start, start + length, radix, leg, twiddles, first, forwards)
            _turn(rows, x, start, start + part, twiddles, rad_per_w)
            for stage in range(len(stages) - 1, -1, -1):
                radix, leg, first = stages[stage, 0], stages[stage, 1], stages[stage, 2]
                length, stop = max(radix * leg, part), start + part
                if stop % length == 0:
                    _butterflies(rows, x, stop - length, stop, radix, leg, twiddles, first, -forwards)


@inlined
def _get(rows: FloatArray, row: int, n: int) -> Complex:
    return load(rows, row, 2 * n), load(rows, row, 2 * n + WIDTH)


@inlined
def _put(rows: FloatArray, row: int, n: int, value: Complex) -> None:
    store(rows, row, 2 * n, value[0])
    store(rows, row, 2 * n + WIDTH, value[1])


@inlined
def _butterfly(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[1] * b[0] + a[0] * b[1]


@inlined
def _times_conjugate(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


@inlined
def _multiply(rows: FloatArray, x: int, operator: FloatArray) -> None:
    for n in range(0, rows.shape[1] // 2, WIDTH):
        u, v, first = _get(rows, x, n), _get(rows, x + 1, n), unzip(*_get(operator, 0, n))
        if len(operator) == 1:
            u, v = _times(u, first), _times(v, first)
        else:
            a, b = _times(u, first), _times(v, unzip(*_get(operator, 1, n)))
            c = _times(u, unzip(*_get(operator, 2, n)))
            d = _times(v, unzip(*_get(operator, 3, n)))
            u, v = _butterfly(a, b)[0], _butterfly(c, d)[0]
        _put(rows, x, n, u)
        _put(rows, x + 1, n, v)


@inlined
def _butterflies(
    rows: FloatArray,
    x: int,
    start: int,
    stop: int,
    radix: int,
    leg: int,
    twiddles: FloatArray,
    first: int,
    sign: int,
) -> None:
    """Do a stage whose legs are whole vectors: towards the field if `sign` is 1, and backwards if −1."""
    for row in range(x, x + 2):
        for base in range(start, stop, radix * leg):
            for n in range(0, leg, WIDTH):
                at, turns = base + n, first + n
                a, b = _get(rows, row, at), _take(rows, row, at + leg, twiddles, turns, sign)
                if radix == 2:
                    a, b = _butterfly(a, b)
                else:
                    c = _take(rows, row, at + 2 * leg, twiddles, turns + leg, sign)
                    if radix == 3:
                        b, c = _butterfly(b, c)
                        middle, size = (a[0] - b[0] * 0.5, a[1] - b[1] * 0.5), sign * math.sqrt(0.75)
                        a = _butterfly(a, b)[0]
                        b, c = _butterfly(middle, (c[1] * -size, c[0] * size))
                    else:
                        d = _take(rows, row, at + 3 * leg, twiddles, turns + 2 * leg, sign)
                        (a, odd), (b, d) = _butterfly(a, c), _butterfly(b, d)
                        a, c = _butterfly(a, b)
                        b, d = _butterfly(odd, (d[1] * -sign, d[0] * sign))
                        _give(rows, row, at + 3 * leg, twiddles, turns + 2 * leg, sign, d)
                    _give(rows, row, at + 2 * leg, twiddles, turns + leg, sign, c)
                _give(rows, row, at + leg, twiddles, turns, sign, b)
                _put(rows, row, at, a)


@inlined
def _take(rows: FloatArray, row: int, n: int, twiddles: FloatArray, turn: int, sign: int) -> Complex:
    value = _get(rows, row, n)
    return value if sign > 0 else _times_conjugate(value, _get(twiddles, 0, turn))


@inlined
def _give(
    rows: FloatArray, row: int, n: int, twiddles: FloatArray, turn: int, sign: int, value: Complex
) -> None:
    _put(rows, row, n, _times(value, _get(twiddles, 0, turn)) if sign > 0 else value)


@inlined
def _turn(rows: FloatArray, x: int, start: int, stop: int, twiddles: FloatArray, rad_per_w: float) -> None:
    """Do the stages inside a vector, the Kerr step with the transforms' scale, and those stages backwards."""
    scale = 2 / rows.shape[1]
    for n in range(start, stop, 2 * WIDTH):
        for row in range(x, x + 2):
            _put_two(rows, row, n, _lanes_forwards(_get_two(rows, row, n), twiddles))
    for n in range(start, stop, WIDTH):
        u, v = _get(rows, x, n), _get(rows, x + 1, n)
        turn = _phasor(u, v, rad_per_w, scale)
        _put(rows, x, n, _times(u, turn))
        _put(rows, x + 1, n, _times(v, turn))
    for n in range(start, stop, 2 * WIDTH):
        for row in range(x, x + 2):
            _put_two(rows, row, n, _lanes_backwards(_get_two(rows, row, n), twiddles))


@inlined
def _phasor(u: Complex, v: Complex, rad_per_w: float, scale: float) -> Complex:
    cos, sin = phasor((u[0] * u[0] + u[1] * u[1] + (v[0] * v[0] + v[1] * v[1])) * (rad_per_w * scale**2))
    return cos * scale, sin * scale


@inlined
def _exchanged(size: int, two: Two) -> Two:
    """Put the legs of each butterfly inside two vectors into one lane, or back."""
    re, im = exchange(two[0][0], two[1][0], size), exchange(two[0][1], two[1][1], size)
    return (re[0], im[0]), (re[1], im[1])


@inlined
def _twiddled(two: Two, twiddles: FloatArray, stage: int) -> Two:
    a, b = _butterfly(two[0], two[1])
    return a, _times(b, _get(twiddles, 0, stage * WIDTH))


@inlined
def _untwiddled(two: Two, twiddles: FloatArray, stage: int) -> Two:
    return _butterfly(two[0], _times_conjugate(two[1], _get(twiddles, 0, stage * WIDTH)))


@inlined
def _lanes_forwards(two: Two, twiddles: FloatArray) -> Two:
    """The last stage's twiddles are 1."""
    two = _twiddled(_exchanged(8, two), twiddles, 0)
    two = _twiddled(_exchanged(4, two), twiddles, 1)
    two = _twiddled(_exchanged(2, two), twiddles, 2)
    a, b = _exchanged(1, two)
    return _butterfly(a, b)


@inlined
def _lanes_backwards(two: Two, twiddles: FloatArray) -> Two:
    two = _exchanged(1, _butterfly(two[0], two[1]))
    two = _exchanged(2, _untwiddled(two, twiddles, 2))
    two = _exchanged(4, _untwiddled(two, twiddles, 1))
    return _exchanged(8, _untwiddled(two, twiddles, 0))


@inlined
def _get_two(rows: FloatArray, row: int, n: int) -> Two:
    return _get(rows, row, n), _get(rows, row, n + WIDTH)


@inlined
def _put_two(rows: FloatArray, row: int, n: int, two: Two) -> None:
    _put(rows, row, n, two[0])
    _put(rows, row, n + WIDTH, two[1])
