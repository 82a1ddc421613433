"""The default optimizer: damped Gauss-Newton on a module's trainable parameters."""

from collections.abc import Iterator

import numpy as np
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from fxdsp.capture.dataset import Dataset
from fxdsp.gauss_newton.descent import Slope, descend
from fxdsp.gauss_newton.matrix import gauss_newton_matrix
from fxdsp.support.arrays import FloatArray
from fxdsp.training.loss import mean_squared_error
from fxdsp.training.module import LdbpPmd, module_tangents, trainable_parameters

ITERATIONS = 30


class _ModuleProblem:
    def __init__(self, module: LdbpPmd) -> None:
        self._module = module
        self._parameters = trainable_parameters(module)
        self.start = parameters_to_vector(self._parameters).numpy(force=True).astype(np.float64)

    def at(self, values: FloatArray) -> LdbpPmd:
        vector_to_parameters(self._parameters[0].new_tensor(values), self._parameters)
        return self._module

    def loss(self, values: FloatArray, data: Dataset) -> float:
        with torch.no_grad():
            return mean_squared_error(self.at(values), data).item()

    def slope(self, values: FloatArray, data: Dataset) -> Slope:
        loss = mean_squared_error(self.at(values), data)
        gradient = parameters_to_vector(torch.autograd.grad(loss, self._parameters)).numpy(force=True)
        return Slope(loss.item(), gradient / 2)

    def gauss_newton_matrix(self, values: FloatArray, data: Dataset) -> FloatArray:
        return gauss_newton_matrix(module_tangents(self.at(values)), data)


def gauss_newton(
    module: LdbpPmd, data: Dataset, rng: np.random.Generator, batch_blocks: int | None = None
) -> Iterator[float]:
    """Take one step for each item drawn, and yield the loss after it."""
    problem = _ModuleProblem(module)
    for step in descend(problem, problem.start, data, rng, batch_blocks=batch_blocks):
        problem.at(step.point)
        yield step.loss
