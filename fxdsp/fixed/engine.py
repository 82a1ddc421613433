"""The fast integer engine: the arithmetic of `reference`, compiled, in 32-bit words where they suffice."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fxdsp.arrays import IntArray, to_components
from fxdsp.fixed.design import FixedBlock, FixedChain, Kerr, Node
from fxdsp.fixed.trace import FixedRun, NodeTrace, run_engine
from fxdsp.limits import Rounding
from fxdsp.receiver.chain import Kind, matrix_taps, mirrored
from fxdsp.receiver.stream import Samples
from fxdsp.simd import kernel, like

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

    def __call__(self, counts: IntArray) -> Iterator[NodeTrace]:
        signal = np.ascontiguousarray(counts, self._word)
        exact = np.empty_like(signal)
        for block, products in zip(self._design.blocks, self._products, strict=True):
            if block.kerr:
                yield (node := self._requantize(signal, block.kerr.narrow))
                _sum_squares(node.values, exact[0])
                yield (node := self._requantize(exact[:1], block.kerr.power))
                if block.kerr.smoothed:
                    _filter(node.values, products, exact[:1])
                    yield (node := self._requantize(exact[:1], block.kerr.smoothed))
                _turn(signal, node.values[0], self._phasors[block.name], block.length // 2, exact)
            else:
                _filter(signal, products, exact)
            yield (node := self._requantize(exact, block.output))
            signal = node.values

    def _requantize(self, exact: IntArray, node: Node) -> NodeTrace:
        right, left = max(node.shift, 0), max(-node.shift, 0)
        half = 0 if self._design.rounding is Rounding.FLOOR else (1 << right) >> 1
        to_even = int(self._design.rounding is Rounding.HALF_EVEN and right > 0)
        settings = np.array([left, right, half - to_even, to_even, *node.limits], self._word)
        values, saturated = np.empty_like(exact), np.empty(exact.shape, np.bool_)
        any_saturated = _requantize(exact.ravel(), settings, values.ravel(), saturated.ravel())
        return NodeTrace(values, saturated if any_saturated else None)


def _products(block: FixedBlock) -> IntArray:
    """Return rows (output, input, lag, mirrored lag or −1, coefficient), without the zero coefficients."""
    values = np.array(block.coefficients or [0], float)
    if block.kind is Kind.KERR:
        matrix = mirrored(values)[None, None]
    else:
        taps = matrix_taps(block.kind, values)
        matrix = np.stack(
            [to_components(unit * taps[:, source]) for source in (0, 1) for unit in (1, 1j)], axis=1
        )
    output, source, lag = np.nonzero(matrix)
    partner = block.length - 1 - lag if block.kind in (Kind.CD_FILTER, Kind.KERR) else lag
    rows = np.stack(
        [output, source, lag, np.where(partner > lag, partner, -1), matrix[output, source, lag]], 1
    )
    return rows[partner >= lag].astype(np.int64)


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
        for index in range(len(products)):
            output, source, lag, partner, coefficient = products[index]
            total, first = out[output, start : start + count], window[source, reach - lag :]
            if partner < 0:
                for n in range(count):
                    total[n] += coefficient * first[n]
            else:
                second = window[source, reach - partner :]
                for n in range(count):
                    total[n] += coefficient * (first[n] + second[n])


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
def _requantize(exact: IntArray, settings: IntArray, out: IntArray, saturated: np.ndarray) -> bool:
    """For ties to even, `offset` is one less than half, and the lowest kept bit makes up the rest."""
    left, right, offset, to_even, low, high = settings
    factor, seen = like(low, 1 << left), False
    for n in range(len(exact)):
        value = like(low, exact[n] * factor)
        value = like(low, like(low, value + offset + ((value >> right) & to_even)) >> right)
        limited = min(max(value, low), high)
        out[n], saturated[n] = limited, limited != value
        seen |= limited != value
    return seen
