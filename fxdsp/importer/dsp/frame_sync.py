"""Frame synchronization by differential correlation, with a scan of the chromatic dispersion (CD).

Each real channel is freed of a trial dispersion alone, which leaves its share of the signal and a mirror
image that acts as noise. The differential products z of the result are correlated with those of the pattern:

    C(d) = | Σₙ z[n] · z*_sent[n − d] |²,    for d in steps of half a symbol

Where C stands clear of its noise, d is the pattern's start. The trial that gives the highest peak is the
coarse CD estimate.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.importer.dsp.differential import received_products, symbol_products
from fxdsp.importer.dsp.front_end import FrontEnd
from fxdsp.importer.dsp.pattern_extent import unbroken_extent
from fxdsp.importer.patterns import MOST_LAGS, Pattern, Sent, smallest_shift
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.errors import FxdspError

_WINDOW_SYMBOLS = 2**15
_LEAST_PEAK = 35.0
"""A peak's power over the noise's. Chance gives this with a probability of exp(−35) < 1e-15 at each delay."""
_PEAK_HALF_WIDTH_SAMPLES = 6
_MOST_PEAK_SHIFT_SYMBOLS = 64
"""How far from the true delay a peak may be, when the trial dispersion is wrong."""
_LEAST_SECOND_PEAK = 0.1
"""The strength that y's peak needs, as a share of x's."""
_TIE = 0.97
"""A peak with this share of the strongest is as good within the noise."""
_COPY_CORRELATION = 0.5
"""Above this correlation coefficient, y's stored symbols are a delayed copy of x's."""

_CD_STEP = 3 / math.tau
"""Trial dispersions differ by three symbols in how far they spread a pulse."""
_NEAR_CD_ERROR = 0.15
_FAR_CD_ERROR = 1.5
"""The errors that are tried first and last, as shares of the stated dispersion."""
_LEAST_CD_RANGE = 300 / math.tau
"""However small the stated dispersion, the scan reaches a spread of 300 symbols beyond it."""
_REFINING_GRIDS = (4.0 * np.arange(-5, 6), 2.0 * np.arange(-2, 3), np.arange(-2, 3), np.arange(-1, 2) / 2)
"""In units of `_CD_STEP`. Each is finer and narrower, since the peak rises steadily but for small ripples."""


class NoAlignment(FxdspError):
    """The sent symbols are nowhere in the recording."""


@dataclass(frozen=True)
class FrameSync:
    """The coarse alignment.

    Attributes:
        front_end: With the timing to half a symbol, and the coarse dispersion.
        sent: The pattern that fits, and where it starts.
        conjugated: Whether that is the conjugate of what is stored.
        part: Symbols in which the patterns of both polarizations are there.
    """

    front_end: FrontEnd
    sent: Sent
    conjugated: bool
    part: range


class _Peak(NamedTuple):
    """The highest C(d) of one pattern, over its noise. `sample` is d, in half symbols."""

    strength: float
    pattern: Pattern
    conjugated: bool
    sample: int

    @property
    def as_received(self) -> Pattern:
        return self.pattern.conjugate() if self.conjugated else self.pattern


class _Reference(NamedTuple):
    """A pattern, and the spectrum of x's differential products."""

    pattern: Pattern
    spectrum: ComplexArray


class _Window:
    """A part of the recording as spectra, ready for any number of trial dispersions."""

    def __init__(self, front_end: FrontEnd, part: range, rolloff: float) -> None:
        self.part = part
        self._spectra = scipy.fft.fft(front_end.channels(part), scipy.fft.next_fast_len(2 * len(part)))
        cycles = scipy.fft.fftfreq(self._spectra.shape[1], 0.5)
        self._spectra *= abs(cycles) < 0.55 + rolloff / 4  # the signal's band, with room for a CFO
        self._unit_cd_phase = -0.5 * (math.tau * cycles) ** 2

    def products(self, dispersion: float) -> ComplexArray:
        """Return z after CD compensation, (2, symbols): on the symbols, and half a symbol later."""
        phase = (dispersion * self._unit_cd_phase).astype(np.float32)
        channels = scipy.fft.ifft(self._spectra * (np.cos(phase) + 1j * np.sin(phase)), overwrite_x=True)
        return received_products(channels[:, : 2 * len(self.part)]).reshape(-1, 2).T


def synchronize(front_end: FrontEnd, patterns: Sequence[Pattern], rolloff: float) -> FrameSync:
    """Find the pattern that fits best, searching outwards from the front end's dispersion.

    Each is tried conjugated too, which stands for dispersion of the other sign.
    """
    references = [_Reference(pattern, _product_spectrum(pattern.symbols[0])) for pattern in patterns]
    for window, dispersion in _trials(front_end, rolloff):
        products = window.products(dispersion)
        peak = _best_peak(products, window.part, references)
        if peak.strength > _LEAST_PEAK:
            break
    else:
        raise NoAlignment(
            "No alignment with the sent symbols was found, in any order of the channels and with up to "
            f"{1 + _FAR_CD_ERROR:g} times the stated dispersion. Likely causes: a wrong sample rate or "
            "symbol rate; the wrong symbols or variables; a signal on one polarization only; much more "
            "dispersion; or one channel of a wider recording, whose frequency --centre-ghz can name."
        )
    start, half_symbols = divmod(peak.sample, 2)
    expected = Sent(peak.as_received, (start, start))
    if len(window.part) > _WINDOW_SYMBOLS:
        window = _Window(front_end, _strongest_part(products[half_symbols], expected, window.part), rolloff)

    dispersion = _refined_dispersion(window, dispersion, expected)
    products = window.products(dispersion)
    peak = _best_peak(products, window.part, references)
    sent = _locate_both_polarizations(products, window.part, peak)
    extent = unbroken_extent(products.T.ravel(), sent, window.part, window.part, blur=0)
    sampling_phase = front_end.start + peak.sample % 2 * front_end.step
    front_end = replace(front_end, start=sampling_phase, dispersion=dispersion)
    return FrameSync(front_end, sent, peak.conjugated, extent.part)


def peak_strength(front_end: FrontEnd, patterns: Sequence[Pattern], rolloff: float) -> float:
    """Return the first window's highest peak near the stated dispersion, or 0 if chance could give it."""
    references = [_Reference(pattern, _product_spectrum(pattern.symbols[0])) for pattern in patterns]
    window = _Window(front_end, front_end.symbols[:_WINDOW_SYMBOLS], rolloff)
    reach = int(_NEAR_CD_ERROR * abs(front_end.dispersion) / _CD_STEP)
    trials = front_end.dispersion + _CD_STEP * np.arange(-reach, reach + 1)
    strength = max(_best_peak(window.products(trial), window.part, references).strength for trial in trials)
    return strength if strength > _LEAST_PEAK else 0.0


def _trials(front_end: FrontEnd, rolloff: float) -> Iterator[tuple[_Window, float]]:
    """Yield windows with dispersions to try, the likeliest and cheapest first.

    A looped pattern is in the first window, but one that was sent once may be anywhere.
    """
    stated = front_end.dispersion
    steps = np.arange(1, max(_FAR_CD_ERROR * abs(stated), _LEAST_CD_RANGE) / _CD_STEP)
    errors = _CD_STEP * np.array([0, *np.column_stack([steps, -steps]).ravel()])
    same_sign = abs(stated) + errors > -_CD_STEP  # the conjugated pattern stands for the other sign
    errors = errors[same_sign] * math.copysign(1, stated)
    near = abs(errors) < _NEAR_CD_ERROR * abs(stated) + _CD_STEP

    first = _Window(front_end, front_end.symbols[:_WINDOW_SYMBOLS], rolloff)
    yield from ((first, stated + error) for error in errors[near])
    whole = None
    if len(front_end.symbols) > _WINDOW_SYMBOLS:
        whole = _Window(front_end, front_end.symbols, rolloff)
        yield whole, stated
    yield from ((first, stated + error) for error in errors[~near])
    if whole is not None:
        yield from ((whole, stated + error) for error in errors[near][1:])


def _product_spectrum(symbols: ComplexArray) -> ComplexArray:
    return scipy.fft.fft(symbol_products(symbols))


def _folded_spectrum(products: ComplexArray, part: range, period: int) -> ComplexArray:
    """Return the spectrum of z, summed over the repeats of a pattern of this length."""
    before = part.start % period
    after = -(before + len(part)) % period
    padded = np.pad(products, [(0, 0), (before, after)])
    return scipy.fft.fft(padded.reshape(2, -1, period).sum(1))


def _correlation_power(folded: ComplexArray, reference: ComplexArray) -> FloatArray:
    """Return C(d) over its noise. That is exponentially distributed, so its mean is its median / ln 2."""
    power = abs(scipy.fft.ifft(folded * reference.conj(), overwrite_x=True)).T.ravel() ** 2
    stride = 2 * (len(power) // _WINDOW_SYMBOLS) + 1  # odd, so that both sampling phases count
    noise = float(np.median(power[::stride])) / math.log(2)
    return power / max(noise, 1e-30)


def _best_peak(products: ComplexArray, part: range, references: list[_Reference]) -> _Peak:
    """Return the strongest peak. In a tie the first pattern wins, since they come likeliest first."""
    periods = {reference.pattern.period for reference in references}
    folded = {period: _folded_spectrum(products, part, period) for period in periods}
    peaks = []
    for pattern, spectrum in references:
        of_conjugate = np.roll(spectrum[::-1], 1).conj()
        for conjugated in (False, True):
            power = _correlation_power(folded[pattern.period], of_conjugate if conjugated else spectrum)
            peaks.append(_Peak(float(power.max()), pattern, conjugated, int(power.argmax())))
    strongest = max(peak.strength for peak in peaks)
    return next(peak for peak in peaks if peak.strength >= _TIE * strongest)


def _strongest_part(products: ComplexArray, expected: Sent, whole: range) -> range:
    """Return the window in which z, at one value a symbol, agrees best with x's pattern."""
    agreement = products * symbol_products(expected.symbols(whole)[0]).conj()
    running = np.cumsum(agreement, dtype=complex)
    first = int(np.argmax(abs(running[_WINDOW_SYMBOLS:] - running[:-_WINDOW_SYMBOLS])))
    return whole[first : first + _WINDOW_SYMBOLS]


def _refined_dispersion(window: _Window, dispersion: float, expected: Sent) -> float:
    """Return the dispersion near this one that gives the highest peak.

    The first trial that passes may be far off, where the conjugated symbols fit as well as the right ones.
    """
    wide = range(window.part.start - _MOST_PEAK_SHIFT_SYMBOLS, window.part.stop + _MOST_PEAK_SHIFT_SYMBOLS)
    size = scipy.fft.next_fast_len(len(wide))
    known = symbol_products(expected.symbols(wide)[0])
    spectra = scipy.fft.fft([known, known.conj()], size)[:, None]

    def peak_height(trial: float) -> float:
        correlations = scipy.fft.ifft(spectra * scipy.fft.fft(window.products(trial), size).conj())
        return float(abs(correlations[..., : 2 * _MOST_PEAK_SHIFT_SYMBOLS]).max())

    for grid in _REFINING_GRIDS:
        dispersion = float(max(dispersion + _CD_STEP * grid, key=peak_height))
    return dispersion


def _locate_both_polarizations(products: ComplexArray, part: range, peak: _Peak) -> Sent:
    """Find where y's pattern starts, given the peak of x's."""
    pattern = peak.as_received
    period = pattern.period
    x_spectrum = _product_spectrum(pattern.symbols[0])
    y_spectrum = _product_spectrum(pattern.symbols[-1])
    stored_delay = _stored_copy_delay(x_spectrum, y_spectrum)
    power = _correlation_power(_folded_spectrum(products, part, period), y_spectrum)
    if stored_delay is not None:  # y's pattern then matches x's signal too, so blank that peak
        width = np.arange(-_PEAK_HALF_WIDTH_SAMPLES, _PEAK_HALF_WIDTH_SAMPLES + 1)
        power[(peak.sample - 2 * stored_delay + width) % (2 * period)] = 0
    if power.max() < max(_LEAST_PEAK, _LEAST_SECOND_PEAK * peak.strength):
        raise FxdspError(
            "The sent symbols are in the recording once, and two polarizations need them twice. Likely "
            "causes: a signal on one polarization only, which fxdsp has no receiver for; y's symbols are "
            "missing or wrong; a pattern of under 250 symbols; or both carry one pattern with less than "
            "four symbols of delay."
        )
    x_start = peak.sample // 2
    y_start = x_start + round((int(power.argmax()) - peak.sample) / 2)
    if stored_delay is None:
        return Sent(pattern, _simultaneous_if_near(x_start, y_start, period))
    return _locate_copy(pattern, x_start, y_start, smallest_shift(stored_delay, period))


def _stored_copy_delay(x_spectrum: ComplexArray, y_spectrum: ComplexArray) -> int | None:
    """Return by how many symbols the stored y follows x, if it is a copy, as from a polarization emulator."""
    correlation = abs(scipy.fft.ifft(y_spectrum * x_spectrum.conj())) * len(x_spectrum)
    coefficient = correlation / (np.linalg.norm(x_spectrum) * np.linalg.norm(y_spectrum))
    return int(coefficient.argmax()) if coefficient.max() > _COPY_CORRELATION else None


def _locate_copy(pattern: Pattern, x_start: int, y_start: int, stored_delay: int) -> Sent:
    """Either of a copy's two peaks may be x's. Choose so that the received delay is nearer the stored one."""
    period = pattern.period
    delay = smallest_shift(y_start + stored_delay - x_start, period)
    mismatch = abs(smallest_shift(delay - stored_delay, period))
    mismatch_if_exchanged = abs(smallest_shift(-delay - stored_delay, period))
    if mismatch_if_exchanged < mismatch:
        x_start, y_start = y_start + stored_delay, x_start - stored_delay
        delay = -delay
    if abs(stored_delay) > MOST_LAGS:
        return Sent(pattern, _simultaneous_if_near(x_start, y_start, period), delay)
    return Sent(pattern, (x_start, y_start), delay)


def _simultaneous_if_near(x_start: int, y_start: int, period: int) -> tuple[int, int]:
    """Take stored symbols as simultaneous if they nearly are: PMD and skews move the peaks too."""
    apart = smallest_shift(y_start - x_start, period)
    if abs(apart) > MOST_LAGS // 2:
        return x_start, y_start
    middle = x_start + apart // 2
    return middle, middle
