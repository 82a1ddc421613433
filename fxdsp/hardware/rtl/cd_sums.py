"""The exact sums of one polarization's CD filter, as an adder graph."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

from fxdsp.config.export_options import Constants
from fxdsp.fixed.design import FixedBlock
from fxdsp.hardware.rtl.adder_graph import AdderGraph, Signal, Term
from fxdsp.hardware.rtl.shift_add import Product, shared_sums
from fxdsp.hardware.rtl.staging import Staging

SHARING_LANES = 4
"""The lanes of a fast FIR."""
_SHARED_SHIFT = 2
"""Their sums come out four times too large, because the transform over four lanes is left unscaled."""
# The two parts of a sample, in the order of the graph's inputs.
_I = 0
_Q = 1


class _Tap(NamedTuple):
    """The product (i + jq)·(re + j·im) of a signal and a constant."""

    i: Signal
    q: Signal
    re: int
    im: int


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
    graph = builder.graph
    totals = builder.four_lanes() if shared else builder.one_lane()
    totals = [total and graph.positive(total) for total in totals]
    stages = max((total.signal.stage for total in totals if total), default=0)
    outputs = tuple(total and graph.at(total, stages) for total in totals)
    return CdSums(graph, outputs, stages, builder.products, _SHARED_SHIFT if shared else 0)


class _Builder:
    def __init__(self, block: FixedBlock, constants: Constants, lanes: int) -> None:
        self._block = block
        self._constants = constants
        self._span = block.length + lanes - 1
        self._taps = list(zip(block.coefficients[0::2], block.coefficients[1::2], strict=True))
        self.graph = AdderGraph(2 * self._span, block.input_bits)
        self.products = 0
        self._folded = cache(self._uncached_folded)
        self._sum = cache(self._uncached_sum)

    def one_lane(self) -> list[Term | None]:
        """Fold the symmetric filter: add the samples that share a tap, then weigh them."""
        taps = [
            _Tap(self._folded(_I, 0, lag), self._folded(_Q, 0, lag), re, im)
            for lag, (re, im) in enumerate(self._taps)
            if re or im
        ]
        return self._weighed(taps)

    def four_lanes(self) -> list[Term | None]:
        """Return four times the outputs of four lanes, with six products for each two taps instead of eight.

        Let s[n] = x[n − k] + x[n + k] for an even k, or x[n] for k = 0. Then y[n] is the sum over k of
        a·s[n] + b·(s[n − 1] + s[n + 1]), where a is tap k, and b is tap k + 1 less the next b. On four lanes
        that is a circulant matrix, with the eigenvalues a, a and a ± 2b, and a correction at each end.
        """
        even, odd, first, last, plus, minus = rows = [list[_Tap]() for _ in range(6)]
        padded = [*self._taps, (0, 0)]
        b = 0j
        for lag in reversed(range(0, len(self._taps), 2)):
            a = complex(*padded[lag])
            b = complex(*padded[lag + 1]) - b
            even += self._on_difference(a, lag, 0, 2)
            odd += self._on_difference(a, lag, 1, 3)
            first += self._on_difference(b, lag, -1, 3)
            last += self._on_difference(b, lag, 4, 0)
            plus += self._on_all_lanes(a + 2 * b, lag, odd_sign=1)
            minus += self._on_all_lanes(a - 2 * b, lag, odd_sign=-1)
        real_sums, imaginary_sums = zip(*map(self._weighed, rows), strict=True)
        real = self._combined(real_sums)
        imaginary = self._combined(imaginary_sums)
        return [output for lane in zip(real, imaginary, strict=True) for output in lane]

    def _on_difference(self, weight: complex, lag: int, lane: int, other_lane: int) -> list[_Tap]:
        """Return the product weight·(s[lane] − s[other_lane]), or none if the weight is zero."""
        if not weight:
            return []
        i, q = (
            self._sum(self._folded(part, lane, lag), self._folded(part, other_lane, lag), -1)
            for part in (_I, _Q)
        )
        return [_Tap(i, q, int(weight.real), int(weight.imag))]

    def _on_all_lanes(self, weight: complex, lag: int, odd_sign: int) -> list[_Tap]:
        """Return the product weight·(s[0] + s[2] ± (s[1] + s[3])), or none if the weight is zero."""
        if not weight:
            return []

        def summed(part: int) -> Signal:
            even, odd = (
                self._sum(self._folded(part, lane, lag), self._folded(part, lane + 2, lag), 1)
                for lane in (0, 1)
            )
            return self._sum(even, odd, odd_sign)

        return [_Tap(summed(_I), summed(_Q), int(weight.real), int(weight.imag))]

    def _combined(self, sums: tuple[Term | None, ...]) -> list[Term | None]:
        """Turn the six sums of products into four outputs. None stands for zero."""

        def times(factor: int, term: Term | None) -> Term | None:
            """The factor is plus or minus a power of two."""
            return term and term.times(factor.bit_length() - 1, 1 if factor > 0 else -1)

        def total(*terms: Term | None) -> Term | None:
            return self.graph.total(filter(None, terms))

        even, odd, first, last, plus, minus = sums
        evens = total(plus, minus)
        odds = total(plus, times(-1, minus))
        return [
            total(evens, times(2, even), times(4, first)),
            total(odds, times(2, odd)),
            total(evens, times(-2, even)),
            total(odds, times(-2, odd), times(4, last)),
        ]

    def _uncached_folded(self, part: int, lane: int, lag: int) -> Signal:
        """Return the sum of the two samples of i or q that lie `lag` from a lane's centre."""
        centre = part * self._span + self._block.length // 2 + lane
        early, late = (Term(self.graph.signals[centre + side]) for side in (-lag, lag))
        return (self.graph.add(early, late) if lag else self.graph.at(early, 1)).signal

    def _uncached_sum(self, first: Signal, second: Signal, sign: int) -> Signal:
        return self.graph.add(Term(first), Term(second, sign=sign)).signal

    def _weighed(self, taps: list[_Tap]) -> list[Term | None]:
        """Return (re, im) of the sum of these products: with four real products a tap, or with three."""
        graph = self.graph
        three = [tap for tap in taps if self._block.three_multipliers and tap.re and tap.im]
        four = [tap for tap in taps if tap not in three]
        # (i + jq)(re + j·im) = (i + q)·re − q·(re + im) + j·((i + q)·re + i·(im − re))
        common = [Product(self._sum(tap.i, tap.q, 1), tap.re) for tap in three]
        real = [Product(tap.q, -tap.re - tap.im) for tap in three]
        imaginary = [Product(tap.i, tap.im - tap.re) for tap in three]
        for tap in four:
            real += [Product(tap.i, tap.re), Product(tap.q, -tap.im)]
            imaginary += [Product(tap.q, tap.re), Product(tap.i, tap.im)]
        sums = [
            [product for product in products if product.constant] for products in (common, real, imaginary)
        ]
        self.products += sum(map(len, sums))
        if self._constants is Constants.ADDERS:
            common_total, *part_totals = shared_sums(graph, sums)
        else:
            common_total, *part_totals = map(self._multiplied, sums)
        return [graph.total(filter(None, (common_total, total))) for total in part_totals]

    def _multiplied(self, products: list[Product]) -> Term | None:
        """Return the sum of these products, each made by a multiplier."""
        return self.graph.total(self.graph.multiply(Term(signal), constant) for signal, constant in products)
