"""Whether decisions cover the constellation, as those on data do.

A dark input or a bare carrier can sit on the slicer's grid as well as data, so the slicer's error alone does
not show a lock. But data puts about a quarter of its symbols or more into each of a few classes. A constant
never leaves its quadrant, a tone always turns by the same angle, and another QAM lacks the inner points or
the outer ones.
"""

from typing import Any

import numpy as np

from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import IntArray

_QUADRANT_CLASSES = ("SAME_QUADRANT", "ADJACENT_QUADRANT", "OPPOSITE_QUADRANT")
"""Against the decision before. The place in this list is the number of signs that change."""
_AMPLITUDE_CLASSES = ("INNER", "OUTER")
_LEAST_SHARE = 1 / 20
"""Data with a share of 1/4 has fewer than this in less than one block of 10²⁵."""


def decision_classes(design: LiveDesign) -> tuple[str, ...]:
    if design.pilots:  # they show the data, and a preamble need not cover the constellation
        return ()
    return _QUADRANT_CLASSES + (_AMPLITUDE_CLASSES if design.inner_level else ())


def min_class_count(block_symbols: int) -> int:
    return int(_LEAST_SHARE * block_symbols)


def class_members(design: LiveDesign, labels: IntArray) -> Any:
    """Take labels, (4, 1 + n), and return whether each of the last n is in each class: (2, classes, n)."""
    levels = (2 * labels + 1 - design.grid_levels).reshape(2, 2, -1)
    sign_changes = np.diff(levels > 0).sum(1)
    members = [sign_changes == count for count in range(len(_QUADRANT_CLASSES))]
    if design.inner_level:
        inner = abs(levels[..., 1:]).max(1) <= design.inner_level
        members += [inner, ~inner]
    return np.stack(members, 1)


def uncovered_symbols(design: LiveDesign, labels: IntArray) -> int:
    """Return how many of these decisions, (4, n), lie in a block that does not cover the constellation."""
    size = design.monitor_symbols
    blocks = (labels.shape[1] - 1) // size
    if blocks < 1 or design.pilots:
        return 0
    members = class_members(design, labels[:, : 1 + blocks * size])
    counts = members.reshape(-1, blocks, size).sum(-1)
    return size * int((counts < min_class_count(size)).any(0).sum())
