"""What moves slowly during a recording: the state of polarization (SOP), the level, the timing, the phase.

Each movement adds a known direction to the signal, times a real amount that changes with time. That amount
is the error's local correlation with the direction, smoothed by keeping the first terms of its cosine
transform. The chain has learned the mean that it had during training, so only the change from that counts.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.error_budget.trace import Trace
from fxdsp.support.arrays import ComplexArray, FloatArray

_LEAST_SYMBOLS_A_TERM = 48
_TERM_PRICE = 2.5
"""In what chance explains with a term."""
_ROUNDS = 2


class Movement(NamedTuple):
    """What a movement adds to the signal, its complex parameters, and its amounts, (count, time)."""

    waveform: ComplexArray
    parameters: float
    amounts: FloatArray

    @property
    def largest(self) -> float:
        return float(np.linalg.norm(self.amounts, axis=0).max())


def sop_directions(signal: ComplexArray) -> ComplexArray:
    """Return jσ·signal for the three Pauli matrices. An amount θ is a rotation by 2θ in Stokes space."""
    x, y = signal[:, 0], signal[:, 1]
    return np.array([np.stack(pair, 1) for pair in ((1j * x, -1j * y), (1j * y, 1j * x), (y, -x))])


def mean_amounts(trace: Trace, directions: ComplexArray) -> FloatArray:
    """Return how much of each direction, (count, blocks, 2, n), the error holds on average."""
    return _local_amounts(trace.error, directions, trace).mean(1)


def find_movement(trace: Trace, directions: ComplexArray, in_training: FloatArray) -> Movement:
    """Fit the amounts of the directions, less their means `in_training`. The blocks count as consecutive."""
    error = trace.error - np.tensordot(in_training, directions, 1) * trace.valid
    terms = scipy.fft.dct(_local_amounts(error, directions, trace), norm="ortho")
    count = _worthwhile_terms(terms, trace)
    waveform = np.zeros_like(trace.error)
    amounts = np.zeros(terms.shape)
    for _ in range(_ROUNDS):  # the second mends what the signal's varying power did to the first
        terms = scipy.fft.dct(_local_amounts(error - waveform, directions, trace), norm="ortho")
        amounts += scipy.fft.idct(terms[:, :count], n=terms.shape[1], norm="ortho")
        waveform = np.einsum("kbn,kbpn->bpn", spread_over_blocks(amounts, trace), directions)
    return Movement(waveform.astype(np.complex64), len(directions) * count / 2, amounts)


def spread_over_blocks(amounts: FloatArray, trace: Trace) -> FloatArray:
    """Return amounts at the examined samples as (count, blocks, n), held constant beyond them."""
    examined = np.flatnonzero(trace.valid)
    by_block = amounts.reshape(len(amounts), len(trace.error), -1)
    return np.pad(by_block, [(0, 0), (0, 0), (examined[0], len(trace.valid) - 1 - examined[-1])], "edge")


def _local_amounts(error: ComplexArray, directions: ComplexArray, trace: Trace) -> FloatArray:
    examined = directions[..., trace.valid]
    overlaps = (error[..., trace.valid] * examined.conj()).real.sum(2).reshape(len(directions), -1)
    powers = 2 * np.mean(abs(examined) ** 2, (1, 2, 3))
    return overlaps / np.maximum(powers, 1e-30)[:, None]


def _worthwhile_terms(terms: FloatArray, trace: Trace) -> int:
    """Return how many terms explain the most beyond their price. The later ones show the noise."""
    most = max(math.floor(trace.symbols / 2 / _LEAST_SYMBOLS_A_TERM), 1)
    powers = (terms**2).sum(0)
    noise = powers[most : 4 * most].mean()
    return int(np.argmax(np.cumsum(powers[:most] - _TERM_PRICE * noise))) + 1
