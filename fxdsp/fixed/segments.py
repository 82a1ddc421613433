"""Putting a chain's values on their grids. A long chain goes in segments, which keeps the time linear.

Each segment takes the output of the rounded ones before it, and aims at the float chain's output. So it
makes up for their errors too, and errors do not add up along the chain.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import scipy.fft

from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.chain.chain import Block, Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.fixed.grid import Grid
from fxdsp.fixed.rounding import round_with_feedback
from fxdsp.gauss_newton.levenberg_marquardt import damped
from fxdsp.gauss_newton.matrix import chain_gauss_newton_matrix
from fxdsp.gauss_newton.noisy_chain import NoisyChain
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.cache import cached
from fxdsp.support.threads import serial_libraries

_MATRIX_SYMBOLS_PER_VALUE = 1.6
_LEAST_MATRIX_SYMBOLS = 2048
_MANY_VALUES = 1000
_SEGMENT_SYMBOLS = 2**15
_STEP_SHARES = (1.0, 0.3)
"""A refit tries the whole Gauss-Newton step, and then a shorter one."""
_REFIT_SYMBOLS = 2**13
_DAMPING = 3e-3
_SEGMENT_VALUES = 1400
_OUT_OF_BAND_WEIGHT = 0.03


@dataclass(frozen=True)
class _BandMeter(Meter):
    """Judges a field that has further steps to go: both sampling phases, as rows beside the polarizations.

    One phase alone would let errors at the band's two edges cancel, which more dispersion undoes.
    The Kerr steps to come also mix some of what is outside the band into it.
    """

    def detect(self, out: ComplexArray) -> ComplexArray:
        filtered = self._filtered(out)
        return np.asarray(self.inner(np.concatenate([filtered[..., 0::2], filtered[..., 1::2]], -2)))

    def undetect(self, symbols: ComplexArray) -> ComplexArray:
        padded = np.pad(symbols, [(0, 0)] * (symbols.ndim - 1) + [(self.edge, self.edge)])
        return self._filtered(np.stack(np.split(padded, 2, -2), -1).reshape(*symbols.shape[:-2], 2, -1))

    def _filtered(self, field: ComplexArray) -> ComplexArray:
        weights = root_raised_cosine(field.shape[-1] // 2, 2, self.rolloff) ** 2 + _OUT_OF_BAND_WEIGHT
        return scipy.fft.ifft(scipy.fft.fft(field) * np.sqrt(weights).astype(field.real.dtype))


@dataclass(frozen=True, eq=False)
class Segment:
    """Whole steps of a chain, with the float chain's field at their input as `data.rx`."""

    chain: Chain
    data: Dataset
    is_last: bool = True

    @cached_property
    def gauss_newton_matrix(self) -> FloatArray:
        values = len(self.chain.values)
        symbols = max(_LEAST_MATRIX_SYMBOLS, round(_MATRIX_SYMBOLS_PER_VALUE * values))
        if not self.is_last:  # both sampling phases are measured
            symbols //= 2
        data = self._metered(self.data.for_gauss_newton(symbols, large=values >= _MANY_VALUES))
        key = ("gauss-newton matrix", self.chain.identifier(), repr(data.meter), data.rx.tobytes())
        return cached(lambda: {"matrix": chain_gauss_newton_matrix(self.chain, data)}, *key)["matrix"]

    @cached_property
    def damped_matrix(self) -> FloatArray:
        return damped(self.gauss_newton_matrix, _DAMPING)

    @cached_property
    def target(self) -> Dataset:
        """Some blocks with the float chain's estimates as `tx`: a target free of the link's noise."""
        return self._metered(self.data.first(self.data.blocks_for(_REFIT_SYMBOLS)))

    def _metered(self, data: Dataset) -> Dataset:
        meter = data.meter if self.is_last else _BandMeter(data.meter.rolloff, data.meter.edge)
        out = FastChain(self.chain).forward(self.chain.values, data.rx)
        return Dataset(data.rx, replace(meter, edge=0).detect(out), meter)

    def rounded(self, grids: Sequence[Grid], noise: Sequence[float], field: ComplexArray) -> Chain:
        """Return the steps on their grids, fitted to give the target from `field` through `noise`."""
        places = [
            (grid, k) for grid, b in zip(grids, self.chain.blocks, strict=True) for k in range(len(b.values))
        ]
        noisy = NoisyChain(self.chain, noise)
        target = replace(self.target, rx=field)

        def snap(index: int, wanted: float, stiffness: float) -> float:
            grid, position = places[index]
            return grid.snap(position, wanted, stiffness)

        def refit(current: FloatArray, newton_step: Callable[[FloatArray], FloatArray]) -> FloatArray:
            before, gradient = noisy.slope(current, target)
            step = newton_step(gradient)
            trials = (current - share * step for share in _STEP_SHARES)
            return next((trial for trial in trials if noisy.loss(trial, target) < before), current)

        lsb = np.abs([grid.lsb for grid, _ in places])
        # A wild trial is just rejected.
        with serial_libraries(), np.errstate(invalid="ignore", over="ignore"):
            values = round_with_feedback(self.chain.values, self.damped_matrix, lsb, snap, refit)
        return self.chain.with_values(values)


def cut(whole: Segment) -> list[Segment]:
    """Return a chain's segments: just itself, unless it is long."""
    chain = whole.chain
    data = whole.data.first(whole.data.blocks_for(_SEGMENT_SYMBOLS))
    if len(chain.values) <= 2 * _SEGMENT_VALUES:
        return [whole]
    count = math.ceil(len(chain.values) / _SEGMENT_VALUES)
    segments = []
    for _, blocks in groupby(chain.blocks, lambda block: block.step * count // chain.steps):
        part = Chain(tuple(blocks))
        segments.append(Segment(part, data, part.steps == chain.steps))
        data = replace(data, rx=FastChain(part).forward(part.values, data.rx))
    return segments


def rounded_blocks(segments: Sequence[Segment], grids: Sequence[Grid], noise: Sequence[float]) -> list[Block]:
    """Return every block on its grid. `noise` is that of `NoisyChain`."""
    blocks = list[Block]()
    field = segments[0].target.rx
    for segment in segments:
        place = slice(len(blocks), len(blocks) + len(segment.chain.blocks))
        part = segment.rounded(grids[place], noise[place], field)
        blocks += part.blocks
        field = field if segment.is_last else FastChain(part).forward(part.values, field)
    return blocks
