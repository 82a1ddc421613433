"""Levenberg-Marquardt descents on the mean squared symbol error.

`descend` trains. Its gradient, which decides where the steps end, comes from a batch that grows to all the
data. The Gauss-Newton matrix only decides how fast they get there. So it is estimated from a few short
pieces, and a large one serves several steps. `refine` takes a few steps from a good start, all on one matrix.

The constants trade time against the final error, and were chosen by experiment.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.gauss_newton.levenberg_marquardt import DampingRule, LevenbergMarquardt, Trial, damped_step
from fxdsp.support.arrays import FloatArray

_DAMPING = DampingRule(
    initial=0.1, divisor_on_success=3.0, factor_on_failure=4.0, trials_per_step=8, least=1e-5, most=1e3
)
_FIRST_BATCH_SYMBOLS = 8192
_FIRST_BATCH_SYMBOLS_PER_PARAMETER = 8.0
_BATCH_GROWTH = 1.2
_MOST_BATCH_SYMBOLS = 1e12
"""More than any capture has. It only keeps the growth finite."""

_FEW_PARAMETERS = 100
_SOME_PARAMETERS = 1000
_MANY_PARAMETERS = 2500
_MATRIX_SYMBOLS_PER_PARAMETER = 1.25
_LONG_CHAIN_MATRIX_SYMBOLS = 1024
"""Each parameter is carried through the chain on each symbol, so more for more would take cubic time."""
_MATRIX_LIFE_STEPS = 3
_LONG_CHAIN_MATRIX_LIFE_STEPS = 8
_STALE_LOSS_RATIO = 0.95
"""A matrix is made again once the loss has fallen to this share of what it was then."""
_SETTLED_LOSS_RATIO = 1 - 5e-4
"""A gain of 0.002 dB."""


class Slope(NamedTuple):
    """A loss, and half its gradient: the scale on which the Gauss-Newton matrix is its Hessian."""

    loss: float
    gradient: FloatArray


class Problem(Protocol):
    """A mean squared error as a function of a vector of parameters."""

    def loss(self, values: FloatArray, data: Dataset) -> float: ...

    def slope(self, values: FloatArray, data: Dataset) -> Slope: ...

    def gauss_newton_matrix(self, values: FloatArray, data: Dataset) -> FloatArray: ...


class _MatrixPlan(NamedTuple):
    """How many symbols a Gauss-Newton matrix is estimated from, and how many steps it may serve."""

    symbols: int
    life_steps: int


def _matrix_plan(parameters: int) -> _MatrixPlan:
    if parameters >= _MANY_PARAMETERS:
        return _MatrixPlan(_LONG_CHAIN_MATRIX_SYMBOLS, _LONG_CHAIN_MATRIX_LIFE_STEPS)
    life_steps = 1 if parameters < _SOME_PARAMETERS else _MATRIX_LIFE_STEPS
    return _MatrixPlan(round(_MATRIX_SYMBOLS_PER_PARAMETER * parameters), life_steps)


def descend(
    problem: Problem,
    values: FloatArray,
    data: Dataset,
    rng: np.random.Generator,
    *,
    batch_blocks: int | None = None,
    damping: float = _DAMPING.initial,
) -> Iterator[Trial[FloatArray]]:
    """Yield the new values and loss after each step. No step raises its batch's loss.

    With very many parameters, the steps end once one on all the data gains next to nothing.
    """
    count = len(values)
    plan = _matrix_plan(count)
    iteration = LevenbergMarquardt(replace(_DAMPING, initial=damping))
    batch_symbols = max(_FIRST_BATCH_SYMBOLS, _FIRST_BATCH_SYMBOLS_PER_PARAMETER * count)
    matrix_age = math.inf
    loss_ratio = 1.0  # since the matrix was made

    def attempt(damping: float) -> Trial[FloatArray]:
        moved = values + damped_step(matrix, damping, slope.gradient)
        return Trial(moved, problem.loss(moved, batch))

    while True:
        batch = data.sample(batch_blocks or data.blocks_for(batch_symbols), rng)
        batch_symbols = min(batch_symbols * _BATCH_GROWTH, _MOST_BATCH_SYMBOLS)
        slope = problem.slope(values, batch)
        if matrix_age >= plan.life_steps or loss_ratio < _STALE_LOSS_RATIO:
            pieces = batch.for_gauss_newton(plan.symbols, large=count >= _FEW_PARAMETERS)
            matrix = problem.gauss_newton_matrix(values, pieces)
            matrix_age = 0
            loss_ratio = 1.0
        is_finite = np.isfinite(matrix).all() and np.isfinite(slope.gradient).all()
        accepted = iteration.step(slope.loss, attempt) if is_finite else None
        loss = slope.loss
        if accepted:
            values = accepted.point
            loss = accepted.loss
            loss_ratio *= loss / slope.loss
        matrix_age += 1
        yield Trial(values, loss)
        if count >= _MANY_PARAMETERS and len(batch) == len(data) and loss > _SETTLED_LOSS_RATIO * slope.loss:
            return


class Iterate(NamedTuple):
    """Values, and the slope there."""

    values: FloatArray
    slope: Slope


def refine(
    problem: Problem, start: Iterate, matrix: FloatArray, data: Dataset, *, rule: DampingRule, steps: int
) -> FloatArray:
    """Return the values after a few steps on all the data, which share the Gauss-Newton `matrix`.

    Each trial is judged by its slope, so an accepted one brings the next step's gradient with it.
    """

    def attempt(origin: Iterate, damping: float) -> Trial[Iterate]:
        moved = origin.values + damped_step(matrix, damping, origin.slope.gradient)
        slope = problem.slope(moved, data)
        return Trial(Iterate(moved, slope), slope.loss)

    iteration = LevenbergMarquardt(rule)
    current = start
    for _ in range(steps):
        accepted = iteration.step(current.slope.loss, partial(attempt, current))
        if accepted:
            current = accepted.point
    return current.values
