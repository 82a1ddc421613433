"""The vectorized Kerr step y = x·exp(jφ), φ = c ∗ ‖x‖², and its derivatives. If `linear`, y = x·(1 + jφ).

Signals are laid out as in `filters`, with three more rows. `kerr` leaves the power and the phasor
there, in its input, for the derivatives; these use the power row of their own signal as scratch.
"""

from typing import NamedTuple

from fxdsp.kernels.filters import Columns, wrap
from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import WIDTH, Vector, internal, load, phasor, store, total, zero

POWER = 4
COS = 5
SIN = 6
ROWS = 7


class KerrStep(NamedTuple):
    """The filter c on the power, from its centre outwards, and whether the step is `linear`."""

    taps: FloatArray
    linear: bool


@internal
def kerr(x: FloatArray, y: FloatArray, step: KerrStep, columns: Columns) -> None:
    _correlate(x, x, columns, len(step.taps) - 1)
    for n in range(columns.start, columns.stop, WIDTH):
        phase = _filtered(x, step.taps, n)
        cos, sin = (zero() + 1.0, phase) if step.linear else phasor(phase)
        store(x, COS, n, cos)
        store(x, SIN, n, sin)
        for i in range(0, 4, 2):
            xi, xq = load(x, i, n), load(x, i + 1, n)
            store(y, i, n, xi * cos - xq * sin)
            store(y, i + 1, n, xq * cos + xi * sin)


@internal
def kerr_tangent(x: FloatArray, dx: FloatArray, dy: FloatArray, step: KerrStep, columns: Columns) -> None:
    """Set dy to the change of y for a change dx of x."""
    _correlate(x, dx, columns, len(step.taps) - 1)
    for n in range(columns.start, columns.stop, WIDTH):
        d_phase = _filtered(dx, step.taps, n) * 2.0
        cos, sin = load(x, COS, n), load(x, SIN, n)
        for i in range(0, 4, 2):
            xi, xq = load(x, i, n), load(x, i + 1, n)
            dxi, dxq = load(dx, i, n), load(dx, i + 1, n)
            if step.linear:
                store(dy, i, n, dxi - dxq * sin - xq * d_phase)
                store(dy, i + 1, n, dxq + dxi * sin + xi * d_phase)
            else:
                dxi, dxq = dxi - xq * d_phase, dxq + xi * d_phase
                store(dy, i, n, dxi * cos - dxq * sin)
                store(dy, i + 1, n, dxq * cos + dxi * sin)


@internal
def kerr_direction(x: FloatArray, y: FloatArray, dy: FloatArray, change: KerrStep, columns: Columns) -> None:
    """Set dy to the change of y as c moves along `change.taps`."""
    rotated = x if change.linear else y
    for n in range(columns.start, columns.stop, WIDTH):
        d_phase = _filtered(x, change.taps, n)
        for i in range(0, 4, 2):
            store(dy, i, n, zero() - load(rotated, i + 1, n) * d_phase)
            store(dy, i + 1, n, load(rotated, i, n) * d_phase)


@internal
def kerr_adjoint(x: FloatArray, gy: FloatArray, gx: FloatArray, step: KerrStep, columns: Columns) -> None:
    """Set gx to the gradient in x, given that in y. The gradient in φ stays in its power row."""
    for n in range(columns.start, columns.stop, WIDTH):
        cos, sin = load(x, COS, n), load(x, SIN, n)
        g_phase = zero()
        for i in range(0, 4, 2):
            gi, gq = load(gy, i, n), load(gy, i + 1, n)
            derotated_i, derotated_q = gi * cos + gq * sin, gq * cos - gi * sin
            at_phase_i, at_phase_q = (gi, gq) if step.linear else (derotated_i, derotated_q)
            g_phase += load(x, i, n) * at_phase_q - load(x, i + 1, n) * at_phase_i
            store(gx, i, n, derotated_i)
            store(gx, i + 1, n, derotated_q)
        store(gx, POWER, n, g_phase)
    wrap(gx, range(POWER, POWER + 1), columns, len(step.taps) - 1)
    for n in range(columns.start, columns.stop, WIDTH):
        g_power = _filtered(gx, step.taps, n) * 2.0
        for row in range(4):
            store(gx, row, n, load(gx, row, n) + load(x, row, n) * g_power)


@internal
def kerr_gradient(x: FloatArray, gx: FloatArray, out: FloatArray, columns: Columns) -> None:
    """Add the gradient in c to `out`, after `kerr_adjoint`."""
    store(gx, POWER, columns.stop, zero())
    for k in range(len(out)):
        running = zero()
        for n in range(columns.start, columns.stop, WIDTH):
            running += load(gx, POWER, n) * (load(x, POWER, n - k) + load(x, POWER, n + k))
        out[k] += total(running) * (1.0 if k else 0.5)  # the centre tap was summed twice


@internal
def _correlate(x: FloatArray, other: FloatArray, columns: Columns, reach: int) -> None:
    """Set the power row of `other` to Re xᴴ·other."""
    for n in range(columns.start, columns.stop, WIDTH):
        in_x = load(x, 0, n) * load(other, 0, n) + load(x, 1, n) * load(other, 1, n)
        in_y = load(x, 2, n) * load(other, 2, n) + load(x, 3, n) * load(other, 3, n)
        store(other, POWER, n, in_x + in_y)
    if reach:
        wrap(other, range(POWER, POWER + 1), columns, reach)


@internal
def _filtered(x: FloatArray, c: FloatArray, n: int) -> Vector:
    """Return the power row through the symmetric filter c, from sample n on."""
    running = load(x, POWER, n) * c[0]
    for k in range(1, len(c)):
        running += (load(x, POWER, n - k) + load(x, POWER, n + k)) * c[k]
    return running
