"""Word lengths for a chain whose steps are alike: three numbers for all, by measured coordinate descent."""

import math
from dataclasses import replace
from typing import NamedTuple

from fxdsp.config.design_options import MAX_BITS, MAX_GUARD_BITS, MIN_BITS
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.widths import Widths
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.search.trials import Point, Request, Trials, error_of

LEAST_LOSS_DB = 0.003
"""What rounding should be left at the least."""

_MOST_DESIGNS = 12
_MOST_DESIGNS_WITH_HINT = 3
_GROWTH_A_BIT = 1.12
"""About what one more bit in every word costs in area and in bit operations. It quarters the noise."""
_TEN_BIT_NOISE_DB = -47
"""One step's rounding noise over the signal."""
_USUAL_LOSS_DB = 0.01
"""What rounding may lose where there is no eSNR budget."""


class WordLengths(NamedTuple):
    signal: int
    coef: int
    guard: int

    @property
    def is_valid(self) -> bool:
        return all(MIN_BITS <= bits <= MAX_BITS for bits in self[:2]) and 0 <= self.guard <= MAX_GUARD_BITS


def log_cost_of_room(request: Request, cost: Cost, room_db: float) -> float:
    """Return how much longer words add to the objective's logarithm, where rounding may lose only this."""
    growth = _GROWTH_A_BIT ** -math.log(max(room_db, LEAST_LOSS_DB), 4)
    grown = replace(cost * growth, real_multiplications=cost.real_multiplications)
    return request.log_objective(grown) - request.log_objective(cost)


def first_lengths(quantizer: Quantizer, float_db: float, loss_db: float = _USUAL_LOSS_DB) -> WordLengths:
    """Return word lengths that should lose about so much."""
    allowed = error_of(float_db - loss_db) - error_of(float_db)
    at_ten_bits = quantizer.chain.steps * 10 ** (_TEN_BIT_NOISE_DB / 10)
    bits = min(max(round(10 + math.log(at_ten_bits / allowed, 4)), MIN_BITS + 2), MAX_BITS)
    return WordLengths(signal=bits, coef=bits - 1, guard=1)


def attempt(trials: Trials, quantizer: Quantizer, lengths: WordLengths, float_db: float) -> Point:
    widths = Widths.uniform(quantizer.chain, lengths.coef, lengths.signal, lengths.guard)
    prices = trials.limited_prices(error_of(float_db))
    return trials.attempt(quantizer.design(widths, trials.request.rounding, prices=prices))


def descend(trials: Trials, quantizer: Quantizer, hint: WordLengths | None) -> WordLengths:
    """Move one word length at a time, for as long as that gives a better design. Return the best.

    With a `hint`, the result for a similar chain, only a few designs are tried.
    """
    most_designs = _MOST_DESIGNS_WITH_HINT if hint else _MOST_DESIGNS
    float_db = trials.float_db(quantizer.chain)
    points: dict[WordLengths, Point] = {}

    required_db = trials.required_db if trials.request.budget else float_db - _USUAL_LOSS_DB

    def standing(lengths: WordLengths) -> tuple[float, float]:
        """Return the shortfall in dB, and then the cost."""
        if not lengths.is_valid or (lengths not in points and len(points) >= most_designs):
            return math.inf, math.inf
        if lengths not in points:
            points[lengths] = attempt(trials, quantizer, lengths, float_db)
        point = points[lengths]
        least_db = max(required_db, trials.required_db)  # a budget's margin becomes known as designs near it
        return max(least_db - point.esnr_db, 0), trials.request.log_objective(point.cost)

    best = hint or first_lengths(quantizer, float_db, max(float_db - required_db, LEAST_LOSS_DB))
    if float_db < required_db:
        standing(best)
        return best
    before = None
    while best != before:
        before = best
        for name in WordLengths._fields:
            for change in (1, -1) if standing(best)[0] else (-1, 1):
                start = best
                while standing(moved := best._replace(**{name: getattr(best, name) + change})) < standing(
                    best
                ):
                    best = moved
                if best != start:
                    break
    return best
