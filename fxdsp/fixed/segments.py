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
from fxdsp.config.oversampling import samples_in
from fxdsp.fixed.grid import Grid
from fxdsp.fixed.rounding import round_with_feedback
from fxdsp.gauss_newton.levenberg_marquardt import damped
from fxdsp.gauss_newton.matrix import chain_gauss_newton_matrix
from fxdsp.gauss_newton.retrain import FreeValues
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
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
    """Judges a field that has further steps to go, by all of its samples. `edge` counts samples too.

    The symbols alone would let errors at the band's two edges cancel, which more dispersion undoes.
    The Kerr steps to come also mix some of what is outside the band into it.
    """

    def detect(self, out: ComplexArray) -> ComplexArray:
        return np.asarray(self.inner(self._filtered(out)))

    def undetect(self, symbols: ComplexArray) -> ComplexArray:
        return self._filtered(np.pad(symbols, [(0, 0)] * (symbols.ndim - 1) + [(self.edge, self.edge)]))

    def _filtered(self, field: ComplexArray) -> ComplexArray:
        pulse = root_raised_cosine(int(field.shape[-1] / self.oversampling), self.oversampling, self.rolloff)
        weights = np.sqrt(pulse**2 + _OUT_OF_BAND_WEIGHT).astype(field.real.dtype)
        return scipy.fft.ifft(scipy.fft.fft(field) * weights)


@dataclass(frozen=True, eq=False)
class Segment:
    """Whole steps of a chain, with the float chain's field at their input as `data.rx`.

    The blocks with the numbers `frozen` keep their values, and have no place in the Gauss-Newton matrix.
    """

    chain: Chain
    data: Dataset
    is_last: bool = True
    frozen: frozenset[int] = frozenset()

    @cached_property
    def free(self) -> IntArray:
        """The places in the chain's values of those that are not frozen. The zeros that pad a filter are."""
        is_free = [
            index not in self.frozen and not (block.traits.stokes and value == 0)
            for index, block in enumerate(self.chain.blocks)
            for value in block.values
        ]
        return np.flatnonzero(is_free)

    @cached_property
    def gauss_newton_matrix(self) -> FloatArray:
        values = len(self.free)
        if not values:
            return np.zeros((0, 0))
        symbols = max(_LEAST_MATRIX_SYMBOLS, round(_MATRIX_SYMBOLS_PER_VALUE * values))
        if not self.is_last:  # every sample is measured
            symbols = int(symbols / self.data.meter.oversampling)
        data = self._metered(self.data.for_gauss_newton(symbols, large=values >= _MANY_VALUES))
        key = (
            "gauss-newton matrix",
            self.chain.identifier(),
            repr(data.meter),
            data.rx.tobytes(),
            self.free.tobytes(),
        )
        return cached(lambda: {"matrix": chain_gauss_newton_matrix(self.chain, data, self.free)}, *key)[
            "matrix"
        ]

    @cached_property
    def damped_matrix(self) -> FloatArray:
        return damped(self.gauss_newton_matrix, _DAMPING) if len(self.free) else self.gauss_newton_matrix

    @cached_property
    def target(self) -> Dataset:
        """Some blocks with the float chain's estimates as `tx`: a target free of the link's noise."""
        return self._metered(self.data.first(self.data.blocks_for(_REFIT_SYMBOLS)))

    def _metered(self, data: Dataset) -> Dataset:
        meter = data.meter
        if not self.is_last:
            edge = samples_in(meter.edge, meter.oversampling)
            meter = _BandMeter(meter.rolloff, edge, oversampling=meter.oversampling)
        out = FastChain(self.chain).forward(self.chain.values, data.rx)
        return Dataset(data.rx, replace(meter, edge=0).detect(out), meter)

    def rounded(self, grids: Sequence[Grid], noise: Sequence[float], field: ComplexArray) -> Chain:
        """Return the steps on their grids, fitted to give the target from `field` through `noise`."""
        pairs = zip(grids, self.chain.blocks, strict=True)
        all_places = [(grid, k) for grid, block in pairs for k in range(len(block.values))]
        places = [all_places[index] for index in self.free]
        if not places:
            return self.chain
        noisy = FreeValues(self.chain, self.free, noise)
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
            values = round_with_feedback(self.chain.values[self.free], self.damped_matrix, lsb, snap, refit)
        return self.chain.with_values(noisy.whole(values))


def cut(whole: Segment) -> list[Segment]:
    """Return a chain's segments: just itself, unless it is long."""
    chain = whole.chain
    data = whole.data.first(whole.data.blocks_for(_SEGMENT_SYMBOLS))
    if len(whole.free) <= 2 * _SEGMENT_VALUES:
        return [whole]
    count = math.ceil(len(whole.free) / _SEGMENT_VALUES)
    segments = []
    first = 0
    for _, blocks in groupby(chain.blocks, lambda block: block.step * count // chain.steps):
        part = Chain(tuple(blocks))
        frozen = frozenset(index for index in range(len(part.blocks)) if first + index in whole.frozen)
        segments.append(Segment(part, data, part.steps == chain.steps, frozen))
        first += len(part.blocks)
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
