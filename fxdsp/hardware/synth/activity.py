"""How often each net of a step's netlist switches while link samples pass through it."""

import numpy as np

from fxdsp.fixed.design import FixedChain, Node
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.trace import node_delays
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.hardware.synth.gate_simulation import STREAMS, Circuit, as_words
from fxdsp.support.arrays import IntArray
from fxdsp.support.errors import CheckFailed

_RESET_CLOCKS = 2
_COUNTED_CLOCKS = 24
"""In each of the streams, once the step is full."""
_HIGH = np.iinfo(np.uint64).max

Activity = dict[str, float]
"""The transitions a clock of each net, or of its bit 0. A cell's pin is named CELL.PIN."""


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


def switching(circuit: Circuit, layout: Layout, step: int, samples: IntArray) -> Activity:
    """Run a step at full rate, with its trained coefficients. Fail unless it equals the integer model."""
    blocks = layout.design.steps[step]
    lanes = layout.lanes
    alone: FixedChain = layout.design.model_copy(
        update={"input": Node(bits=blocks[0].input_bits, lsb=1.0), "blocks": tuple(blocks)}
    )
    latency = layout.step_latency(blocks)
    beats = latency + 2 * alone.delay // lanes + 2 + _COUNTED_CLOCKS
    starts = np.arange(STREAMS) * samples.shape[1] // STREAMS
    streams = samples.take(starts[:, None] + np.arange(beats * lanes), axis=1, mode="wrap").swapaxes(0, 1)

    clock = np.arange(_RESET_CLOCKS + beats)[:, None]
    flags = {"rst": clock == 0, "s_axis_tvalid": clock >= _RESET_CLOCKS}
    if layout.stalls:
        flags["m_axis_tready"] = np.ones_like(clock, bool)
    inputs = {name: np.where(high, np.uint64(_HIGH), np.uint64(0)) for name, high in flags.items()}
    inputs["s_axis_tdata"] = np.pad(as_words(streams, alone.input.bits, lanes), [(_RESET_CLOCKS, 0), (0, 0)])
    values = np.array(list(circuit.run(len(clock), inputs)))

    engine = FastEngine(alone)
    outputs = np.array([list(engine(stream))[-1].values for stream in streams])
    expected = as_words(outputs, alone.output.bits, lanes)
    got = circuit.read_port("m_axis_tdata", values[_RESET_CLOCKS + latency :])
    if not np.array_equal(got, expected[:-latency]):
        raise CheckFailed(
            f"The netlist of step {step} is not the integer model. Run `fxdsp cosim` on the export."
        )
    counted = values[-_COUNTED_CLOCKS - 1 :]
    rates = np.bitwise_count(counted[1:] ^ counted[:-1]).mean(0) / STREAMS
    return {name: float(rates[bits[0]]) for name, bits in circuit.nets.items() if 0 in bits}
