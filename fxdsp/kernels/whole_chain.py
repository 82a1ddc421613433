"""The kernel that takes periodic blocks through the whole chain, each while it stays in the cache.

`plan` has a row (kind, start, stop, reach) for each block: its place in `values`, and half its length.
Fields are interleaved (re, im) float32, shape (2, 2n). `tape` holds signals: one for each block's input
and one for the output where derivatives are wanted, or just two that are used in turn.

All work goes through one kernel, because Numba compiles every filter again for each kernel that calls it.
"""

from fxdsp.kernels import filters
from fxdsp.kernels.kerr import kerr, kerr_adjoint, kerr_direction, kerr_gradient, kerr_tangent
from fxdsp.support.arrays import FloatArray, IntArray
from fxdsp.support.simd import internal, kernel, spliced, store, zero

CD_FILTER, DGD_FILTER, ROTATION, MIMO_FILTER, IQ_FILTER, KERR, LINEAR_KERR = range(7)
FORWARD, BACKWARD, TANGENTS = range(3)


@kernel
def sweep(
    mode: int,
    plan: IntArray,
    values: FloatArray,
    fields: FloatArray,
    chosen: IntArray,
    per_value: FloatArray,
    tape: FloatArray,
    scratch: FloatArray,
    lo: int,
) -> None:
    """Take each of `fields` through the chain, in place.

    FORWARD turns an input into the output, and fills the tape. The other modes need that tape.
    BACKWARD turns a gradient in the output into that in the input. For each block k with chosen[k], it adds
    the gradient in its values to their place in per_value[0].
    TANGENTS sets fields[p] to the output's derivative as block chosen[p]'s values move along per_value[p].
    """
    hi, backward = lo + fields.shape[2] // 2, mode == BACKWARD
    signals = tape if mode == FORWARD else scratch
    for p in range(len(fields)):
        first = chosen[p] if mode == TANGENTS else 0
        if mode != TANGENTS:
            _split(fields[p], signals[0], lo)
        for done in range(len(plan) - first):
            index = len(plan) - 1 - done if backward else first + done
            kind, start, stop, reach = plan[index, 0], plan[index, 1], plan[index, 2], plan[index, 3]
            source, target = signals[done % len(signals)], signals[(done + 1) % len(signals)]
            x, c, linear = tape[index % len(tape)], values[start:stop], kind == LINEAR_KERR
            moved, wanted = mode == TANGENTS and done == 0, backward and chosen[index] != 0
            if moved:
                source, c = x, per_value[p][: stop - start]
            if kind < KERR:
                if wanted:
                    _filter_gradient(kind, x, source, per_value[0][start:stop], lo, hi)
                _filter(kind, source, target, c, lo, hi, reach, backward)
            elif mode == FORWARD:
                kerr(x, target, c, lo, hi, linear)
            elif moved:
                kerr_direction(x, tape[index + 1], target, c, lo, hi, linear)
            elif mode == TANGENTS:
                kerr_tangent(x, source, target, c, lo, hi, linear)
            else:
                kerr_adjoint(x, source, target, c, lo, hi, linear)
                if wanted:
                    kerr_gradient(x, target, per_value[0][start:stop], lo, hi)
        _join(signals[(len(plan) - first) % len(signals)], fields[p], lo)


@spliced
def _filter(
    kind: int, x: FloatArray, y: FloatArray, c: FloatArray, lo: int, hi: int, reach: int, adjoint: bool
) -> None:
    filters.wrap(x, range(4), lo, hi, reach)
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


@spliced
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


@internal
def _split(field: FloatArray, x: FloatArray, lo: int) -> None:
    for polarization in range(2):
        source, i, q = field[polarization], x[2 * polarization, lo:], x[2 * polarization + 1, lo:]
        for n in range(len(source) // 2):
            i[n], q[n] = source[2 * n], source[2 * n + 1]
        store(x, 2 * polarization, lo + len(source) // 2, zero())
        store(x, 2 * polarization + 1, lo + len(source) // 2, zero())


@internal
def _join(x: FloatArray, field: FloatArray, lo: int) -> None:
    for polarization in range(2):
        target, i, q = field[polarization], x[2 * polarization, lo:], x[2 * polarization + 1, lo:]
        for n in range(len(target) // 2):
            target[2 * n], target[2 * n + 1] = i[n], q[n]
