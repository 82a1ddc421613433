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

_REFINING_DAMPING = 1e-2
"""Less than usual, since the values start near a minimum."""
_GAIN_SYMBOLS = 2**15
_MOST_GAIN = 4


def retrain_all(
    chain: Chain, noise: Sequence[float], data: Dataset, rng: np.random.Generator, steps: int
) -> Chain:
    """Refine every value on all the data, through the noise of `NoisyChain`."""
    descent = descend(
        NoisyChain(chain, noise), chain.values, data, rng, batch_blocks=len(data), damping=_REFINING_DAMPING
    )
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
    """Undo the bias of an MMSE estimate, which shrinks it slightly. `data.tx` is tx / `data_scale`."""
    data = data.first(data.blocks_for(_GAIN_SYMBOLS))
    gain = data.meter.gain(FastChain(chain).forward(chain.values, data.rx), data.tx)
    return replace(chain, output_scale=data_scale * plausible_gain(gain))


def plausible_gain(gain: float) -> float:
    """Return a measured gain, or 1 if it is so far off that the receiver must have failed."""
    return gain if 1 / _MOST_GAIN < gain < _MOST_GAIN else 1.0


class FreeValues:
    """A `Problem` in the values `free` of a chain. The others stay as they are. `noise` is `NoisyChain`'s."""

    def __init__(self, chain: Chain, free: IntArray, noise: Sequence[float] = ()) -> None:
        self.chain = chain
        self.free = free
        self._in_all_values = NoisyChain(chain, noise or [0.0] * len(chain.blocks))

    def whole(self, values: FloatArray) -> FloatArray:
        """Return all the chain's values, given the free ones."""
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
