"""The slicer: the nearest point of a square grid, or for other constellations the one that a table gives."""

from typing import NamedTuple

import numpy as np

from fxdsp.live import formats
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.simd import inlined

_CELLS = 2**formats.TABLE_ADDRESS_BITS
_CELL_COUNTS = 2 * formats.CONSTELLATION_EDGE // _CELLS


class Slicer(NamedTuple):
    """The points lie at odd multiples of `point_unit` counts, up to `outer_level` times that."""

    point_unit: float
    outer_level: float
    spacings_per_count: float
    table: ComplexArray
    """The point for each cell, as [Q][I], in the same unit. It is empty for a grid."""


def slicer_of(design: LiveDesign) -> Slicer:
    table = np.zeros((0, 0), complex)
    if design.table_points:
        table = design.constellation[design.slicer_table]
    return Slicer(float(design.point_unit), float(design.outer_level), 1 / (2 * design.point_unit), table)


@inlined
def slicer(grid: Slicer, symbol: complex) -> complex:
    """Return the nearest point, in multiples of `point_unit`. On a grid they are odd whole numbers."""
    if len(grid.table):
        return complex(grid.table[_cell(symbol.imag), _cell(symbol.real)])
    return complex(_nearest_level(grid, symbol.real), _nearest_level(grid, symbol.imag))


@inlined
def _nearest_level(grid: Slicer, value: float) -> float:
    level = 2 * np.floor(value * grid.spacings_per_count) + 1
    return min(max(level, -grid.outer_level), grid.outer_level)


@inlined
def _cell(value: float) -> int:
    return int(min(max((value + formats.CONSTELLATION_EDGE) // _CELL_COUNTS, 0), _CELLS - 1))
