"""The most probable link, given the capture and the data sheet, and how sure it is.

This is a maximum a posteriori (MAP) estimate with a Gaussian prior, and the Laplace approximation for its
covariance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fxdsp.config.link import Fibre
from fxdsp.config.signal import Signal
from fxdsp.gauss_newton.levenberg_marquardt import DampingRule, LevenbergMarquardt, Trial
from fxdsp.link_estimation import span_model
from fxdsp.link_estimation.link_model import IMAGE_PARAMETERS, LinkModel
from fxdsp.support.arrays import FloatArray

_NEPERS_A_DB = math.log(10) / 10
# How far a data sheet is trusted, as standard deviations: each span by itself, and all of them together.
# These are judgements of how real links differ from their data sheets, not measurements.
_DISPERSION_SHARE = 0.2
_POWER_DB = 1.5
_COMMON_POWER_DB = 4.0
_BETA2_SHARE = 0.02
_COMMON_BETA2_SHARE = 0.05
_RAMAN_SHARE = 0.1
_COMMON_RAMAN_SHARE = 0.3
_PDL_DB = 0.3
_RECEIVER_PDL_DB = 2.0
_RECEIVER_DGD_RAD = 0.7
_DROOP_NEPERS = 0.3
_IMAGE = 0.3
_TIED = 2e-3
"""The deviation of what is as good as known. It keeps the precision finite."""
_LEAST_PMD_PS_PER_SQRT_KM = 0.1
_MODEL_ERROR = 0.005
"""Backpropagation is not exact, and the fit bends each span's three main parameters to win back about this
share of the error. More symbols do not lessen that, so the covariance allows for it besides the noise."""

_DAMPING = DampingRule(initial=0.03, divisor_on_success=4, factor_on_failure=5, trials_per_step=6, least=1e-3)
_LONGEST_STEP = 2
"""The most that one step changes any parameter."""
_ITERATIONS = 30
_SETTLED_DB = 0.003
_CALM_STEPS = 2
"""The descent ends after this many steps in a row that gain less than `_SETTLED_DB`."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """A fitted model, and the covariance of its values."""

    model: LinkModel
    covariance: FloatArray

    def places(self, parameter: int) -> np.ndarray:
        """Return where one parameter of every span lies in the values."""
        return parameter + span_model.PARAMETERS * np.arange(len(self.model.spans))


def descend(model: LinkModel, stated: Sequence[Fibre], iterations: int = _ITERATIONS) -> Posterior:
    """Improve a model by Levenberg-Marquardt steps, with the `stated` spans as the prior."""
    precision = _prior_precision(stated, model.config.signal)
    iteration = LevenbergMarquardt(_DAMPING)
    calm_steps = 0
    for _ in range(iterations):
        model = model.settled()
        local = _Linearized.at(model, _Prior(_prior_mean(stated, model), precision))
        accepted = iteration.step(local.cost, local.trial)
        gain_db = 0.0
        if accepted:
            model = accepted.point
            gain_db = (local.cost - accepted.loss) / model.error.size / _NEPERS_A_DB
        calm_steps = calm_steps + 1 if gain_db < _SETTLED_DB else 0
        if calm_steps == _CALM_STEPS:
            break
    # The factor on the covariance for `_MODEL_ERROR`, shared among three parameters a span.
    mistrust = 1 + 2 * model.error.size * _MODEL_ERROR / (3 * len(stated))
    return Posterior(model.settled(), np.linalg.inv(local.data_matrix / mistrust + precision))


class _Prior(NamedTuple):
    """A Gaussian prior on a model's values. The precision is the inverse of its covariance."""

    mean: FloatArray
    precision: FloatArray


def _negative_log_posterior(model: LinkModel, prior: _Prior) -> float:
    """Return N·ln(MSE) + (x - μ)ᵀ·P·(x - μ)/2, for N complex Gaussian errors of unknown power."""
    offset = model.values - prior.mean
    return float(model.error.size * math.log(model.loss) + offset @ prior.precision @ offset / 2)


@dataclass(frozen=True, eq=False)
class _Linearized:
    """The negative log posterior at a model, its gradient, and the data's part of its Gauss-Newton matrix."""

    model: LinkModel
    prior: _Prior
    cost: float
    gradient: FloatArray
    data_matrix: FloatArray

    @classmethod
    def at(cls, model: LinkModel, prior: _Prior) -> "_Linearized":
        data_gradient, data_matrix = (2 * part / model.loss for part in model.derivatives())
        gradient = data_gradient + prior.precision @ (model.values - prior.mean)
        return cls(model, prior, _negative_log_posterior(model, prior), gradient, data_matrix)

    def trial(self, damping: float) -> Trial[LinkModel]:
        """Step with Marquardt's scaling, by the matrix's diagonal, since the parameters differ in unit."""
        matrix = self.data_matrix + self.prior.precision + damping * np.diag(self.data_matrix.diagonal())
        step = np.linalg.solve(matrix, self.gradient)
        step /= max(abs(step).max() / _LONGEST_STEP, 1)
        moved = replace(self.model, values=self.model.values - step)
        return Trial(moved, _negative_log_posterior(moved, self.prior))


def stretched(spans: Sequence[Fibre], total_ps2: float) -> list[Fibre]:
    """Return the spans with this total dispersion. Each takes a share of the change by its size."""
    sizes = np.array([abs(span.beta2_ps2) for span in spans])
    changes = (total_ps2 - sum(span.beta2_ps2 for span in spans)) * sizes / max(sizes.sum(), 1e-30)
    return [
        replace(span, span_length_km=span.span_length_km * (1 + change / span.beta2_ps2)) if change else span
        for span, change in zip(spans, changes, strict=True)
    ]


def _prior_mean(stated: Sequence[Fibre], model: LinkModel) -> FloatArray:
    return LinkModel.of(stretched(stated, model.total_ps2), model.config, model.data, 0, 0.0).values


def _prior_precision(stated: Sequence[Fibre], signal: Signal) -> FloatArray:
    """Return the prior's inverse covariance. `blocks` has one matrix over the spans for each parameter."""
    count = len(stated)
    edge = span_model.band_edge(signal)
    # A parameter that accumulates from the receiver has independent differences between neighbours.
    differences = np.eye(count) - np.eye(count, k=1)

    def accumulating(deviations: Sequence[float], at_receiver: float = 0.0) -> FloatArray:
        variances = np.square(deviations) + _TIED**2 + at_receiver**2 * np.eye(count)[-1]
        return differences.T / variances @ differences

    def partly_common(separate: float, common: float) -> FloatArray:
        return np.linalg.inv(separate**2 * np.eye(count) + common**2)

    starts = accumulating([_DISPERSION_SHARE * abs(span.beta2_ps2) * edge**2 for span in stated])
    starts[0, 0] += 1 / _TIED**2  # the first span starts at the total, which the linear filter measures
    dgd = [
        max(span.pmd_ps_per_sqrt_km, _LEAST_PMD_PS_PER_SQRT_KM) * span.span_length_km**0.5 * edge
        for span in stated
    ]
    pdl = [max(span.pdl_db, _PDL_DB) * _NEPERS_A_DB for span in stated]
    blocks = [
        starts,
        partly_common(_POWER_DB * _NEPERS_A_DB, _COMMON_POWER_DB * _NEPERS_A_DB),
        partly_common(_BETA2_SHARE, _COMMON_BETA2_SHARE),
        partly_common(_RAMAN_SHARE, _COMMON_RAMAN_SHARE),
        partly_common(_TIED, _DROOP_NEPERS),
        *[accumulating(dgd, _RECEIVER_DGD_RAD)] * 3,
        *[accumulating(pdl, _RECEIVER_PDL_DB * _NEPERS_A_DB)] * 3,
    ]
    spans = sum(
        np.kron(block, np.diag(unit))
        for block, unit in zip(blocks, np.eye(span_model.PARAMETERS), strict=True)
    )
    return scipy.linalg.block_diag(spans, np.eye(IMAGE_PARAMETERS) / _IMAGE**2)
