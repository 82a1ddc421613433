"""Ideal resampling: an FFT, with all bins dropped that the lower of the two rates cannot hold."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.capture.meter import edge_symbols
from fxdsp.config.oversampling import samples_in, whole_periods
from fxdsp.config.schema import Config
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.threads import pieces

_PIECE_SAMPLES = 2**19
_MARGIN_SAMPLES = 2**12
"""A long block goes in pieces, each with this much of its neighbours, which fades out."""


def sampled(spectrum: ComplexArray, samples: int) -> ComplexArray:
    """Return the field at `samples` points a block, after an ideal low-pass filter."""
    kept_bins = min(samples, spectrum.shape[-1])
    positive = slice((kept_bins + 1) // 2)
    negative = slice(-(kept_bins // 2), None)
    result = np.zeros((*spectrum.shape[:-1], samples), spectrum.dtype)
    result[..., positive] = spectrum[..., positive]
    result[..., negative] = spectrum[..., negative]
    return scipy.fft.ifft(result) * (samples / spectrum.shape[-1])


def continued(rx: Any, blocks: slice, start: int, stop: int, *, periodic: bool) -> ComplexArray:
    """Return the samples from `start` to `stop` of these blocks, which go on periodically or with zeros."""
    index = np.arange(start, stop)
    length = rx.shape[-1]
    if start >= 0 and stop <= length:
        return np.asarray(rx[blocks, :, start:stop])
    samples = np.array(rx[blocks, :, index % length])
    if not periodic:
        samples[..., (index < 0) | (index >= length)] = 0
    return samples


def resample_into(target: Any, source: Any, ratio: Fraction, *, periodic: bool, first: int = 0) -> None:
    """Set target[..., j] to the source's band-limited value at its sample first + j/ratio.

    Both are arrays of the shape (blocks, 2, n), in memory or on disk.
    """
    blocks, _, length = source.shape
    groups = pieces(blocks, _PIECE_SAMPLES // length)
    if periodic and first == 0 and length * ratio == target.shape[-1] <= 8 * _PIECE_SAMPLES:
        for group in groups:
            target[group] = sampled(scipy.fft.fft(source[group]), target.shape[-1])
        return

    margin = ratio.denominator * math.ceil(_MARGIN_SAMPLES / ratio.denominator)
    fade = np.sin(np.pi / 2 * (np.arange(margin, dtype=np.float32) + 0.5) / margin) ** 2
    for part in pieces(target.shape[-1], ratio.numerator * (_PIECE_SAMPLES // ratio.numerator)):
        wanted = part.stop - part.start
        start = first + int(part.start / ratio) - margin
        periods = scipy.fft.next_fast_len(math.ceil((wanted / ratio + 2 * margin) / ratio.denominator))
        stop = start + periods * ratio.denominator
        skipped = int(margin * ratio)
        for group in pieces(blocks, _PIECE_SAMPLES // (stop - start)):
            piece = continued(source, group, start, stop, periodic=periodic).copy()
            piece[..., :margin] *= fade
            piece[..., -margin:] *= fade[::-1]
            resampled = sampled(scipy.fft.fft(piece), periods * ratio.numerator)
            target[group, :, part] = resampled[..., skipped : skipped + wanted]


def at_chain_rate(capture: Capture, config: Config) -> Capture:
    """Return the capture at `model.samples_per_symbol`. One that has that rate is returned as it is.

    Periodic blocks that would not last a whole number of samples get a cyclic prefix and suffix instead, so
    that all of their symbols are still measured.
    """
    oversampling = config.model.oversampling
    if capture.oversampling == oversampling:
        return capture
    stays_periodic = capture.periodic and capture.symbols % oversampling.denominator == 0
    prefix = 0
    if capture.periodic and not stays_periodic:
        prefix = whole_periods(edge_symbols(config), capture.oversampling)
    tx = continued(capture.tx, slice(None), -prefix, capture.symbols + prefix, periodic=True)
    rx = np.empty((capture.blocks, 2, samples_in(tx.shape[-1], oversampling)), capture.rx.dtype)
    first = -int(prefix * capture.oversampling)
    resample_into(rx, capture.rx, oversampling / capture.oversampling, periodic=capture.periodic, first=first)
    return replace(capture, rx=rx, tx=tx, periodic=stays_periodic, samples_per_symbol=float(oversampling))
