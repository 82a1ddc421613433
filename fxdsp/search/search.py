"""The search: prune and retrain in rounds, and after each find the word lengths that just meet the budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from fxdsp.capture.dataset import Dataset, split
from fxdsp.capture.meter import Measurement, Meter
from fxdsp.chain.chain import Chain
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.design_options import (
    DEFAULT_GUARD_BITS,
    DEFAULT_ROUNDING,
    Objective,
    Rounding,
    check_budget,
    check_choice,
)
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.grid import Prices
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.widths import Widths
from fxdsp.gauss_newton.retrain import retrain_all, unbiased
from fxdsp.hardware.rtl.cost import Cost, design_cost
from fxdsp.search.allocate import Allocator
from fxdsp.search.budget import Budget, Judge
from fxdsp.search.prune import prune
from fxdsp.support import progress
from fxdsp.support.errors import CheckFailed, FxdspError
from fxdsp.support.threads import serial_libraries

_UNIFORM_BITS = (8, 9, 10, 11, 12, 14)
_SHARE_A_ROUND = 0.07
_RETRAINING_ITERATIONS = 6
_PATIENCE = 3
_TRIES = 3
_HIGHEST_PRICE = 40
"""The most that a design may be worth, in rooms for error. Beyond it, zeroing a whole filter would pay."""
_MOST_VALUES = 5000
_EXPONENTS = {
    Objective.BALANCED: (0.5, 0.5, 0.0),
    Objective.BIT_OPERATIONS: (1.0, 0.0, 0.0),
    Objective.MULTIPLICATIONS: (0.05, 0.95, 0.0),
    Objective.AREA: (0.0, 0.0, 1.0),
}
"""An objective is the product of the three `_amounts`, each to its exponent."""


@dataclass(frozen=True)
class Point:
    """A design with its cost and eSNR. `bits` is set for a design of uniform word length.

    The cost's area is that of a free-running export with Booth multipliers, which is the smallest.
    """

    design: FixedChain
    cost: Cost
    esnr_db: float
    bits: int | None = None


@dataclass(frozen=True)
class Optimized:
    """The result of a search. Every eSNR in it is measured on the model's held-out data.

    Each `ci95` is half the width of a 95 % confidence interval.
    `front` has the uniform designs, and those searched that no other beat in both cost and eSNR.
    """

    design: FixedChain
    cost: Cost
    esnr_db: float
    float_esnr_db: float
    budget_db: float
    front: tuple[Point, ...]
    esnr_ci95_db: float = 0.0
    penalty_ci95_db: float = 0.0


def optimize(
    model: Model,
    *,
    max_penalty_db: float | None = None,
    min_esnr_db: float | None = None,
    objective: Objective | str = Objective.BALANCED,
    rounding: Rounding | str = DEFAULT_ROUNDING,
    on_better: Callable[[FixedChain], None] = lambda design: None,
) -> Optimized:
    """Return the cheapest design found within one of the two budgets, or raise `CheckFailed`.

    With shaped `rounding`, each step is shaped only where that saves more than it costs.
    `on_better` is called with each design that is the best so far.
    """
    check_budget(max_penalty_db, min_esnr_db, objective)
    check_choice(rounding, Rounding)
    if len(model.chain.values) > _MOST_VALUES:
        raise FxdspError(
            f"The search handles up to {_MOST_VALUES} coefficients, and this model has "
            f"{len(model.chain.values)}. Train with fewer steps a span, or a larger model.pmd_every."
        )
    budget = Budget(max_penalty_db, min_esnr_db)
    with serial_libraries():
        search = _Search(model, budget, Objective(objective), Rounding(rounding), on_better)
        search.run()

    data, meter = model.held_out, Meter.of(model.config, model.held_out)

    def measured(design: FixedChain) -> Measurement:
        return meter.measure(run_fixed(design, data).out, data.tx)

    def tested(point: Point) -> Point:
        return replace(point, esnr_db=measured(point.design).esnr_db)

    least_db = budget.least_db(model.esnr_db)
    if search.best is None:
        nearest = tested(max(search.points, key=lambda point: point.esnr_db))
        raise CheckFailed(
            f"The budget of {least_db:.2f} dB, with its margin for scatter, is out of reach. The best design "
            f"reached {nearest.esnr_db:.2f} dB, and the float model has {model.esnr_db:.2f} dB. "
            "Loosen the budget, or train with more steps a span."
        )
    best, result = search.best, measured(search.best.design)
    intervals = result.ci95_db, result.penalty_ci95_db(meter.measure(run_chain(model.chain, data), data.tx))
    front = tuple(map(tested, search.front()))
    return Optimized(best.design, best.cost, result.esnr_db, model.esnr_db, least_db, front, *intervals)


def _error(esnr_db: float) -> float:
    return float(10 ** (-esnr_db / 10))


def _amounts(cost: Cost) -> tuple[float, float, float]:
    """Return a cost in the order of `Prices`."""
    return cost.bit_operations, cost.real_multiplications + 1, cost.gate_equivalents


class _Search:
    def __init__(
        self,
        model: Model,
        budget: Budget,
        objective: Objective,
        rounding: Rounding,
        on_better: Callable[[FixedChain], None],
    ) -> None:
        fitting, validation = split(model.calibration, model.config)
        data = Dataset.of(fitting, model.config, model.chain.input_scale, model.chain.output_scale)
        self._start = replace(Quantizer.of(model), data=data)
        self._judge, self._on_better = Judge(model, validation, budget), on_better
        self._exponents, self._rng = np.array(_EXPONENTS[objective]), np.random.default_rng(0)
        self._required_db = budget.least_db(self._judge.float_db)
        self._command = f"optimize {budget.option} --objective {objective} --rounding {rounding}"
        self._rounding = rounding
        self._optimism = 1.0  # measured over predicted quantization error
        self.points: list[Point] = []
        self.best: Point | None = None

    def run(self) -> None:
        quantizer = self._start
        with progress.task("Trying uniform word lengths", len(_UNIFORM_BITS)) as advance:
            for bits in reversed(_UNIFORM_BITS):
                self._try(
                    quantizer.design(
                        Widths.uniform(quantizer.chain, bits, bits, DEFAULT_GUARD_BITS), self._rounding
                    ),
                    bits,
                )
                advance(1)
        chain: Chain | None = quantizer.chain
        idle = 0
        for number in count(1):
            if chain is None or idle >= _PATIENCE:
                break
            before = self.best
            with progress.task(f"Round {number}, {chain.steps} steps{self._status()}"):
                quantizer = replace(quantizer, chain=self._retrained(chain))
                float_db = self._judge.esnr_db(run_chain(quantizer.chain, self._judge.validation))
                self._choose_widths(quantizer, _error(float_db))
                room = _error(self._required_db) - _error(float_db)
                chain = prune(
                    quantizer, self._prices(1.0), _SHARE_A_ROUND, max(room, 0.02 * _error(float_db))
                )
            idle = idle + 1 if self.best is before else 0

    def front(self) -> list[Point]:
        searched = sorted((point for point in self.points if point.bits is None), key=self._rank)
        unbeaten = [
            p
            for k, p in enumerate(searched)
            if p is self.best or all(p.esnr_db > q.esnr_db for q in searched[:k])
        ]
        return [point for point in reversed(self.points) if point.bits] + unbeaten

    def _status(self) -> str:
        cost = self.best and self.best.cost
        return (
            (
                f" (best so far: {cost.real_multiplications:,} multiplications, "
                f"{cost.bit_operations:,} bit operations, {cost.gate_equivalents:,} gates)"
            )
            if cost
            else ""
        )

    def _rank(self, point: Point) -> float:
        return float(self._exponents @ np.log(_amounts(point.cost)))

    def _prices(self, whole: float) -> Prices:
        """Return the prices at which the best design so far is worth `whole`."""
        return Prices(*(whole * self._exponents / _amounts((self.best or self.points[0]).cost)).tolist())

    def _try(self, design: FixedChain, bits: int | None = None) -> Point:
        design = design.model_copy(update={"made_by": self._command})
        out = run_fixed(design, self._judge.validation).out
        point = Point(design, design_cost(design, booth=True), self._judge.esnr_db(out), bits)
        required_db = self._judge.required_db(out)
        if abs(point.esnr_db - self._required_db) < 0.3:
            self._required_db = required_db
        self.points.append(point)
        if point.esnr_db >= required_db and (self.best is None or self._rank(point) < self._rank(self.best)):
            self.best = point
            self._on_better(design)
        return point

    def _retrained(self, chain: Chain) -> Chain:
        """Retrain every value, with as much noise between the steps as the budget leaves room for."""
        room = max(_error(self._required_db) - _error(self._judge.float_db), 0)
        noise = [(room / chain.steps) ** 0.5 * (not inside) for inside in chain.inside_step()]
        data = self._start.data
        chain = retrain_all(chain, noise, data, self._rng, _RETRAINING_ITERATIONS)
        return unbiased(chain, data, self._start.chain.output_scale)

    def _choose_widths(self, quantizer: Quantizer, float_error: float) -> None:
        """Spend the room that is left on word lengths. One more design, with less spent, draws the front."""
        allocator = Allocator(quantizer, self._rounding)

        def attempt(room: float) -> Point:
            low, high = math.log(room) - 1, math.log(room) + 6
            for _ in range(8):
                middle = (low + high) / 2
                fits = allocator.allocate(self._prices(math.exp(middle)))[1] * self._optimism <= room
                low, high = (middle, high) if fits else (low, middle)
            prices = self._prices(min(math.exp(low), _HIGHEST_PRICE * room))
            return self._try(quantizer.design(allocator.allocate(prices)[0], self._rounding, prices=prices))

        lost = max(float_error - _error(self._judge.float_db), 0)
        attempt(0.6 * lost + 0.01 * float_error)
        for _ in range(_TRIES):
            room = _error(self._required_db) - float_error
            if room < 1e-3 * float_error:
                break
            point = attempt(0.97 * room)
            used = (_error(point.esnr_db) - float_error) / room
            self._optimism *= min(max(used / 0.97, 0.5), 2) ** 0.7
            if 0.88 < used <= 1 or (used > 1 and self.best and self._rank(point) > self._rank(self.best)):
                break
