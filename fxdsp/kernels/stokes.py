"""The vectorized Stokes Kerr step y = x + j·Φ·x, and its derivatives. `chain/stokes.py` says what Φ is.

Signals are laid out as in `filters`, with eight more rows. Four from `FINE` on hold a Hermitian matrix for
each sample, as the weights of I, σ₁, σ₂ and σ₃. Four from `COARSE` on hold the means of groups of those.
`forward` leaves Φ and the Stokes parameters' means there, in its input, for the derivatives.
"""

from typing import NamedTuple

from fxdsp.kernels.filters import Columns, wrap
from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import WIDTH, Vector, inlined, internal, load, store, total, zero

FINE = 4
COARSE = 8
ROWS = 12
MEAN_POWER = 2.0
"""Inside a chain each polarization has unit power."""

Jones = tuple[Vector, Vector, Vector, Vector]
"""xi, xq, yi and yq."""


class StokesStep(NamedTuple):
    """The power's filter and then the Stokes parameters', each from its centre outwards."""

    taps: FloatArray
    decimation: int


@internal
def forward(x: FloatArray, y: FloatArray, step: StokesStep, columns: Columns) -> None:
    for n in range(columns.start, columns.stop, WIDTH):
        _put(x, FINE, n, _stokes(_get(x, 0, n), _get(x, 0, n)))
    _decimate(x, step, columns, MEAN_POWER)
    _filter_and_hold(x, x, step, columns)
    for n in range(columns.start, columns.stop, WIDTH):
        field = _get(x, 0, n)
        _put(y, 0, n, _plus(field, _times_j(_weighed(_get(x, FINE, n), field)), 1.0))


@internal
def tangent(x: FloatArray, dx: FloatArray, dy: FloatArray, step: StokesStep, columns: Columns) -> None:
    """Set dy to the change of y for a change dx of x."""
    for n in range(columns.start, columns.stop, WIDTH):
        _put(dx, FINE, n, _stokes(_get(x, 0, n), _get(dx, 0, n)))  # half of their change
    _decimate(dx, step, columns, 0.0)
    _filter_and_hold(dx, dx, step, columns)
    for n in range(columns.start, columns.stop, WIDTH):
        change = _get(dx, 0, n)
        added = _plus(_weighed(_get(x, FINE, n), change), _weighed(_get(dx, FINE, n), _get(x, 0, n)), 2.0)
        _put(dy, 0, n, _plus(change, _times_j(added), 1.0))


@internal
def direction(x: FloatArray, dy: FloatArray, change: StokesStep, columns: Columns) -> None:
    """Set dy to the change of y as the taps move along `change.taps`."""
    _filter_and_hold(x, dy, change, columns)
    for n in range(columns.start, columns.stop, WIDTH):
        _put(dy, 0, n, _times_j(_weighed(_get(dy, FINE, n), _get(x, 0, n))))


@internal
def adjoint(x: FloatArray, gy: FloatArray, gx: FloatArray, step: StokesStep, columns: Columns) -> None:
    """Set gx to the gradient in x, given that in y. The gradient in Φ stays in its coarse rows, as means."""
    for n in range(columns.start, columns.stop, WIDTH):
        _put(gx, FINE, n, _stokes(_times_j(_get(x, 0, n)), _get(gy, 0, n)))
    _decimate(gx, step, columns, 0.0)
    _filter_and_hold(gx, gx, step, columns)  # that is its own transpose
    for n in range(columns.start, columns.stop, WIDTH):
        upstream = _get(gy, 0, n)
        direct = _plus(upstream, _times_j(_weighed(_get(x, FINE, n), upstream)), -1.0)
        _put(gx, 0, n, _plus(direct, _weighed(_get(gx, FINE, n), _get(x, 0, n)), 2.0))


@internal
def add_gradient(x: FloatArray, gx: FloatArray, out: StokesStep, columns: Columns) -> None:
    """Add the gradient in the taps to `out.taps`, after `adjoint`."""
    groups = _groups(columns, out.decimation)
    count = len(out.taps) // 2
    for row in range(COARSE, COARSE + 4):
        store(gx, row, groups.stop, zero())
        first = 0 if row == COARSE else count
        for k in range(count):
            running = zero()
            for n in range(groups.start, groups.stop, WIDTH):
                running += load(gx, row, n) * (load(x, row, n - k) + load(x, row, n + k))
            out.taps[first + k] += out.decimation * total(running) * (1.0 if k else 0.5)


@inlined
def _groups(columns: Columns, decimation: int) -> Columns:
    """Return where the groups' means lie in a coarse row."""
    return Columns(
        columns.start, columns.start + (columns.stop - columns.start + decimation - 1) // decimation
    )


@internal
def _decimate(x: FloatArray, step: StokesStep, columns: Columns, mean_power: float) -> None:
    """Set the coarse rows to the means of the fine ones, the first less `mean_power`."""
    groups = _groups(columns, step.decimation)
    for k in range(4):
        store(x, FINE + k, columns.stop, zero())  # that fills the last group
        fine = x[FINE + k, columns.start :]
        coarse = x[COARSE + k, columns.start :]
        for group in range(groups.stop - groups.start):
            running = -mean_power * step.decimation if k == 0 else 0.0
            for n in range(group * step.decimation, (group + 1) * step.decimation):
                running += fine[n]
            coarse[group] = running / step.decimation
    wrap(x, range(COARSE, COARSE + 4), groups, len(step.taps) // 2 - 1)


@internal
def _filter_and_hold(x: FloatArray, y: FloatArray, step: StokesStep, columns: Columns) -> None:
    """Set the fine rows of y to the filtered coarse rows of x, each value repeated for its group."""
    groups = _groups(columns, step.decimation)
    count = len(step.taps) // 2
    for k in range(4):
        taps = step.taps[:count] if k == 0 else step.taps[count:]
        row = COARSE + k
        for n in range(groups.start, groups.stop, WIDTH):
            running = load(x, row, n) * taps[0]
            for lag in range(1, count):
                running += (load(x, row, n - lag) + load(x, row, n + lag)) * taps[lag]
            store(y, FINE + k, n, running)
        if step.decimation > 1:
            fine = y[FINE + k, columns.start :]
            for group in range(groups.stop - groups.start - 1, -1, -1):
                held = fine[group]
                for n in range(group * step.decimation, (group + 1) * step.decimation):
                    fine[n] = held


@inlined
def _get(x: FloatArray, row: int, n: int) -> Jones:
    return load(x, row, n), load(x, row + 1, n), load(x, row + 2, n), load(x, row + 3, n)


@inlined
def _put(x: FloatArray, row: int, n: int, values: Jones) -> None:
    store(x, row, n, values[0])
    store(x, row + 1, n, values[1])
    store(x, row + 2, n, values[2])
    store(x, row + 3, n, values[3])


@inlined
def _plus(u: Jones, v: Jones, factor: float) -> Jones:
    return u[0] + v[0] * factor, u[1] + v[1] * factor, u[2] + v[2] * factor, u[3] + v[3] * factor


@inlined
def _times_j(u: Jones) -> Jones:
    return u[1] * -1.0, u[0], u[3] * -1.0, u[2]


@inlined
def _stokes(u: Jones, v: Jones) -> Jones:
    """Return Re uᴴ·σ·v for I and each Pauli matrix. With v = u, those are the Stokes parameters."""
    in_x = u[0] * v[0] + u[1] * v[1]
    in_y = u[2] * v[2] + u[3] * v[3]
    real = u[0] * v[2] + u[1] * v[3] + u[2] * v[0] + u[3] * v[1]
    imaginary = u[1] * v[2] - u[0] * v[3] + u[2] * v[1] - u[3] * v[0]
    return in_x + in_y, in_x - in_y, real, imaginary


@inlined
def _weighed(matrix: Jones, u: Jones) -> Jones:
    """Return the Hermitian matrix with these weights times u."""
    common, differential, real, imaginary = matrix
    xi, xq, yi, yq = u
    on_x = common + differential
    on_y = common - differential
    return (
        on_x * xi + real * yi - imaginary * yq,
        on_x * xq + real * yq + imaginary * yi,
        on_y * yi + real * xi + imaginary * xq,
        on_y * yq + real * xq - imaginary * xi,
    )
