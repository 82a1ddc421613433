"""Running a chain over a capture the way hardware does: as one stream of samples (overlap-save).

Each block is sent with `delay` samples before and after it: a cyclic prefix and suffix if it is
periodic, else zeros. That is all that its outputs depend on, so blocks do not disturb each other.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
import scipy.fft

from fxdsp.capture.on_disk import DiskSamples
from fxdsp.capture.resampling import continued, resample_into
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.threads import parallel_map, pieces

_PIECE_SAMPLES = 2**14
_PREFIX_SAMPLES = 256
"""For the tails of the interpolation."""

Causal = Callable[[ComplexArray], ComplexArray]
"""Filters frames, (2, blocks, n), one after the other. Each frame's first 2·delay outputs are not used."""


class Samples(Protocol):
    """A capture, or its samples on disk. The output is of the same kind as `rx`."""

    @property
    def rx(self) -> Any: ...

    @property
    def periodic(self) -> bool: ...

    @property
    def oversampling(self) -> Fraction: ...

    def new_output(self) -> Any: ...


@dataclass(frozen=True, eq=False)
class SamplesInMemory:
    """Samples without the symbols that were sent."""

    rx: ComplexArray
    periodic: bool
    oversampling: Fraction

    def new_output(self) -> ComplexArray:
        return np.empty_like(self.rx)


def blank_like(
    capture: Samples, samples: int, oversampling: Fraction, *, periodic: bool, name: str = "resampled"
) -> Samples:
    """Return as many blocks of another length and rate, with nothing in them yet. `name` is for the disk."""
    if isinstance(capture, DiskSamples):
        return capture.blank(samples, oversampling, periodic=periodic, name=name)
    return SamplesInMemory(
        np.empty((*capture.rx.shape[:2], samples), capture.rx.dtype), periodic, oversampling
    )


def at_rate(capture: Samples, oversampling: Fraction, reach: int, receive: Callable[[Samples], Any]) -> Any:
    """Return the output, at the capture's rate, of a receiver that has another. Resampling is ideal.

    `reach` is how many of its samples the receiver looks ahead and back.
    """
    if capture.oversampling == oversampling:
        return receive(capture)
    ratio = oversampling / capture.oversampling
    # The prefix and the suffix last whole samples at both rates.
    prefix = ratio.numerator * math.ceil((reach + _PREFIX_SAMPLES) / ratio.numerator)
    resampled = resampled_to(capture, oversampling, prefix)
    out = capture.new_output()
    first = 0 if resampled.periodic else prefix
    resample_into(out, receive(resampled), 1 / ratio, periodic=resampled.periodic, first=first)
    return out


def resampled_to(capture: Samples, oversampling: Fraction, prefix: int = 0) -> Samples:
    """Resample ideally. Blocks that do not stay periodic get so many more samples at each end."""
    if capture.oversampling == oversampling:
        return capture
    ratio = oversampling / capture.oversampling
    length = capture.rx.shape[-1] * ratio
    stays_periodic = capture.periodic and length.denominator == 1
    added = 0 if stays_periodic else prefix
    resampled = blank_like(capture, math.ceil(length) + 2 * added, oversampling, periodic=stays_periodic)
    resample_into(resampled.rx, capture.rx, ratio, periodic=capture.periodic, first=-int(added / ratio))
    return resampled


def framed(capture: Samples, delay: int, blocks: slice, part: slice) -> ComplexArray:
    """Return the frames, (2, blocks, n), that give these blocks' outputs over the samples `part`."""
    samples = continued(capture.rx, blocks, part.start - delay, part.stop + delay, periodic=capture.periodic)
    return np.array(samples.swapaxes(0, 1), order="C")


def stream(capture: Samples, delay: int, causal: Causal, samples: int) -> ComplexArray:
    """Return the output, aligned with `rx`, from pieces of about `samples` that run on all threads."""
    out = capture.new_output()
    length = capture.rx.shape[-1]

    def run(piece: tuple[slice, slice]) -> None:
        blocks, part = piece
        frames = causal(framed(capture, delay, blocks, part))
        out[blocks, :, part] = frames.swapaxes(0, 1)[..., 2 * delay :]

    groups = pieces(capture.rx.shape[0], samples // (length + 2 * delay))
    parallel_map(
        run, itertools.product(groups, pieces(length, samples * math.ceil(8 * delay / samples or 1)))
    )
    return out


def run_chain(chain: Chain, capture: Samples) -> ComplexArray:
    """Return the float chain's output: aligned with `rx`, at the scale of `tx`. The two have one rate."""
    fast = FastChain(chain)
    values = chain.values
    lead = chain.delay + -chain.delay % chain.period

    def causal(frames: ComplexArray) -> ComplexArray:
        length = frames.shape[-1]
        # Frames of whole periods, so that each block's first sample starts a group of a decimated power.
        padded = np.pad(frames, [(0, 0), (0, 0), (0, -length % chain.period)])
        field = padded.reshape(1, 2, -1) * chain.input_scale
        if fast.uses_ffts:
            quick = chain.period * scipy.fft.next_fast_len(field.shape[-1] // chain.period)
            field = np.pad(field, [(0, 0), (0, 0), (0, quick - field.shape[-1])])
        out = np.roll(fast.forward(values, field), lead, -1)[..., : padded[0].size]
        return out.reshape(padded.shape)[..., :length].astype(frames.dtype) * chain.output_scale

    return stream(capture, lead, causal, _PIECE_SAMPLES)
