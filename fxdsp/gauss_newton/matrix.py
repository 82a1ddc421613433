"""The Gauss-Newton matrix of the mean squared symbol error. Training and rounding both steer by it.

It is H = Re(JᴴJ)/N, where J has the derivatives of the N symbol estimates in the parameters.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.threads import parallel_map, pieces, serial_libraries, thread_count

Tangents = Callable[[ComplexArray], tuple[ComplexArray, ComplexArray]]
"""Takes a block, (2, n), to the chain's output and its derivatives, (parameters, 2, n)."""


def gauss_newton_matrix(tangents: Tangents, data: Dataset) -> FloatArray:
    """Return H such that a small step δ changes the symbol estimates by δᵀHδ in the mean square."""
    total = np.zeros(())
    for part in pieces(len(data), thread_count()):
        for matrix in parallel_map(lambda block: _gram(*tangents(block), data.meter), data.rx[part]):
            total = total + matrix
    return total / data.meter.inner(data.tx).size


def _gram(out: ComplexArray, tangents: ComplexArray, meter: Meter) -> FloatArray:
    rows = np.ascontiguousarray(meter.detect(tangents)).view(tangents.real.dtype).reshape(len(tangents), -1)
    # The phase correction undoes a common rotation, so no parameter is charged for one.
    rotation = np.ascontiguousarray(1j * meter.detect(out)).view(rows.dtype).ravel()
    rotation /= max(float(np.linalg.norm(rotation)), 1e-30)
    rows -= np.outer(rows @ rotation, rotation)
    return (rows @ rows.T).astype(np.float64)


def chain_gauss_newton_matrix(
    chain: Chain, data: Dataset, chosen: IntArray | slice = slice(None)
) -> FloatArray:
    """Return the Gauss-Newton matrix in `chain.values[chosen]`."""
    sizes = [len(block.values) for block in chain.blocks]
    owners = np.repeat(np.arange(len(sizes)), sizes)
    positions = np.concatenate([np.arange(size) for size in sizes])[chosen]
    directions = (positions[:, None] == np.arange(max(sizes))).astype(np.float32)
    with serial_libraries():
        tangents = partial(
            FastChain(chain).tangents, chain.values, owners=owners[chosen], directions=directions
        )
        return gauss_newton_matrix(tangents, data)
