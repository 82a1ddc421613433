"""Deciding on symbols whose carrier phase is unknown, by a blind phase search."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.ndimage
import scipy.spatial
import scipy.special

from fxdsp.capture.constellation import error_share, maxwell_boltzmann, qam
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.threads import pieces

_GRID, _TEST_PHASES = 512, 32
_QUARTER = np.pi / 2


@dataclass(frozen=True, eq=False)
class Decider:
    """A constellation of unit mean power, and how likely each point is."""

    points: ComplexArray
    shares: FloatArray

    @classmethod
    def of(cls, order: int, entropy_bits: float | None = None) -> "Decider":
        points = qam(order)
        shares = maxwell_boltzmann(points, entropy_bits or math.inf)
        return cls(points / math.sqrt(shares @ abs(points) ** 2), shares)

    @cached_property
    def _reach(self) -> float:
        return 1.3 * float(abs(self.points).max())

    @cached_property
    def _table(self) -> IntArray:
        axis = (np.arange(_GRID) + 0.5) * 2 * self._reach / _GRID - self._reach
        tree = scipy.spatial.KDTree(np.column_stack([self.points.real, self.points.imag]))
        return tree.query(np.stack(np.meshgrid(axis, axis, indexing="ij"), -1))[1]

    def nearest(self, symbols: ComplexArray) -> ComplexArray:
        scale = _GRID / (2 * self._reach)
        i, q = (
            np.clip(own * scale + _GRID / 2, 0, _GRID - 1).astype(int) for own in (symbols.real, symbols.imag)
        )
        return self.points[self._table[i, q]]

    def wrong_share(self, miss: float) -> float:
        """Return about how many decisions are wrong, given their mean squared miss."""
        spacing = np.sort(abs(self.points - self.points[0]))[1]
        return error_share(4 * miss / spacing**2)

    def likelihood(self, symbols: ComplexArray) -> float:
        """Return the mean log-likelihood of unit-power symbols, at the noise that suits them best."""

        def at(noise: float) -> float:
            distances = abs(symbols[:, None] - math.sqrt(1 - noise) * self.points) ** 2
            return float(scipy.special.logsumexp(-distances / noise, 1, self.shares).mean()) - math.log(noise)

        return max(map(at, np.geomspace(3e-4, 0.5, 24)))

    def phases(self, symbols: ComplexArray, window: int) -> FloatArray:
        """Return the phase of symbols, (blocks, 2, n), over `window` neighbours, or with 0 over each block.

        It is known only up to quarter turns. Those of y follow x's wherever the two keep a steady angle.
        """
        trials = np.arange(_TEST_PHASES) * _QUARTER / _TEST_PHASES - _QUARTER / 2
        least, best = np.full(symbols.shape, np.inf), np.zeros(symbols.shape)
        for trial in trials:
            turned = symbols * np.exp(-1j * trial)
            miss = _averaged(abs(turned - self.nearest(turned)) ** 2, window)
            best, least = np.where(miss < least, trial, best), np.minimum(miss, least)
        # Averaging on the circle first keeps a lone wrong pick from leaving a slip.
        phases = np.unwrap(np.angle(_averaged(np.exp(4j * best), window)), axis=-1) / 4
        apart = np.mean(np.exp(4j * (phases[:, 0] - phases[:, 1])))
        if abs(apart) > 0.5:
            phases[:, 1] += _QUARTER * np.round(
                (phases[:, 0] - np.angle(apart) / 4 - phases[:, 1]) / _QUARTER
            )
        for _ in range(2):
            turned = symbols * np.exp(-1j * phases)
            phases += np.angle(_averaged(turned * self.nearest(turned).conj(), window))
        return phases


def fourth_power_offset(symbols: ComplexArray) -> float:
    """Return the frequency offset of symbols, (blocks, 2, n), in radians a symbol: at most an eighth turn."""
    size = 8 * min(symbols.shape[-1], 2**12)
    parts = (symbols[..., part] ** 4 for part in pieces(symbols.shape[-1], size // 8))
    power = sum((abs(np.fft.fft(part, size)) ** 2).sum((0, 1)) for part in parts)
    return float(np.pi / 2 * np.fft.fftfreq(size)[np.argmax(power)])


def _averaged(values: np.ndarray, window: int) -> np.ndarray:
    if not window:
        return np.broadcast_to(values.mean(-1, keepdims=True), values.shape)
    return np.asarray(scipy.ndimage.uniform_filter1d(values, window + 1, axis=-1, mode="constant"))
