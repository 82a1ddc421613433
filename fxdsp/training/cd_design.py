"""Short FIR filters for chromatic dispersion (CD), designed together from the link alone.

Filters fitted one by one are useless in a long chain: their small errors and out-of-band gains compound.
Here every partial cascade must follow the ideal response in band, and must not amplify out of band.
The start is each filter's weighted least-squares design, and L-BFGS refines them together.
"""

import math

import numpy as np
import scipy.optimize

from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.errors import FxdspError

_MAX_REACH = 500
_BAND_MARGIN = 1.04
_OUT_OF_BAND_WEIGHT = 0.02
_ITERATIONS = 500
_REACH_PER_SPREAD = 1.35
_TRANSITION_REACH = 3.5
"""A filter's reach grows with its step's spread, and as the band that the signal leaves free narrows.

Both factors were chosen by experiment.
"""


def filter_reaches(config: Config, steps_ps2: FloatArray, stretch: float = 1.0) -> IntArray:
    """Return each filter's taps on one side of the centre, from the samples over which its step spreads."""
    if config.dispersion_symbols == 0:
        return np.zeros(len(steps_ps2), int)
    half_rate = config.model.samples_per_symbol / 2
    spread = config.spread_symbols(steps_ps2) * half_rate
    free_band = (
        2 * half_rate - 1 - config.signal.rolloff
    ) / half_rate  # 1 − roll-off at two samples a symbol
    least_band = 0.4 * min(half_rate, 1) ** 2
    needed = stretch * (_REACH_PER_SPREAD * spread + _TRANSITION_REACH / max(free_band, least_band))
    if config.model.cd_taps is not None:
        total = (config.model.cd_taps - 1) / 2 * len(needed)
        return np.diff(np.round(np.cumsum(needed) * total / needed.sum()), prepend=0).astype(int)
    if needed.max() > _MAX_REACH:
        raise FxdspError(
            f"One step's dispersion needs {2 * needed.max():.0f} taps; the limit is {2 * _MAX_REACH + 1}. "
            "Raise model.steps_per_span, or check the symbol rate and the dispersion."
        )
    return np.ceil(needed).astype(int)


def design_cd_filters(config: Config, steps_ps2: FloatArray, reaches: IntArray) -> list[ComplexArray]:
    """Return the taps, from the centre outwards, that undo each step's dispersion β₂·L."""
    if not reaches.any():
        return [np.ones(1, complex) for _ in reaches]
    # The filters are symmetric, so their responses are sums of cosines, and half the band is enough.
    points = 32 + 6 * int(reaches.max())
    theta = np.pi * (np.arange(points) + 0.5) / points
    ideal = np.array([fibre.dispersion(-step, theta * config.sample_rate_thz) for step in steps_ps2])
    lags = np.arange(reaches.max() + 1)
    basis = np.where(lags[:, None] > 0, 2 * np.cos(lags[:, None] * theta), 1.0)
    in_band = _band_weight(theta, config)
    used = lags <= reaches[:, None]

    # Whiten each filter's taps by the weight of their errors, or L-BFGS crawls along the out-of-band ones.
    whiten = np.zeros((len(reaches), len(lags), len(lags)))
    start = np.zeros(used.shape, complex)
    weight = in_band + 1e-4
    for k, reach in enumerate(reaches):
        cosines = basis[: reach + 1]
        whiten[k, : reach + 1, : reach + 1] = np.linalg.inv(
            np.linalg.cholesky((cosines * weight) @ cosines.T)
        )
        start[k] = whiten[k] @ (basis * weight) @ ideal[k]
    shapes = whiten @ basis

    def cost(flat: FloatArray) -> tuple[float, FloatArray]:
        whitened = np.zeros(used.shape, complex)
        whitened[used] = flat.view(complex)
        parts = np.stack([whitened.real, whitened.imag], axis=1) @ shapes
        value, in_response = _cascade_cost(parts[:, 0] + 1j * parts[:, 1], ideal, in_band)
        parts = np.stack([in_response.real, in_response.imag], axis=1) @ shapes.mT
        return value, (parts[:, 0] + 1j * parts[:, 1])[used].view(float)

    options = {"maxiter": _ITERATIONS, "ftol": 0, "gtol": 1e-9}
    result = scipy.optimize.minimize(
        cost, start[used].view(float), jac=True, method="L-BFGS-B", options=options
    )
    start[used] = result.x.view(complex)
    return [(start[k] @ whiten[k])[: reach + 1] for k, reach in enumerate(reaches)]


def _band_weight(theta: FloatArray, config: Config) -> FloatArray:
    """Return the signal's power spectrum, widened a little for what the Kerr effect adds."""
    rolloff = config.signal.rolloff
    rate = config.model.samples_per_symbol
    margin = min(_BAND_MARGIN, 1 + 0.2 * (rate / (1 + rolloff) - 1)) if rate < 2 else _BAND_MARGIN
    frequency = theta / np.pi * rate / 2 / margin
    position = np.clip((frequency - 0.5) / max(rolloff, 1e-3), -0.5, 0.5)
    return np.cos(math.pi / 2 * (position + 0.5)) ** 2


def _cascade_cost(
    response: ComplexArray, ideal: ComplexArray, in_band: FloatArray
) -> tuple[float, ComplexArray]:
    """Return the cost of responses, (steps, frequencies), and its gradient in them.

    Errors are taken on the logarithm, where a cascade's error is the sum of its filters'.
    """
    error = np.log(response / ideal)
    cascade = np.cumsum(error, axis=0)
    gain = np.maximum(cascade.real, 0)
    filter_gain = np.maximum(error.real, 0)
    value = (in_band * abs(cascade) ** 2 + _OUT_OF_BAND_WEIGHT * (gain**2 + filter_gain**2)).sum()
    in_cascade = in_band * cascade + _OUT_OF_BAND_WEIGHT * gain
    in_error = np.cumsum(in_cascade[::-1], axis=0)[::-1] + _OUT_OF_BAND_WEIGHT * filter_gain
    return float(value), 2 * in_error / response.conj()
