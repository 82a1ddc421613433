"""Vectorized kernels for the chain's linear blocks.

A signal is a float32 array whose rows 0 to 3 are xi, xq, yi, yq. Its samples are columns lo to hi, with
room on both sides for the circular continuation. `c` is a block's values. With `adjoint`, a kernel
applies the transposed filter. A `*_gradient` adds to `out` the gradient of <g, filter(x)> in `c`.
"""

import numpy as np

from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import WIDTH, internal, load, store, total, zero


@internal
def wrap(x: FloatArray, rows: range, lo: int, hi: int, reach: int) -> None:
    """Continue rows circularly, by `reach` beyond the first and the last whole vector."""
    if reach == 0:
        return
    for row in rows:
        if hi - lo >= reach + 2 * WIDTH:
            for k in range(0, reach, WIDTH):
                store(x, row, lo - k - WIDTH, load(x, row, hi - k - WIDTH))
            for k in range(0, reach + WIDTH, WIDTH):
                store(x, row, hi + k, load(x, row, lo + k))
        else:
            for k in range(reach + WIDTH):
                x[row, hi + k] = x[row, lo + k]
                x[row, lo - 1 - k] = x[row, hi - 1 - k]


@internal
def cd_filter(x: FloatArray, y: FloatArray, c: FloatArray, lo: int, hi: int, adjoint: bool) -> None:
    sign = -1.0 if adjoint else 1.0
    for i in range(0, 4, 2):
        q = i + 1
        for n in range(lo, hi, WIDTH):
            si, sq = load(x, i, n), load(x, q, n)
            ir, qr, ii, qi = si * c[0], sq * c[0], si * c[1], sq * c[1]
            for k in range(1, len(c) // 2):
                si = load(x, i, n - k) + load(x, i, n + k)
                sq = load(x, q, n - k) + load(x, q, n + k)
                re, im = c[np.uintp(2 * k)], c[np.uintp(2 * k + 1)]
                ir, qr, ii, qi = ir + si * re, qr + sq * re, ii + si * im, qi + sq * im
            store(y, i, n, ir - qi * sign)
            store(y, q, n, qr + ii * sign)


@internal
def cd_gradient(x: FloatArray, g: FloatArray, out: FloatArray, lo: int, hi: int) -> None:
    for k in range(len(out) // 2):
        ii = qq = iq = qi = zero()
        for i in range(0, 4, 2):
            for n in range(lo, hi, WIDTH):
                si = load(x, i, n - k) + load(x, i, n + k)
                sq = load(x, i + 1, n - k) + load(x, i + 1, n + k)
                gi, gq = load(g, i, n), load(g, i + 1, n)
                ii, qq, iq, qi = ii + si * gi, qq + sq * gq, iq + si * gq, qi + sq * gi
        weight = 1.0 if k else 0.5
        out[2 * k] += weight * total(ii + qq)
        out[2 * k + 1] += weight * total(iq - qi)


@internal
def dgd_filter(x: FloatArray, y: FloatArray, c: FloatArray, lo: int, hi: int, adjoint: bool) -> None:
    centre, direction = len(c) // 2, -1 if adjoint else 1
    for n in range(lo, hi, WIDTH):
        xi = xq = yi = yq = zero()
        for k in range(len(c)):
            lag, tap = direction * (k - centre), c[k]
            xi, xq = xi + load(x, 0, n - lag) * tap, xq + load(x, 1, n - lag) * tap
            yi, yq = yi + load(x, 2, n + lag) * tap, yq + load(x, 3, n + lag) * tap
        store(y, 0, n, xi)
        store(y, 1, n, xq)
        store(y, 2, n, yi)
        store(y, 3, n, yq)


@internal
def dgd_gradient(x: FloatArray, g: FloatArray, out: FloatArray, lo: int, hi: int) -> None:
    for k in range(len(out)):
        lag = k - len(out) // 2
        xi = xq = yi = yq = zero()
        for n in range(lo, hi, WIDTH):
            xi, xq = xi + load(x, 0, n - lag) * load(g, 0, n), xq + load(x, 1, n - lag) * load(g, 1, n)
            yi, yq = yi + load(x, 2, n + lag) * load(g, 2, n), yq + load(x, 3, n + lag) * load(g, 3, n)
        out[k] += total(xi + xq + yi + yq)


@internal
def rotation(x: FloatArray, y: FloatArray, c: FloatArray, lo: int, hi: int, adjoint: bool) -> None:
    ar, ai, br, bi = (c[0], -c[1], -c[2], -c[3]) if adjoint else (c[0], c[1], c[2], c[3])
    for n in range(lo, hi, WIDTH):
        xi, xq, yi, yq = load(x, 0, n), load(x, 1, n), load(x, 2, n), load(x, 3, n)
        store(y, 0, n, xi * ar - xq * ai + yi * br - yq * bi)
        store(y, 1, n, xq * ar + xi * ai + yq * br + yi * bi)
        store(y, 2, n, yi * ar + yq * ai - xi * br - xq * bi)
        store(y, 3, n, yq * ar - yi * ai - xq * br + xi * bi)


@internal
def rotation_gradient(x: FloatArray, g: FloatArray, out: FloatArray, lo: int, hi: int) -> None:
    ar = ai = br = bi = zero()
    for n in range(lo, hi, WIDTH):
        xi, xq, yi, yq = load(x, 0, n), load(x, 1, n), load(x, 2, n), load(x, 3, n)
        g0, g1, g2, g3 = load(g, 0, n), load(g, 1, n), load(g, 2, n), load(g, 3, n)
        ar += g0 * xi + g1 * xq + g2 * yi + g3 * yq
        ai += g1 * xi - g0 * xq + g2 * yq - g3 * yi
        br += g0 * yi + g1 * yq - g2 * xi - g3 * xq
        bi += g1 * yi - g0 * yq - g2 * xq + g3 * xi
    out[0] += total(ar)
    out[1] += total(ai)
    out[2] += total(br)
    out[3] += total(bi)


@internal
def mimo_filter(x: FloatArray, y: FloatArray, c: FloatArray, lo: int, hi: int, adjoint: bool) -> None:
    taps = len(c) // 8
    direction = -1 if adjoint else 1
    for target in range(2):
        for n in range(lo, hi, WIDTH):
            ir = qr = ii = qi = zero()
            for source in range(2):
                entry = 2 * source + target if adjoint else 2 * target + source
                for k in range(taps):
                    at, place = n - direction * (k - taps // 2), np.uintp(2 * (entry * taps + k))
                    si, sq = load(x, 2 * source, at), load(x, 2 * source + 1, at)
                    re, im = c[place], c[place + np.uintp(1)]
                    ir, qr, ii, qi = ir + si * re, qr + sq * re, ii + si * im, qi + sq * im
            store(y, 2 * target, n, ir - qi * direction)
            store(y, 2 * target + 1, n, qr + ii * direction)


@internal
def mimo_gradient(x: FloatArray, g: FloatArray, out: FloatArray, lo: int, hi: int) -> None:
    taps = len(out) // 8
    for entry in range(4):
        target, source = 2 * (entry // 2), 2 * (entry % 2)
        for k in range(taps):
            lag = k - taps // 2
            ii = qq = iq = qi = zero()
            for n in range(lo, hi, WIDTH):
                si, sq = load(x, source, n - lag), load(x, source + 1, n - lag)
                gi, gq = load(g, target, n), load(g, target + 1, n)
                ii, qq, iq, qi = ii + si * gi, qq + sq * gq, iq + si * gq, qi + sq * gi
            out[2 * (entry * taps + k)] += total(ii + qq)
            out[2 * (entry * taps + k) + 1] += total(iq - qi)


@internal
def iq_filter(x: FloatArray, y: FloatArray, c: FloatArray, lo: int, hi: int, adjoint: bool) -> None:
    taps = len(c) // 8
    direction = -1 if adjoint else 1
    for target in range(4):
        for n in range(lo, hi, WIDTH):
            sums = zero()
            for source in range(target // 2 * 2, target // 2 * 2 + 2):
                entry = 2 * source + target % 2 if adjoint else 2 * target + source % 2
                for k in range(taps):
                    sums += load(x, source, n - direction * (k - taps // 2)) * c[np.uintp(entry * taps + k)]
            store(y, target, n, sums)


@internal
def iq_gradient(x: FloatArray, g: FloatArray, out: FloatArray, lo: int, hi: int) -> None:
    taps = len(out) // 8
    for entry in range(8):
        target, source = entry // 2, entry // 4 * 2 + entry % 2
        for k in range(taps):
            sums = zero()
            for n in range(lo, hi, WIDTH):
                sums += load(x, source, n - (k - taps // 2)) * load(g, target, n)
            out[entry * taps + k] += total(sums)
