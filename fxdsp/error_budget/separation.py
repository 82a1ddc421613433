"""Separating the causes of an excerpt's error, by backfitting.

The estimators take turns, the most promising first, and each is fitted to what all the others leave. What is
found at the input is taken from the samples there, and the chain is run again. So a cause's cost is measured
through the Kerr steps, and not inferred.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fxdsp.error_budget.causes import Cause, Parts
from fxdsp.error_budget.estimators import Estimator, Estimators
from fxdsp.error_budget.excerpt import View
from fxdsp.error_budget.trace import by_chance
from fxdsp.support.arrays import ComplexArray

_LEAST_SHARE = 0.005
"""Of the error that the others leave. A smaller part is not kept."""
_HIDING_SHARE = 0.2
"""A cause this large may have hidden others, which are then tried again."""
_MOST_INPUT_STEPS = 5
_SETTLED_SHARE = 0.005
_INPUT_HANDICAP = 1.01
"""Where a cause fits at both places, it is taken at the symbols."""


class Found(NamedTuple):
    """The error's power, over the signal's, that goes if this cause alone is taken away."""

    power: float
    detail: str


class Separated(NamedTuple):
    """The causes, and the result without all of them."""

    causes: dict[Cause, Found]
    left: View


def separate(estimators: Estimators) -> Separated:
    """Return what each cause costs."""
    state = _Backfitting(estimators)
    candidates = estimators.all()
    total = estimators.excerpt.as_recorded.power
    for estimator in state.most_promising(candidates):
        state.refit(estimator)
    if state.view().power < (1 - _HIDING_SHARE) * total:
        for estimator in state.most_promising([e for e in candidates if e not in state.found]):
            state.refit(estimator)
    for estimator in list(state.found) if len(state.found) > 1 else ():
        state.refit(estimator)
    return Separated(state.costs(), state.view())


class _Backfitting:
    """What each estimator has `found`. Waveforms at the symbols are in the detected symbols' phase."""

    def __init__(self, estimators: Estimators) -> None:
        self._excerpt = estimators.excerpt
        self.found: dict[Estimator, Parts] = {}
        self._behind_input = self._excerpt.as_recorded

    def view(self) -> View:
        """Return the result without all that was found."""
        at_symbols = self._sum(at_input=False)
        return self._behind_input if at_symbols is None else self._behind_input.less(at_symbols)

    def most_promising(self, candidates: list[Estimator]) -> list[Estimator]:
        """Return those that find something by themselves, the general ones last."""
        view = self.view()
        left = {}
        for estimator in candidates:
            if estimator.general:
                left[estimator] = math.inf
            elif parts := self._estimate(estimator, view):
                before = dict(self.found), self._behind_input
                self._set(estimator, parts)
                left[estimator] = self.view().power * (_INPUT_HANDICAP if estimator.at_input else 1)
                self.found, self._behind_input = before
        return sorted(left, key=left.__getitem__)

    def refit(self, estimator: Estimator) -> None:
        """Fit one estimator anew, and keep the result if it lowers the error by more than chance would."""
        self._set(estimator, [])
        without = self.view()
        best = without
        kept: Parts = []
        for _ in range(_MOST_INPUT_STEPS if estimator.at_input else 1):
            # The traced error is only about the true one, so the fit at the input is improved in steps.
            parts = self._estimate(estimator, best, kept)
            if not parts:
                break
            self._set(estimator, parts)
            trial = self.view()
            is_settled = trial.power > (1 - _SETTLED_SHARE) * best.power
            if trial.power < best.power:
                best = trial
                kept = parts
            if is_settled:
                break
        trace = without.at_symbols
        gain = (without.power - best.power) / max(best.power, 1e-30)
        is_real = gain * trace.symbols / trace.repeats > by_chance(sum(fit.parameters for _, fit in kept))
        self._set(estimator, kept if is_real and gain > _LEAST_SHARE else [])

    def costs(self) -> dict[Cause, Found]:
        """Take each cause alone from the data as it was recorded."""
        excerpt = self._excerpt
        trace = excerpt.as_recorded.at_symbols
        noise_a_parameter = self.view().power / trace.symbols * trace.repeats
        by_cause = defaultdict(list)
        for estimator, parts in self.found.items():
            for cause, fit in parts:
                by_cause[cause].append((estimator.at_input, fit))
        costs = {}
        for cause, fits in by_cause.items():
            at_input, at_symbols = (
                _total([f.waveform for side, f in fits if side == s]) for s in (True, False)
            )
            power = excerpt.as_recorded.power - excerpt.without(at_input, at_symbols).power
            # Each parameter has fitted some noise too.
            power -= noise_a_parameter * sum(fit.parameters for _, fit in fits)
            costs[cause] = Found(max(power, 0.0), fits[0][1].detail)
        return costs

    def _estimate(self, estimator: Estimator, view: View, removed: Parts | None = None) -> Parts:
        """`removed` is this estimator's last fit at the input, which `view` is without."""
        trace = view.at_input if estimator.at_input else view.at_symbols
        if removed:
            trace = replace(trace, error=trace.error + sum(fit.waveform for _, fit in removed) * trace.valid)
        parts = estimator.estimate(view, trace)
        waveform = _total([fit.waveform for _, fit in parts])
        if waveform is None or not trace.is_significant(waveform, sum(fit.parameters for _, fit in parts)):
            return []
        if estimator.at_input:
            return parts
        return [(cause, fit._replace(waveform=view.as_detected(fit.waveform))) for cause, fit in parts]

    def _set(self, estimator: Estimator, parts: Parts) -> None:
        if parts is self.found.get(estimator) or not (parts or estimator in self.found):
            return
        self.found.pop(estimator, None)
        if parts:
            self.found[estimator] = parts
        if estimator.at_input:
            self._behind_input = self._excerpt.without(self._sum(at_input=True), None)

    def _sum(self, *, at_input: bool) -> ComplexArray | None:
        chosen = (parts for estimator, parts in self.found.items() if estimator.at_input == at_input)
        return _total([fit.waveform for parts in chosen for _, fit in parts])


def _total(waveforms: list[ComplexArray]) -> ComplexArray | None:
    return np.sum(waveforms, axis=0, dtype=np.complex64) if waveforms else None
