"""Running a chain over a capture the way hardware does: as one stream of samples (overlap-save).

Each block is sent with `delay` samples before and after it: a cyclic prefix and suffix if it is
periodic, else zeros. That is all that its outputs depend on, so blocks do not disturb each other.
"""

import itertools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.threads import parallel_map, pieces

_PIECE_SAMPLES = 2**14

Causal = Callable[[ComplexArray], ComplexArray]
"""Filters frames, (2, blocks, n), one after the other. Each frame's first 2·delay outputs are not used."""


class Samples(Protocol):
    """A capture, or its samples on disk. The output is of the same kind as `rx`."""

    @property
    def rx(self) -> Any: ...

    @property
    def periodic(self) -> bool: ...

    def new_output(self) -> Any: ...


def framed(capture: Samples, delay: int, blocks: slice, part: slice) -> ComplexArray:
    """Return the frames, (2, blocks, n), that give these blocks' outputs over the samples `part`."""
    index = np.arange(part.start - delay, part.stop + delay)
    length = capture.rx.shape[-1]
    wraps = index[0] < 0 or index[-1] >= length
    samples = index % length if wraps else slice(index[0], index[-1] + 1)
    frames = np.array(capture.rx[blocks, :, samples].swapaxes(0, 1), order="C")
    if not capture.periodic:
        frames[..., (index < 0) | (index >= length)] = 0
    return frames


def stream(capture: Samples, delay: int, causal: Causal, samples: int) -> ComplexArray:
    """Return the output, aligned with `rx`, from pieces of about `samples` that run on all threads."""
    out = capture.new_output()
    length = capture.rx.shape[-1]

    def run(piece: tuple[slice, slice]) -> None:
        blocks, part = piece
        frames = causal(framed(capture, delay, blocks, part))
        out[blocks, :, part] = frames.swapaxes(0, 1)[..., 2 * delay :]

    groups = pieces(capture.rx.shape[0], samples // (length + 2 * delay))
    parallel_map(run, itertools.product(groups, pieces(length, max(samples, 8 * delay))))
    return out


def run_chain(chain: Chain, capture: Samples) -> ComplexArray:
    """Return the float chain's output: aligned with `rx`, at the scale of `tx`."""
    fast = FastChain(chain)
    values = chain.values

    def causal(frames: ComplexArray) -> ComplexArray:
        out = fast.forward(values, frames.reshape(1, 2, -1) * chain.input_scale)
        return np.roll(out, chain.delay, -1).reshape(frames.shape).astype(frames.dtype) * chain.output_scale

    return stream(capture, chain.delay, causal, _PIECE_SAMPLES)
