"""Bringing a snapshot's samples onto the clock of its decisions.

The samples are recorded before the interpolator and the decisions behind it, so the host must find where the
one lies in the other, and how fast it drifts. It does so by correlation, at both ends of the snapshot.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.capture.frame import Frame
from fxdsp.capture.interpolation import resample
from fxdsp.capture.meter import Meter
from fxdsp.capture.resampling import sampled
from fxdsp.chain.chain import Chain
from fxdsp.chain.equalizer import lagged_by_half_symbols
from fxdsp.chain.fast_chain import FastChain
from fxdsp.config.oversampling import samples_in
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import Snapshot
from fxdsp.support.arrays import ComplexArray, to_components, to_field
from fxdsp.support.errors import CheckFailed

_COHERENT_SYMBOLS = 64
"""The carrier's phase is taken to stand still for so many."""
_SLACK_WORDS = 3
_SLACK_SYMBOLS = 16
_LEAST_MATCH = 0.5
_FINE_STEPS = 32
_LEAST_DRIFT_SYMBOLS = 0.01


class Aligned(NamedTuple):
    """Symbol n of `points` lies at sample n·samples_per_symbol. Both are in counts."""

    samples: ComplexArray
    points: ComplexArray


def aligned(design: LiveDesign, chain: Chain, snapshot: Snapshot, taps: ComplexArray) -> Aligned:
    """`chain` and the equalizer's `taps` are those that made the decisions."""
    samples = to_field(snapshot.samples)
    points = design.points(snapshot.labels)
    if not design.timing:
        without_samples = math.ceil(design.snapshot_offset / 2)
        points = points[:, without_samples:]
        return Aligned(samples[:, design.snapshot_offset % 2 :][:, : 2 * points.shape[1]], points)

    oversampling = design.chain.oversampling
    equalized = _equalized(design, chain, samples, taps)
    slack = _SLACK_WORDS * design.word_symbols + _SLACK_SYMBOLS
    margin = slack + design.edge_symbols
    inner = range(margin, min(points.shape[1], equalized.shape[1]) - margin)
    halves = (inner[: len(inner) // 2], inner[len(inner) // 2 :])
    early, late = (_delay(equalized, points, half, slack) for half in halves)
    drift = (late - early) / len(halves[0]) if abs(late - early) > _LEAST_DRIFT_SYMBOLS else 0.0
    first_delay = (early + late) / 2 - drift * (inner.start + inner.stop) / 2

    first = max(math.ceil(-first_delay), 0)
    available = min(
        points.shape[1] - first, int((equalized.shape[1] - first - first_delay) / (1 + drift)) - 1
    )
    count = available - available % oversampling.denominator
    start = (first * (1 + drift) + first_delay) * oversampling
    samples = _resampled(samples, start, 1 + drift, samples_in(count, oversampling))
    points = points[:, first : first + count]
    return Aligned(samples, _with_known(design.pilots.whole_frame, points) if design.pilots else points)


def _equalized(design: LiveDesign, chain: Chain, samples: ComplexArray, taps: ComplexArray) -> ComplexArray:
    """Return the equalizer's output at the nominal symbol instants, at any scale."""
    oversampling = design.chain.oversampling
    symbols = math.floor(samples.shape[1] / oversampling)
    padding = -samples.shape[1] % (chain.period * oversampling.numerator)
    field = np.pad(samples, [(0, 0), (0, padding)])[None] * design.chain.input.lsb
    out = FastChain(chain).forward(chain.values, field.astype(np.complex64))
    inputs = lagged_by_half_symbols(out, Meter(design.rolloff, 0, 0, oversampling), taps.shape[-1])
    return np.asarray((taps.reshape(2, -1) @ inputs[0])[:, :symbols])


def _delay(equalized: ComplexArray, points: ComplexArray, part: range, slack: int) -> float:
    """Return by how many symbols, with a fraction, `equalized` comes later than these decisions."""
    starts = np.arange(part.start, part.stop - _COHERENT_SYMBOLS, _COHERENT_SYMBOLS)[:, None]
    size = scipy.fft.next_fast_len(_COHERENT_SYMBOLS + 2 * slack)
    around = equalized[:, starts + np.arange(-slack, _COHERENT_SYMBOLS + slack)]
    decided = points[:, starts + np.arange(_COHERENT_SYMBOLS)]
    cross_spectra = scipy.fft.fft(around, size) * scipy.fft.fft(decided, size).conj()
    coarse = (abs(scipy.fft.ifft(cross_spectra)) ** 2).sum((0, 1))[: 2 * slack + 1]
    lags = coarse.argmax() + np.linspace(-1, 1, 2 * _FINE_STEPS + 1)
    phasors = np.exp(2j * np.pi * np.outer(scipy.fft.fftfreq(size), lags)) / size
    fine = (abs(cross_spectra @ phasors) ** 2).sum((0, 1))
    most = np.mean(abs(around) ** 2) * _COHERENT_SYMBOLS * (abs(decided) ** 2).sum()
    if not fine.max() > _LEAST_MATCH * most:
        raise CheckFailed(
            "The snapshot's decisions do not fit its samples. Check that the receiver was locked, and that "
            "the chain and the taps are those in the chip."
        )
    best = int(np.clip(fine.argmax(), 1, len(lags) - 2))
    before, peak, after = fine[best - 1 : best + 2]
    return float(lags[best] - slack + (before - after) / (2 * (before - 2 * peak + after)) / _FINE_STEPS)


def _resampled(samples: ComplexArray, start: float, step: float, count: int) -> ComplexArray:
    """The rate is doubled first, since a signal may fill the band too far for a short interpolator."""
    doubled = sampled(scipy.fft.fft(samples), 2 * samples.shape[1])
    return to_field(resample(to_components(doubled), np.full(4, 2 * start), 2 * step, count, bandwidth=1.0))


def _with_known(frame: Frame, points: ComplexArray) -> ComplexArray:
    """Put the known symbols in place of the decisions on them, which need not lie on the constellation."""
    place, _ = frame.best_place(points)
    return frame.laid_over(points, place)
