"""The search for direct forms: prune and retrain in rounds, and after each choose every word length."""

import math
from dataclasses import replace
from itertools import count

import numpy as np

from fxdsp.chain.chain import Chain
from fxdsp.config.design_options import Objective
from fxdsp.fixed.grid import Prices
from fxdsp.fixed.quantize import Quantizer
from fxdsp.gauss_newton.retrain import retrain_all, unbiased
from fxdsp.search.allocate import Allocator
from fxdsp.search.prune import price_of, prune
from fxdsp.search.trials import TIE_DB, Point, Trials, error_of
from fxdsp.support import progress

MOST_VALUES = 5000

# The constants below steer the search, and were chosen by experiment. "Error" is 10^(-eSNR/10), and "room" is
# the error that the budget allows beyond the float chain's.
_SHARE_A_ROUND = 0.07
"""A round of pruning aims to save this share of the cost."""
_MOST_SHARE_A_ROUND = 0.15
"""The same on the way to a limit on the multiplications."""
_NEARLY_WITHIN = 1.1
"""Rounding zeroes some taps, so a chain this far over that limit may give a design within it."""
_LEAST_PRUNING_ERROR = 0.02
"""A round may add this share of the float chain's error even without room: retraining wins some back."""
_RETRAINING_ITERATIONS = 6
_PATIENCE = 3
"""The search ends after this many rounds without a cheaper design."""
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


class PruningSearch:
    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._rng = np.random.default_rng(0)
        self._optimism = 1.0  # measured over predicted quantization error

    def run(self) -> None:
        trials = self._trials
        chain: Chain | None = trials.start.chain
        if trials.request.limits_multiplications:
            chain = self._within_the_limit(trials.start.chain)
        if not trials.request.budget:
            return
        idle_rounds = 0
        for number in count(1):
            if chain is None or idle_rounds >= _PATIENCE:
                break
            before = trials.best
            with progress.task(f"Round {number}, {chain.steps} steps{trials.status()}"):
                chain = self._round(chain)
            idle_rounds = idle_rounds + 1 if trials.best is before else 0

    def _within_the_limit(self, start: Chain) -> Chain | None:
        """Prune until a design has few enough multiplications. Give up once it could no longer be chosen."""
        trials = self._trials
        most = trials.request.most_multiplications
        prices = trials.prices(1.0, Objective.MULTIPLICATIONS)
        chain: Chain | None = start
        while chain:
            with progress.task(f"Pruning to the limit, {chain.steps} steps{trials.status()}"):
                quantizer = replace(trials.start, chain=self._retrained(chain))
                float_db = trials.float_db(quantizer.chain)
                rival_db = trials.best.esnr_db if trials.best and not trials.request.budget else -math.inf
                if float_db < max(trials.required_db, rival_db - TIE_DB):
                    return None
                multiplications = price_of(chain.blocks, Prices(bit_operation=0, multiplication=1))
                if multiplications < _NEARLY_WITHIN * most:
                    point = self._best_at_its_worth(quantizer, error_of(float_db))
                    if trials.request.allows(point.cost):
                        return quantizer.chain
                    multiplications = point.cost.real_multiplications
                share = min(1 - most / multiplications, _MOST_SHARE_A_ROUND)
                chain = prune(quantizer.whole, prices, share, math.inf)
        return None

    def _best_at_its_worth(self, quantizer: Quantizer, float_error: float) -> Point:
        """Try the word lengths whose last bits are just worth their cost."""
        trials = self._trials
        prices = trials.limited_prices(float_error)
        widths = Allocator(quantizer, trials.request.rounding).allocate(prices).widths
        return trials.attempt(quantizer.design(widths, trials.request.rounding, prices=prices))

    def _round(self, chain: Chain) -> Chain | None:
        """Retrain a chain and try word lengths for it. Return it pruned, or None if nothing more can go."""
        trials = self._trials
        quantizer = replace(trials.start, chain=self._retrained(chain))
        float_error = error_of(trials.float_db(quantizer.chain))
        self._choose_widths(quantizer, float_error)
        room = error_of(trials.required_db) - float_error
        most_error = max(room, _LEAST_PRUNING_ERROR * float_error)
        return prune(quantizer.whole, trials.prices(1.0), _SHARE_A_ROUND, most_error)

    def _retrained(self, chain: Chain) -> Chain:
        """Retrain every value, with as much noise between the steps as the budget leaves room for."""
        trials = self._trials
        room = 0.0
        if trials.request.budget:
            room = max(error_of(trials.required_db) - error_of(trials.judge.float_db), 0)
        step_noise = (room / chain.steps) ** 0.5
        noise = [0.0 if inside else step_noise for inside in chain.inside_step()]
        data = trials.start.data
        chain = retrain_all(chain, noise, data, self._rng, _RETRAINING_ITERATIONS)
        return unbiased(chain, data, trials.start.chain.output_scale)

    def _choose_widths(self, quantizer: Quantizer, float_error: float) -> None:
        """Spend the room that is left on word lengths. One more design, with less spent, draws the front."""
        trials = self._trials
        rounding = trials.request.rounding
        allocator = Allocator(quantizer, rounding)

        def attempt(room: float) -> Point:
            prices = self._prices_that_fill(room, allocator)
            return trials.attempt(
                quantizer.design(allocator.allocate(prices).widths, rounding, prices=prices)
            )

        # The design for the front loses somewhat less to rounding than pruning has lost so far.
        pruning_error = max(float_error - error_of(trials.judge.float_db), 0)
        attempt(0.6 * pruning_error + 0.01 * float_error)
        for _ in range(_TRIES):
            room = error_of(trials.required_db) - float_error
            if room < _LEAST_ROOM * float_error:
                break
            point = attempt(_AIMED_SHARE * room)
            used = (error_of(point.esnr_db) - float_error) / room
            self._optimism *= min(max(used / _AIMED_SHARE, 0.5), 2) ** _CORRECTION_EXPONENT
            is_hopeless = used > 1 and not trials.is_cheapest(point)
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
            if allocator.allocate(self._trials.prices(math.exp(middle))).error * self._optimism <= room:
                low = middle
            else:
                high = middle
        return self._trials.prices(min(math.exp(low), _HIGHEST_PRICE * room))
