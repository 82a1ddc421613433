"""A frame: a pattern of known symbols among the payload, which the transmitter repeats."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from fxdsp.config.frame import from_text
from fxdsp.config.schema import Config
from fxdsp.support.arrays import BoolArray, ComplexArray, IntArray

BUILT_IN_PILOTS = 128
_PRBS_SEED = 0x4A80
_LEAST_MATCH = 0.98
"""Symbols follow a frame if their correlation coefficient with its known ones is this high."""
_LEAST_MATCHED_SYMBOLS = 8


@dataclass(frozen=True, eq=False)
class Frame:
    """`symbols`, (2, length), are the known ones at the scale of a payload of unit power, and else 0."""

    symbols: ComplexArray

    @classmethod
    def of(cls, config: Config) -> "Frame | None":
        if config.frame.contents:
            return cls(from_text(config.frame.contents))
        return cls.with_pilot_every(config.frame.pilot_every) if config.frame.pilot_every else None

    @classmethod
    def with_pilot_every(cls, spacing: int) -> "Frame":
        """Return the built-in frame. It starts with a pilot. Each has four bits of PRBS15 as its signs."""
        signs = 1 - 2 * _prbs15(4 * BUILT_IN_PILOTS).reshape(-1, 2, 2)
        symbols = np.zeros((2, BUILT_IN_PILOTS * spacing), complex)
        symbols[:, ::spacing] = (signs @ [1, 1j]).T / np.sqrt(2)
        return cls(symbols)

    @property
    def length(self) -> int:
        return self.symbols.shape[1]

    def repeated(self, first: int, count: int) -> ComplexArray:
        """Return `count` symbols of endless frames, from the place `first` in one."""
        return self.symbols.take(np.arange(first, first + count), axis=1, mode="wrap")

    def laid_over(self, payload: ComplexArray, first: int = 0) -> ComplexArray:
        """Put the known symbols into blocks, (..., 2, n). Each block goes on where the one before ended."""
        count = payload.shape[-1]
        by_block = self.repeated(first, payload.size // 2).reshape(2, -1, count).swapaxes(0, 1)
        known = by_block.reshape(payload.shape)
        return np.where(known != 0, known, payload).astype(payload.dtype)

    def place_in(self, sent: ComplexArray) -> int | None:
        """Return the place in the frame of the first of these symbols, (2, n), or None if they have another.

        They may have any scale and phase.
        """
        place, match = self.best_place(sent)
        return place if match > _LEAST_MATCH else None

    def best_place(self, sent: ComplexArray) -> tuple[int, float]:
        """Return the place at which the known symbols are most like these, and how well they correlate."""
        is_known = self.symbols != 0
        overlap = abs(cyclic_correlation(folded(sent.astype(complex), self.length), self.symbols))
        sent_energy = cyclic_correlation(folded(abs(sent) ** 2.0, self.length), is_known).real
        present = folded(np.ones(sent.shape), self.length)
        known_energy = cyclic_correlation(present, abs(self.symbols) ** 2).real
        has_enough = cyclic_correlation(present, is_known).real > _LEAST_MATCHED_SYMBOLS - 0.5
        match = has_enough * overlap / np.sqrt(np.maximum(sent_energy * known_energy, 1e-12))
        return int(match.argmax()), float(match.max())

    def as_in(self, sent: ComplexArray) -> "Frame":
        """Return the frame at the scale and the phase that it has in these blocks, (blocks, 2, n).

        An import may also have conjugated the symbols, or swapped x and y. If the first block has no form of
        the frame, the result is this one itself.
        """
        first_block = sent[0, :, : 2 * self.length]
        for symbols in (self.symbols, self.symbols.conj(), self.symbols[::-1], self.symbols[::-1].conj()):
            if (place := Frame(symbols).place_in(first_block)) is not None:
                known = Frame(symbols).repeated(place, first_block.shape[-1])
                return Frame(symbols * np.vdot(known, first_block) / np.vdot(known, known))
        return self

    def known_in(self, sent: ComplexArray) -> BoolArray:
        """Return which symbols of these blocks, (blocks, 2, n), are this frame's known ones."""
        known = np.zeros(sent.shape, bool)
        for block, symbols in enumerate(sent):
            if (place := self.place_in(symbols)) is not None:
                known[block] = self.repeated(place, sent.shape[-1]) != 0
        return known


def _prbs15(count: int) -> IntArray:
    """Return the bits of x¹⁵ + x¹⁴ + 1."""
    state = _PRBS_SEED
    bits = []
    for _ in range(count):
        bit = (state >> 14 ^ state >> 13) & 1
        state = (state << 1 | bit) & 0x7FFF
        bits.append(bit)
    return np.array(bits)


def folded(values: np.ndarray, length: int) -> np.ndarray:
    """Add up the values, (rows, n), that lie a multiple of `length` apart."""
    return np.pad(values, [(0, 0), (0, -values.shape[1] % length)]).reshape(len(values), -1, length).sum(1)


def cyclic_correlation(values: np.ndarray, pattern: np.ndarray) -> ComplexArray:
    """Return Σ values[p, n]*·pattern[p, n + shift] for each cyclic shift."""
    return scipy.fft.ifft((scipy.fft.fft(values).conj() * scipy.fft.fft(pattern)).sum(0))
