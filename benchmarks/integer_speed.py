"""The integer engine against the same chain in APyTypes and in fxpmath."""

from functools import partial
from typing import TypeAlias

import apytypes as apy
import numpy as np
from timing import timed

import fxdsp
from fxdsp.chain.kinds import Kind, mirrored
from fxdsp.fixed import reference
from fxdsp.fixed.design import FRACTION_BITS, SHAPING_TAP_SHIFT, FixedBlock, FixedChain, Shaping
from fxdsp.fixed.node import Node
from fxdsp.fixed.trace import Engine, NodeTrace, run_engine
from fxdsp.support.arrays import IntArray
from fxdsp.support.threads import thread_count

SAMPLES = 1_000_000
FEWER_SAMPLES = 16_000
PIECE = 2**14
Array: TypeAlias = apy.APyFixedArray


def words(values: object, bits: int) -> Array:
    return Array.from_array(np.array(values, np.int64, ndmin=1), int_bits=bits, frac_bits=0)


def requantize(exact: Array, node: Node) -> Array:
    """An unsigned node is never negative here, so a signed word of one more bit saturates alike."""
    return (exact >> node.shift).cast(
        int_bits=node.bits if node.signed else node.bits + 1,
        frac_bits=0,
        quantization=apy.QuantizationMode.TIES_POS,
        overflow=apy.OverflowMode.SAT,
    )


def requantize_shaped(exact: Array, node: Node, shaping: Shaping) -> Array:
    """Each phase is one array operation over all the groups."""
    bits = node.bits + FRACTION_BITS + 4
    fine = (exact >> node.shift - FRACTION_BITS).cast(bits, 0, apy.QuantizationMode.TRN)
    groups = fine.reshape((-1, shaping.period)).transpose()
    dropped = list[Array]()
    for phase, taps in enumerate(shaping.taps):
        total = groups[phase]
        if taps:
            first, *rest = (
                dropped[-lag] * apy.APyFixed.from_float(tap, 5, 0) for lag, tap in enumerate(taps, 1)
            )
            total = total - (sum(rest, first) >> SHAPING_TAP_SHIFT).cast(bits, 0, apy.QuantizationMode.TRN)
        dropped.append(total.cast(FRACTION_BITS, 0))
        groups[phase] = total.cast(bits, 0)
    return requantize(groups.transpose().flatten(), node.model_copy(update={"shift": FRACTION_BITS}))


def apytypes_block(block: FixedBlock, signal: list[Array], shaping: Shaping | None) -> list[Array]:
    xi, xq, yi, yq = signal
    values = np.array(block.coefficients)

    def fir(x: Array, taps: IntArray) -> Array:
        return apy.convolve(x, words(taps, block.coef_bits))[: len(x)]

    if block.kerr:
        a, b, c, d = (requantize(part, block.kerr.narrow) for part in signal)
        address = requantize(a * a + b * b + c * c + d * d, block.kerr.power).to_numpy().astype(int)
        phasors = (np.array(block.kerr.table) + np.array([1 << block.kerr.table_shift, 0]))[address]
        cos, sin = (words(part, block.kerr.phasor_bits) for part in phasors.T)
        sums = [xi * cos - xq * sin, xq * cos + xi * sin, yi * cos - yq * sin, yq * cos + yi * sin]
    elif block.kind is Kind.CD_FILTER:
        re, im = mirrored(values.reshape(-1, 2)).T
        sums = [
            s for i, q in ((xi, xq), (yi, yq)) for s in (fir(i, re) - fir(q, im), fir(q, re) + fir(i, im))
        ]
    elif block.kind is Kind.DGD_FILTER:
        sums = [fir(xi, values), fir(xq, values), fir(yi, values[::-1]), fir(yq, values[::-1])]
    else:
        ar, ai, br, bi = (apy.APyFixed.from_float(int(v), block.coef_bits, 0) for v in values)
        sums = [
            xi * ar - xq * ai + yi * br - yq * bi,
            xq * ar + xi * ai + yq * br + yi * bi,
            yi * ar + yq * ai - xi * br - xq * bi,
            yq * ar - yi * ai - xq * br + xi * bi,
        ]
    if shaping and block.output.shaped:
        return [requantize_shaped(exact, block.output, shaping) for exact in sums]
    return [requantize(exact, block.output) for exact in sums]


def apytypes_engine(design: FixedChain) -> Engine:
    """Only the last node's values are handed out, so APyTypes pays for no conversions in between."""

    def engine(counts: IntArray) -> list[NodeTrace]:
        signal = [words(part, design.input.bits) for part in counts]
        for block in design.blocks:
            signal = apytypes_block(block, signal, design.shaping)
        last = NodeTrace(np.array([part.to_numpy() for part in signal]).astype(int), None)
        return [last for block in design.blocks for _ in block.nodes()]

    return lambda counts: iter(engine(counts))


def main() -> None:
    apy.reset_thread_pool(thread_count())
    model = fxdsp.train()
    rx = model.calibration.rx.swapaxes(0, 1).reshape(2, -1).take(np.arange(SAMPLES), axis=1, mode="wrap")
    capture = fxdsp.Capture(rx, rx[:, ::2])
    for rounding in ("half-up", "shaped"):
        design = fxdsp.quantize(model, 10, rounding=rounding)
        ours = timed(partial(fxdsp.apply, design, capture), 3)
        print(f"fxdsp    {ours}  {SAMPLES:,} samples, rounding {rounding}", flush=True)
        theirs = timed(partial(run_engine, design, apytypes_engine(design), capture, PIECE))
        assert np.array_equal(theirs.result.out, ours.result), "the answers differ"
        print(f"APyTypes {theirs} {theirs.seconds / ours.seconds:6.1f}x", flush=True)
    fewer = capture.cut(0, FEWER_SAMPLES // 2)
    slow = timed(partial(run_engine, design, partial(reference.trace, design), fewer, PIECE))
    assert np.array_equal(slow.result.out, fxdsp.apply(design, fewer)), "the answers differ"
    ratio = slow.seconds / FEWER_SAMPLES * SAMPLES / ours.seconds
    print(f"fxpmath  {slow} {ratio:6.0f}x a sample, on {FEWER_SAMPLES:,}")


if __name__ == "__main__":
    main()
