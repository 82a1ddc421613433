"""A long chromatic dispersion (CD) filter on periodic blocks, by FFT, with its derivatives."""

from collections.abc import Collection

import numpy as np
import scipy.fft

from fxdsp.chain.chain import Block, interleaved
from fxdsp.chain.compiled_chain import Moves
from fxdsp.chain.kinds import Kind, mirrored
from fxdsp.support.arrays import ComplexArray, FloatArray


def centred_response(taps: ComplexArray, samples: int) -> ComplexArray:
    """Return the response of centred taps on the FFT's grid. They may be longer than the block."""
    padded = np.pad(taps, (0, -len(taps) % samples))
    return scipy.fft.fft(np.roll(padded.reshape(-1, samples).sum(0), -(len(taps) // 2)))


def cd_response(values: FloatArray, samples: int) -> ComplexArray:
    """Return the response of a CD filter with these values."""
    return centred_response(mirrored(values[0::2] + 1j * values[1::2]), samples)


class FftFilter:
    """Does for one CD filter what `CompiledChain` does, in a time that does not grow with its taps."""

    def __init__(self, block: Block) -> None:
        self._kind = block.kind

    def forward(self, values: FloatArray, field: ComplexArray) -> ComplexArray:
        spectrum = scipy.fft.fft(field.astype(np.complex64, copy=False))
        spectrum *= cd_response(values, field.shape[-1]).astype(np.complex64)
        return scipy.fft.ifft(spectrum, overwrite_x=True)

    def backward(
        self, values: FloatArray, field: ComplexArray, upstream: ComplexArray, kinds: Collection[Kind]
    ) -> tuple[FloatArray, ComplexArray]:
        gradient: FloatArray = np.zeros(len(values))
        if self._kind in kinds:
            # A tap's gradient is the cross-correlation at its two lags.
            products = scipy.fft.fft(upstream) * scipy.fft.fft(field).conj()
            correlation = scipy.fft.ifft(products.sum((0, 1)))
            lags = np.arange(len(values) // 2)
            both = correlation.take(lags, mode="wrap") + (lags > 0) * correlation.take(-lags, mode="wrap")
            gradient = interleaved(both)
        conjugated = values * np.resize([1, -1], len(values))
        return gradient, self.forward(conjugated, upstream)

    def tangents(
        self, values: FloatArray, field: ComplexArray, moves: Moves, changes: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        moved = [self.forward(direction[: len(values)], field)[None] for direction in moves.directions]
        return self.forward(values, field), np.concatenate([self.forward(values, changes), *moved])
