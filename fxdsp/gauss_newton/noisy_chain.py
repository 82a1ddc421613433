"""The float chain with white noise after its blocks, which stands in for signal rounding while training.

It only steers: every fixed-point figure comes from the integer model.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.kinds import Kind
from fxdsp.gauss_newton.descent import Slope
from fxdsp.gauss_newton.matrix import chain_gauss_newton_matrix
from fxdsp.support.arrays import ComplexArray, FloatArray

_NOISE_STRIDE = 104_729
"""A large prime, so that each part takes its noise from another place in one table."""


def _dot(first: ComplexArray, second: ComplexArray) -> float:
    """Return the inner product of two fields as real vectors."""
    return float(np.vdot(first, second).real)


@lru_cache(maxsize=2)
def _unit_noise(size: int) -> ComplexArray:
    values = np.random.default_rng(0).standard_normal((2 * size, 2), np.float32) * np.float32(0.5**0.5)
    return values.view(np.complex64).ravel()


def _noise(field: ComplexArray, number: int) -> ComplexArray:
    """Return the same unit-power noise for the same number and shape, so that losses can be compared."""
    start = number * _NOISE_STRIDE % field.size
    return _unit_noise(field.size)[start : start + field.size].reshape(field.shape)


class _Part(NamedTuple):
    """Blocks with no noise between them, their place in the chain's values, and the noise after them."""

    fast: FastChain
    place: slice
    noise: float


class NoisyChain:
    """A `Problem` in all of a chain's values. `noise` is each block's RMS noise over its output's RMS.

    The noise follows the signal's level, as a node's full scale does, so mere gain wins nothing.
    """

    def __init__(self, chain: Chain, noise: Sequence[float]) -> None:
        self._chain = chain
        ends = [k + 1 for k, share in enumerate(noise[:-1]) if share] + [len(noise)]
        places = [place for _, place in chain.places()]
        self._parts = [
            _Part(
                FastChain(Chain(chain.blocks[start:end])),
                slice(places[start].start, places[end - 1].stop),
                noise[end - 1],
            )
            for start, end in pairwise([0, *ends])
        ]

    def loss(self, values: FloatArray, data: Dataset) -> float:
        error = self._error(self._fields(values, data.rx)[-1], data)
        return _dot(error, error) / error.size

    def slope(self, values: FloatArray, data: Dataset) -> Slope:
        fields = self._fields(values, data.rx)
        error = self._error(fields[-1], data)
        gradient = np.empty(len(values))
        flowing = data.meter.undetect(error)
        for number, (fast, place, share) in reversed(list(enumerate(self._parts))):
            if share:  # the noise grows with the output's RMS, so that has a gradient too
                out = fields[number + 1]
                along_noise = share * _dot(flowing, _noise(out, number))
                flowing += along_noise / (_dot(out, out) * out.size + 1e-30) ** 0.5 * out
            gradient[place], flowing = fast.backward(values[place], fields[number], flowing, list(Kind))
        return Slope(_dot(error, error) / error.size, gradient / error.size)

    def gauss_newton_matrix(self, values: FloatArray, data: Dataset) -> FloatArray:
        return chain_gauss_newton_matrix(self._chain.with_values(values), data)

    def _fields(self, values: FloatArray, field: ComplexArray) -> list[ComplexArray]:
        """Return the input and each part's noisy output."""
        fields = [field]
        for number, (fast, place, share) in enumerate(self._parts):
            out = fast.forward(values[place], fields[-1])
            if share:
                out += share * (_dot(out, out) / out.size) ** 0.5 * _noise(out, number)
            fields.append(out)
        return fields

    @staticmethod
    def _error(out: ComplexArray, data: Dataset) -> ComplexArray:
        detected = data.meter.detect(out)
        sent = data.meter.inner(data.tx)
        return detected - sent * data.meter.carrier(detected, sent)


def noise_correlations(chain: Chain, data: Dataset, lags: int) -> FloatArray:
    """Return how noise reaches the symbols from the input and from each block's output: (nodes, lags).

    Lag 0 is the mean squared symbol error that white noise of unit power in each real component causes.
    A row is the autocorrelation of a random probe sent backwards, so its spectrum weights coloured noise.
    """

    def correlation(field: ComplexArray) -> list[float]:
        return [_dot(field, np.roll(field, lag, -1)) for lag in range(lags)]

    parts = [FastChain(Chain((block,))) for block in chain.blocks]
    fields = [data.rx]
    for fast, block in zip(parts, chain.blocks, strict=True):
        fields.append(fast.forward(block.values, fields[-1]))
    probe = _noise(np.ascontiguousarray(data.meter.inner(data.tx)), 0)
    flowing = data.meter.undetect(probe)
    rows = [correlation(flowing)]
    for fast, block, field in reversed(list(zip(parts, chain.blocks, fields, strict=False))):
        _, flowing = fast.backward(block.values, field, flowing, ())
        rows.append(correlation(flowing))
    return 2 * np.array(rows[::-1]) / _dot(probe, probe)
