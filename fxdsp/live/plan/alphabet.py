"""The constellation as the loops see it: its moments, its corners, and the MSE that means a lock."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fxdsp.capture.constellation import qam, recognize
from fxdsp.live import formats
from fxdsp.live.design import MAX_TABLE_POINTS
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.errors import FxdspError

LOCK_SHARE = 0.72
LOSE_SHARE = 0.86
"""The MSE's two thresholds, as shares of the least that a signal without lock gives. Found by experiment."""
_RESTING_SHARE = 0.9
"""The lock's threshold also stays this far below the MSE of a constellation that rests at a wrong angle."""
_NOISE_MSE = 0.6
"""The slicer's MSE on mere noise, once the equalizer has found its best gain. Evenly spread, it is 2/3."""
_BLIND_ORDERS = (4, 16, 32, 64, 256)
_GRID_ORDERS = (*_BLIND_ORDERS, 128)
_OUTERMOST_OFF_GRID = 14
_DRAWS = 2**14
_LEAST_CORNER_SHARE = 1 / 6


class PowerRange(NamedTuple):
    above: float
    below: float


_CROSS_CORNERS = PowerRange(14.0, 22.0)
"""Cross QAM has no corners. The ring of 3 + 3j, whose power is 18, stands in for them."""


@dataclass(frozen=True, eq=False)
class Alphabet:
    """The points, how likely each is, and what 1 is at the scale of the sent symbols.

    On a square grid the points are odd whole numbers. Any others reach as far as those of 256-QAM nearly do.
    """

    points: ComplexArray
    probabilities: FloatArray
    tx_scale: complex
    is_on_grid: bool = True

    @classmethod
    def of(cls, payload: ComplexArray, has_frame: bool) -> "Alphabet":
        found = recognize(payload)
        if found is None:
            raise FxdspError(
                "--receiver makes decisions, and the model's symbols are Gaussian, with no points to decide "
                'between. Train with QAM, such as signal.modulation = "16qam", or leave out --receiver.'
            )
        constellation, _ = found
        order = len(constellation.points)
        if not has_frame and not (constellation.name and order in _BLIND_ORDERS):
            raise FxdspError(
                f"Without a frame, --receiver decides on QPSK and on 16-, 32-, 64- and 256-QAM, and the "
                f"model's symbols are {constellation.name or 'of no standard shape'}. State the pilots in "
                "[frame] and train again, or leave out --receiver."
            )
        if order > MAX_TABLE_POINTS:
            raise FxdspError(
                f"--receiver decides between up to {MAX_TABLE_POINTS} points, and the model has {order}."
            )
        if constellation.name and order in _GRID_ORDERS:
            points = qam(order)
            return cls(points, constellation.probabilities, complex(constellation.points[0] / points[0]))
        scale = (
            abs(np.array([constellation.points.real, constellation.points.imag])).max() / _OUTERMOST_OFF_GRID
        )
        return cls(
            constellation.points / scale, constellation.probabilities, complex(scale), is_on_grid=False
        )

    @property
    def outer_level(self) -> int:
        return round(self.points.real.max()) if self.is_on_grid else _OUTERMOST_OFF_GRID + 1

    @property
    def grid_levels(self) -> int:
        """Of the slicer's grid: a power of two."""
        return 1 << self.outer_level.bit_length()

    @property
    def unused_levels(self) -> int:
        return (self.grid_levels - 1 - self.outer_level) // 2

    @property
    def point_unit(self) -> int:
        """The counts that 1 is."""
        return formats.CONSTELLATION_EDGE // self.grid_levels

    @property
    def table_points(self) -> tuple[tuple[int, int], ...]:
        """(I, Q) in counts, or none for a grid."""
        counts = () if self.is_on_grid else self.points * self.point_unit
        return tuple((round(point.real), round(point.imag)) for point in counts)

    @property
    def least_distance(self) -> float:
        distances = abs(self.points[:, None] - self.points)
        return float(distances[distances > 0].min())

    def nearest(self, symbols: ComplexArray) -> ComplexArray:
        """Return the slicer's points. Those of a cross are on the square round it."""
        if not self.is_on_grid:
            return np.asarray(self.points[abs(symbols[..., None] - self.points).argmin(-1)])
        i, q = (
            np.clip(2 * np.floor(part / 2) + 1, -self.outer_level, self.outer_level)
            for part in (symbols.real, symbols.imag)
        )
        return np.asarray(i + 1j * q)

    def _noisy(self, noise: float) -> ComplexArray:
        """Return each point with many draws of Gaussian noise, which has this share of the symbols' power."""
        draws = np.random.default_rng(0).standard_normal((len(self.points), _DRAWS // len(self.points), 2))
        return np.asarray(self.points[:, None] + draws @ [1, 1j] * math.sqrt(noise * self.power / 2))

    def slicer_mse(self, noise: float) -> float:
        symbols = self._noisy(noise)
        return float(self.probabilities @ np.mean(abs(symbols - self.nearest(symbols)) ** 2, 1))

    def phase_detector_slope(self, noise: float) -> float:
        """Return the mean of Im(z·d*) for a small phase error, against that with no wrong decision."""
        angle = self.least_distance / 8 / math.sqrt(self.power)
        turned = self._noisy(noise) * np.exp(1j * angle * np.array([1, -1]))[:, None, None]
        ahead, behind = (turned * self.nearest(turned).conj()).imag.mean(-1) @ self.probabilities
        return float((ahead - behind) / (2 * angle * self.power))

    @property
    def power(self) -> float:
        return self._moment(2)

    @property
    def kurtosis(self) -> float:
        return self._moment(4) / self.power**2

    @property
    def cma_modulus(self) -> float:
        """Godard's R = E|a|⁴ / E|a|², with which the CMA settles at the right gain."""
        return self._moment(4) / self.power

    def _moment(self, order: int) -> float:
        return float(self.probabilities @ abs(self.points) ** order)

    @property
    def corner_powers(self) -> PowerRange:
        """Corners are the outermost rings that hold a sixth of the symbols, out from halfway to the next."""
        if self.unused_levels:
            return _CROSS_CORNERS
        powers = np.round(abs(self.points) ** 2)
        ring = max(
            power for power in powers if self.probabilities[powers >= power].sum() >= _LEAST_CORNER_SHARE
        )
        next_ring = powers[powers < ring].max(initial=-ring)
        return PowerRange(float(ring + next_ring) / 2, math.inf)

    @property
    def corner_probabilities(self) -> FloatArray:
        """Those of the corners, and 0 for all other points."""
        powers = abs(self.points) ** 2
        is_corner = (self.corner_powers.above < powers) & (powers < self.corner_powers.below)
        return np.where(is_corner, self.probabilities, 0.0)

    @cached_property
    def lock_mse(self) -> float:
        """The slicer's MSE below which the lock is real.

        Without one the constellation spins, or rests at a wrong angle, at whichever gain gives the least MSE.
        """
        mse = self._mse(gains=np.linspace(0.7, 1.3, 25), angles=np.linspace(0, np.pi / 4, 46))
        spinning = mse.mean(1).min()
        by_angle = mse.min(0)
        falling = np.flatnonzero(np.diff(by_angle) < 0)
        resting = by_angle[falling[0] :].min() if len(falling) else math.inf
        return float(min(LOCK_SHARE * min(spinning, _NOISE_MSE), _RESTING_SHARE * resting))

    def _mse(self, gains: FloatArray, angles: FloatArray) -> FloatArray:
        """Return the slicer's MSE on the points without noise, for each gain and each angle."""
        rotated = self.points * (gains[:, None] * np.exp(1j * angles))[..., None]
        return np.asarray(abs(rotated - self.nearest(rotated)) ** 2 @ self.probabilities)
