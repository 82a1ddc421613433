"""FIR filters that undo a given chromatic dispersion (CD), each as short as a tolerance allows.

A filter is a least-squares design, weighted by what reaches the symbols: the raised cosine, squared. Where
the signal leaves the band free, such a filter may amplify greatly, and a chain of them would overflow. So the
weight there grows wherever the gain is too high: iteratively reweighted least squares. The normal equations
are Toeplitz, so thousands of taps are quick.
"""

import math
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from fxdsp.chain.fft_filter import centred_response
from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.support.arrays import ComplexArray, FloatArray

_MOST_CHAIN_GAIN_DB = 6.0
_MOST_GAIN_DB = 1.5
"""The highest gain out of band, for all filters together and for one."""
_REWEIGHTINGS = 40
_FIRST_WEIGHT = 1e-8
_STOP_BAND_WEIGHT = 1e-3
_STOP_BAND_GAP = 0.03
"""Neighbours are suppressed from this far beyond the channel's edge, in symbol rates."""
_TIGHTENINGS = 10


class _Filter(NamedTuple):
    """Taps from the centre outwards, and their error's power in the symbols."""

    taps: ComplexArray
    error: float


def least_reach(config: Config, beta2_ps2: float) -> int:
    """Return the taps on one side that a dispersion's group delay needs, in the channel's flat part."""
    spread = config.spread_symbols(beta2_ps2) / (1 + config.signal.rolloff) * (1 - config.signal.rolloff)
    return math.floor(spread * config.model.samples_per_symbol / 2)


def cd_filters(
    config: Config, dispersions_ps2: FloatArray, tolerance: float, *, stops_neighbours: bool = False
) -> list[ComplexArray]:
    """Return each filter's taps from the centre outwards, for a cascade with at most this error power.

    With `stops_neighbours`, the first is a low-pass too. `model.cd_taps` overrides the tolerance.
    """
    count = len(dispersions_ps2)
    most_gain = 10 ** (min(_MOST_CHAIN_GAIN_DB / count, _MOST_GAIN_DB) / 20)
    wanted = [(round(float(ps2), 4), stops_neighbours and k == 0) for k, ps2 in enumerate(dispersions_ps2)]

    @cache
    def designed(beta2_ps2: float, is_low_pass: bool, reach: int) -> _Filter:
        return _least_squares(config, beta2_ps2, reach, most_gain, is_low_pass=is_low_pass)

    def shortest(beta2_ps2: float, is_low_pass: bool, allowed: float) -> int:
        """Bisect, between a reach that is too short and one that is long enough."""
        low = least_reach(config, beta2_ps2) - 1
        margin = 8
        while designed(beta2_ps2, is_low_pass, low + margin).error > allowed and margin < 64 + 2 * low:
            margin *= 2
        high = low + margin
        while high - low > max(high // 200, 1):
            middle = (low + high) // 2
            if designed(beta2_ps2, is_low_pass, middle).error > allowed:
                low = middle
            else:
                high = middle
        return high

    # The errors of unlike filters add in power, and those of equal ones in amplitude. Each filter gets an
    # equal share of the cascade's. Filters that are nearly equal may need less than that.
    equals = Counter(wanted)
    for tightening in range(_TIGHTENINGS):
        reaches = np.array(
            [shortest(*key, tolerance / count / equals[key] / 2**tightening) for key in wanted]
        )
        filters = [designed(*key, int(reach)).taps for key, reach in zip(wanted, reaches, strict=True)]
        if _cascade_error(config, filters, float(dispersions_ps2.sum())) <= tolerance:
            break
    if config.model.cd_taps is None:
        return filters
    scaled = np.round(
        np.cumsum(reaches + 0.5) / (reaches + 0.5).sum() * count * (config.model.cd_taps - 1) / 2
    )
    return [
        designed(*key, int(reach)).taps for key, reach in zip(wanted, np.diff(scaled, prepend=0), strict=True)
    ]


class _Grid(NamedTuple):
    """Frequencies in symbol rates and in rad/ps, and their weight in the symbols' error, which sums to 1."""

    frequency: FloatArray
    omega: FloatArray
    weight: FloatArray

    @classmethod
    def for_reach(cls, config: Config, reach: int) -> "_Grid":
        points = 2 ** math.ceil(math.log2(8 * reach + 1024))
        frequency = scipy.fft.fftfreq(points, 1 / config.model.samples_per_symbol)
        position = np.clip((abs(frequency) - 0.5) / max(config.signal.rolloff, 1e-3), -0.5, 0.5)
        weight = np.cos(np.pi / 2 * (position + 0.5)) ** 4
        return cls(
            frequency, fibre.angular_frequencies(points, config.sample_rate_thz), weight / weight.sum()
        )


def _least_squares(
    config: Config, beta2_ps2: float, reach: int, most_gain: float, *, is_low_pass: bool
) -> _Filter:
    grid = _Grid.for_reach(config, reach)
    ideal = fibre.dispersion(-beta2_ps2, grid.omega)
    weight = grid.weight / grid.weight.max()
    # The weight on a response of zero.
    against_gain = np.full(len(weight), _FIRST_WEIGHT)
    if is_low_pass:
        against_gain[abs(grid.frequency) > (1 + config.signal.rolloff) / 2 + _STOP_BAND_GAP] = (
            _STOP_BAND_WEIGHT
        )
    correlation = np.roll(scipy.fft.ifft(weight * ideal), reach)[: 2 * reach + 1]
    for _ in range(_REWEIGHTINGS):
        taps = scipy.linalg.solve_toeplitz(
            scipy.fft.ifft(weight + against_gain).real[: len(correlation)], correlation
        )
        taps = (taps + taps[::-1]) / 2
        response = centred_response(taps, len(weight))
        if abs(response).max() < most_gain:
            break
        against_gain[abs(response) > math.sqrt(most_gain)] *= 2
    return _Filter(taps[reach:], float(grid.weight @ abs(response - ideal) ** 2))


def _cascade_error(config: Config, filters: list[ComplexArray], total_ps2: float) -> float:
    grid = _Grid.for_reach(config, max(map(len, filters)))
    response = fibre.dispersion(total_ps2, grid.omega)
    for taps in filters:
        response *= centred_response(np.concatenate([taps[:0:-1], taps]), len(response))
    return float(grid.weight @ abs(response - 1) ** 2)
