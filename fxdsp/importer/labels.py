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

log = logging.getLogger(__name__)


def usual_labellings(order: int) -> dict[str, ComplexArray]:
    """Return QAM's points by label, in the ways that tools number them.

    Labellings that differ only by a turn or a mirror image count once, since the import finds those anyway.
    """
    kept: dict[str, ComplexArray] = {}
    for name, points in _labellings(order):
        overlaps = (abs(np.vdot(other, form)) for other in kept.values() for form in (points, points.conj()))
        if max(overlaps, default=0) < 0.9999 * energy(points):
            kept[name] = points
    return kept


def _labellings(order: int) -> Iterator[tuple[str, ComplexArray]]:
    labels, width = np.arange(order), order.bit_length() - 1
    bits = labels[:, None] >> np.arange(width)[::-1] & 1
    places = {"": np.arange(width), ", I and Q bits in turn": np.r_[0:width:2, 1:width:2]}
    for shape, points in shapes(order).items():
        codes = {
            "Gray": points,
            "inverted Gray": points[::-1],
            "natural": points[np.lexsort((points.imag.round(6), points.real.round(6)))],
        }
        if order <= 8:
            codes["circular"] = points[np.argsort(np.angle(points * np.exp(0.01j)), kind="stable")]
        for (code, placed), (turns, columns), backwards in itertools.product(
            codes.items(), places.items(), (False, True)
        ):
            arranged = (bits[:, ::-1] if backwards else bits)[:, columns]
            yield (
                f"{shape} with {code} labels{turns}{', lowest bit first' * backwards}",
                placed[packed(arranged)],
            )


def packed(bits: np.ndarray) -> IntArray:
    """Return the labels whose bits, highest first, lie along the last axis."""
    labels = np.zeros(bits.shape[:-1], np.int16)
    for k in range(bits.shape[-1]):
        labels = 2 * labels + bits[..., k].astype(np.int16)
    return labels


def relabelled(pattern: Pattern, labels: IntArray, estimates: ComplexArray) -> Pattern:
    """Give each label the point at which its symbols arrived, if that is plainly not the one it has.

    A labelling that is only nearly right is enough to align a recording, and would then spoil its training.
    """
    assert pattern.points is not None
    points, labels, estimates = pattern.points, labels.ravel(), estimates.ravel()
    counts = np.bincount(labels, minlength=len(points))
    sums = (np.bincount(labels, part, len(points)) for part in (estimates.real, estimates.imag))
    means = np.array([1, 1j]) @ np.array(list(sums)) / np.maximum(counts, 1)

    def misfit(placed: ComplexArray) -> float:
        power = (counts @ abs(placed) ** 2) * (counts @ abs(means) ** 2)
        return float(1 - abs(np.vdot(placed, counts * means)) ** 2 / power)

    best = points
    for _ in range(4):
        scaled = means * math.sqrt((counts @ abs(best) ** 2) / (counts @ abs(means) ** 2))
        scaled *= np.exp(-1j * np.angle(np.vdot(best, counts * means)))
        best = points[
            scipy.optimize.linear_sum_assignment(counts[:, None] * abs(scaled[:, None] - points) ** 2)[1]
        ]
    if misfit(best) < misfit(points) / 2:
        reading = f"{pattern.reading.partition(' with ')[0]} with the labels that the recording shows"
        pattern, points = replace(pattern, points=best, reading=reading), best
    noise = energy(estimates - means[labels]) / energy(means[labels]) * len(points) / len(labels)
    if misfit(points) > _MOST_MISFIT + 3 * noise:
        log.warning(
            "The received symbols do not lie where the labels put them (%s). Check signal.modulation, or "
            "give the transmitter's points with --constellation.",
            pattern.reading,
        )
    return pattern
