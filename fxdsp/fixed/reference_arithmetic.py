"""The specification's sums, rounding and saturation, in fxpmath.

Everything is real and has an explicit format, because fxpmath's complex products and convolutions
choose formats from the data and lose bits in wide words.
"""

from collections.abc import Sequence

import fxpmath
import numpy as np
from fxpmath import Fxp

from fxdsp.config.design_options import Rounding
from fxdsp.fixed.design import FRACTION_BITS, SHAPING_TAP_SHIFT, Shaping
from fxdsp.fixed.node import Node
from fxdsp.fixed.trace import NodeTrace
from fxdsp.support.arrays import IntArray

EXACT_BITS = 53
"""fxpmath passes values through float64."""

_MODES = {
    Rounding.HALF_UP: "nearest_posinf",
    Rounding.HALF_EVEN: "around",
    Rounding.FLOOR: "floor",
    Rounding.SHAPED: "nearest_posinf",  # at the nodes that are not shaped
}

Term = tuple[int, IntArray, IntArray | int]
"""A sign and two factors."""


def word(values: IntArray | int, bits: int, fraction_bits: int = 0) -> Fxp:
    """Return a signed register that holds these bits. Like one in hardware, it wraps if it is too narrow."""
    return Fxp(values, True, bits, fraction_bits, raw=True, overflow="wrap")


def accumulate(terms: Sequence[Term], left_bits: int, right_bits: int, sum_bits: int) -> Fxp:
    """Return the exact sum of signed products."""
    left = word(np.array([left for _, left, _ in terms]), left_bits)
    right = word(np.array([np.atleast_1d(sign * right) for sign, _, right in terms]), right_bits + 1)
    products = fxpmath.mul(left, right, out=word(0, left_bits + right_bits))
    return fxpmath.sum(products, axis=0, out=word(0, sum_bits))


def requantize(sums: Sequence[Fxp], node: Node, rounding: Rounding) -> NodeTrace:
    """Move the binary point by `node.shift`, round to a whole number, then saturate."""
    exact = word(np.array([part.val for part in sums]), sums[0].n_word, node.shift)
    return saturate(whole(exact, _MODES[rounding]), node)


def requantize_shaped(sums: Sequence[Fxp], node: Node, shaping: Shaping) -> NodeTrace:
    """Round the phases of each group in turn, each less a weighted sum of what was dropped before it."""
    exact = word(np.array([part.val for part in sums]), sums[0].n_word, node.shift - FRACTION_BITS)
    fine = whole(exact, "floor")
    rounded = np.zeros_like(fine)
    dropped = np.zeros_like(fine)
    for phase, taps in enumerate(shaping.taps[: fine.shape[1]]):
        at = np.arange(phase, fine.shape[1], shaping.period)
        weighted = sum((tap * dropped[:, at - lag] for lag, tap in enumerate(taps, 1)), 0 * fine[:, at])
        total = fine[:, at] - whole(word(weighted, EXACT_BITS, SHAPING_TAP_SHIFT), "floor")
        rounded[:, at] = whole(word(total, EXACT_BITS, FRACTION_BITS), "nearest_posinf")
        dropped[:, at] = word(total, FRACTION_BITS).val
    return saturate(rounded, node)


def whole(value: Fxp, mode: str) -> IntArray:
    """Round to whole numbers, by one of fxpmath's modes."""
    return Fxp(value.get_val(float), True, EXACT_BITS, 0, rounding=mode, overflow="wrap").val


def saturate(values: IntArray, node: Node) -> NodeTrace:
    result = Fxp(values, node.signed, node.bits, 0, overflow="saturate").val.astype(np.int64)
    return NodeTrace(result, result != values)


def delayed(values: IntArray, samples: int) -> IntArray:
    return np.concatenate([np.zeros(samples, np.int64), values])[: len(values)]
