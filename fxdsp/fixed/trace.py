"""Running an integer engine over a capture, and counting its saturations."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fxdsp.fixed.design import FixedChain
from fxdsp.receiver.stream import Samples, stream
from fxdsp.support.arrays import ComplexArray, IntArray, to_components, to_field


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


def input_counts(design: FixedChain, field: ComplexArray) -> NodeTrace:
    """Digitize a field, (2, n), as a converter would: round to nearest with ties up, and saturate."""
    rounded = np.floor(
        to_components(field).astype(np.float64) * (design.input_scale / design.input.lsb) + 0.5
    )
    counts = np.clip(rounded, *design.input.limits)
    return NodeTrace(counts.astype(np.int32), counts != rounded)


def output_field(design: FixedChain, counts: IntArray) -> ComplexArray:
    """Return output counts, (4, n), as a field at the scale of `tx`."""
    return to_field(counts * (design.output.lsb * design.output_scale))


def node_delays(design: FixedChain) -> dict[str, int]:
    """Return the group delay up to each node, in the order computed."""
    delays, delay = dict[str, int](), 0
    for block in design.blocks:
        after = delay + block.length // 2
        delays |= {
            name: delay if name.endswith((".narrow", ".power")) else after for name, _, _ in block.nodes()
        }
        delay = after
    return delays


def run_engine(design: FixedChain, engine: Engine, capture: Samples, piece_samples: int) -> FixedRun:
    """Stream a capture through an engine."""
    delays, margin = node_delays(design), design.delay
    saturations, lock = dict.fromkeys(["input", *delays], 0), threading.Lock()

    def count(name: str, node: NodeTrace, frame: int) -> None:
        if node.saturated is not None:
            position = (np.flatnonzero(node.saturated) - delays.get(name, 0) - margin) % frame
            with lock:
                saturations[name] += int(np.count_nonzero(position < frame - 2 * margin))

    def causal(frames: ComplexArray) -> ComplexArray:
        first = node = input_counts(design, frames.reshape(2, -1))
        count("input", first, frames.shape[-1])
        for name, node in zip(delays, engine(first.values), strict=True):
            count(name, node, frames.shape[-1])
        return output_field(design, node.values).reshape(frames.shape)

    return FixedRun(stream(capture, margin, causal, piece_samples), saturations)
