"""Bit error ratio (BER), Q-factor and generalized mutual information (GMI) of the sent constellation.

Q = √2·erfcinv(2·BER). The GMI is the rate of bit-metric decoding, H(X) − Σ H(bit | estimate), summed over the
bits of a label.
"""

import logging
import math
from dataclasses import dataclass
from typing import NamedTuple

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


class _Demapped(NamedTuple):
    """The BER of the likeliest points, and Σ H(bit | estimate) over a label's bits."""

    ber: float
    equivocation_bits: float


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
    ber, equivocation_bits = _demap(estimate.ravel().astype(complex), labels, constellation)
    q_db = 20 * math.log10(2**0.5 * scipy.special.erfcinv(2 * ber)) if 0 < ber < 0.5 else None
    return BitMetrics(ber, q_db, max(constellation.entropy_bits - equivocation_bits, 0.0))


def _demap(estimate: ComplexArray, labels: IntArray, constellation: Constellation) -> _Demapped:
    """Run a maximum a posteriori (MAP) demapper, which takes the errors for Gaussian noise of their variance.

    But for a term that all points share, point c has the log posterior (2·Re(y·c*) − |c|²)/σ² + ln P(c),
    which is linear in the estimate y.
    """
    used = np.flatnonzero(constellation.probabilities)
    points = constellation.points[used]
    label_bits = (len(constellation.points) - 1).bit_length()
    variance = max(rms(estimate - constellation.points[labels]), 1e-5 * rms(points)) ** 2
    slopes = 2 * np.array([points.real, points.imag]) / variance
    offsets = np.log(constellation.probabilities[used]) - abs(points) ** 2 / variance
    point_bits = (used[:, None] >> np.arange(label_bits) & 1).astype(float)
    bit_errors = 0
    equivocation = 0.0
    for part in pieces(len(estimate), 2**17 // len(points)):
        log_posterior = estimate[part].view(float).reshape(-1, 2) @ slopes + offsets
        bit_errors += int(np.bitwise_count(used[log_posterior.argmax(1)] ^ labels[part]).sum())
        posterior = np.exp(np.maximum(log_posterior - log_posterior.max(1, keepdims=True), -600))
        for_one = posterior @ point_bits
        for_zero = posterior @ (1 - point_bits)
        for_sent = np.where(labels[part, None] >> np.arange(label_bits) & 1, for_one, for_zero)
        equivocation += float(np.log2((for_one + for_zero) / for_sent).sum())
    return _Demapped(bit_errors / (label_bits * len(estimate)), equivocation / len(estimate))
