"""Turning stored bits or indices into symbols: the usual labellings, and the one that a recording shows."""

import itertools
import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.optimize

from fxdsp.capture.constellation import shapes
from fxdsp.capture.meter import energy
from fxdsp.importer.patterns import Pattern
from fxdsp.support.arrays import ComplexArray, IntArray

_MOST_MISFIT = 0.01
"""The share of the power by which the labels' mean positions may miss their points, beyond the noise."""
_SAME_LABELLING = 0.9999
"""The correlation coefficient from which two labellings count as one."""
_ASSIGNMENT_ROUNDS = 4

log = logging.getLogger(__name__)


def usual_labellings(order: int) -> dict[str, ComplexArray]:
    """Return QAM's points by label, in the ways that tools number them.

    Labellings that differ only by a rotation or a mirror image count once: the import finds those anyway.
    """
    kept: dict[str, ComplexArray] = {}
    for name, points in _labellings(order):
        overlaps = (abs(np.vdot(other, form)) for other in kept.values() for form in (points, points.conj()))
        if max(overlaps, default=0) < _SAME_LABELLING * energy(points):
            kept[name] = points
    return kept


def _labellings(order: int) -> Iterator[tuple[str, ComplexArray]]:
    """Yield every combination of a shape, a code, a place for I's and Q's bits, and an order of the bits."""
    width = order.bit_length() - 1
    bits = np.arange(order)[:, None] >> np.arange(width)[::-1] & 1
    interleavings = {"": np.arange(width), ", I and Q bits in turn": np.r_[0:width:2, 1:width:2]}
    bit_orders = {"": bits, ", lowest bit first": bits[:, ::-1]}
    for shape, points in shapes(order).items():
        codes = {
            "Gray": points,
            "inverted Gray": points[::-1],
            "natural": points[np.lexsort((points.imag.round(6), points.real.round(6)))],
        }
        if order <= 8:  # by angle, with a small rotation that keeps every point off ±π
            codes["circular"] = points[np.argsort(np.angle(points * np.exp(0.01j)), kind="stable")]
        for code, interleaving, bit_order in itertools.product(codes, interleavings, bit_orders):
            labels = packed(bit_orders[bit_order][:, interleavings[interleaving]])
            yield f"{shape} with {code} labels{interleaving}{bit_order}", codes[code][labels]


def packed(bits: np.ndarray) -> IntArray:
    """Return the labels whose bits, highest first, lie along the last axis."""
    labels = np.zeros(bits.shape[:-1], np.int16)
    for k in range(bits.shape[-1]):
        labels = 2 * labels + bits[..., k].astype(np.int16)
    return labels


def relabelled(pattern: Pattern, labels: IntArray, estimates: ComplexArray) -> Pattern:
    """Give each label the point at which its symbols arrived, if that is plainly not the one it has.

    A labelling that is only nearly right is enough to align a recording, and would then spoil its training.
    The centroid of each label's `estimates` is matched to the points by solving an assignment problem, in
    turn with a fit of the scale and the phase.
    """
    assert pattern.points is not None
    points = pattern.points
    labels = labels.ravel()
    estimates = estimates.ravel()
    counts = np.bincount(labels, minlength=len(points))
    sums = [np.bincount(labels, part, len(points)) for part in (estimates.real, estimates.imag)]
    centroids = np.array([1, 1j]) @ np.array(sums) / np.maximum(counts, 1)

    def misfit(placed: ComplexArray) -> float:
        """Return 1 − ρ², with ρ the correlation coefficient of these points and the centroids."""
        power = (counts @ abs(placed) ** 2) * (counts @ abs(centroids) ** 2)
        return float(1 - abs(np.vdot(placed, counts * centroids)) ** 2 / power)

    best = points
    for _ in range(_ASSIGNMENT_ROUNDS):
        scaled = centroids * math.sqrt((counts @ abs(best) ** 2) / (counts @ abs(centroids) ** 2))
        scaled *= np.exp(-1j * np.angle(np.vdot(best, counts * centroids)))
        costs = counts[:, None] * abs(scaled[:, None] - points) ** 2
        _, assigned = scipy.optimize.linear_sum_assignment(costs)
        best = points[assigned]
    if misfit(best) < misfit(points) / 2:
        reading = f"{pattern.reading.partition(' with ')[0]} with the labels that the recording shows"
        points = best
        pattern = replace(pattern, points=points, reading=reading)
    noise_share = energy(estimates - centroids[labels]) / energy(centroids[labels])
    misfit_from_noise = noise_share * len(points) / len(labels)
    if misfit(points) > _MOST_MISFIT + 3 * misfit_from_noise:
        log.warning(
            "The received symbols do not lie where the labels put them (%s). Check signal.modulation, or "
            "give the transmitter's points with --constellation.",
            pattern.reading,
        )
    return pattern
