"""The field's WDM benchmark: five channels of 64-QAM, of which the middle one is received.

    gains LINK...   trains, searches within each cost, and measures each design at its best power
    plot            draws those results beside the published ones
    simulator       dispersion compensation against the published SNRs, and the first link against a finer run
    training        the time and the memory of `fxdsp train` on 100,000 symbols of the first link
    exports         exports the first link's EDC, one step and 600 RM/2D, to give to fft_silicon.py
    pmd             what the PMD sections gain on the first link at 0.1 ps/√km, and which the search keeps

Models, designs and results are kept in --folder, so an interrupted run goes on. All of it takes about two
hours.
"""

import argparse
import json
import math
import os
import resource
import subprocess
import sys
import time
import tomllib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import fxdsp
from fxdsp.capture.meter import Meter
from fxdsp.chain.baselines import undo_dispersion
from fxdsp.chain.chain import cd_block
from fxdsp.chain.model import Model
from fxdsp.config.file import override
from fxdsp.config.schema import Config
from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.rtl.area import design_area
from fxdsp.hardware.rtl.cost import multiplications_per_2d
from fxdsp.hardware.rtl.forms import fft_sizes, line_rate_lanes
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.link.resolution import resolution
from fxdsp.long_steps.cd_filters import cd_filters
from fxdsp.support.arrays import rms
from fxdsp.support.figures import BLUE, GREEN, GREY, ORANGE, new_figure, save_png

HERE = Path(__file__).parent
EXAMPLE = HERE.parent / "examples/wdm_93gbd.toml"
LINKS: dict[str, Any] = tomllib.loads((HERE / "wdm_published.toml").read_text())
FIRST = "long-93"
PMD_FIBRES = 2
EDC_ERROR = 4e-5
"""It costs 0.01 dB."""


def link(name: str, *settings: str) -> Config:
    return fxdsp.load_config(EXAMPLE, [*LINKS[name]["settings"], *settings])


def trained(config: Config, run: Path) -> Model:
    if not (run / "model.npz").exists():
        fxdsp.train(config).save(run / "model.npz")
    return Model.load(run / "model.npz")


def searched(model: Model, path: Path, **limits: Any) -> FixedChain:
    if not path.exists():
        fxdsp.optimize(model, **limits).design.save(path)
    return FixedChain.load(path)


def described(model: Model, design: FixedChain) -> dict[str, Any]:
    """Return a design's cost as an export has it. The areas are at line rate and 400 MHz."""
    lanes = line_rate_lanes(model.config)
    return {
        "kerr_steps": sum(block.traits.nonlinear for block in design.blocks),
        "sections": sum(block.traits.mixes_polarizations for block in design.blocks),
        "bits": design.signal_bits,
        "fft_sizes": sorted({size or 0 for size in fft_sizes(design)}),
        "cost": round(multiplications_per_2d(design, Layout(design).cost), 1),
        "million_gates": round(design_area(Layout(design, lanes=lanes)) / 1e6),
        "free_running": round(design_area(Layout(design, lanes=lanes, free_running=True, booth=True)) / 1e6),
    }


def gains(name: str, folder: Path) -> None:
    run = folder / name
    model = trained(link(name), run)
    designs = [
        searched(model, run / f"within-{limit}.json", max_multiplications=limit)
        for limit in LINKS[name]["limits"]
    ]
    designs.append(fxdsp.quantize(model))
    sweep = fxdsp.compare(model, designs, powers=True).powers
    assert sweep
    rows = [
        asdict(result) | described(model, design) for result, design in zip(sweep.fixed, designs, strict=True)
    ]
    (run / "results.json").write_text(json.dumps({"searched": rows[:-1], "default": rows[-1]}))
    print(f"{LINKS[name]['title']}, on {sweep.symbols:,} symbols a power")
    for result, design in zip(sweep.receivers, [None] * (len(sweep.baselines) + 1) + designs, strict=True):
        print(
            f"  {result.name:28} {result.esnr_db:.2f} dB at {result.launch_power_dbm:.1f} dBm, gain "
            f"{result.gain_db:.3f} ±{result.gain_ci95_db:.3f}",
            described(model, design) if design else "",
            flush=True,
        )


def plot(folder: Path, path: Path) -> None:
    figure = new_figure(10, 6.6)
    for axes, name in zip(figure.subplots(2, 2, sharey=True).flat, LINKS, strict=True):
        draw_link(axes, LINKS[name], json.loads((folder / name / "results.json").read_text())["searched"])
    figure.supxlabel("real multiplications a symbol of one polarization (RM/2D)", fontsize=11)
    figure.supylabel("gain over dispersion compensation (dB)", fontsize=11)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    save_png(figure, path)


def draw_link(axes: Axes, published: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    costs, gains_db = ([row[key] for row in rows] for key in ("cost", "gain_db"))
    axes.plot(costs, gains_db, "o-", color=BLUE, label="fxdsp, integer model")
    for key, style, colour, label in (
        ("l_essfm", "s--", ORANGE, "L-ESSFM, float"),
        ("cb_essfm", "D", GREEN, "CB-ESSFM, float"),
    ):
        if key in published:
            _, gain_db, cost = np.array(published[key]).T
            axes.plot(cost, gain_db, style, color=colour, markersize=5, label=label, zorder=1)
    axes.plot(*published["ldbp"][::-1], "^", color=GREY, label="time-domain LDBP, float")
    axes.set(title=published["title"], xscale="log", xlim=(40, 15_000), ylim=(0, 1.35))
    ticks = [50, 100, 200, 500, 1000, 2000, 5000, 10_000]
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.grid(alpha=0.3)


def edc_snr_db(config: Config) -> tuple[float, float]:
    """Return dispersion compensation's SNR with its interval. An unbiased estimate's eSNR is 1 + the SNR."""
    capture = fxdsp.simulate(config)
    meter = Meter.of(config, capture)
    out = undo_dispersion(capture.rx, config) / rms(capture.rx)
    result = meter.measure(out * meter.gain(out, capture.tx), capture.tx)
    return 10 * math.log10(10 ** (result.esnr_db / 10) - 1), result.ci95_db


def simulator() -> None:
    for name, published in LINKS.items():
        for power_dbm, published_db in published["edc"]:
            config = link(name, f"signal.launch_power_dbm={power_dbm}")
            start = time.perf_counter()
            snr_db, interval_db = edc_snr_db(config)
            print(
                f"{published['title']} at {power_dbm} dBm: {snr_db:.2f} ±{interval_db:.2f} dB, published "
                f"{published_db:.2f}; {resolution(config)}, {time.perf_counter() - start:.0f} s",
                flush=True,
            )
    config = link(FIRST)
    steps, oversampling = resolution(config)
    finer = [f"simulation.steps_per_span={2 * steps}", f"simulation.samples_per_symbol={2 * oversampling}"]
    change_db = edc_snr_db(override(config, finer))[0] - edc_snr_db(config)[0]
    print(f"Twice the steps and the samples, on the same symbols and noise: {change_db:+.3f} dB")


def training(folder: Path) -> None:
    """The capture is one block that does not wrap round, and does not say how it was made."""
    path = folder / "capture.npz"
    if not path.exists():
        start = time.perf_counter()
        capture = fxdsp.simulate(link(FIRST), blocks=1, symbols=2**17)
        print(f"Simulating one block of 131,072 symbols: {time.perf_counter() - start:.0f} s")
        replace(capture.cut(0, 100_000), simulated_with=None).save(path)
    command = [
        sys.executable,
        "-m",
        "fxdsp",
        "train",
        "--config",
        EXAMPLE,
        "--data",
        path,
        "--run",
        folder / "timed",
    ]
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, env=os.environ | {"FXDSP_CACHE": ""})
    gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(f"train: {time.perf_counter() - start:.0f} s, {gigabytes:.1f} GB")


def linear_design(model: Model) -> FixedChain:
    """Return dispersion compensation as one filter, with 10-bit words."""
    [taps] = cd_filters(model.config, np.array([model.config.link.total_beta2_ps2]), EDC_ERROR)
    return fxdsp.quantize(replace(model, chain=replace(model.chain, blocks=(cd_block(0, taps),))))


def exports(folder: Path) -> None:
    """Needs `gains` on the first link."""
    run = folder / FIRST
    model = Model.load(run / "model.npz")
    designs = {"edc": linear_design(model)}
    designs |= {f"within-{limit}": FixedChain.load(run / f"within-{limit}.json") for limit in (76, 600)}
    for name, design in designs.items():
        print(
            fxdsp.export(model, design, run / name, free_running=True), described(model, design), flush=True
        )


def pmd(folder: Path) -> None:
    for seed in range(PMD_FIBRES):
        run = folder / f"pmd-{seed}"
        config = link(
            FIRST, "link.pmd_ps_per_sqrt_km=0.1", f"simulation.pmd_seed={seed}", "simulation.blocks=8"
        )
        model = trained(config, run)
        designs = [fxdsp.quantize(model, 12)]
        if seed == 0:
            designs.append(searched(model, run / "searched.json", max_multiplications=750))
        test = fxdsp.simulate(config, blocks=5, seed=1)
        result = fxdsp.compare(model, designs, test)
        linear, _, ideal, _ = result.baselines
        fitted = fxdsp.compare(model, [], replace(test, simulated_with=None)).baselines[2]
        print(
            f"fibre {seed}: with the sections {result.float_esnr_db:.3f} dB; without them "
            f"{ideal.esnr_db:.3f} behind the true PMD's inverse, and {fitted.esnr_db:.3f} behind a fitted "
            f"one; EDC {linear.esnr_db:.3f}"
        )
        for fixed, design in zip(result.fixed, designs, strict=True):
            print(f"  {fixed.esnr_db:.3f} dB", described(model, design), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["gains", "plot", "simulator", "training", "exports", "pmd"])
    parser.add_argument(
        "links", nargs="*", default=list(LINKS), help=f"of {', '.join(LINKS)}; by default all"
    )
    parser.add_argument("--folder", type=Path, default=Path("runs/wdm"))
    options = parser.parse_args()
    if options.part == "gains":
        for name in options.links:
            gains(name, options.folder)
    elif options.part == "plot":
        plot(options.folder, HERE.parent / "docs/wdm.png")
    elif options.part == "simulator":
        simulator()
    else:
        {"training": training, "exports": exports, "pmd": pmd}[options.part](options.folder)


if __name__ == "__main__":
    main()
