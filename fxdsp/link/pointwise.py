"""The SSFM's work on single samples, compiled, for the lengths and precisions that `fourier` does not take.

A kernel sees a row of interleaved (re, im) for each polarization of each block. It goes through them a
vector at a time where they are float32 and the length allows, and else a sample at a time. `kind` is a value
of the type to work in, a vector or a number, and `step` is how many samples that holds.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.simd import WIDTH, Vector, kernel, load, phasor, store, unzip, zero, zip_up


def multiply(spectra: ComplexArray, operator: ComplexArray) -> None:
    """Multiply in place by a diagonal, (1, n), or by a 2×2 matrix, (4, n)."""
    if _fits_vectors(rows := as_rows(spectra)):
        _multiply_vectors(rows, as_rows(operator))
    else:
        _multiply(rows, as_rows(operator), 1, 0)


def kerr(fields: ComplexArray, scale: float, rad_per_w: float) -> None:
    """Scale the fields in place, and rotate them by their Kerr phase, rad_per_w·(|x|² + |y|²)."""
    if _fits_vectors(rows := as_rows(fields)):
        _kerr_vectors(rows, scale, rad_per_w)
    else:
        _kerr(rows, scale, rad_per_w, 1, 0)


def conjugate_transpose(operator: ComplexArray) -> ComplexArray:
    """Return the adjoint of a scalar response, (1, n), or of a flattened 2×2 one, (4, n)."""
    return (operator if len(operator) == 1 else operator[[0, 2, 1, 3]]).conj()


def as_rows(values: ComplexArray) -> FloatArray:
    """Return a view with one row of interleaved (re, im) for each row of complex values."""
    assert values.flags.c_contiguous, "a copy would lose the result"
    return values.reshape(-1, values.shape[-1]).view(values.real.dtype)


def _fits_vectors(rows: FloatArray) -> bool:
    return rows.dtype == np.float32 and rows.shape[1] % (2 * WIDTH) == 0


def get(rows: FloatArray, row: int, n: int, kind: Any) -> tuple[Vector, Vector]:
    """Return the (re, im) of sample n, or of a vector of samples if `kind` is a vector."""
    return rows[row, 2 * n], rows[row, 2 * n + 1]


def put(rows: FloatArray, row: int, n: int, re: Vector, im: Vector) -> None:
    rows[row, 2 * n], rows[row, 2 * n + 1] = re, im


@overload(get, inline="always")
def _compile_get(rows: FloatArray, row: int, n: int, kind: Any) -> Any:
    def vector(rows: FloatArray, row: int, n: int, kind: Any) -> tuple[Vector, Vector]:
        return unzip(load(rows, row, 2 * n), load(rows, row, 2 * n + WIDTH))

    return get if isinstance(kind, types.Number) else vector


@overload(put, inline="always")
def _compile_put(rows: FloatArray, row: int, n: int, re: Vector, im: Vector) -> Any:
    def vector(rows: FloatArray, row: int, n: int, re: Vector, im: Vector) -> None:
        low, high = zip_up(re, im)
        store(rows, row, 2 * n, low)
        store(rows, row, 2 * n + WIDTH, high)

    return put if isinstance(re, types.Number) else vector


@kernel
def _multiply(rows: FloatArray, operator: FloatArray, step: int, kind: Any) -> None:
    for x in range(0, len(rows), 2):
        if len(operator) == 1:
            for n in range(0, rows.shape[1] // 2, step):
                xi, xq = get(rows, x, n, kind)
                yi, yq = get(rows, x + 1, n, kind)
                ai, aq = get(operator, 0, n, kind)
                put(rows, x, n, ai * xi - aq * xq, ai * xq + aq * xi)
                put(rows, x + 1, n, ai * yi - aq * yq, ai * yq + aq * yi)
            continue
        for n in range(0, rows.shape[1] // 2, step):
            xi, xq = get(rows, x, n, kind)
            yi, yq = get(rows, x + 1, n, kind)
            for out in range(2):
                ai, aq = get(operator, 2 * out, n, kind)
                bi, bq = get(operator, 2 * out + 1, n, kind)
                re = ai * xi - aq * xq + bi * yi - bq * yq
                im = ai * xq + aq * xi + bi * yq + bq * yi
                put(rows, x + out, n, re, im)


@kernel
def _kerr(rows: FloatArray, scale: float, rad_per_w: float, step: int, kind: Any) -> None:
    for x in range(0, len(rows), 2):
        for n in range(0, rows.shape[1] // 2, step):
            xi, xq = get(rows, x, n, kind)
            yi, yq = get(rows, x + 1, n, kind)
            xi, xq = xi * scale, xq * scale
            yi, yq = yi * scale, yq * scale
            cos, sin = phasor((xi * xi + xq * xq + yi * yi + yq * yq) * rad_per_w)
            put(rows, x, n, xi * cos - xq * sin, xq * cos + xi * sin)
            put(rows, x + 1, n, yi * cos - yq * sin, yq * cos + yi * sin)


@kernel
def _multiply_vectors(rows: FloatArray, operator: FloatArray) -> None:
    _multiply(rows, operator, WIDTH, zero())


@kernel
def _kerr_vectors(rows: FloatArray, scale: float, rad_per_w: float) -> None:
    _kerr(rows, scale, rad_per_w, WIDTH, zero())


@kernel
def fill_phasors(out: ComplexArray, rate: FloatArray, length: float) -> None:
    """Set `out` to exp(j·rate·length)."""
    for n in range(len(out)):
        cos, sin = phasor(rate[n] * length)
        out[n] = complex(cos, sin)
