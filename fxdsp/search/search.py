"""`optimize`: which searches a model gets, and their result on the held-out data."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from fxdsp.capture.meter import Measurement, Meter, esnr_db
from fxdsp.chain.baselines import linear_baseline
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.design_options import (
    DEFAULT_BITS,
    DEFAULT_ROUNDING,
    CdFilters,
    Objective,
    Rounding,
    check_budget,
    check_choice,
)
from fxdsp.fixed.design import Budget, FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.hardware.export.quantize import fft_plans_for, forms_option
from fxdsp.hardware.rtl.forms import MOST_DIRECT_TAPS, line_rate_lanes, longest_filter
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.search.pruning_search import MOST_VALUES, PruningSearch
from fxdsp.search.step_search import StepSearch
from fxdsp.search.trials import Point, Request, Trials
from fxdsp.support import progress
from fxdsp.support.errors import CheckFailed, FxdspError
from fxdsp.support.threads import serial_libraries

_UNIFORM_BITS = (8, 9, 10, 11, 12, 14)
_SEARCH_OVER_UNIFORM = 12
"""A search takes about this many times as long as its uniform designs, to a factor of two."""
_BELOW_LINEAR_DB = 0.1

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Optimized:
    """The result of a search. Every eSNR in it is measured on the model's held-out data.

    Attributes:
        design: The best design that kept the limits on validation data.
        cost: Its cost, as in `Point`.
        esnr_db: Its eSNR from the integer model, in dB.
        float_esnr_db: The float model's eSNR, in dB.
        budget_db: The least eSNR that the budget allows, in dB. None if only the multiplications were
            limited.
        front: The uniform designs, and the Pareto front of the searched ones in cost and eSNR.
        esnr_ci95_db: Half the width of the 95 % confidence interval of `esnr_db`.
        penalty_ci95_db: The same for `float_esnr_db` less `esnr_db`.
    """

    design: FixedChain
    cost: Cost
    esnr_db: float
    float_esnr_db: float
    budget_db: float | None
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
    max_multiplications: float | None = None,
    cd_filters: CdFilters | str = CdFilters.AUTO,
) -> Optimized:
    """Search for the cheapest fixed-point design that keeps an eSNR budget, or the best one within a cost.

    The search chooses the Kerr steps, their filters, the PMD sections, each CD filter's form and the word
    lengths. Only training data steers it. Give one of the two budgets, or `max_multiplications`, or both.

    Args:
        model: The trained model.
        max_penalty_db: The most eSNR that may be lost against the float model, in dB.
        min_esnr_db: The least eSNR, in dB.
        objective: What to minimize: "balanced", "bit-operations", "multiplications" or "area".
        rounding: How signals are rounded. With "shaped", a step is shaped only where that pays.
        on_better: Called with each design that is the best so far.
        max_multiplications: The most real multiplications for a symbol of one polarization (RM/2D). Without
            a budget, the result is the cheapest of those within 0.03 dB of the highest eSNR.
        cd_filters: How the CD filters are computed: "direct", "fft" for overlap-save, or "auto".

    Returns:
        The design with its cost and eSNR, and the other designs worth knowing of.

    Raises:
        CheckFailed: No design kept the limits.
        FxdspError: An option is not valid, or the model has too many coefficients to search.
    """
    check_budget(max_penalty_db, min_esnr_db, objective, max_multiplications)
    check_choice(rounding, Rounding)
    check_choice(cd_filters, CdFilters)
    limits = {
        "--max-penalty-db": max_penalty_db,
        "--min-esnr-db": min_esnr_db,
        "--max-multiplications": max_multiplications,
    }
    given = " ".join(f"{flag} {value}" for flag, value in limits.items() if value is not None)
    has_budget = max_penalty_db is not None or min_esnr_db is not None
    forms = CdFilters(cd_filters)
    request = Request(
        budget=Budget(max_penalty_db=max_penalty_db, min_esnr_db=min_esnr_db) if has_budget else None,
        most_multiplications=(max_multiplications or math.inf) * 2 / model.config.model.samples_per_symbol,
        objective=Objective(objective),
        rounding=Rounding(rounding),
        forms=forms,
        command=f"optimize {given} --objective {objective} --rounding {rounding}{forms_option(forms)}",
    )
    with serial_libraries():
        return _on_held_out_data(_searched(model, request, on_better))


def _searched(model: Model, request: Request, on_better: Callable[[FixedChain], None]) -> Trials:
    """Short steps with direct forms are pruned tap by tap. Where FFTs may pay, the steps are searched."""
    is_too_long = request.forms is CdFilters.DIRECT and longest_filter(model.chain) > MOST_DIRECT_TAPS
    plans = fft_plans_for(model, DEFAULT_BITS, DEFAULT_BITS, CdFilters.AUTO if is_too_long else request.forms)
    has_long_steps = any(block.traits.stokes for block in model.chain.blocks)
    searches_steps = has_long_steps or bool(plans) or request.limits_multiplications
    prunes = (
        not has_long_steps and request.forms is not CdFilters.FFT and len(model.chain.values) <= MOST_VALUES
    )
    if not (searches_steps or prunes):
        raise FxdspError(
            f"The search handles up to {MOST_VALUES} coefficients, and this model has "
            f"{len(model.chain.values)}. Train with fewer steps a span, or a larger model.pmd_every."
        )
    trials = Trials(model, request, line_rate_lanes(model.config) if searches_steps else None, on_better)
    uniform = replace(trials.start, ffts=plans) if plans else trials.start
    started = time.monotonic()
    with progress.task("Trying uniform word lengths", len(_UNIFORM_BITS)) as advance:
        for bits in reversed(_UNIFORM_BITS):
            trials.attempt(uniform.uniform_design(bits, request.rounding), bits)
            advance(1)
    seconds = (time.monotonic() - started) * _SEARCH_OVER_UNIFORM
    with progress.announced("The search", seconds):
        if searches_steps:
            StepSearch(trials).run()
        if prunes:
            PruningSearch(trials).run()
    return trials


def _on_held_out_data(trials: Trials) -> Optimized:
    model = trials.model
    data = model.held_out
    meter = Meter.of(model.config, data)
    budget = trials.request.budget
    budget_db = budget.least_db(model.esnr_db) if budget else None

    def measured(design: FixedChain) -> Measurement:
        return meter.measure(run_fixed(design, data).out, data.tx)

    def tested(point: Point) -> Point:
        return replace(point, esnr_db=measured(point.design).esnr_db)

    if trials.best is None:
        within = [point for point in trials.points if trials.request.allows(point.cost)]
        if not within:
            raise CheckFailed(_too_few_multiplications(trials))
        nearest = tested(max(within, key=lambda point: point.esnr_db))
        limit = " within --max-multiplications" if trials.request.limits_multiplications else ""
        raise CheckFailed(
            f"The budget of {budget_db:.2f} dB, with its margin for scatter, is out of reach. The best "
            f"design{limit} reached {nearest.esnr_db:.2f} dB, and the float model has {model.esnr_db:.2f} "
            "dB. Loosen the budget, or train with more steps a span."
        )
    result = measured(trials.best.design)
    floating = meter.measure(run_chain(model.chain, data), data.tx)
    _warn_if_below_linear(model, result)
    return Optimized(
        design=trials.best.design,
        cost=trials.best.cost,
        esnr_db=result.esnr_db,
        float_esnr_db=model.esnr_db,
        budget_db=budget_db,
        front=tuple(map(tested, trials.front())),
        esnr_ci95_db=result.ci95_db,
        penalty_ci95_db=result.penalty_ci95_db(floating),
    )


def _too_few_multiplications(trials: Trials) -> str:
    fewest = min(trials.fewest_multiplications, *(point.cost.real_multiplications for point in trials.points))
    per_2d = fewest * trials.model.config.model.samples_per_symbol / 2
    return f"No design is within --max-multiplications. The fewest found are about {math.ceil(per_2d)}."


def _warn_if_below_linear(model: Model, result: Measurement) -> None:
    linear_db = esnr_db(linear_baseline(model, model.held_out), model.held_out, model.config)
    if result.esnr_db < linear_db - _BELOW_LINEAR_DB:
        log.warning(
            "The design has %.2f dB, and dispersion compensation with an equalizer %.2f dB. The limits leave "
            "too little to undo this link.",
            result.esnr_db,
            linear_db,
        )
