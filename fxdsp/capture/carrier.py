"""Blind carrier recovery: the slicer, blind phase search (BPS), and the fourth-power frequency estimate.

QAM looks the same after a quarter turn, so the phase is found only up to a multiple of π/2.
"""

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

_GRID = 512
"""The cells along each axis of the slicer's look-up table."""
_TEST_PHASES = 32
_QUARTER = np.pi / 2


@dataclass(frozen=True, eq=False)
class Decider:
    """A slicer for a constellation of unit mean power, with the probability of each point."""

    points: ComplexArray
    probabilities: FloatArray

    @classmethod
    def of(cls, order: int, entropy_bits: float | None = None) -> "Decider":
        """Return the slicer for QAM of this order, probabilistically shaped if an entropy is given."""
        points = qam(order)
        probabilities = maxwell_boltzmann(points, entropy_bits or math.inf)
        return cls(points / math.sqrt(probabilities @ abs(points) ** 2), probabilities)

    @cached_property
    def _half_width(self) -> float:
        """How far the look-up table reaches from the origin, along I and Q."""
        return 1.3 * float(abs(self.points).max())

    @cached_property
    def _table(self) -> IntArray:
        """The index of the point that is nearest to each cell's centre."""
        axis = (np.arange(_GRID) + 0.5) * 2 * self._half_width / _GRID - self._half_width
        tree = scipy.spatial.KDTree(np.column_stack([self.points.real, self.points.imag]))
        return tree.query(np.stack(np.meshgrid(axis, axis, indexing="ij"), -1))[1]

    def nearest(self, symbols: ComplexArray) -> ComplexArray:
        """Return the hard decisions."""
        cells_per_unit = _GRID / (2 * self._half_width)

        def cell(component: FloatArray) -> IntArray:
            return np.clip(component * cells_per_unit + _GRID / 2, 0, _GRID - 1).astype(int)

        return self.points[self._table[cell(symbols.real), cell(symbols.imag)]]

    def wrong_share(self, slicer_error_power: float) -> float:
        """Return about what share of the decisions is wrong, given the mean squared slicer error."""
        spacing = np.sort(abs(self.points - self.points[0]))[1]
        return error_share(4 * slicer_error_power / spacing**2)

    def likelihood(self, symbols: ComplexArray) -> float:
        """Return the mean log-likelihood of unit-power symbols, at the noise that suits them best."""

        def at(noise: float) -> float:
            distances = abs(symbols[:, None] - math.sqrt(1 - noise) * self.points) ** 2
            return float(
                scipy.special.logsumexp(-distances / noise, 1, self.probabilities).mean()
            ) - math.log(noise)

        return max(map(at, np.geomspace(3e-4, 0.5, 24)))

    def phases(self, symbols: ComplexArray, window: int) -> FloatArray:
        """Return the phase of symbols, (blocks, 2, n), over `window` neighbours, or with 0 over each block.

        BPS picks the test phase with the least slicer error. Two rounds of decision-directed maximum
        likelihood, arg Σ y·decision*, refine it.

        It is known only up to quarter turns. Those of y follow x's wherever the two keep a steady angle.
        """
        test_phases = np.arange(_TEST_PHASES) * _QUARTER / _TEST_PHASES - _QUARTER / 2
        least_error = np.full(symbols.shape, np.inf)
        best_phase = np.zeros(symbols.shape)
        for test_phase in test_phases:
            derotated = symbols * np.exp(-1j * test_phase)
            error = averaged(abs(derotated - self.nearest(derotated)) ** 2, window)
            best_phase = np.where(error < least_error, test_phase, best_phase)
            least_error = np.minimum(error, least_error)
        # Averaging on the circle first keeps a lone wrong pick from leaving a cycle slip.
        phases = np.unwrap(np.angle(averaged(np.exp(4j * best_phase), window)), axis=-1) / 4
        xy_phasor = np.mean(np.exp(4j * (phases[:, 0] - phases[:, 1])))
        if abs(xy_phasor) > 0.5:
            y_slips = np.round((phases[:, 0] - np.angle(xy_phasor) / 4 - phases[:, 1]) / _QUARTER)
            phases[:, 1] += _QUARTER * y_slips
        for _ in range(2):
            derotated = symbols * np.exp(-1j * phases)
            phases += np.angle(averaged(derotated * self.nearest(derotated).conj(), window))
        return phases


def fourth_power_offset(symbols: ComplexArray) -> float:
    """Return the carrier frequency offset (CFO) of symbols, (blocks, 2, n), in radians a symbol: at most π/4.

    The fourth power of QAM has a spectral line at four times the CFO. This finds it in an averaged
    periodogram, zero-padded eight times.
    """
    size = 8 * min(symbols.shape[-1], 2**12)
    parts = (symbols[..., part] ** 4 for part in pieces(symbols.shape[-1], size // 8))
    power = sum((abs(np.fft.fft(part, size)) ** 2).sum((0, 1)) for part in parts)
    return float(np.pi / 2 * np.fft.fftfreq(size)[np.argmax(power)])


def averaged(values: np.ndarray, window: int) -> np.ndarray:
    """Return the moving average over each value and `window` neighbours, or with 0 each block's mean."""
    if not window:
        return np.broadcast_to(values.mean(-1, keepdims=True), values.shape)
    return np.asarray(scipy.ndimage.uniform_filter1d(values, window + 1, axis=-1, mode="constant"))
