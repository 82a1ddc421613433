"""What a search is asked for, the designs that it has tried, and which of them is the best."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fxdsp.capture.dataset import Dataset, split
from fxdsp.chain.chain import Chain
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.design_options import CdFilters, Objective, Rounding
from fxdsp.fixed.design import Budget, FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.grid import Prices
from fxdsp.fixed.quantize import Quantizer
from fxdsp.hardware.rtl.cost import design_cost, lane_share
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.search.judge import Judge

TIE_DB = 0.03
"""Where only the multiplications are limited, the objective decides among designs this near to the best."""
_WORTH_OF_COST_DB = 0.1
"""In rounding a single value, a tenth more of the objective must gain a tenth of this."""
_NEAR_BUDGET_DB = 0.3
"""A design this near to the required eSNR has a margin that is fit to aim at."""
_UPDATE_MARGIN_DB = 0.1
"""A design that had no eSNR budget holds its updates to its own penalty, and this much more."""


class _Amounts(NamedTuple):
    """One number for each measure of cost, in the order of `Prices`."""

    bit_operations: float
    multiplications: float
    gates: float

    @classmethod
    def of(cls, cost: Cost) -> "_Amounts":
        """A design may have no multiplication, so one is added for the logarithm's sake."""
        return cls(cost.bit_operations, cost.real_multiplications + 1, cost.gate_equivalents)


_EXPONENTS = {
    Objective.BALANCED: _Amounts(bit_operations=0.5, multiplications=0.5, gates=0.0),
    Objective.BIT_OPERATIONS: _Amounts(bit_operations=1.0, multiplications=0.0, gates=0.0),
    Objective.MULTIPLICATIONS: _Amounts(bit_operations=0.05, multiplications=0.95, gates=0.0),
    Objective.AREA: _Amounts(bit_operations=0.0, multiplications=0.0, gates=1.0),
}
"""An objective is the product of the three amounts, each to its exponent."""


def error_of(esnr_db: float) -> float:
    """Return the error power over the signal's."""
    return float(10 ** (-esnr_db / 10))


@dataclass(frozen=True)
class Point:
    """A design that the search tried: one point of eSNR against cost.

    Attributes:
        design: The fixed-point design.
        cost: Its cost. The area is that of a free-running export with Booth multipliers, the smallest. Where
            the search weighs FFT filters or long steps, it is one lane's share of an export at line rate.
        esnr_db: Its eSNR from the integer model, in dB.
        bits: The word length of a uniform design. None for a searched one.
    """

    design: FixedChain
    cost: Cost
    esnr_db: float
    bits: int | None = None


@dataclass(frozen=True)
class Request:
    """What a search was asked for, and the command that asks for the same.

    `most_multiplications` are for a sample of both polarizations, as in `Cost`. Without a `budget` for the
    eSNR, the search is for the highest within them.
    """

    budget: Budget | None
    most_multiplications: float
    objective: Objective
    rounding: Rounding
    forms: CdFilters
    command: str

    @property
    def limits_multiplications(self) -> bool:
        return math.isfinite(self.most_multiplications)

    def allows(self, cost: Cost) -> bool:
        return cost.real_multiplications <= self.most_multiplications

    def log_objective(self, cost: Cost) -> float:
        return float(np.array(_EXPONENTS[self.objective]) @ np.log(_Amounts.of(cost)))

    def prices(self, cost: Cost, whole: float, objective: Objective | None = None) -> Prices:
        """Return the prices at which a design of this cost is worth `whole`."""
        exponents = np.array(_EXPONENTS[objective or self.objective])
        return Prices(*(whole * exponents / _Amounts.of(cost)).tolist())


class Trials:
    """`points` has every design tried, and `best` the best of those that keep the limits.

    Designs are fitted to `start.data`, and judged on the rest of the training data. With `lanes`, a cost is
    one lane's share of an export with so many.
    """

    def __init__(
        self, model: Model, request: Request, lanes: int | None, on_better: Callable[[FixedChain], None]
    ) -> None:
        self.fitting, validation = split(model.calibration, model.config)
        data = Dataset.of(self.fitting, model.config, model.chain.input_scale, model.chain.output_scale)
        self.model = model
        self.request = request
        self.start = replace(Quantizer.of(model), data=data)
        self.judge = Judge(model, validation)
        self.required_db = request.budget.least_db(self.judge.float_db) if request.budget else -math.inf
        self.points: list[Point] = []
        self.best: Point | None = None
        self.fewest_multiplications = math.inf
        """An estimate for the smallest structure that was set aside for having too many."""
        self._kept: list[Point] = []
        self._lanes = lanes
        self._on_better = on_better

    def attempt(self, design: FixedChain, bits: int | None = None) -> Point:
        """Run a design on the validation data, and keep it if it is the best so far."""
        out = run_fixed(design, self.judge.validation).out
        esnr_db = self.judge.esnr_db(out)
        budget = self.request.budget
        required_db = self.judge.required_db(out, budget) if budget else -math.inf
        if abs(esnr_db - self.required_db) < _NEAR_BUDGET_DB:
            self.required_db = required_db
        reached = Budget(max_penalty_db=round(max(self.judge.float_db - esnr_db, 0) + _UPDATE_MARGIN_DB, 2))
        design = design.model_copy(update={"made_by": self.request.command, "budget": budget or reached})
        point = Point(design, self._cost(design), esnr_db, bits)
        self.points.append(point)
        has_allowed_forms = not (design.has_ffts and self.request.forms is CdFilters.DIRECT)
        keeps_limits = esnr_db >= required_db and self.request.allows(point.cost) and has_allowed_forms
        if keeps_limits:
            self._kept.append(point)
            self._choose_best()
        return point

    def _choose_best(self) -> None:
        least_db = -math.inf if self.request.budget else max(point.esnr_db for point in self._kept) - TIE_DB
        contenders = (point for point in self._kept if point.esnr_db >= least_db)
        best = min(contenders, key=lambda point: self.request.log_objective(point.cost))
        if best is not self.best:
            self.best = best
            self._on_better(best.design)

    def _cost(self, design: FixedChain) -> Cost:
        if self._lanes is None:
            return design_cost(design, booth=True)
        return sum((lane_share(block, self._lanes) for block in design.blocks), Cost())

    def is_cheapest(self, point: Point) -> bool:
        """Tell whether a design has less of the objective than the best so far."""
        log_objective = self.request.log_objective
        return self.best is None or log_objective(point.cost) < log_objective(self.best.cost)

    def float_db(self, chain: Chain) -> float:
        """Return a float chain's eSNR, as the designs' is estimated."""
        return self.judge.esnr_db(run_chain(chain, self.judge.validation))

    def prices(self, whole: float, objective: Objective | None = None) -> Prices:
        """Return the prices at which the best design so far is worth `whole`."""
        return self.request.prices((self.best or self.points[0]).cost, whole, objective)

    def limited_prices(self, float_error: float) -> Prices:
        """Return the prices that `_WORTH_OF_COST_DB` stands for. Limited multiplications have one too."""
        whole = float_error * _WORTH_OF_COST_DB * math.log(10) / 10
        prices = self.prices(whole)
        if not self.request.limits_multiplications:
            return prices
        return replace(prices, multiplication=self.prices(whole, Objective.BALANCED).multiplication)

    def status(self) -> str:
        if self.best is None:
            return ""
        cost = self.best.cost
        return (
            f" (best so far: {cost.real_multiplications:,.0f} multiplications, "
            f"{cost.bit_operations:,.0f} bit operations, {cost.gate_equivalents:,.0f} gates)"
        )

    def front(self) -> list[Point]:
        """Return the uniform designs, then the searched ones that no cheaper one beats in eSNR."""

        def size(point: Point) -> tuple[float, ...]:
            if self.request.limits_multiplications:
                return point.cost.real_multiplications, -point.esnr_db
            return (self.request.log_objective(point.cost),)

        searched = sorted((point for point in self.points if point.bits is None), key=size)
        unbeaten = [
            point
            for index, point in enumerate(searched)
            if point is self.best or all(point.esnr_db > cheaper.esnr_db for cheaper in searched[:index])
        ]
        return [point for point in reversed(self.points) if point.bits] + unbeaten
