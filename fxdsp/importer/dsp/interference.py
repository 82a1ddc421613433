"""Removing tones, the offsets of interleaved converters, and echoes from a capture.

A linear model of the link, fitted to the sent symbols, leaves an error in which these stand out. They are
found there with the error budget's estimators, and fitted anew in each piece of a long recording. What is
taken away is only carriers and delayed copies of the samples, never the symbols' own distortion.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage

from fxdsp.capture.meter import energy
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.config.signal import Signal
from fxdsp.error_budget import echo
from fxdsp.error_budget.causes import Cause
from fxdsp.error_budget.tone_causes import input_tones
from fxdsp.error_budget.tones import decibels
from fxdsp.error_budget.trace import Trace, best_filtered, pattern_repeats
from fxdsp.importer.dsp.front_end import PIECE_SYMBOLS, FrontEnd
from fxdsp.importer.dsp.response_estimation import estimate_response
from fxdsp.importer.findings import Removed
from fxdsp.importer.patterns import Sent
from fxdsp.link.fibre import angular_frequencies, dispersion
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.threads import pieces

_MODEL_REACH_SYMBOLS = 11
_CARRIER_SAMPLES = 256
_LEAST_POWER = 10**-4.8
"""Over the signal's. Anything weaker stays."""
_NOTABLE_POWER = 1e-4
_LEAK_IN_THE_FIBRE = " The Kerr distortion that it caused in the fibre stays, and may cost decibels."
_ECHO_ORDERS = 4
"""Cancelling an echo with the samples makes an echo of the echo, which the next order cancels."""

log = logging.getLogger(__name__)


def remove_interference(
    field: ComplexArray, front_end: FrontEnd, sent: Sent, part: range, signal: Signal
) -> tuple[Removed, ...]:
    """Clean the captured field of these symbols in place, and return what was removed.

    The rest of a recording is left as it is if its first piece holds nothing.
    """
    removed: dict[Cause, Removed] = {}
    for piece in pieces(len(part), PIECE_SYMBOLS):
        first = max(piece.start - echo.MOST_DELAY - front_end.reach, 0)
        stop = min(piece.stop + front_end.reach, len(part))
        cleaner = _Cleaner.of(front_end, sent, part[first:stop], signal)
        found = [*cleaner.remove_carrier_leak(), *cleaner.remove_tones(), *cleaner.remove_echoes()]
        if not (found or removed):
            break
        own = slice(2 * (piece.start - first), 2 * (piece.stop - first))
        field[:, 2 * piece.start : 2 * piece.stop] = cleaner.field[0, :, own]
        for cause, what in found:
            removed.setdefault(cause, what)
    for cause, what in removed.items():
        log.log(
            logging.WARNING if 10 ** (what.power_db / 10) > _NOTABLE_POWER else logging.INFO,
            "Removed from the capture: %s (%s). Exported hardware does not remove that, so mend it at its "
            "source, or see what it costs with --keep-interference.%s",
            cause.label,
            what.detail,
            _LEAK_IN_THE_FIBRE if cause is Cause.CARRIER_LEAK else "",
        )
    return tuple(removed.values())


@dataclass(eq=False)
class _Cleaner:
    """A piece of the field, (1, 2, n), padded for the FFT, and the `trace` of the linear model's error."""

    field: ComplexArray
    trace: Trace
    carrier: ComplexArray
    image_phasors: ComplexArray
    front_end: FrontEnd
    signal: Signal

    @classmethod
    def of(cls, front_end: FrontEnd, sent: Sent, part: range, signal: Signal) -> "_Cleaner":
        count = scipy.fft.next_fast_len(len(part))
        field = np.zeros((1, 2, 2 * count), np.complex64)
        field[0, :, : 2 * len(part)] = front_end.captured_field(part)
        inner = front_end.narrowed(range(len(part)))
        valid = np.zeros(2 * count, bool)
        valid[2 * inner.start : 2 * inner.stop] = True

        symbols = sent.symbols(part)[None]
        carrier = estimate_response(front_end.compensated_field(part), sent, part).carrier
        spectrum = np.tile(scipy.fft.fft(symbols / abs(symbols).max() * carrier, count), 2)
        spectrum *= root_raised_cosine(count, 2, signal.rolloff)
        spectrum *= dispersion(front_end.dispersion, angular_frequencies(2 * count, 2))
        reach = 2 * (_MODEL_REACH_SYMBOLS if sent.copy_delay is None else sent.lags)
        lags = np.arange(-reach, reach + 1)
        model = best_filtered(field, scipy.fft.ifft(spectrum).astype(np.complex64), lags, valid)
        trace = Trace((field - model) * valid, model, valid, 2, False, pattern_repeats(symbols[..., inner]))
        # The image of a field that has lost its frequency offset turns at twice that.
        turned = front_end.cfo + front_end.centre
        phasors = np.exp(-1j * turned * (np.arange(2 * count) + 2 * part.start)).astype(np.complex64)
        common = carrier[0] + carrier[1] * np.sign(np.vdot(carrier[1], carrier[0]))
        common = np.pad(np.repeat(np.sign(common), 2), (0, 2 * (count - len(part))), "edge")
        return cls(field, trace, common.astype(np.complex64), phasors, front_end, signal)

    def remove_carrier_leak(self) -> list[tuple[Cause, Removed]]:
        """The transmitter's leak wanders with the lasers' phase, so it is a constant times the carrier."""
        trace = self.trace
        smooth = scipy.ndimage.uniform_filter1d(self.carrier, _CARRIER_SAMPLES)
        amplitudes = trace.error @ smooth.conj() / energy(smooth * trace.valid)
        waveform = (amplitudes[..., None] * smooth).astype(np.complex64)
        power = self._power(waveform)
        if power <= _LEAST_POWER or not trace.is_significant(waveform, 2):
            return []
        self.field = self.field - waveform
        self.trace = trace.without(waveform)
        return [(Cause.CARRIER_LEAK, _removed(Cause.CARRIER_LEAK, power, decibels(power)))]

    def remove_tones(self) -> list[tuple[Cause, Removed]]:
        front_end = self.front_end
        offset_cycles = (front_end.cfo + front_end.centre) / math.tau
        parts = input_tones(self.trace, 2 * front_end.step, self.signal.symbol_rate_gbaud, offset_cycles)
        found = []
        for cause, fit in parts:
            power = self._power(fit.waveform)
            if power > _LEAST_POWER:
                self.field = self.field - fit.waveform
                self.trace = self.trace.without(fit.waveform)
                found.append((cause, _removed(cause, power, fit.detail)))
        return found

    def remove_echoes(self) -> list[tuple[Cause, Removed]]:
        found = echo.find_echoes(self.trace, echo.with_images(self.trace.signal, self.image_phasors))
        power = sum(each.power for each in found.echoes)
        if power <= _LEAST_POWER:
            return []
        recorded = self.field
        for _ in range(_ECHO_ORDERS):
            sources = echo.with_images(self.field, self.image_phasors)
            self.field = recorded - sum(each.of(sources, periodic=False) for each in found.echoes)
        detail = echo.describe_echoes(found.echoes, self.signal.symbol_rate_gbaud)
        return [(Cause.ECHO, _removed(Cause.ECHO, power, detail))]

    def _power(self, waveform: ComplexArray) -> float:
        return float(energy(waveform * self.trace.valid) / energy(self.trace.signal * self.trace.valid))


def _removed(cause: Cause, power: float, detail: str) -> Removed:
    return Removed(cause.name.lower(), 10 * math.log10(power), detail)
