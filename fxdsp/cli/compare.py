"""`fxdsp compare`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import Results, reporting
from fxdsp.config.design_options import check_bits
from fxdsp.support.errors import FxdspError

if TYPE_CHECKING:
    from rich.table import Table

    from fxdsp.capture.capture import Capture
    from fxdsp.chain.model import Model
    from fxdsp.fixed.design import FixedChain
    from fxdsp.report.compare import Comparison
    from fxdsp.workflow.run_folder import RunFolder


def compare(
    bits: Annotated[
        str | None,
        Option(metavar="N,N,...", help="Word lengths, such as 8,10,12. Default: the current export."),
    ] = None,
    data: Annotated[
        Path | None, Option(metavar="CAPTURE", help="A capture to measure on. Default: see --held-out.")
    ] = None,
    held_out: Annotated[
        bool,
        Option(
            "--held-out",
            help="Use the held-out data even if the link is simulated, not fresh symbols for ±0.03 dB.",
        ),
    ] = False,
    export_dir: options.ExportDir = None,
    run: options.Run = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Compare the eSNR of the baselines, the float model and fixed point: a table and a plot."""
    with reporting(as_json) as results:
        words = options.numbers("--bits", bits)
        check_bits(*words)
        if data and held_out:
            raise FxdspError("--data and --held-out both say what to measure on. Give one of them.")
        from fxdsp.workflow.run_folder import RunFolder

        folder = RunFolder(run)
        model = folder.model()
        exported = [folder.export(export_dir).layout.design] if export_dir or not words else []
        capture = fxdsp.Capture.load(data) if data else None
        results.values |= compare_run(folder, model, [*exported, *words], capture, results, not held_out)


def compare_run(
    run: RunFolder,
    model: Model,
    designs: Sequence[FixedChain | int],
    capture: Capture | None,
    results: Results,
    fresh: bool = True,
) -> dict[str, Any]:
    return show_comparison(run, fxdsp.compare(model, designs, capture, fresh=fresh), results)


def show_comparison(run: RunFolder, comparison: Comparison, results: Results) -> dict[str, Any]:
    """Print a comparison, store it in the run's folder with its plot, and return its JSON."""
    from fxdsp.report.compare_plot import plot_comparison
    from fxdsp.support.figures import is_our_png, save_png
    from fxdsp.support.files import check_replaceable
    from fxdsp.workflow.run_folder import COMPARE_FORMAT

    record, plot = run.path / "compare.json", run.path / "compare.png"
    check_replaceable(record, COMPARE_FORMAT.owns)
    check_replaceable(plot, is_our_png)
    save_png(plot_comparison(comparison), plot)
    COMPARE_FORMAT.write_json(record, comparison.to_dict())
    for table in _tables(comparison):
        results.show(table)
    if comparison.constellation:
        results.say(f"The symbols were taken as {comparison.constellation}.")
    kind = "freshly simulated" if comparison.data == "fresh" else "unseen"
    tracked = f", phase tracked over {comparison.phase_window} symbols" if comparison.phase_window else ""
    results.say(f"Measured on {comparison.symbols:,} {kind} symbols{tracked}; ± is a 95 % interval.")
    results.say(f"Plot: {plot}")
    return comparison.to_dict() | {"plot": plot}


def with_interval(decibels: float, half_width: float) -> str:
    """Format a figure with its interval, which is never shown as zero."""
    return f"{decibels:z.2f} ±{max(half_width, 0.01):.2f}"


def _tables(comparison: Comparison) -> list[Table]:
    from rich import box
    from rich.table import Table

    floating = Table("float receiver", "PMD inverse", "eSNR dB", box=box.SIMPLE_HEAD)
    for baseline in comparison.baselines:
        floating.add_row(
            baseline.name,
            f"lumped, {baseline.pmd_inverse}",
            with_interval(baseline.esnr_db, baseline.esnr_ci95_db),
        )
    floating.add_row(
        "LDBP-PMD",
        "trained",
        with_interval(comparison.float_esnr_db, comparison.float_esnr_ci95_db),
        style="bold",
    )
    headers = (
        "coef\nbits",
        "signal\nbits",
        "eSNR\ndB",
        "penalty\ndB",
        "from\ncoefs",
        "from\nrounding",
        "from\nclipping",
    )
    fixed = Table(*headers, "values\nsaturated", box=box.SIMPLE_HEAD, collapse_padding=True)
    for r in comparison.fixed:
        decibels = (r.coefficients_db, r.signal_rounding_db, r.clipping_db)
        fixed.add_row(
            str(r.coef_bits),
            str(r.signal_bits),
            with_interval(r.esnr_db, r.esnr_ci95_db),
            with_interval(r.penalty_db, r.penalty_ci95_db),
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
