"""Choosing the pilots of a frame and the segment that the search looks for, or saying why none will do."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from fxdsp.capture.frame import Frame
from fxdsp.live.parts import MAX_PILOTS, MAX_SEARCH_PILOTS, PILOT_SPACINGS
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import FxdspError

_SHORT_FRAME_PILOTS = 64
"""The sidelobes of a frame with so few may cross the threshold. The search then goes on for a frame."""
_LEAST_PILOTS = 8
_MOST_SEARCH_SYMBOLS = 6144
"""A clock that is 100 ppm off moves by 0.6 symbols in so many."""
_LEAST_SEARCH_PILOTS = 64
_LEAST_INDEPENDENCE = 0.2
"""The smaller eigenvalue of the pilots' covariance over the larger."""
_FALSE_ALARM_EXPONENT = 8.0
"""A frame of mere payload crosses the threshold once in e^this."""
_SIZE_ESTIMATE_GAIN = 1.09
"""max + min / 2 over the true size, on average."""
_CLEAN_SHARE = 0.95
_WORST_TIMING_SHARE = 0.8
"""Of a sample's power that is its own symbol's: at the right instant, and a quarter of a symbol from it."""
_SIDELOBE_MARGIN = 1.25
_MOST_THRESHOLD = 0.85
"""Of the peak that a noiseless signal gives at the worst timing."""
_SEGMENTS_TRIED = 16
_LEAST_WEIGHTED = 0.45
"""A product's part gets a weight if it is this share of the products' RMS."""


class PilotGrid(NamedTuple):
    spacing: int
    offset: int
    values: ComplexArray
    """(2, pilots), at the scale of a payload of unit power."""


class Segment(NamedTuple):
    weights: ComplexArray
    last_pilot: int
    threshold: float
    peak: float
    needs_whole_frame: bool


def _refusal(reason: str) -> FxdspError:
    return FxdspError(f"The receiver could not find this frame: {reason} Change [frame], or leave it out.")


def pilot_grid(frame: Frame, word_symbols: int) -> PilotGrid:
    """Return the densest even grid through the frame on which both polarizations are known."""
    is_known = (frame.symbols != 0).all(0)
    grids = (
        PilotGrid(spacing, int(offset), frame.symbols[:, offset::spacing])
        for spacing in PILOT_SPACINGS
        if frame.length % spacing == 0 and frame.length // spacing <= MAX_PILOTS
        for offset in np.flatnonzero(is_known.reshape(-1, spacing).all(0))
    )
    grid = next(grids, None)
    if grid is None:
        sparsest = PILOT_SPACINGS[-1]
        count = f"{is_known.sum():,} of its {frame.length:,} symbols are known on both polarizations"
        if is_known.sum() * sparsest < frame.length:
            raise _refusal(f"it has too few pilots. {count}, and one in {sparsest} is the least.")
        raise _refusal(
            f"its pilots are not evenly spaced. {count}, but no spacing from {PILOT_SPACINGS[0]} to "
            f"{sparsest} that divides its length, into at most {MAX_PILOTS:,} parts, meets a known symbol "
            "every time."
        )
    if grid.values.shape[1] < _LEAST_PILOTS:
        raise _refusal(f"it has too few pilots, {grid.values.shape[1]}, and needs {_LEAST_PILOTS}.")
    if frame.length <= word_symbols:
        raise _refusal(f"its {frame.length} symbols must be more than the {word_symbols} of one clock.")
    smaller, larger = np.linalg.eigvalsh(grid.values @ grid.values.conj().T)
    if smaller < _LEAST_INDEPENDENCE * larger:
        raise _refusal(
            "its pilots are the same on both polarizations, or nearly so but for a factor, so they cannot "
            "tell x from y."
        )
    return grid


def searched_segment(grid: PilotGrid) -> Segment:
    """Return the segment whose peak stands highest above its threshold."""
    products = (grid.values * np.roll(grid.values, 1, 1).conj()).sum(0)
    count = len(products)
    length = min(MAX_SEARCH_PILOTS, max(_MOST_SEARCH_SYMBOLS // grid.spacing, _LEAST_SEARCH_PILOTS))
    ends = {(length - 1 + k * count // _SEGMENTS_TRIED) % count for k in range(_SEGMENTS_TRIED)}
    best = max(
        (_segment(products, length, end) for end in sorted(ends)),
        key=lambda found: found.peak / found.threshold,
    )
    if best.threshold > _MOST_THRESHOLD * best.peak:
        raise _refusal(
            "its pilots are too weak, or repeat themselves, so that other places look like its start. "
            "Random pilots with the payload's power do."
        )
    return best


def _segment(products: ComplexArray, length: int, last: int) -> Segment:
    count = len(products)
    places = np.arange(last - length + 1, last + 1) % count
    least = _LEAST_WEIGHTED * math.sqrt(np.mean(abs(products) ** 2))
    parts = [np.sign(part) * (abs(part) > least) for part in (products[places].real, products[places].imag)]
    weights = parts[0] + 1j * parts[1]
    in_frame = np.zeros(count, complex)
    np.add.at(in_frame, places, weights)

    def sizes(signal_share: float) -> np.ndarray:
        """The correlation's mean at each shift. What is not the pilots' own acts as Gaussian noise."""
        scaled = products * signal_share / math.sqrt(2 * (1 - signal_share**2))
        signs = scipy.special.erf(scaled.real) + 1j * scipy.special.erf(scaled.imag)
        return abs(scipy.fft.ifft(scipy.fft.fft(signs) * scipy.fft.fft(in_frame).conj()))

    peak = float(sizes(_WORST_TIMING_SHARE)[0])
    clean = sizes(_CLEAN_SHARE)
    sidelobe = _SIDELOBE_MARGIN * clean[1:].max()
    exponent = _FALSE_ALARM_EXPONENT + math.log(64 * max(count, _SHORT_FRAME_PILOTS))
    noise = math.sqrt(2 * exponent * max(np.sum(abs(weights) ** 2), 1))
    needs_whole_frame = bool(count <= _SHORT_FRAME_PILOTS and noise < sidelobe < clean[0])
    threshold = noise if needs_whole_frame else max(noise, sidelobe)
    return Segment(
        weights, last, _SIZE_ESTIMATE_GAIN * threshold, _SIZE_ESTIMATE_GAIN * peak, needs_whole_frame
    )
