"""The vectorized Kerr step y = x·exp(jφ), φ = c ∗ ‖x‖², and its derivatives. If `linear`, y = x·(1 + jφ).

Signals are laid out as in `filters`, with three more rows. `kerr` leaves the power and the phasor
there, in its input, for the derivatives; these use the power row of their own signal as scratch.
"""

from fxdsp.kernels.filters import wrap
from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import WIDTH, Vector, internal, load, phasor, store, total, zero

POWER, COS, SIN, ROWS = 4, 5, 6, 7


@internal
def kerr(x: FloatArray, y: FloatArray, c: FloatArray, lo: int, hi: int, linear: bool) -> None:
    _correlate(x, x, lo, hi, len(c) - 1)
    for n in range(lo, hi, WIDTH):
        phase = _filtered(x, c, n)
        cos, sin = (zero() + 1.0, phase) if linear else phasor(phase)
        store(x, COS, n, cos)
        store(x, SIN, n, sin)
        for i in range(0, 4, 2):
            xi, xq = load(x, i, n), load(x, i + 1, n)
            store(y, i, n, xi * cos - xq * sin)
            store(y, i + 1, n, xq * cos + xi * sin)


@internal
def kerr_tangent(
    x: FloatArray, dx: FloatArray, dy: FloatArray, c: FloatArray, lo: int, hi: int, linear: bool
) -> None:
    """Set dy to the change of y for a change dx of x."""
    _correlate(x, dx, lo, hi, len(c) - 1)
    for n in range(lo, hi, WIDTH):
        turn, cos, sin = _filtered(dx, c, n) * 2.0, load(x, COS, n), load(x, SIN, n)
        for i in range(0, 4, 2):
            xi, xq, zi, zq = load(x, i, n), load(x, i + 1, n), load(dx, i, n), load(dx, i + 1, n)
            if linear:
                store(dy, i, n, zi - zq * sin - xq * turn)
                store(dy, i + 1, n, zq + zi * sin + xi * turn)
            else:
                zi, zq = zi - xq * turn, zq + xi * turn
                store(dy, i, n, zi * cos - zq * sin)
                store(dy, i + 1, n, zq * cos + zi * sin)


@internal
def kerr_direction(
    x: FloatArray, y: FloatArray, dy: FloatArray, dc: FloatArray, lo: int, hi: int, linear: bool
) -> None:
    """Set dy to the change of y for a change dc of c."""
    turned = x if linear else y
    for n in range(lo, hi, WIDTH):
        turn = _filtered(x, dc, n)
        for i in range(0, 4, 2):
            store(dy, i, n, zero() - load(turned, i + 1, n) * turn)
            store(dy, i + 1, n, load(turned, i, n) * turn)


@internal
def kerr_adjoint(
    x: FloatArray, gy: FloatArray, gx: FloatArray, c: FloatArray, lo: int, hi: int, linear: bool
) -> None:
    """Set gx to the gradient in x, given that in y. The gradient in φ stays in its power row."""
    for n in range(lo, hi, WIDTH):
        cos, sin, in_phase = load(x, COS, n), load(x, SIN, n), zero()
        for i in range(0, 4, 2):
            gi, gq = load(gy, i, n), load(gy, i + 1, n)
            bi, bq = gi * cos + gq * sin, gq * cos - gi * sin
            in_phase += load(x, i, n) * (gq if linear else bq) - load(x, i + 1, n) * (gi if linear else bi)
            store(gx, i, n, bi)
            store(gx, i + 1, n, bq)
        store(gx, POWER, n, in_phase)
    wrap(gx, range(POWER, POWER + 1), lo, hi, len(c) - 1)
    for n in range(lo, hi, WIDTH):
        in_power = _filtered(gx, c, n) * 2.0
        for row in range(4):
            store(gx, row, n, load(gx, row, n) + load(x, row, n) * in_power)


@internal
def kerr_gradient(x: FloatArray, gx: FloatArray, out: FloatArray, lo: int, hi: int) -> None:
    """Add the gradient in c to `out`, after `kerr_adjoint`."""
    store(gx, POWER, hi, zero())
    for k in range(len(out)):
        running = zero()
        for n in range(lo, hi, WIDTH):
            running += load(gx, POWER, n) * (load(x, POWER, n - k) + load(x, POWER, n + k))
        out[k] += total(running) * (1.0 if k else 0.5)


@internal
def _correlate(x: FloatArray, other: FloatArray, lo: int, hi: int, reach: int) -> None:
    """Set the power row of `other` to Re xᴴ·other."""
    for n in range(lo, hi, WIDTH):
        first = load(x, 0, n) * load(other, 0, n) + load(x, 1, n) * load(other, 1, n)
        store(
            other, POWER, n, first + (load(x, 2, n) * load(other, 2, n) + load(x, 3, n) * load(other, 3, n))
        )
    if reach:
        wrap(other, range(POWER, POWER + 1), lo, hi, reach)


@internal
def _filtered(x: FloatArray, c: FloatArray, n: int) -> Vector:
    running = load(x, POWER, n) * c[0]
    for k in range(1, len(c)):
        running += (load(x, POWER, n - k) + load(x, POWER, n + k)) * c[k]
    return running
