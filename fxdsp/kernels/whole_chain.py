"""Kernels that take one periodic block through the whole chain while it stays in the cache.

`plan` has a row (kind, start, stop, reach) for each block: its place in `values`, and half its length.
Fields are interleaved (re, im) float32, shape (2, 2n). `tape` holds signals: one for each block's input
and one for the output where derivatives are wanted, or just two that are used in turn.
"""

from fxdsp.kernels import filters
from fxdsp.kernels.kerr import kerr, kerr_adjoint, kerr_direction, kerr_gradient, kerr_tangent
from fxdsp.support.arrays import FloatArray, IntArray
from fxdsp.support.simd import kernel, store, zero

CD_FILTER, DGD_FILTER, ROTATION, MIMO_FILTER, IQ_FILTER, KERR, LINEAR_KERR = range(7)


@kernel
def forward(
    plan: IntArray, values: FloatArray, field: FloatArray, out: FloatArray, tape: FloatArray, lo: int
) -> None:
    """Set `out` to the chain's output, and fill the tape."""
    hi = lo + field.shape[1] // 2
    _split(field, tape[0], lo)
    for index in range(len(plan)):
        kind, start, stop, reach = plan[index]
        x, y = tape[index % len(tape)], tape[(index + 1) % len(tape)]
        if kind >= KERR:
            kerr(x, y, values[start:stop], lo, hi, kind == LINEAR_KERR)
        else:
            _filter(kind, x, y, values[start:stop], lo, hi, reach, 0)
    _join(tape[len(plan) % len(tape)], out, lo)


@kernel
def backward(
    plan: IntArray,
    values: FloatArray,
    wanted: IntArray,
    tape: FloatArray,
    field: FloatArray,
    gradient: FloatArray,
    scratch: FloatArray,
    lo: int,
) -> None:
    """Turn `field` from the gradient in the output into that in the input.

    Add to `gradient` that in the values of each `wanted` block.
    """
    hi = lo + field.shape[1] // 2
    g, spare = scratch[0], scratch[1]
    _split(field, g, lo)
    for index in range(len(plan) - 1, -1, -1):
        kind, start, stop, reach = plan[index]
        x, c, out = tape[index], values[start:stop], gradient[start:stop]
        if kind >= KERR:
            kerr_adjoint(x, g, spare, c, lo, hi, kind == LINEAR_KERR)
            if wanted[index]:
                kerr_gradient(x, spare, out, lo, hi)
        else:
            if wanted[index]:
                _filter_gradient(kind, x, g, out, lo, hi)
            _filter(kind, g, spare, c, lo, hi, reach, 1)
        g, spare = spare, g
    _join(g, field, lo)


@kernel
def tangents(
    plan: IntArray,
    values: FloatArray,
    tape: FloatArray,
    owners: IntArray,
    directions: FloatArray,
    out: FloatArray,
    scratch: FloatArray,
    lo: int,
) -> None:
    """Set out[p] to the output's derivative as the values of block owners[p] move along directions[p]."""
    hi = lo + out.shape[2] // 2
    for p in range(len(owners)):
        dx, spare = scratch[0], scratch[1]
        kind, start, stop, reach = plan[owners[p]]
        x, dc = tape[owners[p]], directions[p, : stop - start]
        if kind >= KERR:
            kerr_direction(x, tape[owners[p] + 1], dx, dc, lo, hi, kind == LINEAR_KERR)
        else:
            _filter(kind, x, dx, dc, lo, hi, 0, 0)
        for index in range(owners[p] + 1, len(plan)):
            kind, start, stop, reach = plan[index]
            if kind >= KERR:
                kerr_tangent(tape[index], dx, spare, values[start:stop], lo, hi, kind == LINEAR_KERR)
            else:
                _filter(kind, dx, spare, values[start:stop], lo, hi, reach, 0)
            dx, spare = spare, dx
        _join(dx, out[p], lo)


@kernel
def _filter(
    kind: int, x: FloatArray, y: FloatArray, c: FloatArray, lo: int, hi: int, reach: int, transposed: int
) -> None:
    filters.wrap(x, 0, 4, lo, hi, reach)
    adjoint = transposed != 0
    if kind == CD_FILTER:
        filters.cd_filter(x, y, c, lo, hi, adjoint)
    elif kind == DGD_FILTER:
        filters.dgd_filter(x, y, c, lo, hi, adjoint)
    elif kind == ROTATION:
        filters.rotation(x, y, c, lo, hi, adjoint)
    elif kind == IQ_FILTER:
        filters.iq_filter(x, y, c, lo, hi, adjoint)
    else:
        filters.mimo_filter(x, y, c, lo, hi, adjoint)


@kernel
def _filter_gradient(kind: int, x: FloatArray, g: FloatArray, out: FloatArray, lo: int, hi: int) -> None:
    for row in range(4):
        store(g, row, hi, zero())  # what the last vector holds beyond the block must not count
    if kind == CD_FILTER:
        filters.cd_gradient(x, g, out, lo, hi)
    elif kind == DGD_FILTER:
        filters.dgd_gradient(x, g, out, lo, hi)
    elif kind == ROTATION:
        filters.rotation_gradient(x, g, out, lo, hi)
    elif kind == IQ_FILTER:
        filters.iq_gradient(x, g, out, lo, hi)
    else:
        filters.mimo_gradient(x, g, out, lo, hi)


@kernel
def _split(field: FloatArray, x: FloatArray, lo: int) -> None:
    for polarization in range(2):
        source, i, q = field[polarization], x[2 * polarization, lo:], x[2 * polarization + 1, lo:]
        for n in range(len(source) // 2):
            i[n], q[n] = source[2 * n], source[2 * n + 1]
        store(x, 2 * polarization, lo + len(source) // 2, zero())
        store(x, 2 * polarization + 1, lo + len(source) // 2, zero())


@kernel
def _join(x: FloatArray, field: FloatArray, lo: int) -> None:
    for polarization in range(2):
        target, i, q = field[polarization], x[2 * polarization, lo:], x[2 * polarization + 1, lo:]
        for n in range(len(target) // 2):
            target[2 * n], target[2 * n + 1] = i[n], q[n]
