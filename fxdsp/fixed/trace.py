"""Running an integer engine over a capture, and counting its saturations."""

import itertools
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fxdsp.capture.resampling import continued
from fxdsp.chain.stream import Samples, SamplesInMemory, stream
from fxdsp.config.schema import DECIMATIONS
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.input_filter import filtered
from fxdsp.support.arrays import ComplexArray, IntArray
from fxdsp.support.threads import parallel_map, pieces


@dataclass(frozen=True, eq=False)
class NodeTrace:
    """A node's counts, (components, n), and where they saturated; None stands for nowhere."""

    values: IntArray
    saturated: NDArray[np.bool_] | None


Engine = Callable[[IntArray], Iterator[NodeTrace]]
"""Takes input counts, (4, n), from reset. Yields the nodes of `FixedBlock.nodes`, block by block."""


@dataclass(frozen=True, eq=False)
class FixedRun:
    """The output, and for each node how many real values saturated; each sample of `rx` counts once."""

    out: ComplexArray
    saturations: dict[str, int]

    def followed_by(self, more: "FixedRun") -> "FixedRun":
        """Return the run of the same design on the blocks of both."""
        saturations = {name: count + more.saturations[name] for name, count in self.saturations.items()}
        return FixedRun(np.concatenate([self.out, more.out]), saturations)

    def saturated_nodes(self) -> dict[str, int]:
        """Return `saturations` without the nodes that have none."""
        return {name: count for name, count in self.saturations.items() if count}


def input_counts(design: FixedChain, field: ComplexArray) -> NodeTrace:
    """Digitize a field, (2, n), as a converter would: round to nearest with ties up, and saturate."""
    rounded = np.empty((4, field.shape[-1]))
    rounded[0::2], rounded[1::2] = field.real, field.imag
    rounded *= design.input_scale / design.input.lsb
    rounded += 0.5
    counts = np.clip(np.floor(rounded, out=rounded), *design.input.limits).astype(np.int32)
    return NodeTrace(counts, counts != rounded)


def output_field(design: FixedChain, counts: IntArray) -> ComplexArray:
    """Return output counts, (4, ...), as a field, (2, ...), at the scale of `tx`."""
    field = np.empty((2, *counts.shape[1:]), complex)
    scale = design.output.lsb * design.output_scale
    np.multiply(counts[0::2], scale, out=field.real)
    np.multiply(counts[1::2], scale, out=field.imag)
    return field


def node_delays(design: FixedChain) -> dict[str, int]:
    """Return the group delay up to each node, in the order computed."""
    delays = dict[str, int]()
    delay = 0
    for block in design.blocks:
        after = delay + block.delay
        for name, _, _ in block.nodes():
            is_before_filter = name.endswith((".narrow", ".power"))
            delays[name] = delay if is_before_filter else after
        delay = after
    return delays


def run_engine(design: FixedChain, engine: Engine, capture: Samples, piece_samples: int) -> FixedRun:
    """Stream a capture through an engine."""
    delays = node_delays(design)
    saturations = dict.fromkeys(["input", *delays], 0)
    lock = threading.Lock()

    def process(first: NodeTrace, frame: _Frame) -> IntArray:
        for name, node in zip(saturations, itertools.chain([first], engine(first.values)), strict=True):
            if node.saturated is not None:
                position = (np.flatnonzero(node.saturated) - delays.get(name, 0) - frame.lead) % frame.length
                with lock:
                    saturations[name] += int(np.count_nonzero(position < frame.samples))
        return node.values

    return FixedRun(_stream(design, capture, process, piece_samples), saturations)


def stream_counts(
    design: FixedChain, capture: Samples, process: Callable[[IntArray], IntArray], piece_samples: int
) -> ComplexArray:
    """Stream a capture through `process`, which takes input counts, (4, n), from reset to output counts."""
    return _stream(design, capture, lambda first, _: process(first.values), piece_samples)


@dataclass(frozen=True)
class _Frame:
    """A part of a block in the stream: `length` samples, of which `samples` after the `lead` are wanted."""

    lead: int
    samples: int
    length: int


def _stream(
    design: FixedChain, capture: Samples, process: Callable[[NodeTrace, _Frame], IntArray], piece_samples: int
) -> ComplexArray:
    """Stream a capture through `process`, in frames.

    Leads, frames and pieces are whole periods. So each block's first sample starts a group of shaped
    rounding, as it would after a reset, and the output does not depend on how the capture is cut.
    """
    if design.input_filter:
        capture = SamplesInMemory(
            filtered(design.input_filter, capture), capture.periodic, capture.oversampling
        )
    if design.has_ffts:
        return _stream_from_reset(design, capture, process, piece_samples)
    lead = design.lead_in
    delay = design.delay
    period = design.period

    def whole_periods(samples: int) -> int:
        return samples + -samples % period

    def causal(frames: ComplexArray) -> ComplexArray:
        samples = frames.shape[-1] - 2 * lead
        used = lead + samples + delay
        field = np.zeros((*frames.shape[:2], whole_periods(used)), frames.dtype)
        field[..., :used] = frames[..., :used]
        counts = process(input_counts(design, field.reshape(2, -1)), _Frame(lead, samples, field.shape[-1]))
        wanted = counts.reshape(4, *field.shape[1:])[..., lead + delay : used]
        out = np.empty(frames.shape, np.complex128)
        out[..., 2 * lead :] = output_field(design, wanted)
        return out

    return stream(capture, lead, causal, whole_periods(piece_samples))


def _stream_from_reset(
    design: FixedChain, capture: Samples, process: Callable[[NodeTrace, _Frame], IntArray], piece_samples: int
) -> ComplexArray:
    """Stream each block on its own, as after a reset. With FFTs, a period is too long to pad frames to.

    A periodic block follows a cyclic prefix. A long block is cut, and each piece starts at a whole period.
    """
    out = capture.new_output()
    blocks, _, length = capture.rx.shape
    group = DECIMATIONS[-1]
    prefix = group * math.ceil(design.reach / group) if capture.periodic else 0

    def run(piece: tuple[int, slice]) -> None:
        block, part = piece
        start = max(design.start_for(prefix + part.start + design.delay), 0) - prefix
        stop = part.stop + design.delay
        [field] = continued(capture.rx, slice(block, block + 1), start, stop, periodic=capture.periodic)
        frame = _Frame(part.start - start, part.stop - part.start, stop - start)
        counts = process(input_counts(design, field), frame)
        out[block, :, part] = output_field(design, counts[:, -frame.samples :])

    parts = pieces(length, max(piece_samples, 4 * (design.period + design.delay)))
    parallel_map(run, itertools.product(range(blocks), parts))
    return out
