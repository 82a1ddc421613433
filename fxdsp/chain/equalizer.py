"""Linear 2×2 equalizers, fitted to the sent symbols by least squares (data-aided)."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache

import numpy as np
import scipy.fft
import scipy.linalg

from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter
from fxdsp.capture.resampling import sampled
from fxdsp.config.schema import Config
from fxdsp.support.arrays import ComplexArray

FIT_SYMBOLS = 2**15
_DAMPING = 1e-4
"""The matched filter hides half the band, so a little damping keeps the gain there low."""
_TRACKING_ROUNDS = 4
_FLAT_BAND = 0.47
"""In symbol rates from the centre. Up to here the signal is strong enough to fix a filter's phase."""
_LEAST_TAPS = 15
_MOST_MARGIN_TAPS = 31


def lagged(field: ComplexArray, meter: Meter, taps: int) -> ComplexArray:
    """Return what each tap of a 2×2 filter adds to the symbols: (blocks, 2·taps, n), x's taps first."""
    samples, symbols = meter.oversampling.as_integer_ratio()  # a delay of the one is a delay of the other
    detected = cache(lambda phase: replace(meter, edge=0).detect(np.roll(field, phase, -1)))
    lags = range(-(taps // 2), taps // 2 + 1)
    shifted = [meter.inner(np.roll(detected(lag % samples), lag // samples * symbols, -1)) for lag in lags]
    return np.stack(shifted, axis=2).reshape(len(field), 2 * taps, -1)


def lagged_by_half_symbols(field: ComplexArray, meter: Meter, taps: int) -> ComplexArray:
    """The same for taps that lie half a symbol apart, whatever the field's rate."""
    if meter.oversampling != 2:
        field = sampled(scipy.fft.fft(field), round(2 * field.shape[-1] / meter.oversampling))
    return lagged(field, replace(meter, oversampling=Fraction(2)), taps)


@dataclass(frozen=True, eq=False)
class Regression:
    """Ridge regression on `rows`, (blocks, count, n): signals whose weighted sum is to give the symbols.

    `flat` has the blocks end to end, and `factor` is the Cholesky factor of its damped Gram matrix.
    """

    rows: ComplexArray
    flat: ComplexArray
    factor: tuple[ComplexArray, bool]

    @classmethod
    def on(cls, rows: ComplexArray) -> "Regression":
        flat = rows.swapaxes(0, 1).reshape(rows.shape[1], -1)
        gram = (flat.conj() @ flat.T).astype(complex)
        gram += (_DAMPING * gram.diagonal().real.mean() + 1e-30) * np.eye(len(gram))
        return cls(rows, flat, scipy.linalg.cho_factor(gram))

    def weights(self, wanted: ComplexArray) -> ComplexArray:
        """Return the weights, (outputs, count), that come nearest to `wanted`, (blocks, outputs, n)."""
        flat = wanted.swapaxes(0, 1).reshape(wanted.shape[1], -1).astype(self.rows.dtype)
        correlations = (self.flat @ flat.conj().T).conj()
        return scipy.linalg.cho_solve(self.factor, correlations).T.astype(self.rows.dtype)

    def track(self, sent: ComplexArray, meter: Meter) -> ComplexArray:
        """Return the weights for symbols of unknown carrier phase, by fitting each of the two in turn."""
        correlations = (sent.conj() @ self.rows.swapaxes(1, 2)).conj()
        weights = correlations[np.argmax(np.linalg.norm(correlations, axis=(1, 2)))]
        for _ in range(_TRACKING_ROUNDS):
            weights = self.weights(sent * meter.carrier(weights @ self.rows, sent))
        return weights


def fit_equalizer(data: Dataset, taps: int) -> ComplexArray:
    """Return the least-squares 2×2 filter, (2, 2, taps), from `data.rx` to the sent symbols."""
    # Beyond 16 taps, fewer symbols keep the memory the same, but there are always 20 for each tap.
    symbols = max(FIT_SYMBOLS * 16 // max(taps, 16), 20 * taps)
    data = data.first(data.blocks_for(symbols))
    regression = Regression.on(lagged(data.rx, data.meter, taps).astype(complex))
    return regression.track(data.meter.inner(data.tx), data.meter).reshape(2, 2, taps)


def response(taps: ComplexArray, samples: int) -> ComplexArray:
    """Return the frequency response, (2, 2, samples), of a centred filter on the FFT's grid."""
    lags = np.arange(taps.shape[-1]) - taps.shape[-1] // 2
    return taps @ np.exp(-2j * np.pi * np.outer(lags, np.fft.fftfreq(samples)))


def undone_dispersion(taps: ComplexArray, config: Config) -> float:
    """Return the dispersion, β₂·L in ps², that a 2×2 filter undoes.

    It is the quadratic part of the determinant's phase, to which neither PMD, PDL nor a real filter adds.
    """
    points = 16 * taps.shape[-1]
    frequency = np.fft.fftshift(np.fft.fftfreq(points, 1 / config.model.samples_per_symbol))
    inside = abs(frequency) < _FLAT_BAND
    matrices = np.fft.fftshift(np.moveaxis(response(taps, points), -1, 0), axes=0)[inside]
    omega = 2 * np.pi * config.signal.symbol_rate_thz * frequency[inside]
    return float(-np.polyfit(omega, np.unwrap(np.angle(np.linalg.det(matrices))), 2)[0])


def undone_skew(taps: ComplexArray, config: Config) -> float:
    """Return by how many ps a 2×2 filter advances its output y more than its output x, in the flat band."""
    points = 16 * taps.shape[-1]
    frequency = np.fft.fftshift(np.fft.fftfreq(points, 1 / config.model.samples_per_symbol))
    rows = np.fft.fftshift(response(taps, points), axes=-1)[..., abs(frequency) < _FLAT_BAND]
    x_turn, y_turn = (rows[..., 1:] * rows[..., :-1].conj()).sum((1, 2))
    omega_step = 2 * np.pi * config.sample_rate_thz / points
    return float(np.angle(y_turn * x_turn.conj()) / omega_step)


def equalizer_taps(config: Config) -> int:
    """Return the length of a fitted PMD inverse: room for three times the mean DGD, and a margin."""
    reach = math.ceil(3 * config.link.mean_dgd_ps * config.sample_rate_thz)
    # A fractional delay needs more taps as the band that the signal leaves free narrows.
    free_share = 1 - 1 / config.model.samples_per_symbol
    margin = min(math.floor(_LEAST_TAPS * 0.5 / max(min(free_share, 0.5), 0.1)), _MOST_MARGIN_TAPS) | 1
    return max(config.model.lumped_taps, margin + 2 * reach)
