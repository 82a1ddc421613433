"""The specification of the arithmetic, in fxpmath. The fast engine and the Verilog must equal it.

A signal is a list of real arrays: xi, xq, yi, yq. Filters are causal and start from zeros.
`reference_arithmetic` has the sums and the rounding, and `reference_fft` the overlap-save filter.
"""

from collections.abc import Iterator

import numpy as np
from fxpmath import Fxp

from fxdsp.chain.kinds import Kind, mirrored
from fxdsp.config.design_options import Rounding
from fxdsp.fixed.design import FixedBlock, FixedChain, Kerr
from fxdsp.fixed.reference_arithmetic import (
    EXACT_BITS,
    Term,
    accumulate,
    delayed,
    requantize,
    requantize_shaped,
    word,
)
from fxdsp.fixed.reference_fft import overlap_save
from fxdsp.fixed.stokes_branch import StokesBranch
from fxdsp.fixed.trace import NodeTrace
from fxdsp.support.arrays import IntArray


def trace(design: FixedChain, signal: IntArray) -> Iterator[NodeTrace]:
    """Yield every node's values for input counts, (4, n), in the order computed."""
    design.require_exact("fxpmath", EXACT_BITS)
    for block in design.blocks:
        marks = np.zeros(signal.shape, bool)
        if block.fft:
            exact, marks = overlap_save(block.fft, signal, block.input_bits)
        elif block.stokes:
            exact = stokes_kerr(block, block.stokes, signal)
        elif block.kerr:
            nodes, exact = kerr(block, block.kerr, signal, design.rounding)
            yield from nodes
        else:
            sums = _FILTERS[block.kind](signal, np.array(block.coefficients))
            exact = [accumulate(terms, block.input_bits, block.coef_bits, block.sum_bits) for terms in sums]
        if design.shaping and block.output.shaped:
            node = requantize_shaped(exact, block.output, design.shaping)
        else:
            node = requantize(exact, block.output, design.rounding)
        assert node.saturated is not None
        yield NodeTrace(node.values, node.saturated | marks)
        signal = node.values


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


def stokes_kerr(block: FixedBlock, branch: StokesBranch, signal: IntArray) -> list[Fxp]:
    """Return the exact output: the field times 1 + j·(φ₀ + φ₁σ₁ + φ₂σ₂ + φ₃σ₃)."""
    phi0, phi1, phi2, phi3 = stokes_phases(block, branch, signal)
    xi, xq, yi, yq = (delayed(part, block.delay) for part in signal)
    one = np.full_like(phi0, 1 << branch.phase_shift)
    sums: list[list[Term]] = [
        [(+1, xi, one), (-1, xq, phi0), (-1, xq, phi1), (-1, yq, phi2), (-1, yi, phi3)],
        [(+1, xq, one), (+1, xi, phi0), (+1, xi, phi1), (+1, yi, phi2), (-1, yq, phi3)],
        [(+1, yi, one), (-1, yq, phi0), (+1, yq, phi1), (-1, xq, phi2), (+1, xi, phi3)],
        [(+1, yq, one), (+1, yi, phi0), (-1, yi, phi1), (+1, xi, phi2), (+1, xq, phi3)],
    ]
    factor_bits = max(branch.phase_shift + 2, branch.phase.bits)
    return [accumulate(terms, block.input_bits, factor_bits, block.accumulator_bits) for terms in sums]


def stokes_phases(block: FixedBlock, branch: StokesBranch, signal: IntArray) -> list[IntArray]:
    """Return the four phases at each sample, as the last complete group left them."""
    decimation = branch.decimation
    xi, xq, yi, yq = requantize(
        [word(part, block.input_bits) for part in signal], branch.narrow, _INNER
    ).values
    parameters: list[list[Term]] = [
        [(+1, xi, xi), (+1, xq, xq), (+1, yi, yi), (+1, yq, yq)],
        [(+1, xi, xi), (+1, xq, xq), (-1, yi, yi), (-1, yq, yq)],
        [(+1, xi, yi), (+1, xq, yq)] * 2,
        [(+1, xq, yi), (-1, xi, yq)] * 2,
    ]
    power_taps, stokes_taps = np.reshape(block.coefficients, (2, -1))
    since_complete = (np.arange(signal.shape[1]) + branch.first_phase + 1) % decimation
    phases = []
    for terms, taps, mean in zip(
        parameters, [power_taps, *[stokes_taps] * 3], [branch.mean, 0, 0, 0], strict=True
    ):
        # Each sample gets the sum of the `decimation` up to it, and the filter of such sums.
        exact = accumulate(terms, branch.narrow.bits, branch.narrow.bits, branch.parameter_bits).val
        running: list[Term] = [(+1, delayed(exact, lag), 1) for lag in range(decimation)]
        running_sum = accumulate(running, branch.parameter_bits, 1, branch.group_sum_bits)
        [sums] = requantize([running_sum], branch.sums, _INNER).values
        sums = np.concatenate([[0] * decimation, sums])  # the last complete group may lie before the reset
        products: list[Term] = [
            (+1, delayed(sums, k * decimation) - mean, tap) for k, tap in enumerate(mirrored(taps))
        ]
        filtered = accumulate(products, block.operand_bits, block.coef_bits, block.sum_bits)
        [phase] = requantize([filtered], branch.phase, _INNER).values
        phases.append(phase[decimation + np.arange(len(exact)) - since_complete])
    return phases


_INNER = Rounding.HALF_UP
_FILTERS = {
    Kind.CD_FILTER: cd_filter,
    Kind.DGD_FILTER: dgd_filter,
    Kind.ROTATION: rotation,
    Kind.MIMO_FILTER: mimo_filter,
    Kind.IQ_FILTER: iq_filter,
}
