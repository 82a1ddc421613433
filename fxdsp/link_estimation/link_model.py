"""A receiver made of a link's parameters, and the derivatives of its error.

It cancels the receiver's I/Q image, backpropagates span by span, undoes the total dispersion, and ends in a
2×2 filter that least squares sets at every evaluation.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.capture.dataset import Dataset
from fxdsp.capture.pulse import in_band
from fxdsp.chain.equalizer import Regression, equalizer_taps, lagged, response, undone_dispersion
from fxdsp.config.link import Fibre
from fxdsp.config.schema import Config
from fxdsp.link import fibre, pointwise
from fxdsp.link_estimation.span_model import (
    BETA2,
    PARAMETERS,
    RAMAN,
    START,
    SpanModel,
    as_built,
    band_edge,
)
from fxdsp.support.arrays import ComplexArray, FloatArray, rms
from fxdsp.support.threads import parallel_map, pieces

IMAGE_PARAMETERS = 16
"""For each polarization, the complex weights of its mirrored spectrum times 1, ω, ω² and ω³."""
_NUDGE = 0.01
"""The step of a finite difference in a span's parameter. The image's take a tenth of it."""
_PIECE_SAMPLES = 2**13


class _Effect(NamedTuple):
    """A parameter's derivatives: half that of the summed squared error, and that of the symbols."""

    slope: float
    symbols: ComplexArray


@dataclass(frozen=True, eq=False)
class LinkModel:
    """`values` has each span's parameters, transmitter first, and then the image's.

    `spans` are the stated ones, whose lengths place the Kerr points. `total_ps2` is their dispersion.
    The link's pre-dispersion is undone as stated, and `data` is without its post-dispersion.
    """

    config: Config
    data: Dataset
    steps: int
    spans: tuple[Fibre, ...]
    values: FloatArray
    total_ps2: float

    @classmethod
    def of(
        cls, spans: list[Fibre], config: Config, data: Dataset, steps: int, total_ps2: float
    ) -> "LinkModel":
        """Return the model of these spans as they are stated, with `steps` Kerr steps in each."""
        parameters = np.zeros((len(spans), PARAMETERS))
        to_receiver_ps2 = np.cumsum([span.beta2_ps2 for span in reversed(spans)])[::-1]
        parameters[:, START] = to_receiver_ps2 * band_edge(config.signal) ** 2
        values = np.append(parameters, np.zeros(IMAGE_PARAMETERS))
        return cls(config, data, steps, tuple(spans), values, total_ps2)

    @property
    def parameters(self) -> FloatArray:
        """The spans' part of `values`, a row each."""
        return self.values[:-IMAGE_PARAMETERS].reshape(-1, PARAMETERS)

    def built_spans(self) -> list[Fibre]:
        """Return the spans that the parameters describe. Their dispersions add up to `total_ps2`."""
        starts = self.parameters[1:, START] / band_edge(self.config.signal) ** 2
        dispersions = -np.diff([self.total_ps2, *starts, 0.0])[: len(self.spans)]
        return [as_built(*span) for span in zip(self.spans, self.parameters, dispersions, strict=True)]

    def settled(self) -> "LinkModel":
        """Move the last filter's dispersion into the total, and let the spans' lengths follow."""
        moved = replace(self, total_ps2=self.total_ps2 + undone_dispersion(self._taps, self.config))
        pairs = zip(self.spans, moved.built_spans(), strict=True)
        return replace(
            moved, spans=tuple(replace(old, span_length_km=new.span_length_km) for old, new in pairs)
        )

    @cached_property
    def error(self) -> ComplexArray:
        """The symbol estimates less the sent symbols, in the carrier's phase."""
        sent = self.data.meter.inner(self.data.tx)
        return self._estimate - sent * self.data.meter.carrier(self._estimate, sent)

    @property
    def loss(self) -> float:
        """The mean squared error, held above −90 dB so that its logarithm is finite."""
        return max(rms(self.error) ** 2, 1e-9)

    def unbiased_error(self) -> ComplexArray:
        """Return the error in the sent symbols' phase, without the shrinking of least squares."""
        sent = self.data.meter.inner(self.data.tx)
        derotated = self._estimate * self.data.meter.carrier(self._estimate, sent).conj()
        return derotated * (np.vdot(sent, sent).real / max(np.vdot(sent, derotated).real, 1e-30)) - sent

    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        """Return half the gradient of the summed squared error, and its Gauss-Newton matrix.

        The gradient is exact. The matrix leaves out how later spans distort a change, so both take a time
        that is linear in the spans.
        """
        meter = self.data.meter
        samples = self.data.rx.shape[-1]
        flowing = scipy.fft.fft(meter.undetect(self.error.astype(np.complex64))) / samples
        pointwise.multiply(flowing, pointwise.conjugate_transpose(self._last))
        results = []
        of_end: _Effect | None = None
        for index in range(len(self.spans)):
            before = self._spectra[-2 - index]
            span = self._span(index)
            tape = list[ComplexArray]()
            span(before, tape)
            effects = parallel_map(partial(self._span_effect, index, flowing), range(PARAMETERS))
            if of_end:  # this span's start is where the one before it ends
                effects[START] = _Effect(
                    effects[START].slope + of_end.slope, effects[START].symbols + of_end.symbols
                )
            of_end = self._end_effect(index, flowing) if self.spans[index].raman_gain_db else None
            results += effects
            flowing = span.adjoint(flowing, tape)
        results += parallel_map(partial(self._image_effect, flowing), range(IMAGE_PARAMETERS))
        slopes, changes = zip(*results, strict=True)
        # What the last filter would take up tells nothing about the link.
        stacked = np.concatenate(changes, axis=1)
        stacked -= self._regression.weights(stacked) @ self._regression.rows
        rows = stacked.swapaxes(0, 1).reshape(len(changes), -1).view(np.float32)
        return np.array(slopes), (rows @ rows.T).astype(float)

    def _span_effect(self, index: int, flowing: ComplexArray, parameter: int) -> _Effect:
        if parameter == (BETA2 if self.spans[index].raman_gain_db else RAMAN):  # it has no such parameter
            return _Effect(0.0, np.zeros(self.error.shape, np.complex64))
        nudged = self._span(index, _NUDGE * np.eye(PARAMETERS)[parameter])(self._spectra[-2 - index])
        return self._effect((nudged - self._spectra[-1 - index]) / _NUDGE, flowing)

    def _end_effect(self, index: int, flowing: ComplexArray) -> _Effect:
        nudged = self._span(index, end_change=_NUDGE)(self._spectra[-2 - index])
        return self._effect((nudged - self._spectra[-1 - index]) / _NUDGE, flowing)

    def _image_effect(self, flowing: ComplexArray, parameter: int) -> _Effect:
        nudge = 0.1 * _NUDGE
        nudged = self._corrected(
            self.values[-IMAGE_PARAMETERS:] + nudge * np.eye(IMAGE_PARAMETERS)[parameter]
        )
        return self._effect((nudged - self._spectra[0]) / nudge, flowing)

    def _effect(self, change: ComplexArray, flowing: ComplexArray) -> _Effect:
        """Return what a change in the spectrum does to the error, and to the symbols by the linear way."""
        slope = float(np.vdot(flowing, change).real)
        pointwise.multiply(change, self._last)
        return _Effect(slope, self.data.meter.detect(scipy.fft.ifft(change, overwrite_x=True)))

    def _span(self, index: int, change: FloatArray | float = 0.0, end_change: float = 0.0) -> SpanModel:
        """A pumped span has Kerr points at its end too, so it reaches just to the next one's start."""
        parameters = self.parameters[index] + change
        span = self.spans[index]
        if span.raman_gain_db and span.beta2_ps2:
            end = np.append(self.parameters[:, START], 0.0)[index + 1] + end_change
            share = (parameters[START] - end) / band_edge(self.config.signal) ** 2 / span.beta2_ps2
            span = replace(span, span_length_km=span.span_length_km * min(max(share, 0.05), 3))
            parameters[BETA2] = 0
        return SpanModel.of(span, parameters, self.config.signal, self.steps, self._coherency)

    @cached_property
    def _omega(self) -> FloatArray:
        return fibre.angular_frequencies(self.data.rx.shape[-1], 2 * self.config.signal.symbol_rate_thz)

    @cached_property
    def _received(self) -> tuple[ComplexArray, ComplexArray]:
        """The spectra of the samples and of their conjugate, which is the I/Q image."""
        return scipy.fft.fft(self.data.rx), scipy.fft.fft(self.data.rx.conj())

    def _corrected(self, image: FloatArray) -> ComplexArray:
        """Return the received spectra with their image cancelled, at the same power."""
        spectrum, mirrored = self._received
        reach = 1 + self.config.signal.rolloff
        frequency = np.clip(self._omega / band_edge(self.config.signal), -reach, reach)
        weights = image.view(complex).reshape(2, -1) @ frequency ** np.arange(IMAGE_PARAMETERS // 4)[:, None]
        result = spectrum + weights.astype(np.complex64) * mirrored
        return result * np.float32(rms(spectrum) / rms(result))

    @cached_property
    def _first(self) -> ComplexArray:
        return self._corrected(self.values[-IMAGE_PARAMETERS:])

    @cached_property
    def _coherency(self) -> ComplexArray:
        """The channel's cross spectrum between the polarizations, (2, 2, n), summed over the blocks."""
        inside = in_band(len(self._omega), self.config.signal.rolloff, 2)
        return np.einsum("bin,bjn->ijn", self._first, self._first.conj()).astype(complex) * inside

    @cached_property
    def _spectra(self) -> list[ComplexArray]:
        """The spectra on entry, and after each span from the receiver's on."""
        spectra = [self._first]
        groups = pieces(len(self._first), _PIECE_SAMPLES // self._first.shape[-1])
        for index in reversed(range(len(self.spans))):
            spectra.append(np.concatenate(parallel_map(self._span(index), [spectra[-1][g] for g in groups])))
        return spectra

    @cached_property
    def _linear(self) -> ComplexArray:
        undone_ps2 = self.total_ps2 + self.config.link.pre_beta2_ps2
        return fibre.dispersion(-undone_ps2, self._omega).astype(np.complex64)

    @cached_property
    def _regression(self) -> Regression:
        field = scipy.fft.ifft(self._spectra[-1] * self._linear)
        return Regression.on(lagged(field, self.data.meter, equalizer_taps(self.config)))

    @cached_property
    def _taps(self) -> ComplexArray:
        return self._regression.track(self.data.meter.inner(self.data.tx), self.data.meter).reshape(2, 2, -1)

    @cached_property
    def _estimate(self) -> ComplexArray:
        return self._taps.reshape(2, -1) @ self._regression.rows

    @cached_property
    def _last(self) -> ComplexArray:
        """All that is linear, as a 2×2 response."""
        return (response(self._taps, len(self._omega)).reshape(4, -1) * self._linear).astype(np.complex64)
