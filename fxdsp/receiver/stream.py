"""Running a chain over a capture the way hardware does: as one stream of samples.

Each block is sent with `delay` samples before and after it: its own cyclic prefix and suffix if it is
periodic, else zeros. That is all that its outputs depend on, so blocks do not disturb each other.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fxdsp import progress
from fxdsp.arrays import ComplexArray
from fxdsp.capture.capture import Capture
from fxdsp.receiver.chain import Chain
from fxdsp.receiver.fast_chain import FastChain
from fxdsp.threads import parallel_map, pieces, thread_count

Causal = Callable[[ComplexArray], ComplexArray]
"""Filters a stream, (2, n), with a group delay. Its first 2·delay outputs are not used."""

PIECE_SAMPLES = 2**13


@dataclass(frozen=True, eq=False)
class Stream:
    """A capture's samples, framed for a chain with this group delay."""

    capture: Capture
    delay: int

    def _frames(self, samples: int) -> Iterator[tuple[slice, slice]]:
        """Yield blocks and a range of samples in them: a few short blocks, or a part of a long one."""
        length = self.capture.rx.shape[-1]
        for blocks in pieces(self.capture.blocks, samples // (length + 2 * self.delay)):
            for part in pieces(length, max(samples, 8 * self.delay)):
                yield blocks, part

    def framed(self, blocks: slice, part: slice) -> ComplexArray:
        """Return the stream, (2, n), that gives these blocks' outputs over `part`."""
        rx = self.capture.rx[blocks]
        index = np.arange(part.start - self.delay, part.stop + self.delay)
        frames = rx[..., index % rx.shape[-1]]
        if not self.capture.periodic:
            frames[..., (index < 0) | (index >= rx.shape[-1])] = 0
        return frames.swapaxes(0, 1).reshape(2, -1)

    def through(self, causal: Causal, title: str, samples: int = PIECE_SAMPLES) -> ComplexArray:
        """Return the output, aligned with `rx`, from pieces of about `samples` run on all threads."""
        out = np.empty_like(self.capture.rx)

        def run(frame: tuple[slice, slice]) -> None:
            blocks, part = frame
            result = causal(self.framed(blocks, part)).reshape(2, blocks.stop - blocks.start, -1)
            out[blocks, :, part] = result.swapaxes(0, 1)[..., 2 * self.delay :]

        frames = list(self._frames(samples))
        with progress.task(title, len(frames)) as advance:
            for group in pieces(len(frames), 8 * thread_count()):
                advance(len(parallel_map(run, frames[group])))
        return out


def run_chain(chain: Chain, capture: Capture) -> ComplexArray:
    """Return the float chain's output: aligned with `rx`, at the scale of `tx`."""
    fast, values = FastChain(chain), chain.values

    def causal(stream: ComplexArray) -> ComplexArray:
        out = fast.forward(values, stream[None] * chain.input_scale)[0]
        return np.roll(out, chain.delay, -1).astype(stream.dtype) * chain.output_scale

    return Stream(capture, chain.delay).through(causal, "Running the float model")
