"""The receiver's front end: resampling, deskew, I/Q imbalance correction, CFO removal and CD compensation.

It estimates nothing. It holds the estimates made so far, and applies them to the recorded samples anew for
each request, so that the errors of interpolation never add up.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.fft

from fxdsp.capture.interpolation import resample
from fxdsp.link.fibre import dispersion
from fxdsp.support.arrays import ComplexArray, FloatArray, to_components, to_field
from fxdsp.support.threads import pieces

PIECE_SYMBOLS = 2**16
"""The symbols that are worked on at a time, which bounds the memory."""
_PULSE_TAIL_SYMBOLS = 64
_CD_MARGIN = 1.2
_END_TOLERANCE_SYMBOLS = 0.25
"""A symbol that reaches this far beyond an end of the recording still counts as in it."""
_FINE_PHASORS = 256
"""The derotating phasor is the product of a coarse table and a fine one of this length, which is quick."""
_INTERPOLATION_REACH = 48
_PASSED_BAND = 0.9
"""Of the resampler, in cycles a symbol."""
_FLAT_BAND = 0.38
"""Estimates use the band up to this share of the symbol rate, and taper it to nothing at a half."""


@dataclass(frozen=True, eq=False)
class ChannelErrors:
    """How the recorded channels differ from the field's XI, XQ, YI and YQ. Entries are in that order.

    Attributes:
        order: Each one's row in the recording.
        gains: Amplitude factors. A negative one is an inverted channel.
        skews: Delays, in samples of the recording.
        quadrature: The quadrature error φ of x and of y, in radians: Q's channel holds Q·cos φ + I·sin φ.
        dc: The offsets that are left after all that. The recording's mean is taken off at the start, but
            a part of it belonged to the symbols.
    """

    order: tuple[int, ...] = (0, 1, 2, 3)
    gains: FloatArray = field(default_factory=lambda: np.ones(4))
    skews: FloatArray = field(default_factory=lambda: np.zeros(4))
    quadrature: FloatArray = field(default_factory=lambda: np.zeros(2))
    dc: FloatArray = field(default_factory=lambda: np.zeros(4))


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """A recording and the estimates about it. Symbol n lies at the recording's sample `start` + 2n·`step`.

    Attributes:
        recording: The four channels, (4, samples), in the recorded order.
        step: The resampling ratio: samples of the recording for each half symbol.
        start: The sampling phase.
        cfo: The carrier frequency offset, in radians a symbol.
        dispersion: β₂·L in symbols². It spreads a pulse over 2π times as many symbols.
        errors: The channels' order, imbalance and skews.
        centre: Where the wanted channel lies in a wider recording, in radians a symbol. It is shifted to zero
            before the rate goes down, and the CFO is what is left then.
    """

    recording: FloatArray
    step: float
    start: float = 0.0
    cfo: float = 0.0
    dispersion: float = 0.0
    errors: ChannelErrors = field(default_factory=ChannelErrors)
    centre: float = 0.0

    @property
    def symbols(self) -> range:
        """The symbols that lie in the recording."""
        first = (0 - self.start) / (2 * self.step)
        stop = (self.recording.shape[1] - self.start) / (2 * self.step)
        return range(math.ceil(first - _END_TOLERANCE_SYMBOLS), math.floor(stop + _END_TOLERANCE_SYMBOLS))

    @property
    def reach(self) -> int:
        """The neighbours on each side that a symbol is spread over: π·|β₂L|, a margin, and the pulse."""
        return math.ceil(_CD_MARGIN * math.pi * abs(self.dispersion)) + _PULSE_TAIL_SYMBOLS

    def widened(self, part: range) -> range:
        """Add the neighbours that CD compensation needs."""
        return range(part.start - self.reach, part.stop + self.reach)

    def narrowed(self, part: range) -> range:
        """Leave out the symbols at each end that lack their neighbours, but keep at least half."""
        edge = min(self.reach, len(part) // 4)
        return part[edge : len(part) - edge]

    def channels(self, part: range) -> np.ndarray:
        """Return XI, XQ, YI and YQ at two samples a symbol: in order, deskewed and free of I/Q imbalance.

        With a `centre`, each is complex: its band about that frequency, shifted to zero.
        """
        errors = self.errors
        order = list(errors.order)
        starts = self.start + 2 * part.start * self.step + errors.skews[np.argsort(order)]
        if self.centre:
            channels = self._shifted(starts, part)[order]
        else:
            channels = resample(self.recording, starts, self.step, 2 * len(part))[order]
        channels /= errors.gains[:, None].astype(np.float32)
        for i, q, angle in zip(channels[0::2], channels[1::2], errors.quadrature, strict=True):
            q -= math.sin(angle) * i
            q /= math.cos(angle)
        channels -= errors.dc[:, None].astype(np.float32) * (self.constant(part) if self.centre else 1)
        return channels

    def constant(self, part: range) -> ComplexArray:
        """Return what a constant 1 in the recording is in `channels`."""
        if abs(self.centre) > _PASSED_BAND * math.tau:
            return np.zeros(2 * len(part), np.complex64)
        return np.exp(-0.5j * self.centre * np.arange(2 * part.start, 2 * part.stop)).astype(np.complex64)

    def _shifted(self, starts: FloatArray, part: range) -> np.ndarray:
        """Resample the recording times exp(−j·centre·t), with t from symbol 0 on in every channel."""
        margin = _INTERPOLATION_REACH * math.ceil(self.step)
        first = int(np.clip(starts.min() - margin, 0, self.recording.shape[1]))
        stop = int(np.clip(starts.max() + 2 * len(part) * self.step + margin, first, self.recording.shape[1]))
        a_sample = self.centre / (2 * self.step)
        shifted = self.recording[:, first:stop] * np.exp(-1j * a_sample * np.arange(stop - first)).astype(
            np.complex64
        )
        real, imaginary = (
            resample(x, starts - first, self.step, 2 * len(part)) for x in (shifted.real, shifted.imag)
        )
        phases = a_sample * (starts - first) - self.centre * part.start
        return (real + 1j * imaginary) * np.exp(1j * phases)[:, None].astype(np.complex64)

    def derotated(self, signals: FloatArray | ComplexArray, part: range) -> ComplexArray:
        """Remove the CFO from samples of these symbols: multiply sample k by exp(−j·cfo·k/2)."""

        def phasors(samples: np.ndarray) -> ComplexArray:
            return np.exp(-0.5j * self.cfo * samples).astype(np.complex64)

        coarse = phasors(np.arange(2 * part.start, 2 * part.stop, _FINE_PHASORS))
        fine = phasors(np.arange(_FINE_PHASORS))
        return signals * np.outer(coarse, fine).ravel()[: 2 * len(part)]

    def captured_field(self, part: range) -> ComplexArray:
        """Return the field as a capture holds it: corrected in every way, but with its dispersion."""
        result = np.empty((2, 2 * len(part)), np.complex64)
        for piece in pieces(len(part), PIECE_SYMBOLS):
            corrected = self.derotated(to_field(self.channels(part[piece])), part[piece])
            result[:, 2 * piece.start : 2 * piece.stop] = corrected
        return result

    def compensated(
        self, signals: FloatArray | ComplexArray, part: range, rolloff: float | None = None
    ) -> ComplexArray:
        """Remove the CFO and the CD from samples of `widened(part)`, and return those of `part`.

        Given a `rolloff`, the whole band is kept, at two samples a symbol. Otherwise a smooth low-pass keeps
        only what fits one sample a symbol without aliasing, where any delay is then a short filter.
        """
        if rolloff is None:
            pass_edge = _FLAT_BAND
            stop_edge = 0.5
            decimation = 2
        else:
            pass_edge = 0.5 + rolloff / 4
            stop_edge = 0.55 + rolloff / 2
            decimation = 1
        size = scipy.fft.next_fast_len(signals.shape[-1])
        spectrum = scipy.fft.fft(self.derotated(signals, self.widened(part)), size)
        spectrum *= self._cd_filter(size, pass_edge, stop_edge)
        kept = slice(2 * self.reach, 2 * (self.reach + len(part)), decimation)
        return scipy.fft.ifft(spectrum, overwrite_x=True)[..., kept]

    def compensated_field(self, part: range, rolloff: float | None = None) -> ComplexArray:
        """Return x and y of these symbols, `compensated`."""
        return self.compensated(to_field(self.channels(self.widened(part))), part, rolloff)

    def compensated_channels(self, part: range) -> ComplexArray:
        """Return the four channels, each `compensated` alone, which needs no pairing of I with Q."""
        return self.compensated(self.channels(self.widened(part)), part)

    def holding(self, field: ComplexArray, part: range) -> "FrontEnd":
        """Return a front end whose `captured_field` of these symbols is this one."""
        return FrontEnd(to_components(field), step=1.0, start=-2.0 * part.start, dispersion=self.dispersion)

    def conjugated(self) -> "FrontEnd":
        """Return the front end that gives the conjugate field, whose spectrum is inverted."""
        signs = np.array([1, -1, 1, -1])
        old = self.errors
        errors = replace(old, gains=old.gains * signs, quadrature=-old.quadrature, dc=old.dc * signs)
        return replace(self, errors=errors, cfo=-self.cfo, centre=-self.centre, dispersion=-self.dispersion)

    def _cd_filter(self, size: int, pass_edge: float, stop_edge: float) -> ComplexArray:
        """Return exp(−jβ₂Lω²/2), with a cos² taper between two edges that are in cycles a symbol."""
        cycles = abs(scipy.fft.fftfreq(size, 0.5))
        inside = np.flatnonzero(cycles < stop_edge)
        transition = np.clip((cycles[inside] - pass_edge) / (stop_edge - pass_edge), 0, 1)
        taper = np.cos(np.pi / 2 * transition) ** 2
        response = np.zeros(size, np.complex64)
        response[inside] = dispersion(-self.dispersion, math.tau * cycles[inside]) * taper
        return response


def mirror_image(channels: np.ndarray) -> ComplexArray:
    """Return I − jQ of `FrontEnd.channels`: the field's conjugate, or with a centre, its mirror band."""
    return channels[0::2] - 1j * channels[1::2]
