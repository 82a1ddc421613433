"""The kernel that takes periodic blocks through the whole chain, each while it stays in the cache.

Fields are interleaved (re, im) float32, shape (2, 2n). Signals are laid out as in `kerr`.

All work goes through one kernel, because Numba compiles every filter again for each kernel that calls it.
"""

from typing import NamedTuple

from fxdsp.kernels import filters, stokes
from fxdsp.kernels.filters import Columns
from fxdsp.kernels.kerr import KerrStep, kerr, kerr_adjoint, kerr_direction, kerr_gradient, kerr_tangent
from fxdsp.support.arrays import FloatArray, IntArray
from fxdsp.support.simd import internal, kernel, spliced, store, zero

CD_FILTER, DGD_FILTER, ROTATION, MIMO_FILTER, IQ_FILTER, KERR, LINEAR_KERR, STOKES_KERR = range(8)
"""The kinds of block. All before `KERR` are linear filters."""
FORWARD, BACKWARD, TANGENTS = range(3)
"""The modes of `sweep`: evaluation, and reverse-mode and forward-mode differentiation."""
DIRECTION = 3
"""Within TANGENTS: the block whose values move."""
KIND, START, STOP, REACH, DECIMATION = range(5)
"""The columns of a plan: a block's kind, its place in the values, half its length, and its decimation."""


class Program(NamedTuple):
    """A chain: a row of `plan` for each block, and all blocks' values."""

    plan: IntArray
    values: FloatArray


class Work(NamedTuple):
    """The fields to take through the chain, and two arrays whose meaning `sweep` gives for each mode."""

    fields: FloatArray
    chosen: IntArray
    per_value: FloatArray


class Signals(NamedTuple):
    """The working memory. Each row has `margin` columns before its samples.

    Where derivatives are wanted, `tape` has a signal for each block's input and one for the output. Otherwise
    it has just two that are used in turn, as `scratch` has.
    """

    tape: FloatArray
    scratch: FloatArray
    margin: int


class _Operands(NamedTuple):
    """A Kerr step's input on the tape, what it takes and gives in this sweep, and any gradient to add to."""

    taped_input: FloatArray
    source: FloatArray
    target: FloatArray
    gradient: FloatArray


class _Filter(NamedTuple):
    kind: int
    values: FloatArray
    reach: int
    adjoint: bool


@kernel
def sweep(mode: int, program: Program, work: Work, signals: Signals) -> None:
    """Take each of the fields through the chain, in place.

    FORWARD turns an input into the output, and fills the tape. The other modes need that tape.
    BACKWARD turns a gradient in the output into that in the input. For each block k with chosen[k], it adds
    the gradient in its values to their place in per_value[0].
    TANGENTS sets fields[p] to the output's derivative as block chosen[p]'s values move along per_value[p].
    Where chosen[p] is negative, fields[p] is instead a change of the input, and becomes that of the output.
    """
    for p in range(len(work.fields)):
        _sweep_field(mode, program, work, signals, p)


@spliced
def _sweep_field(mode: int, program: Program, work: Work, signals: Signals, p: int) -> None:
    plan, values = program
    tape = signals.tape
    columns = Columns(signals.margin, signals.margin + work.fields.shape[2] // 2)
    backward = mode == BACKWARD
    buffers = tape if mode == FORWARD else signals.scratch
    moves_values = mode == TANGENTS and work.chosen[p] >= 0
    first = work.chosen[p] if moves_values else 0
    if not moves_values:
        _split(work.fields[p], buffers[0], columns.start)
    for done in range(len(plan) - first):
        index = len(plan) - 1 - done if backward else first + done
        kind = plan[index, KIND]
        start, stop = plan[index, START], plan[index, STOP]
        source = buffers[done % len(buffers)]
        target = buffers[(done + 1) % len(buffers)]
        taped_input = tape[index % len(tape)]
        c = values[start:stop]
        is_moved = moves_values and done == 0
        wants_gradient = backward and work.chosen[index] != 0
        if is_moved:
            source = taped_input
            c = work.per_value[p][: stop - start]
        if kind < KERR:
            if wants_gradient:
                _filter_gradient(kind, taped_input, source, work.per_value[0][start:stop], columns)
            _filter(_Filter(kind, c, plan[index, REACH], backward), source, target, columns)
        else:
            gradient = work.per_value[0][start:stop] if wants_gradient else c[:0]
            operands = _Operands(taped_input, source, target, gradient)
            derivative = DIRECTION if is_moved else mode
            if kind == STOKES_KERR:
                _stokes_step(derivative, stokes.StokesStep(c, plan[index, DECIMATION]), operands, columns)
            else:
                taped_output = tape[(index + 1) % len(tape)]
                _kerr_step(derivative, KerrStep(c, kind == LINEAR_KERR), operands, taped_output, columns)
    _join(buffers[(len(plan) - first) % len(buffers)], work.fields[p], columns.start)


@spliced
def _kerr_step(
    mode: int, step: KerrStep, operands: _Operands, taped_output: FloatArray, columns: Columns
) -> None:
    taped_input, source, target, gradient = operands
    if mode == FORWARD:
        kerr(taped_input, target, step, columns)
    elif mode == DIRECTION:
        kerr_direction(taped_input, taped_output, target, step, columns)
    elif mode == TANGENTS:
        kerr_tangent(taped_input, source, target, step, columns)
    else:
        kerr_adjoint(taped_input, source, target, step, columns)
        if len(gradient):
            kerr_gradient(taped_input, target, gradient, columns)


@spliced
def _stokes_step(mode: int, step: stokes.StokesStep, operands: _Operands, columns: Columns) -> None:
    taped_input, source, target, gradient = operands
    if mode == FORWARD:
        stokes.forward(taped_input, target, step, columns)
    elif mode == DIRECTION:
        stokes.direction(taped_input, target, step, columns)
    elif mode == TANGENTS:
        stokes.tangent(taped_input, source, target, step, columns)
    else:
        stokes.adjoint(taped_input, source, target, step, columns)
        if len(gradient):
            stokes.add_gradient(taped_input, target, stokes.StokesStep(gradient, step.decimation), columns)


@spliced
def _filter(block: _Filter, x: FloatArray, y: FloatArray, columns: Columns) -> None:
    kind, c, reach, adjoint = block
    filters.wrap(x, range(4), columns, reach)
    if kind == CD_FILTER:
        filters.cd_filter(x, y, c, columns, adjoint)
    elif kind == DGD_FILTER:
        filters.dgd_filter(x, y, c, columns, adjoint)
    elif kind == ROTATION:
        filters.rotation(x, y, c, columns, adjoint)
    elif kind == IQ_FILTER:
        filters.iq_filter(x, y, c, columns, adjoint)
    else:
        filters.mimo_filter(x, y, c, columns, adjoint)


@spliced
def _filter_gradient(kind: int, x: FloatArray, g: FloatArray, out: FloatArray, columns: Columns) -> None:
    for row in range(4):
        store(g, row, columns.stop, zero())  # what the last vector holds beyond the block must not count
    if kind == CD_FILTER:
        filters.cd_gradient(x, g, out, columns)
    elif kind == DGD_FILTER:
        filters.dgd_gradient(x, g, out, columns)
    elif kind == ROTATION:
        filters.rotation_gradient(x, g, out, columns)
    elif kind == IQ_FILTER:
        filters.iq_gradient(x, g, out, columns)
    else:
        filters.mimo_gradient(x, g, out, columns)


@internal
def _split(field: FloatArray, x: FloatArray, start: int) -> None:
    """Copy an interleaved field into a signal's rows."""
    for polarization in range(2):
        source = field[polarization]
        i, q = x[2 * polarization, start:], x[2 * polarization + 1, start:]
        for n in range(len(source) // 2):
            i[n], q[n] = source[2 * n], source[2 * n + 1]
        store(x, 2 * polarization, start + len(source) // 2, zero())
        store(x, 2 * polarization + 1, start + len(source) // 2, zero())


@internal
def _join(x: FloatArray, field: FloatArray, start: int) -> None:
    """Undo `_split`."""
    for polarization in range(2):
        target = field[polarization]
        i, q = x[2 * polarization, start:], x[2 * polarization + 1, start:]
        for n in range(len(target) // 2):
            target[2 * n], target[2 * n + 1] = i[n], q[n]
