"""Finding a frame in samples whose dispersion has been undone, and following the clock by it.

The differential correlation of the samples r with the known symbols s, at a lag L between two pilots, is

    C(shift) = Σₙ (Σ_p r_p[n]·r_p*[n − L]) · (Σ_p s_p[n + shift]·s_p*[n + shift − L])*

Neither the polarization nor the lasers' phase changes it, and a frequency offset only rotates it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.capture.frame import Frame, cyclic_correlation, folded
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.support.arrays import ComplexArray, FloatArray

_MOST_LAG = 256
_SEGMENT_PAIRS = 128
_LEAST_SEGMENT_SYMBOLS = 2048
_MOST_SEGMENTS = 64
_FALSE_PEAKS = 1e-4
"""How often noise alone passes the threshold of a whole search."""
_MOST_DRIFT = 1e-3
"""Of the symbols, against the samples."""
_LEAST_FOLLOWED_SCORE = 9.0
_SIGNIFICANT_SIGMAS = 4.0


class Peak(NamedTuple):
    score: float
    """|C|² over what noise gives."""
    shift: int
    """Sample 0 lies so many half symbols into the frame."""


class FrameTiming(NamedTuple):
    """Sample m lies `shift` + m·(1 − `drift`) half symbols into the frame."""

    shift: float
    drift: float


def matched_filtered(field: ComplexArray, rolloff: float) -> ComplexArray:
    """Filter a field at two samples a symbol, and keep that rate."""
    symbols = field.shape[-1] // 2
    return scipy.fft.ifft(scipy.fft.fft(field[..., : 2 * symbols]) * root_raised_cosine(symbols, 2, rolloff))


def differential_products(symbols: ComplexArray, lag: int) -> ComplexArray:
    """Return Σ_p s_p[n]·s_p*[n − lag] of cyclic blocks, (..., 2, n)."""
    return np.asarray((symbols * np.roll(symbols, lag, -1).conj()).sum(-2))


def best_lag(known: ComplexArray) -> int:
    """Return the shortest lag at which nearly as many known symbols have a partner as at any."""
    spectrum = scipy.fft.rfft(known != 0)
    pairs = scipy.fft.irfft(abs(spectrum) ** 2, known.shape[-1]).reshape(-1, known.shape[-1]).sum(0)
    pairs = pairs[1 : _MOST_LAG + 1]
    return 1 + int(np.argmax(pairs > 0.9 * pairs.max()))


@dataclass(frozen=True, eq=False)
class FrameFinder:
    """Works on samples behind the matched filter, (2, n), at two a symbol."""

    frame: Frame

    @cached_property
    def lag(self) -> int:
        """That of the pilots which are spread through the frame, and not of a preamble's."""
        is_known = (self.frame.symbols != 0).any(0)
        is_alone = is_known & ~np.roll(is_known, 1) & ~np.roll(is_known, -1)
        return best_lag(is_alone if is_alone.sum() > 1 else is_known)

    @cached_property
    def _expected(self) -> ComplexArray:
        return differential_products(self.frame.symbols, self.lag)

    @property
    def segment_symbols(self) -> int:
        """Enough for a clear peak, and so few that the clock hardly drifts in them."""
        spacing = self.frame.length / max(int(np.count_nonzero(self._expected)), 1)
        return max(round(_SEGMENT_PAIRS * max(spacing, self.lag)), _LEAST_SEGMENT_SYMBOLS)

    def threshold(self, trials: int) -> float:
        """Noise gives scores that are exponential with a mean of 1."""
        return math.log(2 * self.frame.length * trials / _FALSE_PEAKS)

    def scores(self, matched: ComplexArray) -> FloatArray:
        """Return the score of each shift."""
        length = self.frame.length
        scores = np.empty(2 * length)
        for parity in (0, 1):
            products = differential_products(matched[:, parity::2], self.lag)[None, self.lag :]
            correlation = cyclic_correlation(folded(products, length), self._expected[None])
            noise = cyclic_correlation(
                folded(abs(products) ** 2, length), abs(self._expected[None]) ** 2
            ).real
            # A partial overlap with too little in it must not stand out.
            noise = np.maximum(noise, 0.1 * noise.mean() + 1e-300)
            scores[(2 * (np.arange(length) - self.lag) - parity) % len(scores)] = (
                abs(correlation) ** 2 / noise
            )
        return scores

    def peak(self, matched: ComplexArray) -> Peak:
        scores = self.scores(matched)
        return Peak(float(scores.max()), int(scores.argmax()))

    def followed(self, matched: ComplexArray, first_sample: int, peak: Peak) -> FrameTiming:
        """Follow a peak that was found from this sample on through all segments, the nearest first."""
        size = 2 * self.segment_symbols
        count = min(max(matched.shape[1] // size, 1), _MOST_SEGMENTS)
        starts = np.linspace(0, max(matched.shape[1] - size, 0), count).astype(int)
        centres = [first_sample + size / 2]
        shifts = [float(peak.shift - first_sample)]
        found = 0
        for start in sorted(starts, key=lambda start: abs(start - first_sample)):
            centre = start + size / 2
            gap = min(abs(centre - known) for known in centres)
            has_line = np.ptp(centres) > size
            expected = np.polyval(np.polyfit(centres, shifts, 1), centre) if has_line else shifts[0]
            reach = 2 + math.ceil(_MOST_DRIFT * gap / (4 if has_line else 1))
            shift = self._peak_near(matched[:, start : start + size], expected + start, reach)
            if shift is not None:
                centres.append(centre)
                shifts.append(shift - start)
                found += 1
        return _line(centres[-found:], shifts[-found:])

    def _peak_near(self, matched: ComplexArray, expected: float, reach: int) -> float | None:
        """A parabola through the highest score and its neighbours gives the fraction."""
        shifts = round(expected) + np.arange(-reach - 1, reach + 2)
        sizes = np.sqrt(self.scores(matched).take(shifts, mode="wrap"))
        best = 1 + int(sizes[1:-1].argmax())
        before, top, after = sizes[best - 1 : best + 2]
        if top**2 < _LEAST_FOLLOWED_SCORE or top <= max(before, after):
            return None
        return float(shifts[best] + (after - before) / (2 * (2 * top - before - after)))


def _line(centres: list[float], shifts: list[float]) -> FrameTiming:
    """A drift that is within the scatter of the shifts is taken for none."""
    if len(centres) > 1 and np.ptp(centres):
        slope, shift = np.polyfit(centres, shifts, 1)
        scatter = np.std(np.polyval([slope, shift], centres) - shifts) if len(centres) > 3 else 0.05
        if abs(slope) * np.std(centres) * math.sqrt(len(centres)) > _SIGNIFICANT_SIGMAS * scatter:
            return FrameTiming(float(shift), float(-slope))
    return FrameTiming(float(np.mean(shifts)), 0.0)
