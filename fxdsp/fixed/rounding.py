"""Rounding with error feedback: round one coefficient at a time, and move the rest to cancel its error.

With the Gauss-Newton matrix H = L·Lᵀ, an error e costs ‖Lᵀe‖². Lᵀ is triangular, so going from the last
coefficient to the first, each can be aimed at the value that cancels what the earlier roundings left
(Babai's nearest plane, known in machine learning as optimal brain quantization).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from fxdsp.support.arrays import FloatArray, IntArray
from fxdsp.support.threads import pieces

Snap = Callable[[int, float, float], float]
"""Takes a coefficient's index, a wanted value and the cost of a unit error to a value that it may have."""
Refit = Callable[[FloatArray, Callable[[FloatArray], FloatArray]], FloatArray]
"""Takes values, and a function from half a gradient to the Gauss-Newton step, to better values."""

_REFITS = 12


def ordered_factor(matrix: FloatArray, lsb: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return an order and the Cholesky factor in that order: a pivoted Cholesky factorization.

    The last to be rounded has no one left to cancel its error, so each place, from the first, goes to the
    coefficient whose rounding then costs least. Those that are never rounded have an `lsb` of 0.
    """
    count = len(lsb)
    order = np.empty(count, int)
    columns = np.zeros((count, count))
    remaining = matrix.diagonal().copy()
    placed = np.zeros(count, bool)
    for place in range(count):
        index = np.argmin(np.where(placed, np.inf, remaining * lsb**2))
        order[place] = index
        column = matrix[index] - columns[:place, index] @ columns[:place]
        columns[place] = np.where(placed, 0, column) / np.sqrt(column[index])
        remaining -= columns[place] ** 2
        placed[index] = True
    return order, np.ascontiguousarray(columns[:, order].T)


def round_with_feedback(
    values: FloatArray, matrix: FloatArray, lsb: FloatArray, snap: Snap, refit: Refit | None = None
) -> FloatArray:
    """Return rounded values. The Gauss-Newton `matrix` must be positive definite.

    The matrix describes the loss only near `values`. `refit` retrains the coefficients that are
    not yet rounded, at the start and after each group of roundings.
    """
    order, factor = ordered_factor(matrix, lsb)
    current = refit(values, partial(_newton_step, order, factor)).copy() if refit else values.copy()
    for group in reversed(pieces(len(values), math.ceil(len(values) / _REFITS))):
        pull = np.zeros(group.stop)
        for place in reversed(range(group.start, group.stop)):
            index = order[place]
            wanted = current[index] - pull[place] / factor[place, place]
            chosen = snap(index, wanted, factor[place, place] ** 2) if lsb[index] else wanted
            pull[:place] += factor[place, :place] * (chosen - current[index])
            current[index] = chosen
        if group.start:
            free = order[: group.start]
            corner = factor[: group.start, : group.start]
            current[free] -= scipy.linalg.solve_triangular(corner, pull[: group.start], trans=1, lower=True)
            if refit:
                current = refit(current, partial(_newton_step, free, corner))
    return current


def _newton_step(free: IntArray, factor: FloatArray, gradient: FloatArray) -> FloatArray:
    step = np.zeros_like(gradient)
    step[free] = scipy.linalg.cho_solve((factor, True), gradient[free], check_finite=False)
    return step
