"""Damped Gauss-Newton (Levenberg-Marquardt) on the mean squared symbol error.

The gradient, which decides where the steps end, comes from a batch that grows to all the data. The curvature
only decides how fast they get there. So it is a sketch from a few short pieces, and a large one serves
several steps.
"""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy.linalg

from fxdsp.capture.dataset import Dataset
from fxdsp.support.arrays import FloatArray

_FIRST_BATCH_SYMBOLS = 8192
_BATCH_GROWTH = 1.2
_CURVATURE_SYMBOLS_PER_PARAMETER = 1.25
_LEAST_DAMPING, _MOST_DAMPING = 1e-5, 1e3
_DOWN, _UP = 3.0, 4.0
_TRIALS = 8
_LONG_CHAIN_CURVATURE_SYMBOLS = 1024
"""Each parameter is carried through the chain on each symbol, so more for more would take cubic time."""
_FEW_PARAMETERS, _SOME_PARAMETERS, _MANY_PARAMETERS = 100, 1000, 2500
_STALE = 0.95
"""A curvature is made again once the loss has fallen to this share of what it was then."""
_CURVATURE_LIFE, _LONG_CHAIN_CURVATURE_LIFE = 3, 8
_SETTLED = 1 - 5e-4


class Problem(Protocol):
    """A mean squared error as a function of a vector of parameters."""

    def loss(self, values: FloatArray, data: Dataset) -> float: ...

    def slope(self, values: FloatArray, data: Dataset) -> tuple[float, FloatArray]:
        """Return the loss and half its gradient."""
        ...

    def curvature(self, values: FloatArray, data: Dataset) -> FloatArray: ...


def descend(
    problem: Problem,
    values: FloatArray,
    data: Dataset,
    rng: np.random.Generator,
    batch_blocks: int | None = None,
    damping: float = 0.1,
) -> Iterator[tuple[FloatArray, float]]:
    """Yield the new values and loss after each step. No step raises its batch's loss.

    With very many parameters, the steps end once one on all the data gains less than 0.002 dB.
    """
    count = len(values)
    life = 1 if count < _SOME_PARAMETERS else _CURVATURE_LIFE
    sketch_symbols = round(_CURVATURE_SYMBOLS_PER_PARAMETER * count)
    if count >= _MANY_PARAMETERS:
        life, sketch_symbols = _LONG_CHAIN_CURVATURE_LIFE, _LONG_CHAIN_CURVATURE_SYMBOLS
    symbols, age, fallen = max(_FIRST_BATCH_SYMBOLS, 8.0 * count), math.inf, 1.0
    while True:
        batch = data.sample(batch_blocks or data.blocks_for(symbols), rng)
        symbols = min(symbols * _BATCH_GROWTH, 1e12)
        before, gradient = problem.slope(values, batch)
        if age >= life or fallen < _STALE:
            curvature = problem.curvature(
                values, batch.for_curvature(sketch_symbols, count >= _FEW_PARAMETERS)
            )
            age, fallen = 0, 1.0
        loss = before
        for _ in range(_TRIALS if np.isfinite(curvature).all() and np.isfinite(gradient).all() else 0):
            trial = values + damped_step(curvature, damping, gradient)
            with np.errstate(invalid="ignore", over="ignore"):  # a wild trial is just rejected
                after = problem.loss(trial, batch)
            if after < before:
                values, loss, damping = trial, after, max(damping / _DOWN, _LEAST_DAMPING)
                fallen *= after / before
                break
            damping = min(damping * _UP, _MOST_DAMPING)
        age += 1
        yield values, loss
        if count >= _MANY_PARAMETERS and len(batch) == len(data) and loss > _SETTLED * before:
            return


def damped(curvature: FloatArray, damping: float) -> FloatArray:
    """Add `damping` times the median curvature to the diagonal."""
    result = curvature.copy()
    result.flat[:: len(result) + 1] += damping * np.median(curvature.diagonal()) + 1e-12
    return result


def damped_step(curvature: FloatArray, damping: float, gradient: FloatArray) -> FloatArray:
    try:
        factor = scipy.linalg.cho_factor(damped(curvature, damping).T, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return np.zeros_like(gradient)  # counts as a failed trial, which raises the damping
    return -scipy.linalg.cho_solve(factor, gradient, check_finite=False)
