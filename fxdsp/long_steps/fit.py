"""Training the Kerr points' places and filters on a capture, and choosing how long those filters are."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.equalizer import equalizer_taps, fit_equalizer
from fxdsp.config.schema import DECIMATIONS, Config
from fxdsp.gauss_newton.levenberg_marquardt import DampingRule, LevenbergMarquardt, Trial, damped, damped_step
from fxdsp.link import fibre
from fxdsp.long_steps.places import KerrPlaces
from fxdsp.long_steps.split_steps import FilterShape, SplitSteps, knots
from fxdsp.support.arrays import FloatArray, rms
from fxdsp.support.cache import cached

_MOST_SYMBOLS = 2**17
_LEAST_SYMBOLS = 2**14
_MOST_WORK = 2_500_000
"""Samples times steps in one pass. Many steps get fewer symbols."""
_MATRIX_SYMBOLS = 2**12
_DAMPING = DampingRule(initial=0.03, divisor_on_success=4, factor_on_failure=6, trials_per_step=5, least=1e-3)
_ITERATIONS = 30
_MATRIX_LIFE_STEPS = 3
_SETTLED_DB = 0.001
_LONGEST_MOVE = 0.3
"""In one step, in units of the places."""

_REACH_PER_SPREAD = 0.75
_LEAST_REACH = 7
_MOST_REACH = 96
"""The longest filter that is tried has this reach, at whatever decimation that takes."""

_HEADROOM_DB = 2.0
"""Fresh data has higher peaks than the training data, and a link's power drifts."""
_RUNAWAY_PEAK = 10
"""A sample of this many times the RMS has run away. Noise does not reach it."""
_MOST_HALVINGS = 20


@dataclass(frozen=True, eq=False)
class Fit:
    """Trained steps, with their mean squared symbol error on `data`."""

    steps: SplitSteps
    values: FloatArray
    data: Dataset
    loss: float

    @cached_property
    def _matrix(self) -> FloatArray:
        return self.steps.gauss_newton_matrix(self.values, _for_matrix(self.data))

    def reshaped(self, shape: FilterShape) -> "Fit":
        """Return the steps with other filters, trained from these."""
        if shape == self.steps.shape:
            return self
        steps = replace(self.steps, shape=shape)
        return _trained(steps, steps.values_like(self.steps, self.values), self.data)

    def shortenings(self) -> Iterator[tuple[FilterShape, float]]:
        """Yield every shape whose filters end at a knot of these, and the loss that it should add.

        Zeroing the values w at the places q, while the others make up for it, costs wᵀ·([H⁻¹]_qq)⁻¹·w.
        """
        shape = self.steps.shape
        inverse = np.linalg.inv(damped(self._matrix, _DAMPING.least))
        filters = [np.array(knots(reach)) for reach in shape.reaches]
        for ends in itertools.product(*(lags[1:] for lags in filters)):
            is_cut = np.concatenate(
                [[False], *(lags[:-1] >= end for lags, end in zip(filters, ends, strict=True))]
            )
            cut = np.flatnonzero(np.tile(is_cut, self.steps.places.group_count))
            added = self.values[cut] @ np.linalg.solve(inverse[np.ix_(cut, cut)], self.values[cut])
            power_reach, *stokes_reach = (int(end) - 1 for end in ends)
            yield (
                replace(shape, power_reach=power_reach, stokes_reach=next(iter(stokes_reach), None)),
                float(added),
            )


def longest_shape(config: Config, places: KerrPlaces, *, stokes: bool = True) -> FilterShape:
    """Return filters that are surely long enough, or those that `config.model` asks for."""
    model = config.model
    span_reach = max(_REACH_PER_SPREAD * places.spread_samples, _LEAST_REACH)
    if not stokes:
        return FilterShape(1, math.ceil(span_reach), None)
    if "power_taps" in model.model_fields_set:
        span_reach = model.power_taps // 2
        if not span_reach and not model.power_decimation:
            return FilterShape(1, 0, None)
    fitting = (factor for factor in DECIMATIONS if span_reach <= factor * _MOST_REACH)
    least_fitting = next(fitting, DECIMATIONS[-1])
    decimation = model.power_decimation or least_fitting
    reach = round(span_reach / decimation)
    return FilterShape(decimation, reach, reach)


def fit_steps(config: Config, data: Dataset, places: KerrPlaces, shape: FilterShape) -> Fit:
    """Train steps that start at these places, on blocks whose channel has unit power.

    A lumped equalizer behind them, fitted by least squares, stands in for the PMD sections. Where the Kerr
    phase is too large for first-order steps, the result has steps of exp(jφ) instead.
    """
    affordable = max(_MOST_WORK / len(places.groups) / config.model.samples_per_symbol, _LEAST_SYMBOLS)
    data = data.first(data.blocks_for(min(_MOST_SYMBOLS, affordable)))
    samples = data.rx.shape[-1]
    omega = fibre.angular_frequencies(samples, config.sample_rate_thz)
    linear = scipy.fft.ifft(scipy.fft.fft(data.rx) * fibre.dispersion(-config.link.total_beta2_ps2, omega))
    taps = fit_equalizer(replace(data, rx=linear), equalizer_taps(config))
    steps = SplitSteps(config, places, shape, behind=taps)
    fit = _from_the_start(steps, data)
    if _runs_away(steps, fit.values, data):
        unitary = FilterShape(1, shape.power_reach * shape.decimation, None, one_signed=True)
        return _from_the_start(replace(steps, shape=unitary), data)
    return fit


def _from_the_start(steps: SplitSteps, data: Dataset) -> Fit:
    start = steps.first_values()
    for _ in range(_MOST_HALVINGS):
        if not _runs_away(steps, start, data):
            break
        start = start / 2
    return _trained(steps, _with_best_filters(steps, start, data), data)


def _runs_away(steps: SplitSteps, values: FloatArray, data: Dataset) -> bool:
    """Tell whether a peak grows without bound. 1 + jφ amplifies it, which raises the next step's φ."""
    if not steps.shape.is_first_order:
        return False
    louder = data.rx * 10 ** (_HEADROOM_DB / 20)
    with np.errstate(over="ignore", invalid="ignore"):
        out = replace(steps, behind=None).output(values, louder)
        return not abs(out).max() <= _RUNAWAY_PEAK * rms(louder) + abs(louder).max()


def _for_matrix(data: Dataset) -> Dataset:
    return data.first(data.blocks_for(_MATRIX_SYMBOLS))


def _with_best_filters(steps: SplitSteps, values: FloatArray, data: Dataset) -> FloatArray:
    """Take one Gauss-Newton step in the filters alone, since poor ones would send the points astray."""
    free = np.flatnonzero(np.arange(len(values)) % (len(values) // steps.places.group_count))
    matrix = steps.gauss_newton_matrix(values, _for_matrix(data))[np.ix_(free, free)]
    slope = steps.slope(values, data)
    moved = values.copy()
    moved[free] += damped_step(matrix, _DAMPING.initial, slope.gradient[free])
    moved = np.maximum(moved, steps.least_values)
    return moved if steps.loss(moved, data) < slope.loss else values


def _trained(steps: SplitSteps, start: FloatArray, data: Dataset) -> Fit:
    """Descend, or recall the result. So a second search of one model, or an interrupted one, is quick."""
    arrays = (start, steps.places.at_ps2, steps.places.groups, data.rx, data.tx)
    described = (steps.config.model_dump_json(), repr(steps.shape), repr(data.meter))
    key: list[str | bytes] = ["long steps", *described, *(array.tobytes() for array in arrays)]
    values = cached(lambda: {"values": _descended(steps, start, data)}, *key)["values"]
    return Fit(steps, values, data, steps.loss(values, data))


def _descended(steps: SplitSteps, values: FloatArray, data: Dataset) -> FloatArray:
    """Take Levenberg-Marquardt steps, until one on a fresh matrix gains next to nothing."""
    values = np.maximum(values, steps.least_values)
    iteration = LevenbergMarquardt(_DAMPING)
    matrix_age = _MATRIX_LIFE_STEPS

    def attempt(damping: float) -> Trial[FloatArray]:
        free = np.flatnonzero((values > steps.least_values) | (slope.gradient < 0))
        change = np.zeros_like(values)
        change[free] = damped_step(matrix[np.ix_(free, free)], damping, slope.gradient[free])
        longest_move = abs(change.reshape(steps.places.group_count, -1)[:, 0]).max()
        moved = np.maximum(values + change / max(longest_move / _LONGEST_MOVE, 1), steps.least_values)
        return Trial(moved, steps.loss(moved, data))

    for _ in range(_ITERATIONS):
        if matrix_age >= _MATRIX_LIFE_STEPS:
            matrix = steps.gauss_newton_matrix(values, _for_matrix(data))
            matrix_age = 0
        slope = steps.slope(values, data)
        loss = slope.loss
        if accepted := iteration.step(loss, attempt):
            values = accepted.point
            loss = accepted.loss
        gain_db = 10 * math.log10(slope.loss / loss)
        if not gain_db > _SETTLED_DB and matrix_age == 0:
            break
        matrix_age = matrix_age + 1 if gain_db > _SETTLED_DB else _MATRIX_LIFE_STEPS
    return values
