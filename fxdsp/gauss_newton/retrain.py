"""Retraining a chain's values as they are, with no parameterization."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.gauss_newton.descent import Slope, descend
from fxdsp.gauss_newton.matrix import chain_gauss_newton_matrix
from fxdsp.gauss_newton.noisy_chain import NoisyChain
from fxdsp.support.arrays import FloatArray, IntArray


def retrain_all(
    chain: Chain, noise: Sequence[float], data: Dataset, rng: np.random.Generator, steps: int
) -> Chain:
    """Refine every value on all the data, through the noise of `NoisyChain`."""
    descent = descend(NoisyChain(chain, noise), chain.values, data, rng, batch_blocks=len(data), damping=1e-2)
    *_, last = islice(descent, steps)
    return chain.with_values(last.point)


def retrain_rewritable(
    chain: Chain, data: Dataset, rng: np.random.Generator, steps: int, held: Sequence[int] = ()
) -> Chain:
    """Train the values that may sit in registers, but for those at the places `held`."""
    rewritable = np.flatnonzero([block.traits.rewritable for block in chain.blocks for _ in block.values])
    free = np.setdiff1d(rewritable, held)
    problem = FreeValues(chain, free)
    *_, last = islice(descend(problem, chain.values[free], data, rng), steps)
    return chain.with_values(problem.whole(last.point))


def unbiased(chain: Chain, data: Dataset, data_scale: float) -> Chain:
    """Undo the slight shrinking that a least mean squared error brings. `data.tx` is tx / `data_scale`."""
    data = data.first(data.blocks_for(2**15))
    gain = data.meter.gain(FastChain(chain).forward(chain.values, data.rx), data.tx)
    return replace(chain, output_scale=data_scale * (gain if 0.25 < gain < 4 else 1))


class FreeValues:
    """A `Problem` in the values `free` of a chain. The others stay as they are."""

    def __init__(self, chain: Chain, free: IntArray) -> None:
        self.chain = chain
        self.free = free
        self._in_all_values = NoisyChain(chain, [0.0] * len(chain.blocks))

    def whole(self, values: FloatArray) -> FloatArray:
        result = self.chain.values
        result[self.free] = values
        return result

    def loss(self, values: FloatArray, data: Dataset) -> float:
        return self._in_all_values.loss(self.whole(values), data)

    def slope(self, values: FloatArray, data: Dataset) -> Slope:
        loss, gradient = self._in_all_values.slope(self.whole(values), data)
        return Slope(loss, gradient[self.free])

    def gauss_newton_matrix(self, values: FloatArray, data: Dataset) -> FloatArray:
        return chain_gauss_newton_matrix(self.chain.with_values(self.whole(values)), data, self.free)
