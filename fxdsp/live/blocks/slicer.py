"""The slicer: the nearest point of square QAM."""

from typing import NamedTuple

import numpy as np

from fxdsp.live.design import LiveDesign
from fxdsp.support.simd import inlined


class Slicer(NamedTuple):
    """The points lie at odd multiples of `point_unit` counts, up to `outer_level` times that."""

    point_unit: float
    outer_level: float
    spacings_per_count: float


def slicer_of(design: LiveDesign) -> Slicer:
    return Slicer(float(design.point_unit), float(design.outer_level), 1 / (2 * design.point_unit))


@inlined
def slicer(grid: Slicer, symbol: complex) -> complex:
    """Return the nearest point, as odd whole numbers."""
    return complex(_nearest_level(grid, symbol.real), _nearest_level(grid, symbol.imag))


@inlined
def _nearest_level(grid: Slicer, value: float) -> float:
    level = 2 * np.floor(value * grid.spacings_per_count) + 1
    return min(max(level, -grid.outer_level), grid.outer_level)
