"""Splitting a capture into training and held-out parts, and cutting it into blocks to train on."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fxdsp.capture.capture import Capture
from fxdsp.capture.meter import Meter, edge_symbols
from fxdsp.config.oversampling import whole_periods
from fxdsp.config.schema import Config
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import FxdspError

_MIN_TRAINING_SYMBOLS = 256
_PIECE_SYMBOLS = 512


class Split(NamedTuple):
    """The part of a capture to train on, and the end that is held out."""

    training: Capture
    held_out: Capture


def block_symbols(config: Config) -> int:
    """Return a periodic block length that holds the link's memory three times: 512 for the paper's."""
    return _quick_length(max(512, 3 * config.dispersion_symbols), config.model.oversampling)


def _quick_length(symbols: float, oversampling: Fraction) -> int:
    """Round up to a number of symbols that last a whole number of samples, and suit the FFT."""
    odd_factor = oversampling.denominator // math.gcd(oversampling.denominator, 2**16)
    return whole_periods(odd_factor * 2 ** math.ceil(math.log2(symbols / odd_factor)), oversampling)


def split(capture: Capture, config: Config) -> Split:
    """Hold out the end of a capture: whole blocks where there are enough, else the end of each block."""
    share = config.training.holdout
    held_blocks = round(capture.blocks * share)
    if 1 <= held_blocks < capture.blocks:
        return Split(capture.select(slice(-held_blocks)), capture.select(slice(-held_blocks, None)))
    edge = edge_symbols(config)
    needed = 4 * edge + 2 * _MIN_TRAINING_SYMBOLS
    if capture.symbols < needed:
        raise FxdspError(
            f"{capture.blocks} block(s) of {capture.symbols} symbols are too few to train on and hold a "
            f"part out. Give at least {math.ceil(1 / share)} blocks, or one of {needed} symbols."
        )
    border = whole_periods(2 * edge + round((capture.symbols - 4 * edge) * (1 - share)), capture.oversampling)
    return Split(capture.cut(0, border), capture.cut(border, capture.symbols))


def head(capture: Capture, symbols: int) -> Capture:
    """Return the start of a capture, with no more than about `symbols` symbols in all."""
    if capture.symbols > symbols:
        return capture.select(slice(1)).cut(0, symbols)
    return capture.select(slice(symbols // capture.symbols))


@dataclass(frozen=True, eq=False)
class Dataset:
    """Short, normalized blocks that may be filtered circularly; `meter` skips what that spoils."""

    rx: ComplexArray
    tx: ComplexArray
    meter: Meter

    @classmethod
    def of(cls, capture: Capture, config: Config, input_scale: float, output_scale: float) -> "Dataset":
        """Take short periodic blocks as they are, and cut any others into overlapping windows."""
        rx = (capture.rx.astype(np.complex128) * input_scale).astype(np.complex64)
        tx = (capture.tx.astype(np.complex128) / output_scale).astype(np.complex64)
        if capture.periodic and capture.symbols <= 4 * block_symbols(config):
            return cls(rx, tx, Meter.of(config, capture))
        return cls.in_windows(rx, tx, Meter.of(config, capture.cut(0, capture.symbols)))

    @classmethod
    def in_windows(cls, rx: ComplexArray, tx: ComplexArray, meter: Meter) -> "Dataset":
        """Cut normalized blocks into windows that overlap by their edges."""
        period = meter.oversampling.denominator
        symbols = tx.shape[-1] // period * period
        length = min(symbols, _quick_length(max(512, 5 * meter.edge), meter.oversampling))
        count = math.ceil((symbols - length) / max(length - 2 * meter.edge, 1)) + 1
        starts = period * np.linspace(0, (symbols - length) // period, count).round().astype(int)
        return cls(rx, tx, meter)._cut(starts, length)

    def _cut(self, starts: np.ndarray, length: int) -> "Dataset":
        """Return windows of `length` symbols. That and the `starts` are whole numbers of samples."""
        numerator, denominator = self.meter.oversampling.as_integer_ratio()
        rx = _windows(self.rx, starts // denominator * numerator, length // denominator * numerator)
        return Dataset(rx, _windows(self.tx, starts, length), self.meter)

    def __len__(self) -> int:
        return len(self.rx)

    def blocks_for(self, symbols: float) -> int:
        """Return how many blocks hold `symbols` measured symbols, or all if there are fewer."""
        return min(len(self), math.ceil(symbols / (self.tx.shape[-1] - 2 * self.meter.edge)))

    def first(self, count: int) -> "Dataset":
        return Dataset(self.rx[:count], self.tx[:count], self.meter)

    def for_gauss_newton(self, symbols: int, large: bool) -> "Dataset":
        """Return at least two blocks with about this many symbols.

        The Gauss-Newton matrix needs only the right statistics, so for a `large` chain long blocks are cut.
        """
        length = self.tx.shape[-1]
        if not large or length < 4 * _PIECE_SYMBOLS:
            return self.first(max(2, self.blocks_for(symbols)))
        data = self.first(self.blocks_for(symbols) + 1)
        piece = _quick_length(_PIECE_SYMBOLS, self.meter.oversampling)
        pieces = data._cut(np.arange(length // piece) * piece, piece)
        periodic = replace(self.meter, edge=0, phase_window=0)
        return replace(pieces, meter=periodic).for_gauss_newton(symbols, large)

    def sample(self, count: int, rng: np.random.Generator) -> "Dataset":
        """Draw up to `count` different blocks."""
        chosen = rng.permutation(len(self))[:count]
        return Dataset(self.rx[chosen], self.tx[chosen], self.meter)


def _windows(values: ComplexArray, starts: np.ndarray, length: int) -> ComplexArray:
    windows = sliding_window_view(values, length, axis=-1)[:, :, starts]
    return np.ascontiguousarray(windows.swapaxes(1, 2)).reshape(-1, 2, length)
