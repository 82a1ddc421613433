"""Every estimator, with the place where it looks and the causes that it names."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.capture.meter import energy
from fxdsp.error_budget import clipping, drift, echo, imbalance, tones
from fxdsp.error_budget.causes import Cause, Parts
from fxdsp.error_budget.excerpt import Excerpt, View
from fxdsp.error_budget.kerr import KerrWaveforms
from fxdsp.error_budget.response import linear_parts
from fxdsp.error_budget.tone_causes import input_tones
from fxdsp.error_budget.trace import Fit, Trace
from fxdsp.link import fibre
from fxdsp.support.arrays import ComplexArray, FloatArray

_DRIVE_RATE = 4
"""The samples a symbol at which the transmitter's drive signals are modelled."""


class Estimator(NamedTuple):
    """`estimate` gets the view and its trace: at the input if `at_input`, and else at the symbols.

    One that is `general` can imitate others, and so runs after them.
    """

    estimate: Callable[[View, Trace], Parts]
    at_input: bool = False
    general: bool = False


@dataclass(frozen=True, eq=False)
class Estimators:
    """The estimators for an excerpt.

    Attributes:
        excerpt: The data.
        training: The chain's result on training data, from which movements count.
        decided: Whether the symbols are decisions. Their errors would pass for the transmitter's compression.
        is_external: Whether the data is a capture, whose link may be another than the stated one.
    """

    excerpt: Excerpt
    training: View
    decided: bool
    is_external: bool

    def all(self) -> list[Estimator]:
        return [
            Estimator(self._carrier_leak),
            Estimator(self._input_tones, at_input=True),
            Estimator(self._receiver_clipping, at_input=True),
            Estimator(self._transmitter_clipping),
            Estimator(self._receiver_image, at_input=True),
            Estimator(self._transmitter_image),
            Estimator(self._echo, at_input=True),
            Estimator(self._echo),
            Estimator(self._moving_polarization, at_input=True),
            Estimator(self._moving_polarization),
            Estimator(self._moving_level),
            Estimator(self._moving_timing),
            Estimator(self._untracked_phase),
            Estimator(self._kerr),
            Estimator(self._sent_tones, general=True),
            Estimator(self._linear_response, general=True),
        ]

    @property
    def _gbaud(self) -> float:
        return self.excerpt.config.signal.symbol_rate_gbaud

    @cached_property
    def _slopes(self) -> ComplexArray:
        return _slopes(self.excerpt)

    @cached_property
    def _kerr_waveforms(self) -> KerrWaveforms:
        return KerrWaveforms(self.excerpt, also_beyond=self.is_external)

    def _carrier_leak(self, _: View, trace: Trace) -> Parts:
        """The transmitter's leak has the carrier's phase, and so is a constant among the symbols."""
        means = trace.error[..., trace.valid].mean((0, 2), keepdims=True)
        detail = tones.decibels(energy(means) / 2)
        return [(Cause.CARRIER_LEAK, Fit(np.broadcast_to(means, trace.error.shape), 2, detail))]

    def _input_tones(self, _: View, trace: Trace) -> Parts:
        return input_tones(trace, float(self.excerpt.meter.oversampling), self._gbaud)

    def _sent_tones(self, _: View, trace: Trace) -> Parts:
        found = tones.find_tones(trace)
        if not found.tones:
            return []
        parameters = 2 * len(trace.error) * len(found.tones)
        return [
            (Cause.TONES, Fit(found.waveform, parameters, tones.describe_tones(found.tones, self._gbaud)))
        ]

    def _receiver_clipping(self, _: View, trace: Trace) -> Parts:
        fit = clipping.receiver_clipping(trace, self.excerpt.within_band)
        return [(Cause.CLIPPING, fit)] if fit else []

    def _transmitter_clipping(self, _: View, trace: Trace) -> Parts:
        if self.decided:
            return []
        excerpt = self.excerpt
        config = excerpt.config
        spectra = excerpt.shaped(_DRIVE_RATE)
        omega = fibre.angular_frequencies(spectra.shape[-1], _DRIVE_RATE * config.signal.symbol_rate_thz)
        ahead = fibre.dispersion(config.link.pre_beta2_ps2, omega).astype(np.complex64)

        def seen(field: ComplexArray) -> ComplexArray:
            if config.link.pre_beta2_ps2:
                field = scipy.fft.ifft(scipy.fft.fft(field) * ahead.conj())
            return excerpt.detected(field)

        fit = clipping.transmitter_clipping(trace, scipy.fft.ifft(spectra * ahead), seen)
        return [(Cause.TRANSMITTER_CLIPPING, fit)] if fit else []

    def _receiver_image(self, _: View, trace: Trace) -> Parts:
        return [(Cause.RECEIVER_IQ, imbalance.receiver_image(trace))]

    def _transmitter_image(self, _: View, trace: Trace) -> Parts:
        return [(Cause.TRANSMITTER_IQ, imbalance.transmitter_image(trace, self._slopes))]

    def _echo(self, _: View, trace: Trace) -> Parts:
        found = echo.find_echoes(trace, echo.with_images(trace.signal))
        if not found.echoes:
            return []
        return [
            (
                Cause.ECHO,
                Fit(found.waveform, found.parameters, echo.describe_echoes(found.echoes, self._gbaud)),
            )
        ]

    def _moving_polarization(self, view: View, trace: Trace) -> Parts:
        at_input = trace.samples_per_symbol > 1

        def directions(of: View) -> ComplexArray:
            if at_input:
                return drift.sop_directions(of.at_input.signal)
            # Each polarization has its own carrier, whose difference the leak from one to the other keeps.
            return drift.sop_directions(of.excerpt.tx * of.carrier) * of.carrier.conj()

        training = self.training.at_input if at_input else self.training.at_symbols
        movement = drift.find_movement(
            trace, directions(view), drift.mean_amounts(training, directions(self.training))
        )
        # A rotation takes from the signal what it gives to the other polarization.
        sines = np.linalg.norm(drift.spread_over_blocks(movement.amounts, trace), axis=0)[:, None]
        loss = np.sqrt(np.maximum(1 - sines**2, 0)) - 1
        waveform = (
            movement.waveform + (loss - loss[..., trace.valid].mean()).astype(np.float32) * trace.signal
        )
        detail = (
            f"by {2 * math.asin(min(movement.largest, 1)):.2f} rad or more in Stokes space since training"
        )
        return [(Cause.MOVING_POLARIZATION, Fit(waveform, movement.parameters, detail))]

    def _moving_level(self, _: View, trace: Trace) -> Parts:
        movement = drift.find_movement(trace, trace.signal[None], np.zeros(1))
        return [(Cause.MOVING_LEVEL, Fit(movement.waveform, movement.parameters))]

    def _moving_timing(self, _: View, trace: Trace) -> Parts:
        movement = drift.find_movement(trace, self._slopes[None], self._timing_in_training)
        detail = f"by up to {movement.largest:.3f} symbols"
        return [(Cause.MOVING_TIMING, Fit(movement.waveform, movement.parameters, detail))]

    @cached_property
    def _timing_in_training(self) -> FloatArray:
        return drift.mean_amounts(self.training.at_symbols, _slopes(self.training.excerpt)[None])

    def _untracked_phase(self, _: View, trace: Trace) -> Parts:
        if self.excerpt.meter.phase_window:
            return []
        movement = drift.find_movement(trace, 1j * trace.signal[None], np.zeros(1))
        detail = f"by up to {movement.largest:.2f} rad"
        return [(Cause.UNTRACKED_PHASE, Fit(movement.waveform, movement.parameters, detail))]

    def _kerr(self, _: View, trace: Trace) -> Parts:
        return self._kerr_waveforms.parts(trace)

    def _linear_response(self, view: View, _: Trace) -> Parts:
        return linear_parts(view)


def _slopes(excerpt: Excerpt) -> ComplexArray:
    """Return the derivative of the sent waveform, behind the matched filter."""
    return excerpt.detected(imbalance.derivative(excerpt.shaped(2), 2))
