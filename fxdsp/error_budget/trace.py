"""What an estimator is given, what it returns, and the least squares that several of them share."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from fxdsp.capture.meter import energy
from fxdsp.support.arrays import BoolArray, ComplexArray, FloatArray, IntArray

_DAMPING = 1e-4
_CHANCE_DEVIATIONS = 5.0
_SEARCH_ALLOWANCE = 15.0
"""In units of the noise power. It covers an estimator's search over frequencies or delays."""
_ZERO_PADDING = 4


@dataclass(frozen=True, eq=False)
class Trace:
    """An error at one place in the receiver, and the signal that should be there. Both are (blocks, 2, n).

    Attributes:
        error: It is zero where it is not `valid`.
        signal: The signal without noise.
        valid: The samples of a block that are examined, (n,).
        samples_per_symbol: 1 at the symbols, and 2 at the input.
        periodic: Whether a block wraps round.
        repeats: How often the sent pattern repeats in what is examined. Distortion repeats with it, and so
            has fewer independent values than noise has.
    """

    error: ComplexArray
    signal: ComplexArray
    valid: BoolArray
    samples_per_symbol: int
    periodic: bool
    repeats: float

    @property
    def times(self) -> FloatArray:
        return np.arange(len(self.valid)) / self.samples_per_symbol

    @property
    def symbols(self) -> float:
        """The examined symbols of all blocks and both polarizations."""
        return 2 * len(self.error) * int(self.valid.sum()) / self.samples_per_symbol

    def without(self, waveform: ComplexArray) -> "Trace":
        return replace(self, error=self.error - waveform * self.valid)

    def evidence(self, waveform: ComplexArray) -> float:
        """Return the energy that this waveform explains, over what chance gives one complex parameter."""
        left = energy(self.error - waveform * self.valid)
        return float((energy(self.error) - left) / max(left, 1e-30) * self.symbols / self.repeats)

    def is_significant(self, waveform: ComplexArray, parameters: float) -> bool:
        """An error that is high where the signal is, like Kerr distortion, fits more by chance."""
        left = abs(self.without(waveform).error[..., self.valid]) ** 2
        power = abs(self.signal[..., self.valid]) ** 2
        inflation = max(np.mean(left * power) / max(left.mean() * power.mean(), 1e-30), 1)
        return self.evidence(waveform) > float(inflation) * by_chance(parameters)


class Fit(NamedTuple):
    """The part of the error that a cause explains, the complex parameters fitted, and their sense."""

    waveform: ComplexArray
    parameters: float
    detail: str = ""


def by_chance(parameters: float) -> float:
    """Return the `Trace.evidence` that a fit to noise stays below."""
    return parameters + _CHANCE_DEVIATIONS * math.sqrt(parameters) + _SEARCH_ALLOWANCE


def pattern_repeats(symbols: ComplexArray) -> float:
    """Return how many periods of a looped pattern these symbols, (blocks, 2, n), hold in x. At least 1."""
    joined = symbols[:, 0].ravel()
    count = len(joined)
    spectrum = scipy.fft.fft(joined, scipy.fft.next_fast_len(2 * count))
    lags = np.arange(1, count * 3 // 4)
    correlation = abs(scipy.fft.ifft(abs(spectrum) ** 2)[lags]) / (count - lags)
    periods = lags[correlation > 0.8 * energy(joined) / count]
    return count / float(periods[0]) if len(periods) else 1.0


def best_sum(error: ComplexArray, rows: ComplexArray, valid: BoolArray) -> tuple[ComplexArray, FloatArray]:
    """Return the sum of `rows`, (count, blocks, 2, n), that is nearest to the error, and its real weights."""
    flat = (rows * valid).astype(np.complex64).reshape(len(rows), -1).view(np.float32)
    gram = (flat @ flat.T).astype(float)
    gram += np.diag(_DAMPING * gram.diagonal() + 1e-9 * gram.diagonal().max() + 1e-30)
    weights = np.linalg.solve(gram, flat @ error.astype(np.complex64).ravel().view(np.float32))
    return np.tensordot(weights.astype(np.float32), rows, 1), weights


def best_taps(error: ComplexArray, sources: ComplexArray, lags: IntArray, valid: BoolArray) -> ComplexArray:
    """Return the MIMO filter, (outputs, sources, lags), whose output is nearest to the error.

    Both signals are (blocks, rows, n). The normal equations are Toeplitz but for the edges of `valid`, so
    they come from correlations, and a second round corrects for the edges.
    """
    length = error.shape[-1]
    spectra = scipy.fft.fft(sources)
    examined = scipy.fft.fft(sources * valid)
    cross = scipy.fft.ifft(np.einsum("bsn,btn->stn", examined.conj(), examined))
    size = sources.shape[1] * len(lags)
    gram = cross[:, :, (lags[:, None] - lags) % length].swapaxes(1, 2).reshape(size, size).astype(complex)
    gram += (_DAMPING * gram.diagonal().real.mean() + 1e-30) * np.eye(size)
    factor = scipy.linalg.cho_factor(gram)

    def nearest(left: ComplexArray) -> ComplexArray:
        cross_spectra = np.einsum("bsn,bon->osn", spectra.conj(), scipy.fft.fft(left * valid))
        seen = scipy.fft.ifft(cross_spectra)[..., lags % length]
        return scipy.linalg.cho_solve(factor, seen.reshape(len(seen), size).T).T.reshape(seen.shape)

    taps = nearest(error)
    return taps + nearest(error - filtered(sources, taps, lags))


def filtered(sources: ComplexArray, taps: ComplexArray, lags: IntArray) -> ComplexArray:
    """Apply a MIMO filter circularly."""
    impulse_response = np.zeros((*taps.shape[:2], sources.shape[-1]), np.complex64)
    impulse_response[..., lags] = taps
    return scipy.fft.ifft(np.einsum("osn,bsn->bon", scipy.fft.fft(impulse_response), scipy.fft.fft(sources)))


def best_filtered(
    error: ComplexArray, sources: ComplexArray, lags: IntArray, valid: BoolArray
) -> ComplexArray:
    """Return the output of `best_taps`."""
    return filtered(sources, best_taps(error, sources, lags, valid), lags)


def periodogram(signals: ComplexArray) -> FloatArray:
    """Return the power spectrum on a fine grid, summed over all rows."""
    size = scipy.fft.next_fast_len(_ZERO_PADDING * signals.shape[-1])
    spectra = scipy.fft.fft(signals.reshape(-1, signals.shape[-1]).astype(np.complex64), size)
    return (spectra.real**2 + spectra.imag**2).sum(0, dtype=float)


def peak_cycles(power: FloatArray, index: int) -> float:
    """Return the frequency of a periodogram's peak in cycles a sample, by a parabola through three bins."""
    before, at, after = np.sqrt(power.take([index - 1, index, index + 1], mode="wrap"))
    offset = 0.5 * (before - after) / min(before - 2 * at + after, -1e-30)
    return float(((index + np.clip(offset, -0.5, 0.5)) / len(power) + 0.5) % 1 - 0.5)


def strongest_lines(signal: np.ndarray, count: int, least_cycles: float = -0.5) -> list[FloatArray]:
    """Return the phase, at each sample, of each of the highest spectral peaks above a frequency."""
    power = periodogram(signal)
    is_peak = (power >= np.roll(power, 1)) & (power >= np.roll(power, -1))
    heights = np.where(is_peak & (scipy.fft.fftfreq(len(power)) >= least_cycles), power, 0)
    phases = [math.tau * peak_cycles(power, k) * np.arange(len(signal)) for k in np.argsort(-heights)[:count]]
    return [phase + np.angle(np.vdot(np.exp(1j * phase), signal)) for phase in phases]
