"""Tones in the error: a carrier leak, spurs, and the offsets of time-interleaved converters.

A tone is a peak of the error's periodogram that stands clear of the floor around it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from fxdsp.capture.meter import energy
from fxdsp.error_budget.trace import Trace, peak_cycles, periodogram
from fxdsp.support.arrays import ComplexArray, FloatArray

_FALSE_ALARM = 1e-10
"""The chance that noise passes for a tone, at each frequency."""
_FLOOR_BANDS = 64
_MEDIAN_OVER_MEAN = 0.84
"""Of the power of two polarizations' noise."""
_LEAST_FLOOR = 0.02
"""Of the mean. Out of band, where there is next to no noise, a line this weak is of no concern."""
_NEARBY_POINTS = 160
_ROUNDS = 6
_SIDELOBE = 0.1
"""In one round, peaks are taken down to this share of the highest. A sidelobe has 0.05."""
_MOST_TONES = 96


class Tone(NamedTuple):
    """Its frequency, and its power over the signal's."""

    cycles: float
    power: float


class Tones(NamedTuple):
    """Some tones, strongest first, and their sum."""

    tones: tuple[Tone, ...]
    waveform: ComplexArray


def find_tones(trace: Trace) -> Tones:
    """Find the tones, strongest first. Each block and polarization has its own amplitude."""
    cycles: list[float] = []
    found = fit_tones(trace, cycles)
    for _ in range(_ROUNDS):
        more = _peaks(trace.without(found.waveform))[: _MOST_TONES - len(cycles)]
        if not more:
            break
        cycles += more
        found = fit_tones(trace, cycles)
    return found


def fit_tones(trace: Trace, cycles: Sequence[float]) -> Tones:
    """Fit tones of these frequencies, each to what those before it leave."""
    waveform = np.zeros_like(trace.error)
    count = int(trace.valid.sum())
    signal_power = energy(trace.signal * trace.valid) / count
    tones = []
    for frequency in cycles:
        phasor = np.exp(1j * math.tau * frequency * trace.times).astype(waveform.dtype)
        amplitudes = (trace.error - waveform) @ (phasor.conj() * trace.valid) / count
        waveform += amplitudes[..., None] * phasor
        tones.append(Tone(frequency, float(energy(amplitudes) / signal_power)))
    return Tones(tuple(sorted(tones, key=lambda tone: -tone.power)), waveform)


def _peaks(trace: Trace) -> list[float]:
    power = periodogram(trace.error)
    rows = 2 * len(trace.error)
    # Noise sums to a gamma distribution. A looped pattern gathers the distortion into lines of its own.
    threshold = scipy.special.gammainccinv(rows, _FALSE_ALARM) / rows * trace.repeats
    is_peak = (power > np.roll(power, 1)) & (power >= np.roll(power, -1))
    candidates = np.flatnonzero(is_peak & (power > threshold * _floor(power, trace.repeats)))
    # A narrow band of noise is no tone, even at its edge. So a peak must stand clear of each side.
    for side in (-1, 1):
        nearby = candidates[:, None] + side * np.arange(1, _NEARBY_POINTS)
        candidates = candidates[power[candidates] > threshold * np.median(power.take(nearby, mode="wrap"), 1)]
    strongest_first = candidates[np.argsort(-power[candidates])]
    return [
        trace.samples_per_symbol * peak_cycles(power, index)
        for index in strongest_first
        if power[index] > _SIDELOBE * power[strongest_first[0]]
    ]


def _floor(power: FloatArray, repeats: float) -> FloatArray:
    """Return the level around each bin: the highest of its band and the two beside it.

    A median passes over the tones. With a looped pattern it would pass over the distortion's lines too.
    """
    bands = np.array_split(power, _FLOOR_BANDS)
    levels = np.array(
        [np.median(band) / _MEDIAN_OVER_MEAN if repeats == 1 else band.mean() for band in bands]
    )
    if repeats > 1:  # a tone lifts the mean of its own band only
        levels = np.median([np.roll(levels, shift) for shift in (-1, 0, 1)], axis=0)
    levels = np.max([np.roll(levels, shift) for shift in (-1, 0, 1)], axis=0)
    levels = np.maximum(levels, _LEAST_FLOOR * levels.mean())
    return np.repeat(levels, [len(band) for band in bands])


def decibels(power: float) -> str:
    return f"{10 * math.log10(max(power, 1e-30)):z.1f} dB".replace("-", "−")


def describe_tones(tones: Sequence[Tone], symbol_rate_gbaud: float) -> str:
    strongest = f"{decibels(tones[0].power)} at {tones[0].cycles * symbol_rate_gbaud:+z.3f} GHz"
    return strongest if len(tones) == 1 else f"{len(tones)} of them, the strongest {strongest}"
