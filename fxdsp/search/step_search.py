"""The search for a chain's structure: its Kerr steps and their filters, its PMD sections and its FFTs.

For each number of steps, long steps are trained on the model's data. The errors and the costs of shorter
filters, fewer sections and other forms of the CD filters are taken to add up, so all their combinations can
be ranked. The best few are built, and get their word lengths.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

from fxdsp.capture.dataset import Dataset
from fxdsp.capture.pulse import channel_alone, channel_gain
from fxdsp.chain.baselines import corrected
from fxdsp.chain.chain import Chain
from fxdsp.config.design_options import CdFilters
from fxdsp.config.schema import MAX_CD_TAPS, Receiver
from fxdsp.fixed.quantize import Quantizer
from fxdsp.hardware.rtl.forms import MOST_DIRECT_TAPS, FormChooser, Forms, line_rate_lanes, longest_filter
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.long_steps.build import Option, as_chain, first_chain, has_short_filters, options, worthiest
from fxdsp.long_steps.fit import fit_steps, longest_shape
from fxdsp.long_steps.places import KerrPlaces, kerr_places
from fxdsp.long_steps.split_steps import FilterShape
from fxdsp.search.estimate import kerr_step_cost, typical_cost
from fxdsp.search.sections import Sections, ever_fewer_sections, retrained
from fxdsp.search.trials import Trials, error_of
from fxdsp.search.word_lengths import (
    LEAST_LOSS_DB,
    WordLengths,
    attempt,
    descend,
    first_lengths,
    log_cost_of_room,
)
from fxdsp.support import progress

_COUNTS = (1, 2, 3, 5, 8, 12, 20, 32, 48, 72)
_NEAR = 1.25
"""Such a count gives way to a multiple of the spans within this factor."""
_MOST_STEPS_A_SPAN = 4
_LEAST_HIGHEST_COUNT = 20
_PATIENCE = 2
"""More steps are tried until this many counts in a row were no better."""
_BETTER_DB = 0.005
_REFINEMENTS = 2
_FITTING_SYMBOLS = 2**16
_FINALISTS = 2
_MOST_BUILT = 6
_FINAL_ITERATIONS = 15
_TYPICAL_BITS = 10
_BEYOND_REACH_DB = 300.0
_TIE_DB = 0.02
"""The structure's part of `trials.TIE_DB`. The rest is for rounding."""
_LEAST_SHAPE = FilterShape(1, 0, None, linear=True)
_MOST_REACH_WITHOUT_STOKES = 24
_SAVED_BY_TRAINING = 0.97
"""The Kerr points move, which may shorten a filter."""


class _Standing(NamedTuple):
    """How far a structure is from the eSNR that is aimed at, and its cost. The lower the better."""

    shortfall_db: float
    log_objective: float

    def clearly_beats(self, other: "_Standing") -> bool:
        return self.shortfall_db < other.shortfall_db - _BETTER_DB if self.shortfall_db else self < other


class _Choice(NamedTuple):
    """Filters for the Kerr steps, the error that the float chain should then have, and those steps' cost."""

    option: Option | None
    error: float
    cost: Cost


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A structure within the limit on multiplications. Without an `option`, it has the model's own steps."""

    count: int
    option: Option | None
    sections: Sections
    cost: Cost
    float_db: float


class StepSearch:
    def __init__(self, trials: Trials) -> None:
        model = trials.model
        kept = model.config.model.model_dump(include={"samples_per_symbol", "lumped_taps"})
        self._trials = trials
        self._config = model.config.model_copy(update={"model": Receiver(**kept)})
        self._lanes = line_rate_lanes(model.config)
        self._chooser = FormChooser(self._lanes, _TYPICAL_BITS, _TYPICAL_BITS, trials.request.log_objective)
        self._gain = channel_gain(model.calibration, model.config.signal.rolloff)
        fitting, self._validation = (
            Dataset.of(part, model.config, 1.0, model.chain.output_scale)
            for part in corrected(model, trials.fitting, trials.judge.validation)
        )
        self._fitting = self._without_neighbours(fitting.first(fitting.blocks_for(_FITTING_SYMBOLS)))
        self._validation = self._without_neighbours(self._validation)
        self._sections: list[Sections] = []
        self._lengths: WordLengths | None = None
        self._aim_db = _BEYOND_REACH_DB
        """Without a budget, the eSNR to aim at. It is known once all structures have been ranked."""
        self._by_count: dict[int, list[_Candidate]] = {}
        """Each count that was tried, with its candidates from the best on. None may be within the limit."""

    def _without_neighbours(self, data: Dataset) -> Dataset:
        return replace(data, rx=channel_alone(data.rx, self._config, self._gain))

    def run(self) -> None:
        self._sections = list(ever_fewer_sections(self._trials))
        candidates = self._with_own_steps()
        if self._config.link.is_nonlinear:
            self._climb()
            for _ in range(_REFINEMENTS):
                self._refine()
        candidates += [candidate for ranked in self._by_count.values() for candidate in ranked]
        self._aim_db = max((candidate.float_db for candidate in candidates), default=0) - _TIE_DB
        finished = 0
        for candidate in sorted(candidates, key=self._standing)[:_MOST_BUILT]:
            with progress.task(f"Word lengths for {candidate.count} Kerr step(s){self._trials.status()}"):
                finished += self._finish(candidate)
            if finished >= _FINALISTS and (self._trials.best or self._standing(candidate).shortfall_db):
                break

    def _climb(self) -> None:
        """Try ever more steps, until they cost too much or gain nothing."""
        best = _Standing(math.inf, math.inf)
        idle = 0
        for count in _ladder(self._config.link.spans, self._trials.model.config.model.steps):
            if not self._is_buildable(count):
                continue
            ranked = self._survey(count)
            if not ranked:
                break
            standing = self._standing(ranked[0])
            idle = 0 if standing.clearly_beats(best) else idle + 1
            best = min(best, standing)
            if idle >= _PATIENCE:
                break

    def _refine(self) -> None:
        """Try the counts halfway from the best one to those beside it."""
        counts = sorted(self._by_count)
        viable = [count for count in counts if self._by_count[count]]
        if not viable:
            return
        best = min(viable, key=lambda count: self._standing(self._by_count[count][0]))
        place = counts.index(best)
        for beside in counts[max(place - 1, 0) : place + 2]:
            halfway = (best + beside) // 2
            if halfway not in self._by_count and self._is_buildable(halfway):
                self._survey(halfway)

    def _is_buildable(self, count: int) -> bool:
        most_taps = MOST_DIRECT_TAPS if self._trials.request.forms is CdFilters.DIRECT else MAX_CD_TAPS
        return has_short_filters(self._config, count, most_taps)

    def _survey(self, count: int) -> list[_Candidate]:
        """Train so many steps, unless they are plainly over the limit, and rank what can be made of them."""
        trials = self._trials
        self._by_count[count] = []
        places = kerr_places(self._config, count)
        with progress.task(f"Trying {count} Kerr step(s){trials.status()}"):
            start = first_chain(self._config, places, self._gain, error_of(trials.judge.float_db))
            least = (
                self._forms(start)[-1].cost + self._sections[-1].cost + self._kerr_cost(_LEAST_SHAPE, count)
            )
            trials.fewest_multiplications = min(trials.fewest_multiplications, least.real_multiplications)
            if not trials.request.allows(least * _SAVED_BY_TRAINING):
                return []
            by_decimation = self._options(places, longest_shape(self._config, places))
            every_option = [*by_decimation, *self._options_without_stokes(places)]

            # One design shows what the losses on the validation data stand for, and draws the front.
            usual = worthiest(by_decimation)
            chain = self._built(usual, self._sections[0])
            float_db = trials.float_db(chain)
            offset = error_of(float_db) - usual.loss
            forms = self._forms(chain)
            quantizer = self._quantizer(chain, forms[-1])
            attempt(trials, quantizer, first_lengths(quantizer, float_db), float_db)
            choices = [
                _Choice(option, option.loss + offset, self._kerr_cost(option.shape, count))
                for at_a_decimation in every_option
                for option in at_a_decimation
            ]
            self._by_count[count] = self._ranked(count, _unbeaten(choices), forms)
        return self._by_count[count]

    def _options(self, places: KerrPlaces, longest: FilterShape) -> list[list[Option]]:
        return list(options(fit_steps(self._config, self._fitting, places, longest), self._validation))

    def _options_without_stokes(self, places: KerrPlaces) -> list[list[Option]]:
        """Over a short stretch, 1 + jφ on the filtered power does nearly as well, in half the products."""
        longest = replace(longest_shape(self._config, places, stokes=False), linear=True)
        return self._options(places, longest) if longest.power_reach <= _MOST_REACH_WITHOUT_STOKES else []

    def _with_own_steps(self) -> list[_Candidate]:
        chain = self._trials.model.pmd_free
        if self._trials.request.forms is CdFilters.DIRECT and longest_filter(chain) > MOST_DIRECT_TAPS:
            return []
        kerr_blocks = [block for block in chain.blocks if block.traits.nonlinear]
        cost = sum((typical_cost(block, self._lanes) for block in kerr_blocks), Cost())
        choice = _Choice(None, error_of(self._trials.judge.float_db), cost)
        return self._ranked(len(kerr_blocks), [choice], self._forms(chain))

    def _ranked(self, count: int, choices: list[_Choice], forms: list[Forms]) -> list[_Candidate]:
        candidates = []
        for (option, error, kerr_cost), sections in product(choices, self._sections):
            if chosen := self._cheapest_within_limit(forms, kerr_cost + sections.cost):
                esnr_db = -10 * math.log10(max(error + sections.added_error, 1e-30))
                cost = chosen.cost + kerr_cost + sections.cost
                candidates.append(_Candidate(count, option, sections, cost, esnr_db))
        return sorted(candidates, key=self._standing)

    def _standing(self, candidate: _Candidate) -> _Standing:
        request = self._trials.request
        log_objective = request.log_objective(candidate.cost)
        if not request.budget:
            return _Standing(max(self._aim_db - candidate.float_db, 0), log_objective)
        # Less room for rounding noise takes longer words, and so costs more.
        room_db = candidate.float_db - self._trials.required_db
        log_objective += log_cost_of_room(request, candidate.cost, room_db)
        return _Standing(max(LEAST_LOSS_DB - room_db, 0), log_objective)

    def _cheapest_within_limit(self, forms: list[Forms], others: Cost) -> Forms | None:
        return next((each for each in forms if self._trials.request.allows(each.cost + others)), None)

    def _forms(self, chain: Chain) -> list[Forms]:
        request = self._trials.request
        ladder = self._chooser.ever_fewer_multiplications(chain, request.forms)
        return list(ladder) if request.limits_multiplications else [next(ladder)]

    def _kerr_cost(self, shape: FilterShape, count: int) -> Cost:
        return kerr_step_cost(shape, self._lanes) * count

    def _built(self, option: Option | None, sections: Sections, iterations: int = _FINAL_ITERATIONS) -> Chain:
        model = self._trials.model
        static = as_chain(option.trained(), self._gain) if option else model.pmd_free
        static = replace(static, input_scale=model.chain.input_scale)
        return retrained(sections.put_into(static), self._trials, iterations)

    def _quantizer(self, chain: Chain, forms: Forms) -> Quantizer:
        return replace(self._trials.start, chain=chain, ffts=forms.plans)

    def _finish(self, candidate: _Candidate) -> bool:
        """Build a candidate, and search its word lengths. Tell whether it was within the limit."""
        chain = self._built(candidate.option, candidate.sections)
        others = [block for block in chain.blocks if not block.traits.hard_wired]
        cost = sum((typical_cost(block, self._lanes) for block in others), Cost())
        forms = self._cheapest_within_limit(self._forms(chain), cost)
        if forms:
            hint = self._lengths if self._trials.best else None
            self._lengths = descend(self._trials, self._quantizer(chain, forms), hint)
        return forms is not None


def _unbeaten(choices: list[_Choice]) -> list[_Choice]:
    """Return those that have less error than every one with fewer multiplications."""
    kept = list[_Choice]()
    for choice in sorted(choices, key=lambda choice: (choice.cost.real_multiplications, choice.error)):
        if not kept or choice.error < kept[-1].error:
            kept.append(choice)
    return kept


def _ladder(spans: int, own_count: int | None) -> Iterator[int]:
    """Yield the counts to try first. One step for each span, or for each few, suits a link best."""
    preferred = {spans * steps for steps in range(1, _MOST_STEPS_A_SPAN + 1)} | {own_count or spans}
    highest = max(*preferred, _LEAST_HIGHEST_COUNT)
    others = (count for count in _COUNTS if all(max(count / p, p / count) > _NEAR for p in preferred))
    yield from sorted(preferred | {count for count in others if count <= highest})
