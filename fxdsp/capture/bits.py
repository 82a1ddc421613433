"""Bit error ratio, Q-factor and generalized mutual information, for square QAM with Gray labels."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from fxdsp.support.arrays import ComplexArray, rms
from fxdsp.support.threads import pieces

_SIDES = (2, 4, 8, 16, 32)


@dataclass(frozen=True)
class BitMetrics:
    """`gmi` is in bits a symbol and polarization. With no bit in error there is no Q-factor."""

    ber: float | None = None
    q_factor_db: float | None = None
    gmi: float | None = None


def bit_metrics(estimate: ComplexArray, sent: ComplexArray) -> BitMetrics:
    """Return the metrics, which are all None unless the sent symbols are on a square grid."""
    x, y = (np.stack([values.real, values.imag]).ravel().astype(float) for values in (sent, estimate))
    for side in _SIDES:
        spacing = 2 * abs(x).max() / (side - 1)
        levels = x / spacing + (side - 1) / 2
        if abs(levels - levels.round()).max() < 0.02:
            break
    else:
        return BitMetrics()
    y, index = y / spacing + (side - 1) / 2, levels.round().astype(int)
    gray, bits = np.arange(side) ^ np.arange(side) >> 1, side.bit_length() - 1
    ber = float(
        np.bitwise_count(gray[index] ^ gray[np.clip(y.round(), 0, side - 1).astype(int)]).mean() / bits
    )

    # The information that a decoder loses, if it takes the errors for Gaussian noise of their variance.
    variance, lost = max(rms(y - index) ** 2, 1e-12), 0.0
    for part in pieces(len(y), 2**16):
        likelihood = -((y[part, None] - np.arange(side)) ** 2) / (2 * variance)
        likelihood = np.exp(likelihood - likelihood.max(1, keepdims=True)) + 1e-300
        for bit in range(bits):
            agree = (gray ^ gray[index[part], None]) >> bit & 1 == 0
            lost += float(np.log2(likelihood.sum(1) / (likelihood * agree).sum(1)).sum())
    q_db = 20 * math.log10(2**0.5 * scipy.special.erfcinv(2 * ber)) if 0 < ber < 0.5 else None
    return BitMetrics(ber, q_db, 2 * (bits - lost / len(y)))
