"""Resampling at any ratio and delay, by polyphase interpolation with a Kaiser-windowed sinc.

    y(t) = Σₖ x[k] · h(k − t),    h(τ) = sinc(τ/w) · kaiser(τ) / w,    w = max(step, 1)

Widening the sinc by w makes it the anti-aliasing filter where the rate goes down. The taps are tabulated for
fractions of a sample, and interpolated linearly between them.
"""

import math
from functools import lru_cache

import numpy as np

from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import WIDTH, kernel, load, total, zero
from fxdsp.support.threads import parallel_map

_ZERO_CROSSINGS = 32
"""Of the sinc, on each side."""
_KAISER_BETA = 8.0
"""It gives a stop band of about 80 dB."""
_PHASES = 512


def resample(
    channels: FloatArray, starts: FloatArray, step: float, count: int, bandwidth: float | None = None
) -> FloatArray:
    """Return each channel at the `count` positions start + k·step. A channel is zero beyond its ends.

    `bandwidth` is the share of the band that is kept. By default it is what the new rate can hold.
    """
    table = _polyphase_table(1 / bandwidth if bandwidth else round(max(step, 1.0), 2))
    taps = table.shape[1]
    out = np.empty((len(channels), count), np.float32)

    def resample_one(channel: int) -> None:
        whole_samples = math.floor(starts[channel])
        first = whole_samples + 1 - taps // 2
        padded = np.zeros((1, math.ceil(count * step) + taps + 2), np.float32)
        recorded = channels[channel, max(first, 0) : max(first + padded.shape[1], 0)]
        padded[0, max(-first, 0) :][: len(recorded)] = recorded
        _interpolate(padded, table, starts[channel] - whole_samples, step, out[channel])

    parallel_map(resample_one, range(len(channels)))
    return out


@lru_cache(2)
def _polyphase_table(width: float) -> FloatArray:
    """Return the taps for each fraction of a sample from 0 to 1. Their number fills whole vectors."""
    reach = math.ceil(2 * _ZERO_CROSSINGS * width / WIDTH) * WIDTH // 2
    lags = np.arange(1 - reach, reach + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (lags / reach) ** 2, 0))) / np.i0(_KAISER_BETA)
    return (np.sinc(lags / width) * window / width).astype(np.float32)


@kernel
def _interpolate(x: FloatArray, table: FloatArray, start: float, step: float, out: FloatArray) -> None:
    for n in range(len(out)):
        position = start + n * step
        first = int(position)
        phase = (position - first) * _PHASES
        row = min(int(phase), _PHASES - 1)
        fraction = np.float32(phase - row)
        sums = zero()
        for k in range(0, table.shape[1], WIDTH):
            below = load(table, row, k)
            taps = below + (load(table, row + 1, k) - below) * fraction
            sums = sums + taps * load(x, 0, first + k)
        out[n] = total(sums)
