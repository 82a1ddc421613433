"""The search: prune and retrain in rounds, and after each find the word lengths that just meet the budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from fxdsp.capture.dataset import Dataset, split
from fxdsp.capture.meter import Measurement, Meter
from fxdsp.chain.chain import Chain
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.design_options import (
    DEFAULT_ROUNDING,
    Objective,
    Rounding,
    check_budget,
    check_choice,
)
from fxdsp.fixed.design import Budget, FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.grid import Prices
from fxdsp.fixed.quantize import Quantizer
from fxdsp.gauss_newton.retrain import retrain_all, unbiased
from fxdsp.hardware.rtl.cost import design_cost
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.search.allocate import Allocator
from fxdsp.search.judge import Judge
from fxdsp.search.prune import prune
from fxdsp.support import progress
from fxdsp.support.errors import CheckFailed, FxdspError
from fxdsp.support.threads import serial_libraries

_MOST_VALUES = 5000
_UNIFORM_BITS = (8, 9, 10, 11, 12, 14)

# The constants below steer the search, and were chosen by experiment. "Error" is 10^(-eSNR/10), and "room" is
# the error that the budget allows beyond the float chain's.
_SHARE_A_ROUND = 0.07
"""A round of pruning aims to save this share of the cost."""
_LEAST_PRUNING_ERROR = 0.02
"""It may add this share of the float chain's error even without room, since retraining wins some back."""
_RETRAINING_ITERATIONS = 6
_PATIENCE = 3
"""The search ends after this many rounds without a cheaper design."""
_NEAR_BUDGET_DB = 0.3
"""A design this near to the required eSNR has a margin that is fit to aim at."""
_TRIES = 3
_LEAST_ROOM = 1e-3
"""With less room than this share of the float chain's error, no word lengths are tried."""
_AIMED_SHARE = 0.97
_ENOUGH_SHARE = 0.88
"""The shares of the room that a try aims to use, and that ends the tries."""
_CORRECTION_EXPONENT = 0.7
"""Below 1, so that one lucky or unlucky design corrects the prediction only in part."""
_BISECTIONS = 8
_HIGHEST_PRICE = 40
"""The most that a design may be worth, in rooms for error. Beyond it, zeroing a whole filter would pay."""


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


@dataclass(frozen=True)
class Point:
    """A design that the search tried: one point of eSNR against cost.

    Attributes:
        design: The fixed-point design.
        cost: Its cost. The area is that of a free-running export with Booth multipliers, the smallest.
        esnr_db: Its eSNR from the integer model, in dB.
        bits: The word length of a uniform design. None for a searched one.
    """

    design: FixedChain
    cost: Cost
    esnr_db: float
    bits: int | None = None


@dataclass(frozen=True)
class Optimized:
    """The result of a search. Every eSNR in it is measured on the model's held-out data.

    Attributes:
        design: The cheapest design that met the budget on validation data.
        cost: Its cost, as in `Point`.
        esnr_db: Its eSNR from the integer model, in dB.
        float_esnr_db: The float model's eSNR, in dB.
        budget_db: The least eSNR that the budget allows, in dB.
        front: The uniform designs, and the Pareto front of the searched ones in cost and eSNR.
        esnr_ci95_db: Half the width of the 95 % confidence interval of `esnr_db`.
        penalty_ci95_db: The same for `float_esnr_db` less `esnr_db`.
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
    """Search for the cheapest fixed-point design that keeps an eSNR budget.

    The search prunes taps, PMD sections and Kerr steps, retrains what is left, and gives each signal and each
    block the word length that it needs. Only training data steers it. Give exactly one of the two budgets.

    Args:
        model: The trained model.
        max_penalty_db: The most eSNR that may be lost against the float model, in dB.
        min_esnr_db: The least eSNR, in dB.
        objective: What to minimize: "balanced", "bit-operations", "multiplications" or "area".
        rounding: How signals are rounded. With "shaped", a step is shaped only where that pays.
        on_better: Called with each design that is the best so far.

    Returns:
        The design with its cost and eSNR, and the other designs worth knowing of.

    Raises:
        CheckFailed: No design met the budget.
        FxdspError: An option is not valid, or the model has too many coefficients to search.
    """
    check_budget(max_penalty_db, min_esnr_db, objective)
    check_choice(rounding, Rounding)
    if len(model.chain.values) > _MOST_VALUES:
        raise FxdspError(
            f"The search handles up to {_MOST_VALUES} coefficients, and this model has "
            f"{len(model.chain.values)}. Train with fewer steps a span, or a larger model.pmd_every."
        )
    option = f"--max-penalty-db {max_penalty_db}" if min_esnr_db is None else f"--min-esnr-db {min_esnr_db}"
    request = _Request(
        budget=Budget(max_penalty_db=max_penalty_db, min_esnr_db=min_esnr_db),
        objective=Objective(objective),
        rounding=Rounding(rounding),
        command=f"optimize {option} --objective {objective} --rounding {rounding}",
    )
    with serial_libraries():
        search = _Search(model, request, on_better)
        search.run()
    return _on_held_out_data(search, model, request.budget.least_db(model.esnr_db))


def _on_held_out_data(search: "_Search", model: Model, budget_db: float) -> Optimized:
    data = model.held_out
    meter = Meter.of(model.config, data)

    def measured(design: FixedChain) -> Measurement:
        return meter.measure(run_fixed(design, data).out, data.tx)

    def tested(point: Point) -> Point:
        return replace(point, esnr_db=measured(point.design).esnr_db)

    if search.best is None:
        nearest = tested(max(search.points, key=lambda point: point.esnr_db))
        raise CheckFailed(
            f"The budget of {budget_db:.2f} dB, with its margin for scatter, is out of reach. The best "
            f"design reached {nearest.esnr_db:.2f} dB, and the float model has {model.esnr_db:.2f} dB. "
            "Loosen the budget, or train with more steps a span."
        )
    result = measured(search.best.design)
    floating = meter.measure(run_chain(model.chain, data), data.tx)
    return Optimized(
        design=search.best.design,
        cost=search.best.cost,
        esnr_db=result.esnr_db,
        float_esnr_db=model.esnr_db,
        budget_db=budget_db,
        front=tuple(map(tested, search.front())),
        esnr_ci95_db=result.ci95_db,
        penalty_ci95_db=result.penalty_ci95_db(floating),
    )


def _error(esnr_db: float) -> float:
    return float(10 ** (-esnr_db / 10))


@dataclass(frozen=True)
class _Request:
    """What a search was asked for, and the command that asks for the same."""

    budget: Budget
    objective: Objective
    rounding: Rounding
    command: str


class _Search:
    """`points` has every design tried, and `best` the cheapest of them that meets the budget."""

    def __init__(self, model: Model, request: _Request, on_better: Callable[[FixedChain], None]) -> None:
        fitting, validation = split(model.calibration, model.config)
        data = Dataset.of(fitting, model.config, model.chain.input_scale, model.chain.output_scale)
        self._request = request
        self._on_better = on_better
        self._start = replace(Quantizer.of(model), data=data)
        self._judge = Judge(model, validation, request.budget)
        self._exponents = np.array(_EXPONENTS[request.objective])
        self._rng = np.random.default_rng(0)
        self._required_db = request.budget.least_db(self._judge.float_db)
        self._optimism = 1.0  # measured over predicted quantization error
        self.points: list[Point] = []
        self.best: Point | None = None

    def run(self) -> None:
        self._try_uniform_widths()
        chain: Chain | None = self._start.chain
        idle_rounds = 0
        for number in count(1):
            if chain is None or idle_rounds >= _PATIENCE:
                break
            before = self.best
            with progress.task(f"Round {number}, {chain.steps} steps{self._status()}"):
                chain = self._round(chain)
            idle_rounds = idle_rounds + 1 if self.best is before else 0

    def front(self) -> list[Point]:
        """Return the uniform designs, then the searched ones that no cheaper one beats in eSNR."""
        searched = sorted((point for point in self.points if point.bits is None), key=self._rank)
        unbeaten = [
            point
            for index, point in enumerate(searched)
            if point is self.best or all(point.esnr_db > cheaper.esnr_db for cheaper in searched[:index])
        ]
        return [point for point in reversed(self.points) if point.bits] + unbeaten

    def _try_uniform_widths(self) -> None:
        with progress.task("Trying uniform word lengths", len(_UNIFORM_BITS)) as advance:
            for bits in reversed(_UNIFORM_BITS):
                self._try(self._start.uniform_design(bits, self._request.rounding), bits)
                advance(1)

    def _round(self, chain: Chain) -> Chain | None:
        """Retrain a chain and try word lengths for it. Return it pruned, or None if nothing more can go."""
        quantizer = replace(self._start, chain=self._retrained(chain))
        float_error = _error(self._judge.esnr_db(run_chain(quantizer.chain, self._judge.validation)))
        self._choose_widths(quantizer, float_error)
        room = _error(self._required_db) - float_error
        most_error = max(room, _LEAST_PRUNING_ERROR * float_error)
        return prune(quantizer, self._prices(1.0), _SHARE_A_ROUND, most_error)

    def _status(self) -> str:
        if self.best is None:
            return ""
        cost = self.best.cost
        return (
            f" (best so far: {cost.real_multiplications:,} multiplications, "
            f"{cost.bit_operations:,} bit operations, {cost.gate_equivalents:,} gates)"
        )

    def _rank(self, point: Point) -> float:
        """Return the logarithm of the objective."""
        return float(self._exponents @ np.log(_Amounts.of(point.cost)))

    def _is_cheapest(self, point: Point) -> bool:
        return self.best is None or self._rank(point) < self._rank(self.best)

    def _prices(self, whole: float) -> Prices:
        """Return the prices at which the best design so far is worth `whole`."""
        amounts = _Amounts.of((self.best or self.points[0]).cost)
        return Prices(*(whole * self._exponents / amounts).tolist())

    def _try(self, design: FixedChain, bits: int | None = None) -> Point:
        design = design.model_copy(update={"made_by": self._request.command, "budget": self._request.budget})
        out = run_fixed(design, self._judge.validation).out
        point = Point(design, design_cost(design, booth=True), self._judge.esnr_db(out), bits)
        required_db = self._judge.required_db(out)
        if abs(point.esnr_db - self._required_db) < _NEAR_BUDGET_DB:
            self._required_db = required_db
        self.points.append(point)
        if point.esnr_db >= required_db and self._is_cheapest(point):
            self.best = point
            self._on_better(design)
        return point

    def _retrained(self, chain: Chain) -> Chain:
        """Retrain every value, with as much noise between the steps as the budget leaves room for."""
        room = max(_error(self._required_db) - _error(self._judge.float_db), 0)
        step_noise = (room / chain.steps) ** 0.5
        noise = [0.0 if inside else step_noise for inside in chain.inside_step()]
        data = self._start.data
        chain = retrain_all(chain, noise, data, self._rng, _RETRAINING_ITERATIONS)
        return unbiased(chain, data, self._start.chain.output_scale)

    def _choose_widths(self, quantizer: Quantizer, float_error: float) -> None:
        """Spend the room that is left on word lengths. One more design, with less spent, draws the front."""
        allocator = Allocator(quantizer, self._request.rounding)

        def attempt(room: float) -> Point:
            prices = self._prices_that_fill(room, allocator)
            widths = allocator.allocate(prices).widths
            return self._try(quantizer.design(widths, self._request.rounding, prices=prices))

        # The design for the front loses somewhat less to rounding than pruning has lost so far.
        pruning_error = max(float_error - _error(self._judge.float_db), 0)
        attempt(0.6 * pruning_error + 0.01 * float_error)
        for _ in range(_TRIES):
            room = _error(self._required_db) - float_error
            if room < _LEAST_ROOM * float_error:
                break
            point = attempt(_AIMED_SHARE * room)
            used = (_error(point.esnr_db) - float_error) / room
            self._optimism *= min(max(used / _AIMED_SHARE, 0.5), 2) ** _CORRECTION_EXPONENT
            is_hopeless = used > 1 and self.best is not None and self._rank(point) > self._rank(self.best)
            if _ENOUGH_SHARE < used <= 1 or is_hopeless:
                break

    def _prices_that_fill(self, room: float, allocator: Allocator) -> Prices:
        """Return the highest prices whose widths are predicted to fit `room`: a Lagrange multiplier.

        The bisection is on the logarithm of the design's worth, from 1/e to e⁶ times the room.
        """
        low = math.log(room) - 1
        high = math.log(room) + 6
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if allocator.allocate(self._prices(math.exp(middle))).error * self._optimism <= room:
                low = middle
            else:
                high = middle
        return self._prices(min(math.exp(low), _HIGHEST_PRICE * room))
