"""The work of the main commands: each step reads the run folder, stores its result there, and reports it."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

import fxdsp
from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import head
from fxdsp.cli.output import Results
from fxdsp.config import Config
from fxdsp.config_file import override
from fxdsp.errors import CheckFailed, FxdspError
from fxdsp.files import check_replaceable
from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.cost import design_cost
from fxdsp.hardware.folder import ExportFolder
from fxdsp.hardware.rtl_engine import run_update
from fxdsp.hardware.update import read_update
from fxdsp.receiver.model import MODEL_FORMAT, Model
from fxdsp.report.compare import Comparison
from fxdsp.run_folder import COMPARE_FORMAT, COSIM_FORMAT, RunFolder, verdict_path

_UPDATE_SYMBOLS = 2**13

log = logging.getLogger(__name__)


def training_input(
    config: Config,
    config_file: Path | None,
    settings: Sequence[str],
    data: Path | None,
    start: Model | None = None,
) -> tuple[Config, Capture | None]:
    """Load the capture. Without a configuration file, `start` or a simulated capture brings its own."""
    capture = Capture.load(data) if data else None
    if config_file is None and start:
        config = override(start.config, settings)
    elif config_file is None and capture and capture.simulated_with:
        log.info("Using the configuration that %s was simulated with.", data)
        config = override(capture.simulated_with, settings)
    return config, capture


def train(
    run: RunFolder, config: Config, capture: Capture | None, results: Results, start: Model | None = None
) -> dict[str, Any]:
    check_replaceable(run.model_path, MODEL_FORMAT.owns)
    model = fxdsp.train(config, capture, start=start)
    model.save(run.model_path)
    results.say(
        f"Trained {model.chain.steps} steps: {model.esnr_db:.2f} dB eSNR on held-out data. "
        f"Wrote {run.model_path}"
    )
    return {
        "float_esnr_db": model.esnr_db,
        "steps": model.chain.steps,
        "iterations": int(model.learning_curve[-1, 0]),
        "model": run.model_path,
    }


def update(model: Model, export: Path, folder: Path, results: Results) -> dict[str, Any]:
    design = fxdsp.export_update(model, export, folder)
    esnr_db = fxdsp.esnr_db(fxdsp.apply(design, model.held_out), model.held_out, model.config)
    results.say(
        f"Wrote register values to {folder}. With them the design gives {esnr_db:.2f} dB on held-out data."
    )
    return {"update": folder, "esnr_db": esnr_db, "float_esnr_db": model.esnr_db}


def cosim_update(
    model: Model, export: ExportFolder, folder: Path, simulator: str | None, results: Results
) -> None:
    design, capture = read_update(folder, export), head(model.held_out, _UPDATE_SYMBOLS)
    if design.model_id != model.chain.identifier():
        raise FxdspError(
            f"The update in {folder} is not from the run's model. Run `fxdsp export --update-for` again."
        )
    before, after = (
        fxdsp.esnr_db(out, capture, model.config) for out in run_update(export, design, capture, simulator)
    )
    results.values |= {"passed": True, "esnr_before_db": before, "esnr_after_db": after}
    results.say(
        f"The Verilog gave {before:.2f} dB before the update, and {after:.2f} dB after it, bit-exact."
    )


def export(model: Model, design: FixedChain, folder: Path, results: Results, **shape: Any) -> dict[str, Any]:
    layout = ExportFolder.open(fxdsp.export(model, design, folder, **shape)).layout
    lanes, latency = layout.lanes, layout.latency
    count = lanes * design_cost(design, layout.constants).multipliers
    results.say(
        f"Exported up to {design.coef_bits}-bit coefficients and {design.signal_bits}-bit signals: "
        f"{count:,} multipliers, {latency} clocks of latency. See {folder / 'datasheet.md'}"
    )
    return {
        "export": folder,
        "coef_bits": design.coef_bits,
        "signal_bits": design.signal_bits,
        "lanes": lanes,
        "multipliers": count,
        "latency_clocks": latency,
        "group_delay_samples": design.delay,
    }


def cosim(folder: ExportFolder, simulator: str | None, blocks: bool, waves: bool, results: Results) -> None:
    """Put the verdict in `results.values`, and fail unless it is a pass."""
    record = verdict_path(folder, blocks)
    check_replaceable(record, COSIM_FORMAT.owns)
    checked = {"design_id": folder.layout.design.identifier(), "rtl_digest": folder.rtl_digest()}
    verdict = fxdsp.cosim(folder.path, simulator=simulator, blocks=blocks, waves=waves)
    values = {"passed": verdict.passed} | asdict(verdict) | {"waves": verdict.waves and str(verdict.waves)}
    COSIM_FORMAT.write_json(record, values | checked)
    results.values |= values
    if verdict.waves:
        results.say(f"Waveform: {verdict.waves}")
    counts = f"{verdict.samples_compared:,} samples compared, {verdict.differing_bits:,} differing bits"
    if not verdict.passed:
        lines = [str(verdict.mismatch)] if verdict.mismatch else []
        raise CheckFailed(
            "\n  ".join(
                [f"Co-simulation FAILED on {verdict.simulator}: {counts}.", *lines, *verdict.problems]
            )
        )
    results.say(f"Co-simulation passed on {verdict.simulator}: {counts}.")


def compare(
    run: RunFolder,
    model: Model,
    designs: Sequence[FixedChain | int],
    capture: Capture | None,
    results: Results,
) -> dict[str, Any]:
    from fxdsp.report.compare_plot import plot_comparison
    from fxdsp.report.figures import is_our_png, save_png

    record, plot = run.path / "compare.json", run.path / "compare.png"
    check_replaceable(record, COMPARE_FORMAT.owns)
    check_replaceable(plot, is_our_png)
    comparison = fxdsp.compare(model, designs, capture)
    save_png(plot_comparison(comparison), plot)
    COMPARE_FORMAT.write_json(record, comparison.to_dict())
    for table in _tables(comparison):
        results.show(table)
    tracked = f", phase tracked over {comparison.phase_window} symbols" if comparison.phase_window else ""
    results.say(f"Measured on {comparison.symbols:,} unseen symbols{tracked}. Plot: {plot}")
    return comparison.to_dict() | {"plot": plot}


def _tables(comparison: Comparison) -> list[Table]:
    floating = Table("float receiver", "PMD inverse", "eSNR dB", box=box.SIMPLE_HEAD)
    for baseline in comparison.baselines:
        floating.add_row(baseline.name, f"lumped, {baseline.pmd_inverse}", f"{baseline.esnr_db:.2f}")
    floating.add_row("LDBP-PMD", "trained", f"{comparison.float_esnr_db:.2f}", style="bold")
    headers = (
        "coef\nbits",
        "signal\nbits",
        "eSNR\ndB",
        "penalty\ndB",
        "from\ncoefs",
        "from\nrounding",
        "from\nclipping",
    )
    fixed = Table(*headers, "values\nsaturated", box=box.SIMPLE_HEAD)
    for r in comparison.fixed:
        decibels = (r.esnr_db, r.penalty_db, r.coefficients_db, r.signal_rounding_db, r.clipping_db)
        fixed.add_row(
            str(r.coef_bits),
            str(r.signal_bits),
            *(f"{x:z.2f}" for x in decibels),
            str(sum(r.saturations.values())),
        )
    for column in (floating.columns[-1], *fixed.columns):
        column.justify = "right"
    if comparison.float_ber is None:
        return [floating, fixed]
    bits = Table("LDBP-PMD", "BER", "Q dB", "GMI bit/symbol", box=box.SIMPLE_HEAD)
    rows = [("float", comparison.float_ber, comparison.float_q_factor_db, comparison.float_gmi)]
    rows += [
        (f"{r.coef_bits}/{r.signal_bits} bits", r.ber or 0.0, r.q_factor_db, r.gmi) for r in comparison.fixed
    ]
    for name, ber, q_db, gmi in rows:
        bits.add_row(
            name, f"{ber:.2e}" if ber else "no errors", "" if q_db is None else f"{q_db:.2f}", f"{gmi:.3f}"
        )
    return [floating, fixed, bits]
