"""Retraining a chain's values as they are, with no parameterization."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.gauss_newton.curvature import chain_curvature
from fxdsp.gauss_newton.descent import descend
from fxdsp.gauss_newton.noisy_chain import NoisyChain
from fxdsp.support.arrays import FloatArray, IntArray


def retrain_all(
    chain: Chain, noise: Sequence[float], data: Dataset, rng: np.random.Generator, steps: int
) -> Chain:
    """Refine every value on all the data, through the noise of `NoisyChain`."""
    descent = descend(NoisyChain(chain, noise), chain.values, data, rng, len(data), damping=1e-2)
    *_, (values, _) = islice(descent, steps)
    return chain.with_values(values)


def retrain_rewritable(
    chain: Chain, data: Dataset, rng: np.random.Generator, steps: int, held: Sequence[int] = ()
) -> Chain:
    """Train the values that may sit in registers, but for those at the places `held`."""
    rewritable = np.flatnonzero([block.traits.rewritable for block in chain.blocks for _ in block.values])
    free = np.setdiff1d(rewritable, held)
    problem = Part(chain, NoisyChain(chain, [0.0] * len(chain.blocks)), free)
    *_, (values, _) = islice(descend(problem, chain.values[free], data, rng), steps)
    return chain.with_values(problem.whole(values))


def unbiased(chain: Chain, data: Dataset, data_scale: float) -> Chain:
    """Undo the slight shrinking that a least mean squared error brings. `data.tx` is tx / `data_scale`."""
    data = data.first(data.blocks_for(2**15))
    gain = data.meter.gain(FastChain(chain).forward(chain.values, data.rx), data.tx)
    return replace(chain, output_scale=data_scale * (gain if 0.25 < gain < 4 else 1))


@dataclass(frozen=True, eq=False)
class Part:
    """A `Problem` in the values `free` of a chain."""

    chain: Chain
    problem: NoisyChain
    free: IntArray

    def whole(self, values: FloatArray) -> FloatArray:
        result = self.chain.values
        result[self.free] = values
        return result

    def loss(self, values: FloatArray, data: Dataset) -> float:
        return self.problem.loss(self.whole(values), data)

    def slope(self, values: FloatArray, data: Dataset) -> tuple[float, FloatArray]:
        loss, gradient = self.problem.slope(self.whole(values), data)
        return loss, gradient[self.free]

    def curvature(self, values: FloatArray, data: Dataset) -> FloatArray:
        return chain_curvature(self.chain.with_values(self.whole(values)), data, self.free)
