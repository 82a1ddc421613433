"""The exact sums of one polarization's CD filter, as an adder graph."""

from dataclasses import dataclass
from functools import cache, lru_cache

from fxdsp.config.export_options import Constants
from fxdsp.fixed.design import FixedBlock
from fxdsp.hardware.rtl.adder_graph import AdderGraph, Signal, Term
from fxdsp.hardware.rtl.shift_add import shared_sums
from fxdsp.hardware.rtl.staging import Staging

SHARING_LANES = 4
_Tap = tuple[Signal, Signal, int, int]
"""What a complex constant multiplies, as (i, q), and that constant, as (re, im)."""


@dataclass(frozen=True)
class CdSums:
    """The graph's inputs are the in-phase samples, oldest first, then the quadrature ones.

    `outputs` has (re, im) for each lane, times 2^`shift`. `products` counts the non-zero real constants.
    """

    graph: AdderGraph
    outputs: tuple[Term | None, ...]
    stages: int
    products: int
    shift: int = 0

    @property
    def lanes(self) -> int:
        return len(self.outputs) // 2

    @property
    def bits(self) -> int:
        return max((term.signal.bits + term.shift for term in self.outputs if term), default=2)

    @property
    def unused_inputs(self) -> list[Signal]:
        used = {term.signal for signal in self.graph.registers for term in signal.terms}
        return [signal for signal in self.graph.signals[: self.graph.count] if signal not in used]

    def cuts(self, staging: Staging) -> list[int]:
        """Return the stages that end in registers."""
        multiplying = {signal.stage for signal in self.graph.registers if signal.factor}
        return staging.cd_cuts([stage in multiplying for stage in range(1, self.stages + 1)])


@lru_cache(maxsize=4096)
def cd_sums(block: FixedBlock, constants: Constants, shared: bool = False) -> CdSums:
    """Return the sums of one lane, or if `shared` those of four, with about a quarter fewer products."""
    builder = _Builder(block, constants, SHARING_LANES if shared else 1)
    graph, totals = builder.graph, builder.four_lanes() if shared else builder.one_lane()
    totals = [total and graph.positive(total) for total in totals]
    stages = max((total.signal.stage for total in totals if total), default=0)
    outputs = tuple(total and graph.at(total, stages) for total in totals)
    return CdSums(graph, outputs, stages, builder.products, 2 * shared)


class _Builder:
    def __init__(self, block: FixedBlock, constants: Constants, lanes: int) -> None:
        self._block, self._constants, self._span = block, constants, block.length + lanes - 1
        self._taps = list(zip(block.coefficients[0::2], block.coefficients[1::2], strict=True))
        self.graph, self.products = AdderGraph(2 * self._span, block.input_bits), 0
        self._folded, self._sum = cache(self._uncached_folded), cache(self._uncached_sum)

    def one_lane(self) -> list[Term | None]:
        """Add the samples that share a tap, then weigh them."""
        taps = [(lag, re, im) for lag, (re, im) in enumerate(self._taps) if re or im]
        return self._weighed([(self._folded(0, 0, k), self._folded(1, 0, k), re, im) for k, re, im in taps])

    def four_lanes(self) -> list[Term | None]:
        """Return four times the outputs of four lanes, with six products for each two taps instead of eight.

        Let s[n] = x[n − k] + x[n + k] for an even k, or x[n] for k = 0. Then y[n] is the sum over k of
        a·s[n] + b·(s[n − 1] + s[n + 1]), where a is tap k, and b is tap k + 1 less the next b. On four lanes
        that is a circulant matrix, with the eigenvalues a, a and a ± 2b, and a correction at each end.
        """
        folded, add = self._folded, self._sum

        def difference(part: int, lag: int, first: int, second: int) -> Signal:
            return add(folded(part, first, lag), folded(part, second, lag), -1)

        def whole(part: int, lag: int, sign: int) -> Signal:
            even, odd = (add(folded(part, n, lag), folded(part, n + 2, lag), 1) for n in (0, 1))
            return add(even, odd, sign)

        rows: list[list[_Tap]] = [[] for _ in range(6)]
        b = 0j
        for lag in reversed(range(0, len(self._taps), 2)):
            a, b = complex(*self._taps[lag]), complex(*[*self._taps, (0, 0)][lag + 1]) - b
            for row, weight, lanes in zip(
                rows, (a, a, b, b), ((0, 2), (1, 3), (-1, 3), (4, 0)), strict=False
            ):
                if weight:
                    i, q = (difference(part, lag, *lanes) for part in (0, 1))
                    row.append((i, q, int(weight.real), int(weight.imag)))
            for row, sign in zip(rows[4:], (1, -1), strict=True):
                if weight := a + 2 * sign * b:
                    row.append((whole(0, lag, sign), whole(1, lag, sign), int(weight.real), int(weight.imag)))
        parts = [self._combined(*sums) for sums in zip(*map(self._weighed, rows), strict=True)]
        return [output for lane in zip(*parts, strict=True) for output in lane]

    def _combined(self, *sums: Term | None) -> list[Term | None]:
        """Turn the six sums of products into four outputs."""

        def total(*terms: tuple[Term | None, int, int]) -> Term | None:
            return self.graph.total(term.times(shift, sign) for term, shift, sign in terms if term)

        even, odd, first, last, plus, minus = sums
        evens, odds = (total((plus, 0, 1), (minus, 0, sign)) for sign in (1, -1))
        return [
            total((evens, 0, 1), (even, 1, 1), (first, 2, 1)),
            total((odds, 0, 1), (odd, 1, 1)),
            total((evens, 0, 1), (even, 1, -1)),
            total((odds, 0, 1), (odd, 1, -1), (last, 2, 1)),
        ]

    def _uncached_folded(self, part: int, lane: int, lag: int) -> Signal:
        """Return the sum of the two samples of i or q that lie `lag` from a lane's centre."""
        centre = part * self._span + self._block.length // 2 + lane
        early, late = (Term(self.graph.signals[centre + side]) for side in (-lag, lag))
        return (self.graph.add(early, late) if lag else self.graph.at(early, 1)).signal

    def _uncached_sum(self, first: Signal, second: Signal, sign: int) -> Signal:
        return self.graph.add(Term(first), Term(second, 0, sign)).signal

    def _weighed(self, taps: list[_Tap]) -> list[Term | None]:
        """Return (re, im) of the sum of these products: with four real products a tap, or with three."""
        graph = self.graph
        # (i + jq)(re + j·im) = (i + q)·re − q·(re + im) + j·((i + q)·re + i·(im − re))
        three = [tap for tap in taps if self._block.three_multipliers and tap[2] and tap[3]]
        four = [tap for tap in taps if tap not in three]
        sums = [
            [(self._sum(i, q, 1), re) for i, q, re, _ in three],
            [(q, -re - im) for _, q, re, im in three]
            + [p for i, q, re, im in four for p in ((i, re), (q, -im))],
            [(i, im - re) for i, _, re, im in three]
            + [p for i, q, re, im in four for p in ((q, re), (i, im))],
        ]
        self.products += sum(constant != 0 for products in sums for _, constant in products)
        if self._constants is Constants.ADDERS:
            common, *parts = shared_sums(graph, sums)
        else:
            common, *parts = (
                graph.total(graph.multiply(Term(x), c) for x, c in products if c) for products in sums
            )
        return [graph.total(filter(None, (common, part))) for part in parts]
