"""Searching the dispersion and the Kerr effect without the sent symbols, for the least of some cost."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.chain.baselines import backpropagate
from fxdsp.config.file import with_keys
from fxdsp.config.schema import Config
from fxdsp.link.fibre import angular_frequencies, dispersion
from fxdsp.support.arrays import ComplexArray, FloatArray

_CD_RANGE = 0.2
"""The scan covers the stated dispersion and this share of it to each side."""
_CD_STEP_SYMBOLS = 1.5
"""Trial dispersions differ by this much in how far they spread a pulse."""
_MOST_CD_STEP = 0.05
"""In the fine search, as a share of the stated dispersion."""
_KERR_STEP = 1.4
"""The factor between trial strengths of the Kerr effect."""
_TRIAL_STEPS = (0, -1, 1, -2, 2)
"""Nearest first, so that a tie changes least."""

Cost = Callable[[ComplexArray], float]
"""Of a compensated field at two samples a symbol."""


class DispersionScan(NamedTuple):
    """The `factor` on the stated dispersion whose compensation leaves the least `cost`."""

    factor: float
    cost: float


class LinkFactors(NamedTuple):
    """Factors on every span's β₂ and γ."""

    dispersion: float
    kerr: float


def backpropagated(field: ComplexArray, config: Config) -> ComplexArray:
    return (
        backpropagate(field, config, max(config.model.steps_per_span, 2))
        if config.link.spans or config.link.total_beta2_ps2
        else field
    )


def dispersion_factors(config: Config) -> FloatArray:
    """Return the factors on the stated dispersion that a scan tries."""
    reach = int(_CD_RANGE * config.spread_symbols(config.link.total_beta2_ps2) / _CD_STEP_SYMBOLS)
    return 1 + _CD_RANGE * np.arange(-reach, reach + 1) / max(reach, 1)


def scan_dispersion(field: ComplexArray, config: Config, cost: Cost) -> DispersionScan:
    """Estimate the chromatic dispersion by compensating trial values about the stated one."""
    stated = config.link.total_beta2_ps2
    spectrum = scipy.fft.fft(field)
    omega = angular_frequencies(field.shape[-1], 2 * config.signal.symbol_rate_thz)
    factors = dispersion_factors(config)
    costs = [cost(scipy.fft.ifft(spectrum * dispersion(-factor * stated, omega))) for factor in factors]
    return DispersionScan(float(factors[np.argmin(costs)]), min(costs))


def scaled_link(config: Config, factors: LinkFactors) -> Config:
    spans = config.link.fibres
    if not spans:
        return config
    config = with_keys(
        config, {"link.gamma_per_w_km": [factors.kerr * span.gamma_per_w_km for span in spans]}
    )
    return config.model_copy(update={"link": config.link.scaled(factors.dispersion)})


def estimate_link(config: Config, field: ComplexArray, cost: Cost) -> LinkFactors:
    """Search the Kerr effect and the dispersion in turn, for the least cost behind backpropagation."""
    if not config.link.spans:
        return LinkFactors(dispersion=1.0, kerr=1.0)

    def cost_of(factors: LinkFactors) -> float:
        return cost(backpropagated(field, scaled_link(config, factors)))

    best = LinkFactors(dispersion=scan_dispersion(field, config, cost).factor, kerr=1.0)
    spread = config.spread_symbols(config.link.total_beta2_ps2)
    cd_step = min(_CD_STEP_SYMBOLS / max(spread, 1e-9), _MOST_CD_STEP)
    for size in (1, 0.5):
        trials = [best._replace(kerr=best.kerr * _KERR_STEP ** (size * k)) for k in _TRIAL_STEPS]
        best = min(trials, key=cost_of)
        trials = [best._replace(dispersion=best.dispersion + size * cd_step * k / 2) for k in _TRIAL_STEPS]
        best = min(trials, key=cost_of)
    return best
