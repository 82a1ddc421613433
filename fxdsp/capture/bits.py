"""Bit error ratio, Q-factor and generalized mutual information, for the constellation that was sent."""

import logging
import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from fxdsp.capture.constellation import Constellation, recognize
from fxdsp.support.arrays import ComplexArray, IntArray, rms
from fxdsp.support.threads import pieces

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BitMetrics:
    """`gmi` is in bits a symbol and polarization. With no bit in error there is no Q-factor."""

    ber: float | None = None
    q_factor_db: float | None = None
    gmi: float | None = None


def bit_metrics(estimate: ComplexArray, sent: ComplexArray) -> BitMetrics:
    """Return the metrics, which are all None unless the sent symbols are those of a standard constellation.

    The points and their probabilities come from `sent`. A capture has no labels, so the usual ones are taken.
    """
    if (found := recognize(sent)) is None:
        return BitMetrics()
    constellation, labels = found
    if constellation.name is None:
        log.warning("No BER or GMI is given for the sent symbols (%s).", constellation.describe())
        return BitMetrics()
    if not constellation.is_square:
        log.warning(
            "BER and GMI depend on the labels, which a capture does not hold (%s).", constellation.describe()
        )
    ber, lost = _decode(estimate.ravel().astype(complex), labels, constellation)
    q_db = 20 * math.log10(2**0.5 * scipy.special.erfcinv(2 * ber)) if 0 < ber < 0.5 else None
    return BitMetrics(ber, q_db, max(constellation.entropy_bits - lost, 0.0))


def _decode(estimate: ComplexArray, labels: IntArray, constellation: Constellation) -> tuple[float, float]:
    """Return the error ratio of the likeliest points, and Σ H(bit | estimate) over a label's bits.

    The decoder knows the probabilities, and takes the errors for Gaussian noise of their variance.
    """
    used = np.flatnonzero(constellation.probabilities)
    points, width = constellation.points[used], (len(constellation.points) - 1).bit_length()
    variance = max(rms(estimate - constellation.points[labels]), 1e-5 * rms(points)) ** 2
    slopes = 2 * np.array([points.real, points.imag]) / variance
    offsets = np.log(constellation.probabilities[used]) - abs(points) ** 2 / variance
    ones = (used[:, None] >> np.arange(width) & 1).astype(float)
    errors, lost = 0, 0.0
    for part in pieces(len(estimate), 2**17 // len(points)):
        belief = estimate[part].view(float).reshape(-1, 2) @ slopes + offsets
        errors += int(np.bitwise_count(used[belief.argmax(1)] ^ labels[part]).sum())
        belief = np.exp(np.maximum(belief - belief.max(1, keepdims=True), -600))
        one, zero = belief @ ones, belief @ (1 - ones)
        right = np.where(labels[part, None] >> np.arange(width) & 1, one, zero)
        lost += float(np.log2((one + zero) / right).sum())
    return errors / (width * len(estimate)), lost / len(estimate)
