"""A graph of adders and constant multipliers, with every signal as wide as its worst case.

A signal reads only those of the stage before it, so registers can follow any of the stages.
"""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fxdsp.support.arrays import IntArray


@dataclass(frozen=True, eq=False)
class Signal:
    """The value `weights` · inputs, `stage` levels of logic after the inputs. Stage 0 is an input.

    It is the sum of its one or two `terms`, times `factor`.
    """

    index: int
    stage: int
    bits: int
    weights: IntArray
    terms: tuple["Term", ...] = ()
    factor: int | None = None

    @property
    def is_adder(self) -> bool:
        return len(self.terms) == 2 or any(term.sign < 0 for term in self.terms)

    @property
    def is_delay(self) -> bool:
        """Whether it is just its one term, a stage later."""
        return self.stage > 0 and not self.is_adder and not self.factor


@dataclass(frozen=True)
class Term:
    """sign · signal · 2^shift."""

    signal: Signal
    shift: int = 0
    sign: int = 1

    def times(self, shift: int, sign: int) -> "Term":
        return Term(self.signal, self.shift + shift, self.sign * sign)


def signed_bits(low: int, high: int) -> int:
    """Return the two's-complement width that holds this range."""
    return max(max(high, 0).bit_length(), max(-low - 1, 0).bit_length()) + 1


class _Queued(NamedTuple):
    """A term that waits to be added. The fields are in the order of its priority."""

    stage: int
    bits: int
    place: int
    term: Term

    @classmethod
    def of(cls, term: Term, place: int) -> "_Queued":
        return cls(term.signal.stage, term.signal.bits + term.shift, place, term)


@dataclass
class AdderGraph:
    """Builds sums of `count` signed inputs of `input_bits` bits. `signals` are in an order of evaluation."""

    count: int
    input_bits: int
    signals: list[Signal] = field(default_factory=list)
    _delayed: dict[Signal, Signal] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.signals += [
            Signal(k, 0, self.input_bits, row) for k, row in enumerate(np.eye(self.count, dtype=int))
        ]

    @property
    def registers(self) -> list[Signal]:
        return self.signals[self.count :]

    def add(self, first: Term, second: Term) -> Term:
        """Return the sum. A common shift and sign stay outside the adder."""
        first, second = sorted((first, second), key=lambda term: -term.sign)
        shift = min(first.shift, second.shift)
        sign = first.sign
        stage = max(first.signal.stage, second.signal.stage)
        operands = [self.at(term, stage).times(-shift, sign) for term in (first, second)]
        return Term(self._register(operands), shift, sign)

    def multiply(self, term: Term, factor: int) -> Term:
        return Term(self._register([Term(term.signal)], factor * term.sign), term.shift)

    def total(self, terms: Iterable[Term]) -> Term | None:
        """Return the sum, or None for no terms. The earliest, then the smallest, are added first."""
        queue = [_Queued.of(term, place) for place, term in enumerate(terms)]
        heapq.heapify(queue)
        while len(queue) > 1:
            first = heapq.heappop(queue)
            second = heapq.heappop(queue)
            heapq.heappush(queue, _Queued.of(self.add(first.term, second.term), first.place))
        return queue[0].term if queue else None

    def positive(self, term: Term) -> Term:
        """Return the same value with no minus sign left outside."""
        return term if term.sign > 0 else Term(self._register([Term(term.signal, sign=-1)]), term.shift)

    def at(self, term: Term, stage: int) -> Term:
        """Return the term delayed to `stage`."""
        signal = term.signal
        while signal.stage < stage:
            if signal not in self._delayed:
                self._delayed[signal] = self._register([Term(signal)])
            signal = self._delayed[signal]
        return Term(signal, term.shift, term.sign)

    def _register(self, terms: list[Term], factor: int | None = None) -> Signal:
        weights = np.sum([t.sign * (t.signal.weights << t.shift) for t in terms], axis=0) * (factor or 1)
        # The extremes come where each input is at an end of its range, from −half to half − 1.
        half = 1 << self.input_bits - 1
        positive = int(weights[weights > 0].sum())
        negative = -int(weights[weights < 0].sum())
        lowest = -positive * half - negative * (half - 1)
        highest = positive * (half - 1) + negative * half
        bits = max(signed_bits(lowest, highest), *(term.signal.bits + term.shift for term in terms))
        signal = Signal(len(self.signals), terms[0].signal.stage + 1, bits, weights, tuple(terms), factor)
        self.signals.append(signal)
        return signal
