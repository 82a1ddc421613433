"""A CD filter's adder graph as lines of Verilog, clock by clock, each with the value that it holds."""

from dataclasses import dataclass

from fxdsp.hardware.rtl.adder_graph import Signal, Term
from fxdsp.hardware.rtl.cd_sums import CdSums
from fxdsp.hardware.rtl.templates import literal


@dataclass(frozen=True)
class Line:
    """One signal. `weights` gives its value in terms of the inputs, for a comment."""

    name: str
    bits: int
    expression: str
    weights: str


@dataclass(frozen=True)
class Clock:
    """The logic of one clock, and the registers that it ends in."""

    wires: list[Line]
    registers: list[Line]


@dataclass(frozen=True)
class CdText:
    """`last_wires` follow the last register. `outputs` are the real and the imaginary sums.

    Each has `bits` bits for each of `lanes`, and is 2^`shift` times too large.
    """

    bits: int
    lanes: int
    shift: int
    clocks: list[Clock]
    last_wires: list[Line]
    outputs: list[str]
    unused_inputs: list[str]


def cd_text(sums: CdSums, cuts: list[int]) -> CdText:
    """Write out a graph with registers after the levels `cuts`."""
    writer = _Writer(sums, cuts)
    clocks = []
    for start, cut in zip([0, *cuts], cuts, strict=False):
        clocks.append(Clock(writer.lines(range(start + 1, cut)), writer.lines(range(cut, cut + 1))))
    values = [writer.extended(term, sums.bits) if term else f"{sums.bits}'d0" for term in sums.outputs]
    parts = [", ".join(values[part::2][::-1]) for part in (0, 1)]
    return CdText(
        bits=sums.bits,
        lanes=sums.lanes,
        shift=sums.shift,
        clocks=clocks,
        last_wires=writer.lines(range(max(cuts, default=0) + 1, sums.stages + 1)),
        outputs=[f"{{{part}}}" if sums.lanes > 1 else part for part in parts],
        unused_inputs=[writer.name(signal) for signal in sums.unused_inputs],
    )


@dataclass(frozen=True)
class _Writer:
    sums: CdSums
    cuts: list[int]

    @property
    def taps(self) -> int:
        return self.sums.graph.count // 2

    def lines(self, levels: range) -> list[Line]:
        signals = [s for s in self.sums.graph.registers if s.stage in levels and self._source(s) is s]
        return [
            Line(self.name(signal), signal.bits, self._expression(signal), self._weights(signal))
            for signal in sorted(signals, key=lambda signal: signal.stage)
        ]

    def name(self, signal: Signal, sign_only: bool = False) -> str:
        signal = self._source(signal)
        if signal.stage:
            name = f"t{signal.index - self.sums.graph.count}"
            return f"{name}[{signal.bits - 1}]" if sign_only else name
        port = "iq"[signal.index // self.taps]
        low = signal.index % self.taps * signal.bits
        high = low + signal.bits - 1
        return f"{port}[{high}]" if sign_only else f"{port}[{high}:{low}]"

    def extended(self, term: Term, bits: int) -> str:
        """Return the term's magnitude, shifted and sign-extended to `bits` bits."""
        extension = bits - term.signal.bits - term.shift
        sign = self.name(term.signal, sign_only=True)
        parts = []
        if extension > 0:
            parts.append(f"{{{extension}{{{sign}}}}}" if extension > 1 else sign)
        parts.append(self.name(term.signal))
        if term.shift > 0:
            parts.append(f"{term.shift}'b0")
        return f"{{{', '.join(parts)}}}" if len(parts) > 1 else parts[0]

    def _source(self, signal: Signal) -> Signal:
        """Between two cuts, a signal that only waits keeps the name of its source."""
        while signal.is_delay and signal.stage not in self.cuts:
            signal = signal.terms[0].signal
        return signal

    def _expression(self, signal: Signal) -> str:
        if signal.factor:
            return f"$signed({self.name(signal.terms[0].signal)}) * {literal(signal.factor, signal.bits)}"
        return _signed_sum([(term.sign, self.extended(term, signal.bits)) for term in signal.terms])

    def _weights(self, signal: Signal) -> str:
        rows = signal.weights.reshape(2, -1)
        names = "iq"
        if self.sums.lanes == 1:  # the weights are symmetric, and capitals name the folded samples
            rows = rows[:, self.taps // 2 :]
            names = "IQ"
        return _signed_sum(
            [
                (weight, f"{abs(weight)} {part}{lag}" if abs(weight) > 1 else f"{part}{lag}")
                for part, weights in zip(names, rows.tolist(), strict=True)
                for lag, weight in enumerate(weights)
                if weight
            ]
        )


def _signed_sum(terms: list[tuple[int, str]]) -> str:
    """Join magnitudes, each after a number that has its sign."""
    text = " ".join(f"{'-' if sign < 0 else '+'} {term}" for sign, term in terms)
    return text[2:] if text.startswith("+") else text.replace("- ", "-", 1)
