"""The area, the critical path and the energy of each block of a live receiver, at any number of lanes.

Each block's netlist runs from reset to a lock on a simulated stream, and must equal the fxpmath specification
in every clock. The energy is that of the last clocks. Results are kept in the export's parent folder.
"""

import argparse
import math
from collections import deque
from functools import cache, partial
from itertools import islice
from pathlib import Path

import numpy as np
from one_stream import Bits, simulate
from resumable import Result, Rows, measure
from wide_netlist import wide_netlist

import fxdsp
from fxdsp.fixed.trace import input_counts
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.live.block_ports import Ports
from fxdsp.hardware.live.block_vectors import block_vectors
from fxdsp.hardware.live.modules import Block, blocks_of
from fxdsp.hardware.live.script import Script
from fxdsp.hardware.synth.cell_netlist import CellNetlist
from fxdsp.hardware.synth.energy import energy
from fxdsp.hardware.synth.gate_simulation import Words
from fxdsp.hardware.synth.liberty.functions import HIGH
from fxdsp.hardware.synth.liberty.library import Library
from fxdsp.hardware.synth.static_timing import Timing, static_timing
from fxdsp.live.limits import Limits
from fxdsp.live.settings import Stage

MOTION = fxdsp.Motion(linewidth_khz=100, frequency_mhz=500, clock_ppm=20, dc_percent=5)
COUNTED_SYMBOLS = 1024


def vectors_to_a_lock(export: ExportFolder, model: fxdsp.Model) -> dict[Block, list[Ports]]:
    live = export.required_receiver()
    stream = fxdsp.simulate_stream(model.config, 2 * Limits(live).search_symbols, MOTION)

    def until_locked(script: Script) -> None:
        words = math.ceil(COUNTED_SYMBOLS / live.word_symbols)
        while script.engine.status().loops.stage != Stage.LOCKED:
            assert script.words * live.word_symbols < stream.symbols, "it did not lock"
            script.send(words)
        script.send(2 * words)

    return block_vectors(live, input_counts(live.chain, stream.rx[0]).values, until_locked)


def last_values(netlist: CellNetlist, clocks: list[Ports], counted: int) -> Words:
    """One clock of reset comes first. In the result, all streams are the same."""

    def bits(value: int, count: int) -> Bits:
        packed = np.frombuffer(value.to_bytes(count // 8 + 1, "little"), np.uint8)
        return np.unpackbits(packed, bitorder="little")[:count]

    driven = [clocks[0].inputs | {"rst": 1, "enable": 0}]
    driven += [ports.inputs | {"rst": 0, "enable": 1} for ports in clocks]
    inputs = (
        {port: bits(value, len(netlist.inputs[port])) for port, value in values.items()} for values in driven
    )
    history = deque[Bits](maxlen=counted + 1)
    for ports, values in zip(clocks, islice(simulate(netlist, inputs), 1, None), strict=True):
        history.append(values)
        for port, expected in ports.outputs.items():
            nets = netlist.outputs[port]
            assert np.array_equal(values[nets], bits(expected, len(nets))), f"{port} is not the model's"
    return np.array(history) * HIGH


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a folder with a model, and its export with --receiver")
    parser.add_argument("liberty", type=Path, nargs="+")
    parser.add_argument("--buffer", default="sg13g2_buf_4", help="the cell that drives the lanes")
    parser.add_argument("--only", default="", help="measure only the blocks with this in their name")
    parser.add_argument("--no-energy", action="store_true")
    options = parser.parse_args()
    export = ExportFolder.open(options.run / "export")
    live = export.required_receiver()
    library = Library.open(options.liberty)
    buffer = library.cell(options.buffer)
    assert buffer, f"the library has no {options.buffer}"
    vectors = cache(lambda: vectors_to_a_lock(export, fxdsp.Model.load(options.run / "model.npz")))

    def mapped(module: str) -> tuple[CellNetlist, Timing, Result]:
        netlist = wide_netlist(export, module, library, buffer)
        timing = static_timing(netlist)
        k_gates = netlist.area / library.nand2_area / 1e3
        return netlist, timing, {"k_gates": k_gates, "path_ns": timing.critical_path_ns}

    def last_step() -> Result:
        """Its coefficients reach all lanes from one register each, as the equalizer's taps do."""
        *_, result = mapped(f"step_{len(live.chain.steps) - 1:02}")
        return result

    def measured(block: Block) -> Result:
        netlist, timing, result = mapped(block.module)
        if options.no_energy:
            return result
        history = last_values(netlist, vectors()[block], math.ceil(COUNTED_SYMBOLS / live.word_symbols))
        found = energy(netlist, history, timing.slews, library.volts)
        return result | {"pj_a_clock": found.switching_pj + found.internal_pj, "leakage_mw": found.leakage_mw}

    rows: Rows = {block.name: [partial(measured, block)] for block in blocks_of(live)}
    rows["the chain's last step"] = [last_step]
    measure(rows, options.run / f"silicon-{options.liberty[0].stem}.json", options.only)


if __name__ == "__main__":
    main()
