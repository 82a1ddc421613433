"""The fast integer engine: the arithmetic of `reference`, compiled, in 32-bit words where they suffice."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fxdsp.config.design_options import Rounding
from fxdsp.fixed.design import (
    FRACTION_BITS,
    SHAPING_ORDER,
    SHAPING_TAP_SHIFT,
    FixedBlock,
    FixedChain,
    Kerr,
    Node,
)
from fxdsp.fixed.trace import FixedRun, NodeTrace, run_engine
from fxdsp.receiver.kinds import mirrored
from fxdsp.receiver.stream import Samples
from fxdsp.support.arrays import IntArray
from fxdsp.support.simd import inlined, kernel, like, shifted_left, shifted_right

EXACT_BITS = 64
_TILE = 1024
_PIECE_SAMPLES = 2**14


def run_fixed(design: FixedChain, capture: Samples) -> FixedRun:
    """Run the integer model on a capture."""
    return run_engine(design, FastEngine(design), capture, _PIECE_SAMPLES)


class FastEngine:
    """Takes input counts, (4, n), and yields every node's values in the order computed."""

    def __init__(self, design: FixedChain) -> None:
        design.require_exact("fixed", EXACT_BITS)
        self._design = design
        self._word: Any = np.int32 if max(block.widest_bits for block in design.blocks) <= 32 else np.int64
        self._products: list[Any] = [_products(block).astype(self._word) for block in design.blocks]
        self._phasors: dict[str, Any] = {
            b.name: _phasors(b.kerr).astype(self._word) for b in design.blocks if b.kerr
        }
        taps = design.shaping.taps if design.shaping else ()
        self._taps: Any = np.array([(*own, 0, 0, 0)[:SHAPING_ORDER] for own in taps], self._word)

    def __call__(self, counts: IntArray) -> Iterator[NodeTrace]:
        signal = np.ascontiguousarray(counts, self._word)
        exact = np.empty_like(signal)
        for block, products in zip(self._design.blocks, self._products, strict=True):
            if block.kerr:
                yield (node := self.requantize(signal, block.kerr.narrow))
                _sum_squares(node.values, exact[0])
                yield (node := self.requantize(exact[:1], block.kerr.power))
                if block.kerr.smoothed:
                    _filter(node.values, products, exact[:1])
                    yield (node := self.requantize(exact[:1], block.kerr.smoothed))
                _turn(signal, node.values[0], self._phasors[block.name], block.length // 2, exact)
            else:
                _filter(signal, products, exact)
            yield (node := self.requantize(exact, block.output))
            signal = node.values

    def sums(self, counts: IntArray) -> IntArray:
        """Return the exact output of the design's first block, which must be linear."""
        exact = np.empty(counts.shape, self._word)
        _filter(np.ascontiguousarray(counts, self._word), self._products[0], exact)
        return exact

    def requantize(self, exact: IntArray, node: Node) -> NodeTrace:
        """Return a node's values. If it is shaped, `exact` is overwritten."""
        if node.shaped:
            extra = node.shift - FRACTION_BITS
            _shape(exact, np.array([max(-extra, 0), max(extra, 0)], self._word), self._taps)
            node = node.model_copy(update={"shift": FRACTION_BITS})
        right, left = max(node.shift, 0), max(-node.shift, 0)
        half = 0 if self._design.rounding is Rounding.FLOOR else (1 << right) >> 1
        to_even = int(self._design.rounding is Rounding.HALF_EVEN and right > 0)
        settings = np.array([left, right, half - to_even, to_even, *node.limits], self._word)
        values = np.empty_like(exact)
        if not _requantize(exact.ravel(), settings, values.ravel()):
            return NodeTrace(values, None)
        saturated = np.empty(exact.shape, np.bool_)
        _mark_saturated(exact.ravel(), settings, saturated.ravel())
        return NodeTrace(values, saturated)


def _products(block: FixedBlock) -> IntArray:
    """Return rows (output, input, lag, mirrored lag or −1, coefficient) for the non-zero coefficients.

    Zero ones fill up groups of four rows that have the same output, and all or none a mirrored lag.
    """
    values = np.array(block.coefficients or [0], float)
    matrix = mirrored(values)[None, None] if block.kerr else block.traits.component_taps(values)
    output, source, lag = np.nonzero(matrix)
    partner = block.length - 1 - lag if block.traits.symmetric else lag
    rows = np.stack(
        [output, source, lag, np.where(partner > lag, partner, -1), matrix[output, source, lag]], 1
    )
    groups = []
    for index, chosen in itertools.product(range(len(matrix)), (partner > lag, partner == lag)):
        own = rows[chosen & (output == index)]
        groups += [own, np.repeat(own[:1] * [1, 1, 1, 1, 0], -len(own) % 4, 0)]
    return np.concatenate(groups).astype(np.int64)


def _phasors(branch: Kerr) -> IntArray:
    return np.ascontiguousarray((np.array(branch.table) + np.array([1 << branch.table_shift, 0])).T)


@kernel
def _filter(x: IntArray, products: IntArray, out: IntArray) -> None:
    """Sum the products tile by tile, from a window that starts with the samples before the tile."""
    reach = max(products[:, 2].max(), products[:, 3].max()) if len(products) else 0
    window = np.zeros((len(x), reach + _TILE), x.dtype)
    for start in range(0, x.shape[1], _TILE):
        count = min(_TILE, x.shape[1] - start)
        known = min(start, reach)
        for row in range(len(x)):
            _copy(x[row, start - known : start + count], window[row, reach - known :])
            out[row, start : start + count] = 0
        for index in range(0, len(products), 4):
            _add_four(
                window, reach, products[index : index + 4], out[products[index, 0], start : start + count]
            )


@inlined
def _add_four(window: IntArray, reach: int, rows: IntArray, total: IntArray) -> None:
    """Add four products in one pass, since loading and storing the sum costs more than a product."""
    p, q, r, s = rows[0, 4], rows[1, 4], rows[2, 4], rows[3, 4]
    a, b, c, d = _delayed(window, reach, rows, 2)
    if rows[0, 3] < 0:
        for n in range(len(total)):
            total[n] += p * a[n] + q * b[n] + r * c[n] + s * d[n]
    else:
        e, f, g, h = _delayed(window, reach, rows, 3)
        for n in range(len(total)):
            total[n] += p * (a[n] + e[n]) + q * (b[n] + f[n]) + r * (c[n] + g[n]) + s * (d[n] + h[n])


@inlined
def _delayed(window: IntArray, reach: int, rows: IntArray, column: int) -> tuple[IntArray, ...]:
    return (
        window[rows[0, 1], reach - rows[0, column] :],
        window[rows[1, 1], reach - rows[1, column] :],
        window[rows[2, 1], reach - rows[2, column] :],
        window[rows[3, 1], reach - rows[3, column] :],
    )


@kernel
def _copy(source: IntArray, target: IntArray) -> None:
    for n in range(len(source)):
        target[n] = source[n]


@kernel
def _sum_squares(x: IntArray, out: IntArray) -> None:
    xi, xq, yi, yq = x[0], x[1], x[2], x[3]
    for n in range(len(out)):
        out[n] = xi[n] * xi[n] + xq[n] * xq[n] + yi[n] * yi[n] + yq[n] * yq[n]


@kernel
def _turn(x: IntArray, address: IntArray, phasors: IntArray, delay: int, out: IntArray) -> None:
    """Multiply the field, delayed as the power filter delays the address, by the addressed phasors."""
    out[:, :delay] = 0
    address = address[delay:]
    cos, sin = np.empty_like(address), np.empty_like(address)
    for n in range(len(address)):
        cos[n], sin[n] = phasors[0, np.uintp(address[n])], phasors[1, np.uintp(address[n])]
    for row in range(0, 4, 2):
        i, q, out_i, out_q = x[row], x[row + 1], out[row, delay:], out[row + 1, delay:]
        for n in range(len(address)):
            out_i[n], out_q[n] = i[n] * cos[n] - q[n] * sin[n], q[n] * cos[n] + i[n] * sin[n]


@kernel
def _shape(exact: IntArray, shifts: IntArray, taps: IntArray) -> None:
    """Turn exact values into the sums of `Shaping`, in place."""
    half = 1 << FRACTION_BITS - 1
    for row in exact:
        a = b = c = 0
        for n in range(len(row)):
            t = taps[n & len(taps) - 1]
            row[n] = (row[n] << shifts[0] >> shifts[1]) - (
                t[0] * a + t[1] * b + t[2] * c >> SHAPING_TAP_SHIFT
            )
            a, b, c = (row[n] + half & 2 * half - 1) - half, a, b


@kernel
def _requantize(exact: IntArray, settings: IntArray, out: IntArray) -> bool:
    """Return whether any value saturated."""
    left, right, offset, to_even, low, high = settings
    excess = like(low, 0)
    for n in range(len(exact)):
        value = _rounded(exact[n], left, right, offset, to_even)
        out[n] = limited = min(max(value, low), high)
        excess = like(low, excess | (limited ^ value))
    return bool(excess)


@kernel
def _mark_saturated(exact: IntArray, settings: IntArray, out: np.ndarray) -> None:
    left, right, offset, to_even, low, high = settings
    for n in range(len(exact)):
        value = _rounded(exact[n], left, right, offset, to_even)
        out[n] = (value < low) | (value > high)


@inlined
def _rounded(exact: int, left: int, right: int, offset: int, to_even: int) -> int:
    """For ties to even, `offset` is one less than half, and the lowest kept bit makes up the rest."""
    value = shifted_left(exact, left)
    return shifted_right(like(exact, value + offset + (shifted_right(value, right) & to_even)), right)
