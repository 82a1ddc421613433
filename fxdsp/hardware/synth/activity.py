"""What each net of a step's netlist does while link samples pass through it."""

from collections import deque

import numpy as np

from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.node import Node
from fxdsp.fixed.trace import node_delays
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.hardware.synth.cell_netlist import CellNetlist
from fxdsp.hardware.synth.gate_simulation import STREAMS, Words, as_words, simulate
from fxdsp.hardware.synth.liberty.functions import HIGH
from fxdsp.support.arrays import IntArray
from fxdsp.support.errors import CheckFailed

_RESET_CLOCKS = 2
_COUNTED_CLOCKS = 24
"""In each of the streams, once the step is full."""


def link_samples(export: ExportFolder, step: int) -> IntArray:
    """Return the counts at a step's input in the export's test "link", once they have got there."""
    design = export.layout.design
    counts = export.layout.input.from_hex((export.path / "sim/vectors/link_in.hex").read_text())
    if not step:
        return counts
    delays = node_delays(design)
    source = design.steps[step - 1][-1].name
    nodes = zip(delays, FastEngine(design)(counts), strict=True)
    return next(node.values for name, node in nodes if name == source)[:, delays[source] :]


def step_activity(netlist: CellNetlist, layout: Layout, step: int, samples: IntArray) -> Words:
    """Run a step at full rate, with its trained coefficients, and return its nets' values once it is full.

    Fail unless it equals the integer model.
    """
    blocks = layout.design.steps[step]
    lanes = layout.lanes
    alone: FixedChain = layout.design.model_copy(
        update={"input": Node(bits=blocks[0].input_bits, lsb=1.0), "blocks": tuple(blocks)}
    )
    latency = layout.step_latency(blocks)
    # An FFT's work changes through a hop, so the streams start at times that are spread over one.
    hop_clocks = max((block.fft.hop // lanes for block in blocks if block.fft), default=0)
    waits = [stream * hop_clocks // STREAMS for stream in range(STREAMS)]
    beats = hop_clocks + latency + 2 * alone.delay // lanes + 2 + _COUNTED_CLOCKS
    starts = np.arange(STREAMS) * samples.shape[1] // STREAMS
    streams = samples.take(starts[:, None] + np.arange(beats * lanes), axis=1, mode="wrap").swapaxes(0, 1)

    def as_beats(counts: IntArray, bits: int) -> Words:
        late = [
            np.pad(stream, [(0, 0), (wait * lanes, 0)])[:, : beats * lanes]
            for stream, wait in zip(counts, waits, strict=True)
        ]
        return as_words(np.array(late), bits, lanes)

    valid = as_beats(np.ones_like(streams), 1)[:, :1]
    inputs = {"s_axis_tdata": as_beats(streams, alone.input.bits), "s_axis_tvalid": valid}
    inputs = {name: np.pad(words, [(_RESET_CLOCKS, 0), (0, 0)]) for name, words in inputs.items()}
    clock = np.arange(_RESET_CLOCKS + beats)[:, None]
    inputs["rst"] = np.where(clock == 0, HIGH, np.uint64(0))
    if layout.stalls:
        inputs["m_axis_tready"] = np.full(clock.shape, HIGH)
    got = []
    last_values = deque[Words](maxlen=_COUNTED_CLOCKS + 1)
    for values in simulate(netlist, len(clock), inputs):
        got.append(values[netlist.outputs["m_axis_tdata"]])
        last_values.append(values)

    engine = FastEngine(alone)
    expected = as_beats(np.array([list(engine(stream))[-1].values for stream in streams]), alone.output.bits)
    if not np.array_equal(got[_RESET_CLOCKS + latency :] & valid[:-latency], expected[:-latency]):
        raise CheckFailed(
            f"The netlist of step {step} is not the integer model. Run `fxdsp cosim` on the export."
        )
    return np.array(last_values)
