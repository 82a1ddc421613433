"""The integer engine's kernels for an overlap-save filter's stages.

Row p of `re`, `im` and `marks` has position p of many transforms side by side. A mark says that the value
depends on one that saturated.
"""

import numpy as np
from numpy.typing import NDArray

from fxdsp.support.arrays import IntArray
from fxdsp.support.simd import kernel

Signal = tuple[IntArray, IntArray, NDArray[np.bool_]]
"""`re`, `im` and `marks`."""


@kernel
def butterflies(signal: Signal, distance: int, turned: int, turn: int) -> None:
    """Do a stage in place. `fixed.overlap_save.Butterflies` has the arguments' meaning."""
    re, im, marks = signal
    for first in range(len(re)):
        if first & distance:
            continue
        second = first + distance
        # Multiplying by turn·j takes (re, im) to (−turn·im, turn·re).
        straight, crossed = (0, turn) if second & turned else (1, 0)
        first_re, first_im, second_re, second_im = re[first], im[first], re[second], im[second]
        for k in range(len(first_re)):
            other_re = straight * second_re[k] - crossed * second_im[k]
            other_im = straight * second_im[k] + crossed * second_re[k]
            second_re[k] = first_re[k] - other_re
            second_im[k] = first_im[k] - other_im
            first_re[k] += other_re
            first_im[k] += other_im
        first_marks, second_marks = marks[first], marks[second]
        for k in range(len(first_marks)):
            first_marks[k] = second_marks[k] = first_marks[k] | second_marks[k]


@kernel
def rotate(signal: Signal, factors: IntArray, shift: int, bits: int) -> None:
    """Multiply in place by each position's factor, drop `shift` bits rounding half up, and saturate."""
    re, im, marks = signal
    right_shift = max(shift, 0)
    half = (1 << right_shift) >> 1
    highest = (1 << (bits - 1)) - 1
    for position in range(len(re)):
        cos = factors[position % len(factors), 0] << max(-shift, 0)
        sin = factors[position % len(factors), 1] << max(-shift, 0)
        row_re, row_im, row_marks = re[position], im[position], marks[position]
        for k in range(len(row_re)):
            real = (row_re[k] * cos - row_im[k] * sin + half) >> right_shift
            imaginary = (row_im[k] * cos + row_re[k] * sin + half) >> right_shift
            limited_real = min(max(real, -highest - 1), highest)
            limited_imaginary = min(max(imaginary, -highest - 1), highest)
            row_re[k] = limited_real
            row_im[k] = limited_imaginary
            row_marks[k] |= (limited_real != real) | (limited_imaginary != imaginary)
