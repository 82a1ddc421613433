"""Damped Gauss-Newton (Levenberg-Marquardt) on the mean squared symbol error.

The chain has few parameters, so the whole curvature matrix is affordable. It comes from a few blocks.
The gradient, which decides where the steps end, comes from a batch that grows to all the data.
"""

import itertools
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy.linalg

from fxdsp.capture.dataset import Dataset
from fxdsp.support.arrays import FloatArray

_FIRST_BATCH_SYMBOLS = 8192
_BATCH_GROWTH = 1.2
_CURVATURE_SYMBOLS_PER_PARAMETER = 2
_LEAST_DAMPING, _MOST_DAMPING = 1e-5, 1e3
_DOWN, _UP = 3.0, 4.0
_TRIALS = 8
# A large curvature matrix is costly, so after a step that gains little it is used again.
_MANY_PARAMETERS, _LARGE_STEP, _CURVATURE_LIFE = 1000, 0.97, 3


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
    """Yield the new values and loss after each step. No step raises its batch's loss."""
    count = len(values)
    large = count >= _MANY_PARAMETERS
    symbols, fresh = max(_FIRST_BATCH_SYMBOLS, 8.0 * count), True
    for iteration in itertools.count():
        batch = data.sample(batch_blocks or data.blocks_for(symbols), rng)
        symbols = min(symbols * _BATCH_GROWTH, 1e12)
        before, gradient = problem.slope(values, batch)
        if fresh or iteration % _CURVATURE_LIFE == 0:
            curvature = problem.curvature(
                values, batch.for_curvature(_CURVATURE_SYMBOLS_PER_PARAMETER * count, large)
            )
        loss = before
        for _ in range(_TRIALS if np.isfinite(curvature).all() and np.isfinite(gradient).all() else 0):
            trial = values - _solve(damped(curvature, damping), gradient)
            with np.errstate(invalid="ignore", over="ignore"):  # a wild trial is just rejected
                after = problem.loss(trial, batch)
            if after < before:
                values, loss, damping = trial, after, max(damping / _DOWN, _LEAST_DAMPING)
                break
            damping = min(damping * _UP, _MOST_DAMPING)
        fresh = not large or loss < _LARGE_STEP * before
        yield values, loss


def damped(curvature: FloatArray, damping: float) -> FloatArray:
    """Add `damping` times the median curvature to the diagonal."""
    result = curvature.copy()
    result.flat[:: len(result) + 1] += damping * np.median(curvature.diagonal()) + 1e-12
    return result


def _solve(matrix: FloatArray, gradient: FloatArray) -> FloatArray:
    try:
        factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return np.zeros_like(gradient)  # counts as a failed trial, which raises the damping
    return scipy.linalg.cho_solve(factor, gradient, check_finite=False)
