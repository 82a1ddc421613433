"""Overlap-save filters and Stokes Kerr steps in a cell library: the cost model's error, and their energy.

A step at line rate has tens of millions of gates, which is too many to synthesize. So this synthesizes scale
models: smaller FFTs at fewer lanes, from the same templates. It fits their energy a clock to the cost model's
logic, registers and RAM, and applies that fit to any exports that are named.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize

import fxdsp
from fxdsp.chain.chain import Block, Chain, interleaved
from fxdsp.chain.kinds import Kind
from fxdsp.chain.model import Model
from fxdsp.fixed.fft_formats import FftPlan
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.widths import Widths
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.area import design_area
from fxdsp.hardware.rtl.cost import memory_cost
from fxdsp.hardware.rtl.gates import GATES
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.hardware.rtl.rate import Rate
from fxdsp.support.threads import parallel_map

LINK = ["link.spans=0", "signal.rolloff=0.05", "signal.modulation=64qam", "simulation.blocks=32"]
MODEL = ["model.samples_per_symbol=1.125", "model.pmd=none", "link.pmd_ps_per_sqrt_km=0"]
BITS = 11


class ScaleModel(NamedTuple):
    """A CD filter with this plan, or without one a Stokes Kerr step."""

    plan: FftPlan | None
    lanes: int
    free_running: bool = True

    def __str__(self) -> str:
        block = f"FFT of {self.plan.size}, hop {self.plan.hop}" if self.plan else "Stokes Kerr step"
        return f"{block}, {self.lanes} lane(s){'' if self.free_running else ', with backpressure'}"


SCALE_MODELS = (
    ScaleModel(FftPlan(16, 12), 8),
    ScaleModel(FftPlan(32, 22), 16),
    ScaleModel(FftPlan(16, 14), 4),
    ScaleModel(FftPlan(64, 48), 1),
    ScaleModel(FftPlan(64, 48), 2, free_running=False),
    ScaleModel(FftPlan(128, 112), 3),
    ScaleModel(FftPlan(512, 360), 1),
    ScaleModel(None, 1),
    ScaleModel(None, 6),
    ScaleModel(None, 8, free_running=False),
)


class Measured(NamedTuple):
    layout: Layout
    gate_equivalents: float
    energy_pj: float
    path_ns: float


def one_block(plan: FftPlan | None) -> Block:
    """Return a chirp that fills the plan's overlap, or filters like those of an 80 km step at 93 GBd."""
    if plan:
        lags = np.arange((plan.size - plan.hop) // 2 + 1)
        taps = 2 * len(lags) - 1
        return Block(0, Kind.CD_FILTER, interleaved(np.exp(1j * np.pi * lags**2 / taps) / taps**0.5 + 0j))
    lags = np.arange(11)
    values = np.concatenate([-0.011 / (1 + lags), -0.004 / (1 + lags) * (lags < 4)])
    return Block(0, Kind.STOKES_KERR, values, decimation=4)


def measured(model: Model, scale_model: ScaleModel, liberty: list[str]) -> Measured:
    plan, lanes, free_running = scale_model
    chain = Chain((one_block(plan),), model.chain.input_scale)
    quantizer = replace(Quantizer.of(model), chain=chain, ffts={0: plan} if plan else {})
    design = quantizer.design(Widths.uniform(chain, BITS, BITS, guard_bits=0), feedback=False)
    with tempfile.TemporaryDirectory() as folder:
        export = fxdsp.export(model, design, Path(folder) / "export", lanes=lanes, free_running=free_running)
        [step] = fxdsp.synth(export, "asic", liberty=liberty).steps
        layout = ExportFolder.open(export).layout
    assert step.gate_equivalents and step.energy_pj and step.critical_path_ns  # noqa: PT018
    energy_pj = step.energy_pj + (step.leakage_mw or 0) * step.critical_path_ns
    error = design_area(layout) / step.gate_equivalents - 1
    print(
        f"{scale_model}: {step.gate_equivalents:,.0f} gate equivalents, the model {error:+.1%}; "
        f"{step.flip_flops:,} flip-flops, {step.critical_path_ns:.2f} ns, {energy_pj:.1f} pJ a clock",
        flush=True,
    )
    return Measured(layout, step.gate_equivalents, energy_pj, step.critical_path_ns)


def parts(layout: Layout) -> list[float]:
    """Return the cost model's gate equivalents in logic, in registers and in RAM."""
    shared_bits = sum(memory_cost(block, booth=True).register_bits for block in layout.design.blocks)
    registers = (layout.lanes * (layout.cost.register_bits - shared_bits) + shared_bits) * GATES.flip_flop
    ram = layout.lanes * layout.cost.ram_bits * GATES.ram
    return [design_area(layout) - registers - ram, registers, ram]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("liberty", nargs="+")
    parser.add_argument("--exports", nargs="+", default=[], help="to estimate at line rate, if free-running")
    parser.add_argument("--config", type=Path, help="their link")
    options = parser.parse_args()
    model = fxdsp.train(fxdsp.load_config(None, [*LINK, *MODEL]))
    results = parallel_map(lambda scale_model: measured(model, scale_model, options.liberty), SCALE_MODELS)

    # Each scale model counts by its relative error.
    rows = np.array([np.array(parts(result.layout)) / result.energy_pj for result in results])
    pj_a_gate, _ = scipy.optimize.nnls(rows, np.ones(len(rows)))
    errors = rows @ pj_a_gate - 1
    print(f"fJ a clock for a gate equivalent of logic, registers and RAM: {np.round(1000 * pj_a_gate, 3)}")
    print(f"That fit errs by {errors.min():+.0%} to {errors.max():+.0%}.")
    config = fxdsp.load_config(options.config)
    for path in options.exports:
        export = ExportFolder.open(path)
        layout = replace(export.layout, lanes=Rate.of(config, 1, 400).needed_lanes)
        bits_a_clock = layout.lanes * 2 * (export.bits_per_symbol or 0) / layout.design.samples_per_symbol
        print(
            f"{path}: {layout.lanes} lanes, {design_area(layout) / 1e6:.0f} M gate equivalents, "
            f"{parts(layout) @ pj_a_gate / bits_a_clock:.1f} pJ a bit"
        )


if __name__ == "__main__":
    main()
