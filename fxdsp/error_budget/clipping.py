"""Clipping and compression: a memoryless curve on each of XI, XQ, YI and YQ.

The curve is a sum of hinges, max(|v| − knot, 0), fitted on a finely sampled signal. At the receiver two more
things are unknown, and each shows as a spectral line:

- The converters' axes turn against the capture's, by the frequency offset that was removed. To third order
  the distortion of a field r is 3|r|²r + r*³, and the second term turns at four times that offset.
- The converters sampled the distortion, which is wider than the signal, and so folded it into the band. That
  multiplies it by a comb at their sample rate.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from fxdsp.capture.resampling import sampled
from fxdsp.error_budget.trace import Fit, Trace, best_sum, by_chance, strongest_lines
from fxdsp.support.arrays import ComplexArray, FloatArray, rms, to_components, to_field

FINE_RATE = 8
"""Samples a symbol, at which the curve's own harmonics hardly alias."""
_KNOTS = np.array([0.3, 0.65, 1.0, 1.35, 1.7, 2.0, 2.3, 2.6, 2.9, 3.3])
"""In a channel's RMS."""
_TRIAL_KNOTS = (1.3, 2.0, 2.8)
_LEAST_SAMPLES = 8
_COMB_HARMONICS = 2
_TRIAL_LINES = 3

Seen = Callable[[ComplexArray], ComplexArray]
"""Takes a field at any whole number of samples a symbol to what it adds to the error."""


def receiver_clipping(trace: Trace, seen: Seen) -> Fit | None:
    """Fit a curve on the converters' channels. The trace is at the chain's input."""
    signal = trace.signal / rms(trace.signal)
    if not _is_compressed(trace, _radial_hinges(signal), seen):
        return None
    samples = FINE_RATE // trace.samples_per_symbol * signal.shape[-1]
    fine = sampled(scipy.fft.fft(signal), samples)
    axes = max(
        _trial_axes(trace, signal, samples),
        key=lambda axes: _evidence(
            trace, [seen(h * axes) for h in _hinges(to_components(fine * axes.conj()))]
        ),
    )
    channels = to_components(fine * axes.conj())
    fit, distortion = _fitted_curves(trace, channels, lambda field: seen(field * axes))

    error = sampled(scipy.fft.fft(trace.without(fit.waveform).error), samples) * axes.conj()
    beats = (error.conj() * distortion / np.sqrt(abs(distortion) + 0.1 * rms(distortion))).real.sum((0, 1))
    trials = [_comb(line) * axes for line in strongest_lines(_limited(beats), _TRIAL_LINES, 1 / FINE_RATE)]
    folded = max(trials, key=lambda comb: _evidence(trace, [fit.waveform, seen(distortion * comb)]))
    refit, _ = _fitted_curves(trace, channels, lambda field: seen(field * folded))
    return refit if trace.evidence(refit.waveform) > trace.evidence(fit.waveform) + by_chance(1) else fit


def _trial_axes(trace: Trace, signal: ComplexArray, samples: int) -> list[ComplexArray]:
    """Return phasors on the fine grid for where the converters' I axis may be. The first does not turn."""
    size = abs(signal) + 1e-9
    cubes = (signal / size) ** 3 * np.clip(size - 1, 0, 1)
    lines = strongest_lines(_limited(-(trace.error * cubes).sum((0, 1))), _TRIAL_LINES)
    times = np.arange(samples) * signal.shape[-1] / samples
    turning = [np.exp(0.25j * (line[0] + (line[1] - line[0]) * times)) for line in lines]
    return [axes.astype(np.complex64) for axes in (np.ones(samples), *turning)]


def _limited(products: np.ndarray) -> np.ndarray:
    """Limit the few highest products, which would make a periodogram's noise."""
    limit = 3 * rms(products[products != 0]) if products.any() else 1.0
    return products * limit / np.maximum(abs(products), limit)


def _comb(line: FloatArray) -> FloatArray:
    """Return the sampling comb with this fundamental's phase, as far as the fine grid holds its harmonics."""
    harmonics = max(min(_COMB_HARMONICS, int(math.pi / (line[1] - line[0]))), 1)
    return (1 + 2 * np.cos(np.outer(np.arange(1, harmonics + 1), line)).sum(0)).astype(np.float32)


def _evidence(trace: Trace, rows: list[ComplexArray]) -> float:
    return trace.evidence(best_sum(trace.error, np.array([*rows, trace.signal]), trace.valid)[0])


def _hinges(channels: FloatArray) -> list[ComplexArray]:
    """Return what clipping at each trial level takes from the field."""
    channels = channels / rms(channels)
    return [to_field(np.sign(channels) * np.maximum(abs(channels) - knot, 0)) for knot in _TRIAL_KNOTS]


def transmitter_clipping(trace: Trace, launched: ComplexArray, seen: Seen) -> Fit | None:
    """Fit a curve on the drive signals of the field `launched`. The trace is at the symbols."""
    channels = to_components(launched)
    return (
        _fitted_curves(trace, channels, seen)[0] if _is_compressed(trace, _hinges(channels), seen) else None
    )


def _radial_hinges(field: ComplexArray) -> list[ComplexArray]:
    """Return what clipping takes from a field of unit power, on average over the axes' angle."""
    size = abs(field) * math.sqrt(2)
    return [field * np.maximum(1 - knot / (size + 1e-9), 0) for knot in _TRIAL_KNOTS]


def _is_compressed(trace: Trace, hinges: list[ComplexArray], seen: Seen) -> bool:
    """Tell quickly whether the peaks are too low."""
    for hinge in hinges:
        waveform, weights = best_sum(trace.error, np.array([seen(hinge), trace.signal]), trace.valid)
        if weights[0] < 0 and trace.is_significant(waveform, 1):
            return True
    return False


def _fitted_curves(trace: Trace, channels: FloatArray, seen: Seen) -> tuple[Fit, ComplexArray]:
    """Return the fit, and the distortion before it is `seen`. Each channel and sign has its own curve."""
    channels = channels / np.sqrt(np.mean(channels**2, (0, 2), keepdims=True))
    hinges = []
    for sign in (1, -1):
        for knot in _KNOTS:
            beyond = sign * np.maximum(sign * channels - np.float32(knot), 0)
            if np.count_nonzero(beyond) >= 4 * _LEAST_SAMPLES:
                # The import and the chain have taken away each channel's mean and its loss of gain.
                beyond -= beyond.mean((0, 2), keepdims=True)
                beyond -= channels * np.mean(beyond * channels, (0, 2), keepdims=True)
                hinges += [beyond[:, 0::2] + np.complex64(0), np.complex64(1j) * beyond[:, 1::2]]
    rows = np.array([seen(hinge) for hinge in hinges])
    waveform = np.empty_like(trace.error)
    distortion = np.empty(hinges[0].shape, np.complex64)
    for polarization in range(2):
        own = np.s_[..., polarization : polarization + 1, :]
        waveform[own], weights = best_sum(trace.error[own], rows[own], trace.valid)
        distortion[own] = sum(np.float32(w) * hinge[own] for w, hinge in zip(weights, hinges, strict=True))
    return Fit(waveform, parameters=len(hinges)), distortion
