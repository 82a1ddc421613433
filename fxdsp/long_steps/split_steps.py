"""A split-step receiver with exact dispersion and filtered Kerr steps, as a function of a few parameters.

Each group of Kerr points has one parameter for its place, and a few for each filter. A filter is piecewise
linear, between knots that lie ever further apart, so that a thousand taps need only a dozen parameters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.fft

from fxdsp.capture.dataset import Dataset
from fxdsp.chain import equalizer
from fxdsp.chain.chain import Block, Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.kinds import Kind, mirrored
from fxdsp.config.schema import Config
from fxdsp.gauss_newton.descent import Slope
from fxdsp.link import fibre, pointwise
from fxdsp.long_steps.places import KerrPlaces
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.threads import thread_count

_KNOT_RATIO = 1.4
_FILTER_UNIT = 0.1
"""A filter's norm for a parameter of 1, over its step's Kerr phase: about as telling as a unit's move."""
_NUDGE = 0.02
"""The step of a finite difference."""
_FIRST_WIDTH = 0.15
_FIRST_STOKES_SHARE = 1 / 3
"""Training starts from exponential filters, about this share of the step's spread wide."""


@dataclass(frozen=True)
class FilterShape:
    """The samples for each tap, and the taps beside the centre of each filter.

    Without a `stokes_reach`, the step is the ESSFM's: exp(jφ) with a filter on the power alone, or if it is
    `linear`, 1 + jφ. A `one_signed` filter keeps φ on one side of zero, where the hardware's table lies.
    """

    decimation: int
    power_reach: int
    stokes_reach: int | None
    linear: bool = False
    one_signed: bool = False

    @property
    def reaches(self) -> tuple[int, ...]:
        return (self.power_reach,) if self.stokes_reach is None else (self.power_reach, self.stokes_reach)

    @property
    def is_first_order(self) -> bool:
        return self.linear or self.stokes_reach is not None

    @property
    def kind(self) -> Kind:
        return Kind.KERR if self.stokes_reach is None else Kind.STOKES_KERR


def knots(reach: int) -> list[int]:
    """Return a filter's knots from its centre outwards. At the last, just beyond its reach, it is zero."""
    result = [0]
    while result[-1] <= reach:
        result.append(min(max(round(_KNOT_RATIO * result[-1]), result[-1] + 1), reach + 1))
    return result


@dataclass(frozen=True, eq=False)
class SplitSteps:
    """The receiver's structure. Its values are a row for each group: its move, then its filters' knots.

    `behind` has the taps of a fixed 2×2 filter that follows the steps, (2, 2, length), if any does.
    """

    config: Config
    places: KerrPlaces
    shape: FilterShape
    behind: ComplexArray | None = None

    @cached_property
    def _behind_response(self) -> Callable[[int], ComplexArray]:
        """Gives that filter's four responses on a block of so many samples."""
        taps = self.behind
        assert taps is not None
        return cache(
            lambda samples: np.ascontiguousarray(
                equalizer.response(taps, samples).reshape(4, -1), np.complex64
            )
        )

    @cached_property
    def _basis(self) -> FloatArray:
        """Each knot's part in a block's values, (knots, values): a triangle of unit norm."""
        stored = max(self.shape.reaches) + 1
        rows = []
        for number, reach in enumerate(self.shape.reaches):
            lags = knots(reach)
            for unit in np.eye(len(lags))[:-1]:
                row = np.zeros((len(self.shape.reaches), stored))
                row[number] = np.interp(np.arange(stored), lags, unit)
                rows.append(row.ravel() / np.linalg.norm(mirrored(row[number])))
        return -_FILTER_UNIT * math.sqrt(self.shape.decimation) * np.array(rows)

    def first_values(self) -> FloatArray:
        """Return a start for training: smoothed backpropagation."""
        width = max(_FIRST_WIDTH * self.places.spread_samples / self.shape.decimation, 0.1)
        decay = np.exp(-np.arange(max(self.shape.reaches) + 1) / width)
        taps = -decay / mirrored(decay).sum()
        if self.shape.stokes_reach is not None:
            taps = np.concatenate([taps * (1 - _FIRST_STOKES_SHARE), taps * _FIRST_STOKES_SHARE])
        return self._nearest(np.zeros(self.places.group_count), np.tile(taps, (self.places.group_count, 1)))

    def values_like(self, other: "SplitSteps", values: FloatArray) -> FloatArray:
        """Return the values that come nearest to those of steps with other filter lengths or decimation."""
        rows = values.reshape(self.places.group_count, -1)
        filters = (rows[:, 1:] @ other._basis).reshape(len(rows), len(other.shape.reaches), -1)
        ratio = self.shape.decimation / other.shape.decimation
        lags = ratio * np.arange(max(self.shape.reaches) + 1)
        known = np.arange(filters.shape[-1])
        taps = [[ratio * np.interp(lags, known, taps, right=0) for taps in group] for group in filters]
        return self._nearest(rows[:, 0], np.reshape(taps, (len(rows), -1)))

    def _nearest(self, moves: FloatArray, taps: FloatArray) -> FloatArray:
        return np.column_stack([moves, np.linalg.lstsq(self._basis.T, taps.T)[0].T]).ravel()

    @cached_property
    def least_values(self) -> FloatArray:
        """Each value's lower bound."""
        least = np.full((self.places.group_count, 1 + len(self._basis)), -np.inf)
        if self.shape.one_signed:
            least[:, 1:] = 0
        return least.ravel()

    def stages(self, values: FloatArray) -> tuple[FloatArray, list[Block]]:
        """Return the n + 1 dispersions β₂·L to undo and the n Kerr steps between them, receiver first."""
        places = self.places
        rows = values.reshape(places.group_count, -1)[places.groups]
        at_ps2 = places.at_ps2 + rows[:, 0] * places.unit_ps2
        taps = places.rad_per_power[:, None] * (rows[:, 1:] @ self._basis)
        blocks = [
            Block(step, self.shape.kind, row, self.shape.linear, self.shape.decimation)
            for step, row in enumerate(taps[::-1])
        ]
        return np.diff([0.0, *at_ps2, self.config.link.total_beta2_ps2])[::-1], blocks

    def output(
        self, values: FloatArray, field: ComplexArray, tape: list[ComplexArray] | None = None
    ) -> ComplexArray:
        """Return the output for periodic blocks. `tape` receives each dispersed spectrum and its field."""
        dispersions, blocks = self.stages(values)
        engine = FastChain(Chain(tuple(blocks[:1])))
        responses = self._responses(dispersions, field.shape[-1])
        field = field.astype(np.complex64, copy=False)
        for response, block in zip(responses, [*blocks, None], strict=True):
            spectrum = scipy.fft.fft(field, workers=thread_count())
            spectrum *= response
            if tape is not None:
                tape.append(spectrum.copy())
            if block is None and self.behind is not None:
                pointwise.multiply(spectrum, self._behind_response(field.shape[-1]))
            field = scipy.fft.ifft(spectrum, overwrite_x=True, workers=thread_count())
            if block is not None:
                if tape is not None:
                    tape.append(field)
                field = engine.forward(block.values, field)
        return field

    def _responses(self, dispersions: FloatArray, samples: int) -> list[ComplexArray]:
        omega = fibre.angular_frequencies(samples, self.config.sample_rate_thz)
        distinct, index = np.unique(dispersions.round(6), return_inverse=True)
        responses = [fibre.dispersion(-beta2_ps2, omega).astype(np.complex64) for beta2_ps2 in distinct]
        return [responses[k] for k in index]

    def loss(self, values: FloatArray, data: Dataset) -> float:
        """Return the mean squared symbol error, at the best gain. It is infinite if the steps overflow."""
        with np.errstate(over="ignore", invalid="ignore"):
            error, _ = _error_and_gain(self.output(values, data.rx), data)
            loss = _mean_square(error)
        return loss if math.isfinite(loss) else math.inf

    def slope(self, values: FloatArray, data: Dataset) -> Slope:
        """Return the loss and half its gradient, by backpropagation."""
        dispersions, blocks = self.stages(values)
        samples = data.rx.shape[-1]
        tape = list[ComplexArray]()
        error, gain = _error_and_gain(self.output(values, data.rx, tape), data)
        flowing = scipy.fft.fft(data.meter.undetect(error * np.float32(gain / error.size)))
        if self.behind is not None:
            pointwise.multiply(flowing, pointwise.conjugate_transpose(self._behind_response(samples)))

        half_omega_squared = fibre.angular_frequencies(samples, self.config.sample_rate_thz) ** 2 / 2
        engine = FastChain(Chain(tuple(blocks[:1])))
        in_dispersions = []
        in_taps = []
        responses = self._responses(dispersions, samples)
        for response, block in zip(responses[::-1], [*blocks[::-1], None], strict=True):
            products = (flowing.conj() * tape.pop()).imag.sum((0, 1))
            in_dispersions.append(products @ half_omega_squared / samples)
            if block is not None:
                upstream = scipy.fft.ifft(flowing * response.conj(), overwrite_x=True, workers=thread_count())
                gradient, upstream = engine.backward(block.values, tape.pop(), upstream, [block.kind])
                in_taps.append(gradient)
                flowing = scipy.fft.fft(upstream, overwrite_x=True, workers=thread_count())

        # Both lists are transmitter first. A point that moves on lengthens one dispersion and shortens the
        # next.
        places = self.places
        in_moves = -np.diff(in_dispersions) * places.unit_ps2
        in_knots = places.rad_per_power[:, None] * (np.array(in_taps) @ self._basis.T)
        members = np.eye(places.group_count)[places.groups].T
        return Slope(_mean_square(error), (members @ np.column_stack([in_moves, in_knots])).ravel())

    def gauss_newton_matrix(self, values: FloatArray, data: Dataset) -> FloatArray:
        """Return the Gauss-Newton matrix, by finite differences."""

        def error(at: FloatArray) -> FloatArray:
            return _error_and_gain(self.output(at, data.rx), data)[0].ravel().view(np.float32)

        here = error(values)
        rows = np.array([error(values + step) - here for step in _NUDGE * np.eye(len(values))]) / _NUDGE
        return (rows @ rows.T).astype(float) / (here.size / 2)


def _error_and_gain(out: ComplexArray, data: Dataset) -> tuple[ComplexArray, float]:
    """Return the symbols' error in the carrier's phase, at the least-squares gain, and that gain."""
    detected = data.meter.detect(out)
    sent = data.meter.inner(data.tx)
    wanted = sent * data.meter.carrier(detected, sent)
    gain = float((detected.conj() * wanted).real.mean(dtype=float)) / max(_mean_square(detected), 1e-30)
    return detected * np.float32(gain) - wanted, gain


def _mean_square(values: ComplexArray) -> float:
    return float((values.real**2 + values.imag**2).mean(dtype=float))
