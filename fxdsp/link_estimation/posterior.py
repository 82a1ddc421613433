"""The most probable link, given the capture and the data sheet, and how sure it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from fxdsp.config.link import Fibre
from fxdsp.config.signal import Signal
from fxdsp.link_estimation import span_model as span
from fxdsp.link_estimation.link_model import IMAGE_PARAMETERS, LinkModel
from fxdsp.support.arrays import FloatArray

_NEPERS_A_DB = math.log(10) / 10
# How far a data sheet is trusted, as standard deviations: each span on its own, and all of them together.
_DISPERSION_SHARE = 0.2
_POWER_DB, _COMMON_POWER_DB = 1.5, 4.0
_BETA2_SHARE, _COMMON_BETA2_SHARE = 0.02, 0.05
_PDL_DB, _RECEIVER_PDL_DB, _RECEIVER_DGD_RAD, _DROOP_NEPERS, _IMAGE = 0.3, 2.0, 0.7, 0.3, 0.3
_TIED = 2e-3
_MODEL_ERROR = 0.005
"""Backpropagation is not exact, and the fit bends each span's three main parameters to win back about this
share of the error. More symbols do not lessen that, so the covariance allows for it besides the noise."""
_ITERATIONS, _TRIALS, _SETTLED_DB = 30, 6, 0.003


@dataclass(frozen=True, eq=False)
class Posterior:
    """A fitted model, and the covariance of its values."""

    model: LinkModel
    covariance: FloatArray

    def places(self, parameter: int) -> np.ndarray:
        """Return where one parameter of every span lies in the values."""
        return parameter + span.PARAMETERS * np.arange(len(self.model.spans))


def descend(model: LinkModel, stated: Sequence[Fibre], iterations: int = _ITERATIONS) -> Posterior:
    """Improve a model by damped Gauss-Newton steps, with the `stated` spans as the prior."""
    precision, damping, calm = _prior_precision(stated, model.config.signal), 0.03, 0
    for _ in range(iterations):
        model = model.settled()
        mean = _prior_mean(stated, model)
        slope, curvature = (2 * part / model.loss for part in model.derivatives())
        slope, before = slope + precision @ (model.values - mean), _surprise(model, mean, precision)
        gain = 0.0
        for _ in range(_TRIALS):
            matrix = curvature + precision + damping * np.diag(curvature.diagonal())
            step = np.linalg.solve(matrix, slope)
            trial = replace(model, values=model.values - step / max(abs(step).max() / 2, 1))
            if (after := _surprise(trial, mean, precision)) < before:
                model, gain, damping = trial, before - after, max(damping / 4, 1e-3)
                break
            damping *= 5
        calm = calm + 1 if gain / model.error.size / _NEPERS_A_DB < _SETTLED_DB else 0
        if calm == 2:
            break
    mistrust = 1 + 2 * model.error.size * _MODEL_ERROR / (3 * len(stated))
    return Posterior(model.settled(), np.linalg.inv(curvature / mistrust + precision))


def _surprise(model: LinkModel, mean: FloatArray, precision: FloatArray) -> float:
    """Return the negative logarithm of the posterior, for Gaussian errors of unknown power."""
    offset = model.values - mean
    return float(model.error.size * math.log(model.loss) + offset @ precision @ offset / 2)


def stretched(spans: Sequence[Fibre], total_ps2: float) -> list[Fibre]:
    """Return the spans with this total dispersion. Each takes a share of the change by its own size."""
    sizes = np.array([abs(own.beta2_ps2) for own in spans])
    changes = (total_ps2 - sum(own.beta2_ps2 for own in spans)) * sizes / max(sizes.sum(), 1e-30)
    return [
        replace(own, span_length_km=own.span_length_km * (1 + change / own.beta2_ps2)) if change else own
        for own, change in zip(spans, changes, strict=True)
    ]


def _prior_mean(stated: Sequence[Fibre], model: LinkModel) -> FloatArray:
    return LinkModel.of(stretched(stated, model.total_ps2), model.config, model.data, 0, 0.0).values


def _prior_precision(stated: Sequence[Fibre], signal: Signal) -> FloatArray:
    count, edge = len(stated), span.band_edge(signal)
    # A parameter that accumulates from the receiver has independent differences between neighbours.
    differences = np.eye(count) - np.eye(count, k=1)

    def accumulating(deviations: Sequence[float], at_receiver: float = 0.0) -> FloatArray:
        variances = np.square(deviations) + _TIED**2 + at_receiver**2 * np.eye(count)[-1]
        return differences.T / variances @ differences

    def partly_common(own: float, common: float) -> FloatArray:
        return np.linalg.inv(own**2 * np.eye(count) + common**2)

    starts = accumulating([_DISPERSION_SHARE * abs(own.beta2_ps2) * edge**2 for own in stated])
    starts[0, 0] += 1 / _TIED**2  # the first span starts at the total, which the linear filter measures
    dgd = [max(own.pmd_ps_per_sqrt_km, 0.1) * own.span_length_km**0.5 * edge for own in stated]
    pdl = [max(own.pdl_db, _PDL_DB) * _NEPERS_A_DB for own in stated]
    blocks = [
        starts,
        partly_common(_POWER_DB * _NEPERS_A_DB, _COMMON_POWER_DB * _NEPERS_A_DB),
        partly_common(_BETA2_SHARE, _COMMON_BETA2_SHARE),
        partly_common(_TIED, _DROOP_NEPERS),
        *[accumulating(dgd, _RECEIVER_DGD_RAD)] * 3,
        *[accumulating(pdl, _RECEIVER_PDL_DB * _NEPERS_A_DB)] * 3,
    ]
    spans = sum(
        np.kron(block, np.diag(unit)) for block, unit in zip(blocks, np.eye(span.PARAMETERS), strict=True)
    )
    return scipy.linalg.block_diag(spans, np.eye(IMAGE_PARAMETERS) / _IMAGE**2)
