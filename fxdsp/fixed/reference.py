"""The specification of the arithmetic, in fxpmath. The fast engine and the Verilog must equal it.

A signal is a list of real arrays: xi, xq, yi, yq. Filters are causal and start from zeros.
Everything is real and has an explicit format, because fxpmath's complex products and convolutions
choose formats from the data and lose bits in wide words.
"""

from collections.abc import Iterator, Sequence

import fxpmath
import numpy as np
from fxpmath import Fxp

from fxdsp.chain.kinds import Kind, mirrored
from fxdsp.config.design_options import Rounding
from fxdsp.fixed.design import FRACTION_BITS, SHAPING_TAP_SHIFT, FixedBlock, FixedChain, Kerr, Node, Shaping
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


def trace(design: FixedChain, signal: IntArray) -> Iterator[NodeTrace]:
    """Yield every node's values for input counts, (4, n), in the order computed."""
    design.require_exact("fxpmath", EXACT_BITS)
    for block in design.blocks:
        if block.kerr:
            nodes, exact = kerr(block, block.kerr, signal, design.rounding)
            yield from nodes
        else:
            sums = _FILTERS[block.kind](signal, np.array(block.coefficients))
            exact = [accumulate(terms, block.input_bits, block.coef_bits, block.sum_bits) for terms in sums]
        if design.shaping and block.output.shaped:
            node = requantize_shaped(exact, block.output, design.shaping)
        else:
            node = requantize(exact, block.output, design.rounding)
        yield node
        signal = node.values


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


def complex_filter(i: IntArray, q: IntArray, taps: IntArray) -> tuple[list[Term], list[Term]]:
    """Return the terms of the real and the imaginary output, for taps in rows (re, im)."""
    real: list[Term] = []
    imaginary: list[Term] = []
    for lag, (re, im) in enumerate(taps):
        real += [(+1, delayed(i, lag), re), (-1, delayed(q, lag), im)]
        imaginary += [(+1, delayed(q, lag), re), (+1, delayed(i, lag), im)]
    return real, imaginary


def cd_filter(signal: IntArray, coefficients: IntArray) -> list[list[Term]]:
    xi, xq, yi, yq = signal
    taps = mirrored(coefficients.reshape(-1, 2))
    return [*complex_filter(xi, xq, taps), *complex_filter(yi, yq, taps)]


def dgd_filter(signal: IntArray, taps: IntArray) -> list[list[Term]]:
    filters = zip(signal, (taps, taps, taps[::-1], taps[::-1]), strict=True)
    return [[(+1, delayed(part, lag), tap) for lag, tap in enumerate(row)] for part, row in filters]


def rotation(signal: IntArray, coefficients: IntArray) -> list[list[Term]]:
    xi, xq, yi, yq = signal
    ar, ai, br, bi = coefficients
    return [
        [(+1, xi, ar), (-1, xq, ai), (+1, yi, br), (-1, yq, bi)],
        [(+1, xq, ar), (+1, xi, ai), (+1, yq, br), (+1, yi, bi)],
        [(+1, yi, ar), (+1, yq, ai), (-1, xi, br), (-1, xq, bi)],
        [(+1, yq, ar), (-1, yi, ai), (-1, xq, br), (+1, xi, bi)],
    ]


def mimo_filter(signal: IntArray, coefficients: IntArray) -> list[list[Term]]:
    xi, xq, yi, yq = signal
    sums = []
    for from_x, from_y in coefficients.reshape(2, 2, -1, 2):
        sums += [
            a + b for a, b in zip(complex_filter(xi, xq, from_x), complex_filter(yi, yq, from_y), strict=True)
        ]
    return sums


def iq_filter(signal: IntArray, coefficients: IntArray) -> list[list[Term]]:
    return [
        [
            (+1, delayed(part, lag), tap)
            for part, taps in zip(pair, from_each, strict=True)
            for lag, tap in enumerate(taps)
        ]
        for pair, outputs in zip((signal[:2], signal[2:]), coefficients.reshape(2, 2, 2, -1), strict=True)
        for from_each in outputs
    ]


def kerr(
    block: FixedBlock, branch: Kerr, signal: IntArray, rounding: Rounding
) -> tuple[list[NodeTrace], list[Fxp]]:
    """Return the nodes of the power branch, and the exact output."""
    nodes = [requantize([word(part, block.input_bits) for part in signal], branch.narrow, rounding)]
    squares: list[Term] = [(+1, part, part) for part in nodes[-1].values]
    power = accumulate(squares, branch.narrow.bits, branch.narrow.bits, branch.square_sum_bits)
    nodes.append(requantize([power], branch.power, rounding))
    if branch.smoothed:
        taps = enumerate(mirrored(np.array(block.coefficients)))
        terms: list[Term] = [(+1, delayed(nodes[-1].values[0], lag), tap) for lag, tap in taps]
        smoothed = accumulate(terms, block.operand_bits, block.coef_bits, block.sum_bits)
        nodes.append(requantize([smoothed], branch.smoothed, rounding))

    cos, sin = (np.array(branch.table) + np.array([1 << branch.table_shift, 0]))[nodes[-1].values[0]].T
    xi, xq, yi, yq = (delayed(part, block.length // 2) for part in signal)
    sums: list[list[Term]] = []
    for i, q in ((xi, xq), (yi, yq)):
        sums += [[(+1, i, cos), (-1, q, sin)], [(+1, q, cos), (+1, i, sin)]]
    exact = [
        accumulate(terms, block.input_bits, branch.phasor_bits, block.accumulator_bits) for terms in sums
    ]
    return nodes, exact


_FILTERS = {
    Kind.CD_FILTER: cd_filter,
    Kind.DGD_FILTER: dgd_filter,
    Kind.ROTATION: rotation,
    Kind.MIMO_FILTER: mimo_filter,
    Kind.IQ_FILTER: iq_filter,
}
