"""Damped Gauss-Newton (Levenberg-Marquardt) on the mean squared symbol error.

The chain has few parameters, so the whole curvature matrix is affordable. It comes from a few blocks.
The gradient, which decides where the steps end, comes from a batch that grows to all the data.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from fxdsp.arrays import FloatArray
from fxdsp.capture.dataset import Dataset
from fxdsp.receiver.curvature import gauss_newton_matrix
from fxdsp.training.loss import mean_squared_error
from fxdsp.training.module import LdbpPmd, module_tangents, trainable_parameters

ITERATIONS = 30
_FIRST_BATCH_SYMBOLS = 8192
_BATCH_GROWTH = 1.2
_CURVATURE_SYMBOLS_PER_PARAMETER = 2
_FIRST_DAMPING, _LEAST_DAMPING = 1e-1, 1e-5
_DOWN, _UP = 3.0, 4.0
_TRIALS = 8
# A large curvature matrix is costly, so after a step that gains little it is used again.
_MANY_PARAMETERS, _LARGE_STEP, _CURVATURE_LIFE = 1000, 0.97, 3


def gauss_newton(
    module: LdbpPmd, data: Dataset, rng: np.random.Generator, batch_blocks: int | None = None
) -> Iterator[float]:
    """Take one step for each item drawn, and yield the loss after it. No step raises its batch's loss."""
    parameters = trainable_parameters(module)
    count = sum(parameter.numel() for parameter in parameters)
    curvature_blocks = max(2, data.blocks_for(_CURVATURE_SYMBOLS_PER_PARAMETER * count))
    damping, symbols = _FIRST_DAMPING, max(_FIRST_BATCH_SYMBOLS, 8.0 * count)
    fresh = True
    for iteration in itertools.count():
        batch = data.sample(batch_blocks or data.blocks_for(symbols), rng)
        symbols = min(symbols * _BATCH_GROWTH, 1e12)
        before = mean_squared_error(module, batch)
        gradient = parameters_to_vector(torch.autograd.grad(before, parameters)).numpy(force=True) / 2
        if fresh or iteration % _CURVATURE_LIFE == 0:
            curvature = gauss_newton_matrix(module_tangents(module), batch.first(curvature_blocks))
        start, loss = parameters_to_vector(parameters).detach(), before.item()
        for _ in range(_TRIALS if np.isfinite(curvature).all() and np.isfinite(gradient).all() else 0):
            vector_to_parameters(start - start.new_tensor(_solve(curvature, gradient, damping)), parameters)
            with torch.no_grad():
                after = mean_squared_error(module, batch).item()
            if after < loss:
                loss, damping = after, max(damping / _DOWN, _LEAST_DAMPING)
                break
            damping = min(damping * _UP, 1e3)
        else:
            vector_to_parameters(start, parameters)
        fresh = count < _MANY_PARAMETERS or loss < _LARGE_STEP * before.item()
        yield loss


def _solve(curvature: FloatArray, gradient: FloatArray, damping: float) -> FloatArray:
    damped = curvature + np.eye(len(gradient)) * (damping * np.median(curvature.diagonal()) + 1e-12)
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(damped, check_finite=False), gradient)
    except np.linalg.LinAlgError:
        return np.zeros_like(gradient)  # counts as a failed trial, which raises the damping
