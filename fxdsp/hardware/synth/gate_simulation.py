"""Simulating a netlist of cells by their Liberty functions, on 64 streams at once.

Gates have no delay, so a net switches at most once a clock: glitches are not counted.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from fxdsp.hardware.synth.cell_netlist import HIGH_NET, CellNetlist, Instances
from fxdsp.hardware.synth.liberty.functions import HIGH
from fxdsp.support.arrays import IntArray

STREAMS = 64
Words = NDArray[np.uint64]
"""Bit k of a word belongs to stream k."""


def simulate(netlist: CellNetlist, clocks: int, inputs: Mapping[str, Words]) -> Iterator[Words]:
    """Yield every net's settled value in each clock.

    An input is (clocks, bits), and those not given are low. Flip-flops start at 0. An asynchronous set or
    clear is taken to be tied off.
    """
    before = None
    for clock in range(clocks):
        values = np.zeros(netlist.net_count, np.uint64)
        values[HIGH_NET] = HIGH
        for name, words in inputs.items():
            values[netlist.inputs[name]] = words[clock, : len(netlist.inputs[name])]
        for group in netlist.flip_flops:
            storage = group.cell.flip_flop
            assert storage
            if before is not None:
                values[group.nets[storage.state]] = storage.next_state(at_pins(group, before))
            values[group.nets[storage.inverse]] = ~values[group.nets[storage.state]]
        for group in (*netlist.flip_flops, *netlist.gates_in_order):
            pins = at_pins(group, values)
            for pin, function in group.cell.outputs.items():
                values[group.nets[pin]] = function(pins)
        yield values
        before = values


def at_pins(group: Instances, values: Words) -> dict[str, Words]:
    """Return what each pin sees, (..., instances), of the nets' values, (..., nets)."""
    return {pin: values[..., nets] for pin, nets in group.nets.items()}


def as_words(counts: IntArray, bits: int, lanes: int) -> Words:
    """Turn the streams' counts, (STREAMS, 4, samples), into the bits of each beat, (beats, port bits)."""
    planes = (counts.transpose(2, 1, 0)[:, :, None, :] >> np.arange(bits)[:, None] & 1).astype(np.uint8)
    words = np.packbits(planes.reshape(-1, STREAMS), axis=1, bitorder="little").view(np.uint64)
    return words.reshape(-1, 4 * bits * lanes)
