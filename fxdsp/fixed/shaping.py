"""Noise shaping by error feedback: choosing the taps that move rounding noise to where it does no harm.

A `correlation` has the lags 0 to 3 of the spectrum by which noise at a node is weighted on its way to the
symbols. A rounding error that leaves a node through the filter h then costs hᵀ·toeplitz(correlation)·h.
"""

import itertools

import numpy as np
import scipy.linalg

from fxdsp.fixed.design import MAX_SHAPING_TAP, SHAPING_ORDER, SHAPING_TAP_SHIFT, Shaping
from fxdsp.support.arrays import FloatArray

_PERIOD = 8
_ONE = 1 << SHAPING_TAP_SHIFT
_OUT_OF_BAND_WEIGHT = 0.003
"""All noise counts this much at least, so that taps are not made larger for next to nothing."""


def best_shaping(correlation: FloatArray) -> Shaping:
    """Return the taps with the least weighted noise.

    Each sample's error goes to the next three of its group, or to as many as are left. Errors are
    independent, so the best filter of each length is found separately, by trying all.
    """
    weights = scipy.linalg.toeplitz(correlation)
    weights += _OUT_OF_BAND_WEIGHT * correlation[0] * np.eye(len(weights))
    choices = range(-MAX_SHAPING_TAP, MAX_SHAPING_TAP + 1)
    best = []
    for order in range(SHAPING_ORDER + 1):
        filters = np.array(list(itertools.product([_ONE], *[choices] * order)))
        costs = np.einsum("ni,ij,nj->n", filters, weights[: order + 1, : order + 1], filters)
        best.append(filters[np.argmin(costs)].tolist())
    # The filter that each phase's error leaves through. A phase's taps are those that arrive at it.
    leaving = [best[min(_PERIOD - 1 - phase, SHAPING_ORDER)] for phase in range(_PERIOD)]
    arriving = tuple(
        tuple(leaving[phase - lag][lag] for lag in range(1, min(phase, SHAPING_ORDER) + 1))
        for phase in range(_PERIOD)
    )
    return Shaping(taps=arriving)


def noise_share(shaping: Shaping, correlation: FloatArray) -> float:
    """Return the harm of shaped rounding at a node, over that of plain rounding."""
    weights = scipy.linalg.toeplitz(np.pad(correlation, (0, shaping.period))[: shaping.period])
    matrix = np.eye(shaping.period)  # from a group's independent errors to the noise in its samples
    for phase, taps in enumerate(shaping.taps):
        for lag, tap in enumerate(taps, 1):
            matrix[phase, phase - lag] = tap / _ONE
    return float(np.trace(matrix.T @ weights @ matrix) / max(np.trace(weights), 1e-300))
