"""Blind equalization of probabilistically shaped QAM, whose kurtosis is too near a Gaussian's to steer by.

Second-order statistics undo most of the channel, whatever the symbols are. The band's two edges carry the
same symbols, so their cross-spectrum gives the timing and the first-order PMD, and whitening undoes a
low-pass and PDL. That leaves the dispersion and one rotation, which are searched for the likeliest radii:
shaped QAM has most of its symbols on a few inner rings, and none at the origin.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.special

from fxdsp.capture.carrier import Decider
from fxdsp.capture.meter import Meter
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.chain.equalizer import Regression
from fxdsp.support.arrays import ComplexArray, FloatArray, rms

_MOST_KURTOSIS = 1.6
"""Uniform QAM has 1.0 to 1.4, and a Gaussian 2."""
_RADII = np.linspace(1e-3, 5, 1000)
_NOISE = 1 / 7
"""That the rings are blurred by, in the squared spacing of the points. A tenth of the decisions err there."""
_SEGMENT_SYMBOLS = 2048
"""So short that a clock offset does not move the timing much."""
_WHITENING_REACH = 3
_EDGE_MARGIN = 0.004
_TRIAL_SOPS = 400
_SOP_SYMBOLS = 2**13
_RADIUS_DIRECTED_NOISES = (_NOISE, _NOISE / 2)
_ITERATIONS_A_NOISE = 15


def is_strongly_shaped(decider: Decider) -> bool:
    return float(decider.probabilities @ abs(decider.points) ** 4) > _MOST_KURTOSIS


@dataclass(frozen=True, eq=False)
class ShapedReceiver:
    """The steps of a blind receiver that differ for shaped QAM. Fields have two samples a symbol."""

    decider: Decider
    meter: Meter

    def cost(self, field: ComplexArray) -> float:
        """Return how unlikely the radii of both polarizations together are. No rotation changes them."""
        edge = 2 * self.meter.edge
        inner = field[..., edge : field.shape[-1] - edge]
        length = min(2 * _SEGMENT_SYMBOLS, inner.shape[-1])
        segments = inner[..., : inner.shape[-1] // length * length].reshape(len(field), 2, -1, length)
        segments = segments.swapaxes(1, 2).reshape(-1, 1, 2, length)
        if length < 2 * _SEGMENT_SYMBOLS:  # short blocks share their timing
            segments = segments.swapaxes(0, 1)
        symbols = np.concatenate([self._timed(segment) for segment in segments])
        radii = np.linalg.norm(_whitened(symbols), axis=1)
        return -float(np.interp(radii, _RADII, self._joint_likelihood).mean())

    def equalizer(self, regression: Regression, field: ComplexArray) -> ComplexArray:
        """Return the weights of x and y on the regression's rows, which are the lags of `field`."""
        symbols = self.meter.inner(_whitened(self._timed(field)))
        some = symbols.swapaxes(0, 1).reshape(2, -1)[:, :_SOP_SYMBOLS].astype(np.complex64)
        likelihood, _ = self._rings(_NOISE, polarizations=1)
        rotation = max(
            _rotations(), key=lambda trial: np.interp(abs(trial @ some), _RADII, likelihood).mean()
        )
        weights = regression.weights(rotation @ symbols)
        for noise in _RADIUS_DIRECTED_NOISES:
            nearest_radii = self._rings(noise, polarizations=1)[1]
            for _ in range(_ITERATIONS_A_NOISE):
                out = weights @ regression.rows
                out /= np.sqrt(np.mean(abs(out) ** 2, (0, 2), keepdims=True))
                weights = regression.weights(out * np.interp(abs(out), _RADII, nearest_radii / _RADII))
        return weights / np.sqrt(np.mean(abs(weights @ regression.rows) ** 2, (0, 2)))[:, None]

    def for_fourth_power(self, symbols: ComplexArray) -> ComplexArray:
        """Keep the innermost ring's symbols. Over all rings, the mean of the fourth power is nearly 0."""
        first, second = np.unique(abs(self.decider.points).round(9))[:2]
        size = abs(symbols) / rms(symbols)
        return np.where(size < (first + second) / 2, symbols / (abs(symbols) + 1e-30), 0)

    def _timed(self, field: ComplexArray) -> ComplexArray:
        """Return the matched filter's symbols, with each principal state's delay undone."""
        count = field.shape[-1] // 2
        rolloff = self.meter.rolloff
        spectrum = scipy.fft.fft(field)
        cycles = scipy.fft.fftfreq(2 * count, 0.5)
        at_edge = np.flatnonzero(abs(np.arange(count) / count - 0.5) <= rolloff / 2 + _EDGE_MARGIN)
        weights = root_raised_cosine(count, 2, rolloff + 2 * _EDGE_MARGIN)
        weights = weights[at_edge] * weights[at_edge + count]
        cross = np.einsum(
            "bin,bjn->ij", spectrum[..., at_edge] * weights, spectrum[..., at_edge + count].conj()
        )
        left, _, right = np.linalg.svd(cross)
        turns, states = np.linalg.eig(left @ right)
        first = -np.angle(turns[0])
        delays = np.array([first, first - np.angle(turns[1] / turns[0])]) / math.tau
        advanced = np.linalg.solve(states, spectrum) * np.exp(1j * math.tau * np.outer(delays, cycles))
        return Meter(rolloff).detect(scipy.fft.ifft(states @ advanced))

    @cached_property
    def _joint_likelihood(self) -> FloatArray:
        return self._rings(_NOISE, polarizations=2)[0]

    def _rings(self, noise: float, polarizations: int) -> tuple[FloatArray, FloatArray]:
        """Return each radius's log-likelihood over a Gaussian signal's, and the mean radius sent.

        A ring of radius ν in m complex dimensions, with the noise power σ² in each, has the Rice density
        (2r/σ²)·(r/ν)^(m−1)·exp(−(r² + ν²)/σ²)·I_(m−1)(2rν/σ²).
        """
        points = self.decider.points
        powers = abs(points) ** 2
        chances = self.decider.probabilities
        if polarizations == 2:
            powers = np.add.outer(powers, powers).ravel()
            chances = np.outer(chances, chances).ravel()
        powers, ring_of = np.unique(powers.round(9), return_inverse=True)
        variance = noise * np.sort(abs(points - points[0]))[1] ** 2
        rings = np.sqrt(powers / (1 + variance))[:, None]
        variance /= 1 + variance
        order = polarizations - 1
        argument = 2 * _RADII * rings / variance
        bessel = scipy.special.i1e(argument) if order else scipy.special.i0e(argument)
        densities = bessel * np.exp(-((_RADII - rings) ** 2) / variance) / rings**order / variance
        densities *= np.bincount(ring_of, chances)[:, None]
        # Both densities are without their common factor, 2·r^m.
        gaussian = _RADII**order * np.exp(-(_RADII**2))
        total = densities.sum(0) + 1e-3 * gaussian
        sent = (densities * rings * scipy.special.i1e(argument) / scipy.special.i0e(argument)).sum(0)
        return np.log(total / gaussian), (sent + 1e-3 * gaussian * _RADII) / total


def _whitened(symbols: ComplexArray) -> ComplexArray:
    """Return symbols, (blocks, 2, n), behind the 2×2 filter without a phase that makes them white."""
    spectrum = scipy.fft.fft(symbols)
    count = spectrum.shape[-1]
    correlation = scipy.fft.ifft(np.einsum("bin,bjn->ijn", spectrum, spectrum.conj())) / (
        len(symbols) * count
    )
    correlation[..., _WHITENING_REACH + 1 : -_WHITENING_REACH] = 0
    levels, states = np.linalg.eigh(np.moveaxis(scipy.fft.fft(correlation), -1, 0))
    gains = np.maximum(levels, 0.05 * levels.mean()) ** -0.5
    inverse_root = (states * gains[:, None]) @ states.conj().mT
    return scipy.fft.ifft(np.einsum("nij,bjn->bin", inverse_root, spectrum))


def _rotations() -> ComplexArray:
    """Return Jones matrices on half the Poincaré sphere, in a Fibonacci lattice. The rest swap x and y."""
    k = np.arange(_TRIAL_SOPS)
    half_angle = np.arccos(1 - (k + 0.5) / _TRIAL_SOPS) / 2
    across = np.sin(half_angle) * np.exp(1j * math.pi * (1 + math.sqrt(5)) * k)
    along = np.cos(half_angle)
    return np.moveaxis(np.array([[along, across], [-across.conj(), along]], np.complex64), -1, 0)
