"""Longitudinal power profile estimation: a first look at the link, which tells where its amplifiers are.

To first order, the Kerr effect at each place adds a known waveform to the symbols, in proportion to the
power there. So the power profile is a linear regression, which has no local minima. Dynamic
programming then cuts it into spans, each with its stated shape. The prices in that were chosen by
experiment.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.fft

from fxdsp.capture.dataset import Dataset
from fxdsp.config.link import Fibre
from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.support.arrays import ComplexArray, FloatArray, rms
from fxdsp.support.threads import parallel_map

_MEAN_PHASE = 3
"""The part of ‖u‖²·u along u, for a Gaussian field of unit power in each polarization."""
_CELLS_A_SPAN = 24
_MOST_CELLS = 1200
_SHORTEST = 0.3
_LONGEST = 2.5
"""The spans that are looked for, over the stated mean. A blurred edge could pass for a shorter one."""
_MOST_COUNT_RATIO = 2.5
_LENGTH_PRICE = 0.3
_AMPLIFIER_PRICE = 0.12
"""In a mean span's share of the profile's energy: the prices of doubling a length, and of an amplifier."""


def kerr_waveforms(data: Dataset, config: Config, places_ps2: FloatArray) -> ComplexArray:
    """Return what a Kerr phase of ‖u‖² at each accumulated dispersion adds to the symbols, less its mean."""
    spectrum = scipy.fft.fft(replace(data.meter, edge=0).undetect(data.tx))
    spectrum /= rms(scipy.fft.ifft(spectrum))
    omega = fibre.angular_frequencies(spectrum.shape[-1], config.sample_rate_thz)

    def waveform(place: float) -> ComplexArray:
        response = fibre.dispersion(place, omega).astype(np.complex64)
        there = scipy.fft.ifft(spectrum * response)
        added = 1j * there * ((there.real**2 + there.imag**2).sum(1, keepdims=True) - _MEAN_PHASE)
        return data.meter.detect(scipy.fft.ifft(scipy.fft.fft(added) * response.conj()))

    return np.array(parallel_map(waveform, places_ps2), np.complex64)


@dataclass(frozen=True, eq=False)
class Profile:
    """The Kerr phase in each of equal cells of accumulated dispersion, transmitter first.

    `gram` and `seen` are the regression's normal equations.
    """

    cell_ps2: float
    phases: FloatArray
    gram: FloatArray = field(default_factory=lambda: np.zeros((0, 0)))
    seen: FloatArray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def measure(cls, error: ComplexArray, data: Dataset, config: Config, spans: Sequence[Fibre]) -> "Profile":
        """Regress a linear receiver's `error`. Where the data says little, the result is that of `spans`."""
        total = sum(span.beta2_ps2 for span in spans)
        cells = min(_CELLS_A_SPAN * len(spans), max(_MOST_CELLS, 4 * len(spans)))
        edges = np.linspace(0, total, cells + 1)
        places_ps2 = config.link.pre_beta2_ps2 + (edges[1:] + edges[:-1]) / 2
        rows = kerr_waveforms(data, config, places_ps2).reshape(cells, -1).view(np.float32)
        gram = (rows @ rows.T).astype(float)
        seen = rows @ error.astype(np.complex64).ravel().view(np.float32)
        stated = _cell_phases(spans, abs(edges), config)
        # The noise over a prior as wide as the highest stated phase, and a little for cells that look alike.
        damping = rms(error) ** 2 / 2 / stated.max() ** 2 + 1e-3 * gram.diagonal().mean()
        # A common factor on the stated profile is free, since the launch power may be far off.
        stated *= max(stated @ seen / (stated @ gram @ stated + damping * stated.max() ** 2), 0.05)
        change = np.linalg.solve(gram + damping * np.eye(cells), seen - gram @ stated)
        return cls(total / cells, stated + change, gram, seen)

    def explained_by(self, spans: Sequence[Fibre], config: Config) -> float:
        """Return the energy of the error that these spans explain, each at its best power."""
        edges_ps2 = abs(self.cell_ps2) * np.arange(len(self.phases) + 1)
        starts_ps2 = np.cumsum([0, *(abs(span.beta2_ps2) for span in spans[:-1])])
        shapes = np.array(
            [
                _cell_phases([span], edges_ps2 - start, config)
                for span, start in zip(spans, starts_ps2, strict=True)
            ]
        )
        seen = shapes @ self.seen
        return float(seen @ np.linalg.lstsq(shapes @ self.gram @ shapes.T, seen)[0])

    def spans_like(self, spans: Sequence[Fibre]) -> list[Fibre]:
        """Return these spans with the lengths that best explain the profile."""
        totals = self._no_spans()
        choices = []
        for span in spans:
            options = totals[:, None] + self._gains(span, len(spans))
            totals, choice = _best_arrivals(options)
            choices.append(choice)
        if not np.isfinite(totals[-1]):
            return list(spans)
        end = len(self.phases)
        found = []
        for span, choice in zip(reversed(spans), reversed(choices), strict=True):
            found.append(replace(span, span_length_km=choice[end] * self.cell_ps2 / span.beta2_ps2_per_km))
            end -= choice[end]
        return found[::-1]

    def count_spans(self, typical: Fibre) -> int:
        """Return the number of spans like `typical` that the profile shows."""
        expected = len(self.phases) * self.cell_ps2 / typical.beta2_ps2
        gains = self._gains(typical, expected, length_price=0.1 * _LENGTH_PRICE) - _AMPLIFIER_PRICE
        gains[:, : int(_SHORTEST * typical.beta2_ps2 / self.cell_ps2)] = -np.inf
        totals = self._no_spans()
        results = []
        for _ in range(math.ceil(_MOST_COUNT_RATIO * expected)):
            totals, _ = _best_arrivals(totals[:, None] + gains)
            results.append(totals[-1])
        return int(np.argmax(results)) + 1

    def _no_spans(self) -> FloatArray:
        """Return the best total for each end before any span is placed: only cell 0 is reached."""
        return np.where(np.arange(len(self.phases) + 1) == 0, 0.0, -np.inf)

    def _gains(self, span: Fibre, count: float, length_price: float = _LENGTH_PRICE) -> FloatArray:
        """Return the worth of a span that starts at cell i and is m + 1 cells long, at its best power."""
        cells = len(self.phases)
        stated = span.beta2_ps2 / self.cell_ps2
        lengths = np.arange(1, min(math.ceil(_LONGEST * max(stated, cells / count)), cells) + 1)
        cell_km = self.cell_ps2 / span.beta2_ps2_per_km
        shapes = np.zeros((len(lengths), len(lengths)))
        for length in lengths:
            cut = replace(span, span_length_km=length * cell_km)
            shapes[length - 1, :length] = fibre.relative_power(cut, cell_km * (np.arange(length) + 0.5))
        windows = np.pad(self.phases, (0, len(lengths)))[np.arange(cells + 1)[:, None] + lengths - 1]
        explained = np.maximum(windows @ shapes.T, 0) ** 2 / (shapes**2).sum(1)
        return explained * count / (self.phases**2).sum() - length_price * np.log2(lengths / stated) ** 2


def _best_arrivals(options: FloatArray) -> tuple[FloatArray, np.ndarray]:
    """Given the total for each start and length, return for each end the best total and its length."""
    arrivals = np.full(options.shape, -np.inf)
    for length in range(1, options.shape[1] + 1):
        arrivals[length:, length - 1] = options[:-length, length - 1]
    return arrivals.max(1), arrivals.argmax(1) + 1


def _cell_phases(spans: Sequence[Fibre], edges_ps2: FloatArray, config: Config) -> FloatArray:
    """Return the Kerr phase that these spans put into each cell between the edges."""
    reached = np.zeros(len(edges_ps2))
    start = 0.0
    for span in spans:
        km = np.clip((edges_ps2 - start) / abs(span.beta2_ps2_per_km), 0, span.span_length_km)
        share = fibre.effective_km(span, km) / fibre.effective_km(span, np.array(span.span_length_km))
        reached += share * fibre.span_phase_rad(span, config.signal) / 2
        start += abs(span.beta2_ps2)
    return np.diff(reached)
