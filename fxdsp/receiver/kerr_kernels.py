"""Vectorized kernels for the Kerr step y = x·exp(jφ), φ = c ∗ ‖x‖², and its derivatives.

Signals are laid out as in `filter_kernels`, with three more rows. `kerr` leaves the power and the phasor
there, in its input, for the derivatives; these use the power row of their own signal as scratch.
"""

from fxdsp.arrays import FloatArray
from fxdsp.receiver.filter_kernels import wrap
from fxdsp.simd import WIDTH, Vector, kernel, load, phasor, store, total, zero

POWER, COS, SIN, ROWS = 4, 5, 6, 7


@kernel
def kerr(x: FloatArray, y: FloatArray, c: FloatArray, lo: int, hi: int) -> None:
    _correlate(x, x, lo, hi, len(c) - 1)
    for n in range(lo, hi, WIDTH):
        cos, sin = phasor(_filtered(x, c, n))
        store(x, COS, n, cos)
        store(x, SIN, n, sin)
        for i in range(0, 4, 2):
            xi, xq = load(x, i, n), load(x, i + 1, n)
            store(y, i, n, xi * cos - xq * sin)
            store(y, i + 1, n, xq * cos + xi * sin)


@kernel
def kerr_tangent(x: FloatArray, dx: FloatArray, dy: FloatArray, c: FloatArray, lo: int, hi: int) -> None:
    """Set dy to the change of y for a change dx of x."""
    _correlate(x, dx, lo, hi, len(c) - 1)
    for n in range(lo, hi, WIDTH):
        turn, cos, sin = _filtered(dx, c, n) * 2.0, load(x, COS, n), load(x, SIN, n)
        for i in range(0, 4, 2):
            zi = load(dx, i, n) - load(x, i + 1, n) * turn
            zq = load(dx, i + 1, n) + load(x, i, n) * turn
            store(dy, i, n, zi * cos - zq * sin)
            store(dy, i + 1, n, zq * cos + zi * sin)


@kernel
def kerr_direction(x: FloatArray, y: FloatArray, dy: FloatArray, dc: FloatArray, lo: int, hi: int) -> None:
    """Set dy to the change of y for a change dc of c."""
    for n in range(lo, hi, WIDTH):
        turn = _filtered(x, dc, n)
        for i in range(0, 4, 2):
            store(dy, i, n, zero() - load(y, i + 1, n) * turn)
            store(dy, i + 1, n, load(y, i, n) * turn)


@kernel
def kerr_adjoint(x: FloatArray, gy: FloatArray, gx: FloatArray, c: FloatArray, lo: int, hi: int) -> None:
    """Set gx to the gradient in x, given that in y. The gradient in φ stays in its power row."""
    for n in range(lo, hi, WIDTH):
        cos, sin, in_phase = load(x, COS, n), load(x, SIN, n), zero()
        for i in range(0, 4, 2):
            gi, gq = load(gy, i, n), load(gy, i + 1, n)
            gi, gq = gi * cos + gq * sin, gq * cos - gi * sin
            in_phase += load(x, i, n) * gq - load(x, i + 1, n) * gi
            store(gx, i, n, gi)
            store(gx, i + 1, n, gq)
        store(gx, POWER, n, in_phase)
    wrap(gx, POWER, POWER + 1, lo, hi, len(c) - 1)
    for n in range(lo, hi, WIDTH):
        in_power = _filtered(gx, c, n) * 2.0
        for row in range(4):
            store(gx, row, n, load(gx, row, n) + load(x, row, n) * in_power)


@kernel
def kerr_gradient(x: FloatArray, gx: FloatArray, out: FloatArray, lo: int, hi: int) -> None:
    """Add the gradient in c to `out`, after `kerr_adjoint`."""
    store(gx, POWER, hi, zero())
    for k in range(len(out)):
        running = zero()
        for n in range(lo, hi, WIDTH):
            running += load(gx, POWER, n) * (load(x, POWER, n - k) + load(x, POWER, n + k))
        out[k] += total(running) * (1.0 if k else 0.5)


@kernel
def _correlate(x: FloatArray, other: FloatArray, lo: int, hi: int, reach: int) -> None:
    """Set the power row of `other` to Re xᴴ·other."""
    for n in range(lo, hi, WIDTH):
        first = load(x, 0, n) * load(other, 0, n) + load(x, 1, n) * load(other, 1, n)
        store(
            other, POWER, n, first + (load(x, 2, n) * load(other, 2, n) + load(x, 3, n) * load(other, 3, n))
        )
    if reach:
        wrap(other, POWER, POWER + 1, lo, hi, reach)


@kernel
def _filtered(x: FloatArray, c: FloatArray, n: int) -> Vector:
    running = load(x, POWER, n) * c[0]
    for k in range(1, len(c)):
        running += (load(x, POWER, n - k) + load(x, POWER, n + k)) * c[k]
    return running
