"""Vectorized kernels for the chain's linear blocks.

A signal is a float32 array whose rows 0 to 3 are xi, xq, yi, yq. Its samples are in `columns`, with room on
both sides for the circular continuation. `c` is a block's values. With `adjoint`, a kernel applies the
conjugate transpose of the filter. A `*_gradient` adds to `out` the gradient of <g, filter(x)> in `c`.

A complex sum is kept as four real ones, which do not wait for each other: `i_re` sums I times the taps' real
parts, `i_gq` sums I times the Q of g, and so on. An index of type `np.uintp` spares Numba's test for a
negative one.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import WIDTH, internal, load, store, total, zero


class Columns(NamedTuple):
    """Where a block's samples lie in a signal's rows."""

    start: int
    stop: int


@internal
def wrap(x: FloatArray, rows: range, columns: Columns, reach: int) -> None:
    """Continue rows circularly, by `reach` beyond the first and the last whole vector."""
    if reach == 0:
        return
    start, stop = columns
    for row in rows:
        if stop - start >= reach + 2 * WIDTH:
            for k in range(0, reach, WIDTH):
                store(x, row, start - k - WIDTH, load(x, row, stop - k - WIDTH))
            for k in range(0, reach + WIDTH, WIDTH):
                store(x, row, stop + k, load(x, row, start + k))
        else:
            for k in range(reach + WIDTH):
                x[row, stop + k] = x[row, start + k]
                x[row, start - 1 - k] = x[row, stop - 1 - k]


@internal
def cd_filter(x: FloatArray, y: FloatArray, c: FloatArray, columns: Columns, adjoint: bool) -> None:
    sign = -1.0 if adjoint else 1.0
    for i in range(0, 4, 2):
        q = i + 1
        for n in range(columns.start, columns.stop, WIDTH):
            si, sq = load(x, i, n), load(x, q, n)
            i_re, q_re = si * c[0], sq * c[0]
            i_im, q_im = si * c[1], sq * c[1]
            for k in range(1, len(c) // 2):
                si = load(x, i, n - k) + load(x, i, n + k)
                sq = load(x, q, n - k) + load(x, q, n + k)
                re, im = c[np.uintp(2 * k)], c[np.uintp(2 * k + 1)]
                i_re += si * re
                q_re += sq * re
                i_im += si * im
                q_im += sq * im
            store(y, i, n, i_re - q_im * sign)
            store(y, q, n, q_re + i_im * sign)


@internal
def cd_gradient(x: FloatArray, g: FloatArray, out: FloatArray, columns: Columns) -> None:
    for k in range(len(out) // 2):
        i_gi = q_gq = i_gq = q_gi = zero()
        for i in range(0, 4, 2):
            for n in range(columns.start, columns.stop, WIDTH):
                si = load(x, i, n - k) + load(x, i, n + k)
                sq = load(x, i + 1, n - k) + load(x, i + 1, n + k)
                gi, gq = load(g, i, n), load(g, i + 1, n)
                i_gi += si * gi
                q_gq += sq * gq
                i_gq += si * gq
                q_gi += sq * gi
        weight = 1.0 if k else 0.5  # the centre tap was summed twice
        out[2 * k] += weight * total(i_gi + q_gq)
        out[2 * k + 1] += weight * total(i_gq - q_gi)


@internal
def dgd_filter(x: FloatArray, y: FloatArray, c: FloatArray, columns: Columns, adjoint: bool) -> None:
    centre = len(c) // 2
    direction = -1 if adjoint else 1
    for n in range(columns.start, columns.stop, WIDTH):
        xi = xq = yi = yq = zero()
        for k in range(len(c)):
            lag = direction * (k - centre)
            tap = c[k]
            xi += load(x, 0, n - lag) * tap
            xq += load(x, 1, n - lag) * tap
            yi += load(x, 2, n + lag) * tap
            yq += load(x, 3, n + lag) * tap
        store(y, 0, n, xi)
        store(y, 1, n, xq)
        store(y, 2, n, yi)
        store(y, 3, n, yq)


@internal
def dgd_gradient(x: FloatArray, g: FloatArray, out: FloatArray, columns: Columns) -> None:
    for k in range(len(out)):
        lag = k - len(out) // 2
        xi = xq = yi = yq = zero()
        for n in range(columns.start, columns.stop, WIDTH):
            xi += load(x, 0, n - lag) * load(g, 0, n)
            xq += load(x, 1, n - lag) * load(g, 1, n)
            yi += load(x, 2, n + lag) * load(g, 2, n)
            yq += load(x, 3, n + lag) * load(g, 3, n)
        out[k] += total(xi + xq + yi + yq)


@internal
def rotation(x: FloatArray, y: FloatArray, c: FloatArray, columns: Columns, adjoint: bool) -> None:
    ar, ai, br, bi = (c[0], -c[1], -c[2], -c[3]) if adjoint else (c[0], c[1], c[2], c[3])
    for n in range(columns.start, columns.stop, WIDTH):
        xi, xq = load(x, 0, n), load(x, 1, n)
        yi, yq = load(x, 2, n), load(x, 3, n)
        store(y, 0, n, xi * ar - xq * ai + yi * br - yq * bi)
        store(y, 1, n, xq * ar + xi * ai + yq * br + yi * bi)
        store(y, 2, n, yi * ar + yq * ai - xi * br - xq * bi)
        store(y, 3, n, yq * ar - yi * ai - xq * br + xi * bi)


@internal
def rotation_gradient(x: FloatArray, g: FloatArray, out: FloatArray, columns: Columns) -> None:
    ar = ai = br = bi = zero()
    for n in range(columns.start, columns.stop, WIDTH):
        xi, xq = load(x, 0, n), load(x, 1, n)
        yi, yq = load(x, 2, n), load(x, 3, n)
        gxi, gxq = load(g, 0, n), load(g, 1, n)
        gyi, gyq = load(g, 2, n), load(g, 3, n)
        ar += gxi * xi + gxq * xq + gyi * yi + gyq * yq
        ai += gxq * xi - gxi * xq + gyi * yq - gyq * yi
        br += gxi * yi + gxq * yq - gyi * xi - gyq * xq
        bi += gxq * yi - gxi * yq - gyi * xq + gyq * xi
    out[0] += total(ar)
    out[1] += total(ai)
    out[2] += total(br)
    out[3] += total(bi)


@internal
def mimo_filter(x: FloatArray, y: FloatArray, c: FloatArray, columns: Columns, adjoint: bool) -> None:
    taps = len(c) // 8
    direction = -1 if adjoint else 1
    for target in range(2):
        for n in range(columns.start, columns.stop, WIDTH):
            i_re = q_re = i_im = q_im = zero()
            for source in range(2):
                entry = 2 * source + target if adjoint else 2 * target + source
                for k in range(taps):
                    at = n - direction * (k - taps // 2)
                    place = np.uintp(2 * (entry * taps + k))
                    si, sq = load(x, 2 * source, at), load(x, 2 * source + 1, at)
                    re, im = c[place], c[place + np.uintp(1)]
                    i_re += si * re
                    q_re += sq * re
                    i_im += si * im
                    q_im += sq * im
            store(y, 2 * target, n, i_re - q_im * direction)
            store(y, 2 * target + 1, n, q_re + i_im * direction)


@internal
def mimo_gradient(x: FloatArray, g: FloatArray, out: FloatArray, columns: Columns) -> None:
    taps = len(out) // 8
    for entry in range(4):
        target = 2 * (entry // 2)
        source = 2 * (entry % 2)
        for k in range(taps):
            lag = k - taps // 2
            i_gi = q_gq = i_gq = q_gi = zero()
            for n in range(columns.start, columns.stop, WIDTH):
                si, sq = load(x, source, n - lag), load(x, source + 1, n - lag)
                gi, gq = load(g, target, n), load(g, target + 1, n)
                i_gi += si * gi
                q_gq += sq * gq
                i_gq += si * gq
                q_gi += sq * gi
            out[2 * (entry * taps + k)] += total(i_gi + q_gq)
            out[2 * (entry * taps + k) + 1] += total(i_gq - q_gi)


@internal
def iq_filter(x: FloatArray, y: FloatArray, c: FloatArray, columns: Columns, adjoint: bool) -> None:
    taps = len(c) // 8
    direction = -1 if adjoint else 1
    for target in range(4):
        for n in range(columns.start, columns.stop, WIDTH):
            sums = zero()
            for source in range(target // 2 * 2, target // 2 * 2 + 2):
                entry = 2 * source + target % 2 if adjoint else 2 * target + source % 2
                for k in range(taps):
                    sums += load(x, source, n - direction * (k - taps // 2)) * c[np.uintp(entry * taps + k)]
            store(y, target, n, sums)


@internal
def iq_gradient(x: FloatArray, g: FloatArray, out: FloatArray, columns: Columns) -> None:
    taps = len(out) // 8
    for entry in range(8):
        target = entry // 2
        source = entry // 4 * 2 + entry % 2
        for k in range(taps):
            sums = zero()
            for n in range(columns.start, columns.stop, WIDTH):
                sums += load(x, source, n - (k - taps // 2)) * load(g, target, n)
            out[entry * taps + k] += total(sums)
