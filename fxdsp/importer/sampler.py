"""A recording together with all that is known about it so far, which hands out corrected samples."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.fft

from fxdsp.importer.resample import resample
from fxdsp.link.fibre import dispersion
from fxdsp.support.arrays import ComplexArray, FloatArray, to_field
from fxdsp.support.threads import pieces

PIECE = 2**16
"""The symbols that are worked on at a time, which bounds the memory."""
_PULSE_TAIL, _RUN = 64, 256
_FLAT = 0.38
"""Measurements use the band up to this share of the symbol rate, and taper it to nothing at a half."""


@dataclass(frozen=True, eq=False)
class Wiring:
    """How the recorded channels came from the field. Each entry is for XI, XQ, YI or YQ.

    `order` has their rows in the recording, and `skews` their delays in its samples. A negative gain is an
    inverted channel. With a quadrature error φ, a Q channel holds Q·cos φ + I·sin φ. `dc` is what is left
    after all that: the recording's mean, which was taken off, was partly the symbols' own.
    """

    order: tuple[int, ...] = (0, 1, 2, 3)
    gains: FloatArray = field(default_factory=lambda: np.ones(4))
    skews: FloatArray = field(default_factory=lambda: np.zeros(4))
    quadrature: FloatArray = field(default_factory=lambda: np.zeros(2))
    dc: FloatArray = field(default_factory=lambda: np.zeros(4))


@dataclass(frozen=True, eq=False)
class Sampler:
    """Four real rows in which symbol n lies at sample `start` + 2n·`step`.

    `offset` is the carrier's, in radians a symbol. `dispersion` is β₂·L in symbols², so that it spreads a
    pulse over 2π times as many symbols.
    """

    raw: FloatArray
    step: float
    start: float = 0.0
    offset: float = 0.0
    dispersion: float = 0.0
    wiring: Wiring = field(default_factory=Wiring)

    @property
    def symbols(self) -> range:
        """The symbols that lie in the recording."""
        first, last = ((end - self.start) / (2 * self.step) for end in (0, self.raw.shape[1]))
        return range(math.ceil(first - 0.25), math.floor(last + 0.25))

    @property
    def reach(self) -> int:
        """The neighbours on each side that a symbol is spread over."""
        return math.ceil(1.2 * math.pi * abs(self.dispersion)) + _PULSE_TAIL

    def channels(self, part: range) -> FloatArray:
        """Return XI, XQ, YI and YQ at two samples a symbol, with the wiring undone."""
        wiring, order = self.wiring, list(self.wiring.order)
        starts = self.start + 2 * part.start * self.step + wiring.skews[np.argsort(order)]
        rows = resample(self.raw, starts, self.step, 2 * len(part))[order]
        rows /= wiring.gains[:, None].astype(np.float32)
        for i, q, angle in zip(rows[0::2], rows[1::2], wiring.quadrature, strict=True):
            q -= math.sin(angle) * i
            q /= math.cos(angle)
        rows -= wiring.dc[:, None].astype(np.float32)
        return rows

    def centred(self, lanes: FloatArray | ComplexArray, part: range) -> ComplexArray:
        """Remove the frequency offset from samples of these symbols."""
        starts = np.arange(2 * part.start, 2 * part.stop, _RUN)
        coarse, fine = (
            np.exp(-0.5j * self.offset * n).astype(np.complex64) for n in (starts, np.arange(_RUN))
        )
        return lanes * np.outer(coarse, fine).ravel()[: 2 * len(part)]

    def take(self, part: range) -> ComplexArray:
        """Return the field as a capture holds it: with its dispersion."""
        result = np.empty((2, 2 * len(part)), np.complex64)
        for piece in pieces(len(part), PIECE):
            own = part[piece]
            result[:, 2 * piece.start : 2 * piece.stop] = self.centred(to_field(self.channels(own)), own)
        return result

    def widened(self, part: range) -> range:
        return range(part.start - self.reach, part.stop + self.reach)

    def compensated(
        self, lanes: FloatArray | ComplexArray, part: range, rolloff: float | None = None
    ) -> ComplexArray:
        """Take lanes of `widened(part)` to those of `part` without offset and dispersion.

        Given a `rolloff`, the whole signal is kept, at two samples a symbol. Otherwise a smooth filter
        keeps only what fits one sample a symbol, where any delay is then a short filter.
        """
        spectrum = scipy.fft.fft(
            self.centred(lanes, self.widened(part)), scipy.fft.next_fast_len(lanes.shape[-1])
        )
        cycles = abs(scipy.fft.fftfreq(spectrum.shape[-1], 0.5))
        low, high = (_FLAT, 0.5) if rolloff is None else (0.5 + rolloff / 4, 0.55 + rolloff / 2)
        inside = np.flatnonzero(cycles < high)
        response = np.zeros(len(cycles), np.complex64)
        response[inside] = dispersion(-self.dispersion, math.tau * cycles[inside]) * (
            np.cos(np.pi / 2 * np.clip((cycles[inside] - low) / (high - low), 0, 1)) ** 2
        )
        spectrum *= response
        kept = slice(2 * self.reach, 2 * (self.reach + len(part)), 2 if rolloff is None else 1)
        return scipy.fft.ifft(spectrum, overwrite_x=True)[..., kept]

    def equalizable(self, part: range, rolloff: float | None = None) -> ComplexArray:
        """Return the field of these symbols, `compensated`."""
        return self.compensated(to_field(self.channels(self.widened(part))), part, rolloff)
