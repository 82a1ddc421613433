"""The Levenberg-Marquardt iteration: Gauss-Newton with a damping that adapts.

With half the gradient g and the Gauss-Newton matrix H, a trial step is δ = -(H + λ·D)⁻¹·g, where D is a
diagonal scale. A trial that lowers the loss is accepted, and the damping λ shrinks. Otherwise λ grows, which
shortens the next trial and bends it towards the gradient.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import scipy.linalg

from fxdsp.support.arrays import FloatArray

Point = TypeVar("Point")

_DIAGONAL_FLOOR = 1e-12
"""Keeps the damped matrix positive definite where most parameters have no effect."""


@dataclass(frozen=True, kw_only=True)
class DampingRule:
    """How the damping starts and adapts, and how many trials a step may take."""

    initial: float
    divisor_on_success: float
    factor_on_failure: float
    trials_per_step: int
    least: float = 0.0
    most: float = math.inf


@dataclass(frozen=True, eq=False)
class Trial(Generic[Point]):
    """A point in whatever form the caller keeps its parameters, and the loss there."""

    point: Point
    loss: float


class LevenbergMarquardt:
    """The damping of one descent, which carries over from step to step."""

    def __init__(self, rule: DampingRule) -> None:
        self._rule = rule
        self._damping = rule.initial

    def step(self, loss: float, attempt: Callable[[float], Trial[Point]]) -> Trial[Point] | None:
        """Return the first trial with less than `loss`, or None. `attempt` makes the trial for a damping."""
        rule = self._rule
        for _ in range(rule.trials_per_step):
            with np.errstate(invalid="ignore", over="ignore"):  # a wild trial is just rejected
                trial = attempt(self._damping)
            if trial.loss < loss:
                self._damping = max(self._damping / rule.divisor_on_success, rule.least)
                return trial
            self._damping = min(self._damping * rule.factor_on_failure, rule.most)
        return None


def damped(matrix: FloatArray, damping: float) -> FloatArray:
    """Return H + λ·D, where D is the identity times the median of H's diagonal."""
    result = matrix.copy()
    result.flat[:: len(result) + 1] += damping * np.median(matrix.diagonal()) + _DIAGONAL_FLOOR
    return result


def damped_step(matrix: FloatArray, damping: float, gradient: FloatArray) -> FloatArray:
    """Return the step -(H + λ·D)⁻¹·g by Cholesky factorization, with the D of `damped`."""
    try:
        factor = scipy.linalg.cho_factor(damped(matrix, damping).T, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return np.zeros_like(gradient)  # counts as a failed trial, which raises the damping
    return -scipy.linalg.cho_solve(factor, gradient, check_finite=False)
