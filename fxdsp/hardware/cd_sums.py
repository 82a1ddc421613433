"""The exact sums of one polarization's CD filter, as an adder graph."""

from dataclasses import dataclass
from functools import lru_cache

from fxdsp.config.export_options import Constants
from fxdsp.fixed.design import FixedBlock
from fxdsp.hardware.adder_graph import AdderGraph, Signal, Term
from fxdsp.hardware.shift_add import shared_sums
from fxdsp.hardware.staging import Staging


@dataclass(frozen=True)
class CdSums:
    """The graph's inputs are the in-phase samples, oldest first, then the quadrature ones."""

    graph: AdderGraph
    outputs: tuple[Term | None, ...]
    stages: int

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
def cd_sums(block: FixedBlock, constants: Constants) -> CdSums:
    """Add the samples that share a tap, then weigh them: with four real products a tap, or with three."""
    length, centre = block.length, block.length // 2
    graph = AdderGraph(2 * length, block.input_bits)

    def folded(start: int, lag: int) -> Signal:
        early, late = (Term(graph.signals[start + centre + side]) for side in (-lag, lag))
        return (graph.add(early, late) if lag else graph.at(early, 1)).signal

    pairs = enumerate(zip(block.coefficients[0::2], block.coefficients[1::2], strict=True))
    taps = [(folded(0, lag), folded(length, lag), re, im) for lag, (re, im) in pairs if re or im]
    # (i + jq)(re + j·im) = (i + q)·re − q·(re + im) + j·((i + q)·re + i·(im − re))
    three = [tap for tap in taps if block.three_multipliers and tap[2] and tap[3]]
    four = [tap for tap in taps if tap not in three]
    sums = [
        [(graph.add(Term(i), Term(q)).signal, re) for i, q, re, _ in three],
        [(q, -re - im) for _, q, re, im in three] + [p for i, q, re, im in four for p in ((i, re), (q, -im))],
        [(i, im - re) for i, _, re, im in three] + [p for i, q, re, im in four for p in ((q, re), (i, im))],
    ]
    if constants is Constants.ADDERS:
        common, *parts = shared_sums(graph, sums)
    else:
        common, *parts = (
            graph.total(graph.multiply(Term(x), c) for x, c in products if c) for products in sums
        )
    totals = [graph.total(filter(None, (common, part))) for part in parts]
    totals = [total and graph.positive(total) for total in totals]
    stages = max((total.signal.stage for total in totals if total), default=0)
    return CdSums(graph, tuple(total and graph.at(total, stages) for total in totals), stages)
