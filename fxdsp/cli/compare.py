"""`fxdsp compare`."""

from __future__ import annotations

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

    from fxdsp.report.compare import Comparison
    from fxdsp.report.powers import PowerSweep
    from fxdsp.workflow.run_folder import RunFolder

_FIXED_HEADINGS = (
    "coef\nbits",
    "signal\nbits",
    "eSNR\ndB",
    "penalty\ndB",
    "from\ncoefs",
    "from\nrounding",
    "from\nclipping",
    "values\nsaturated",
)


def compare(  # noqa: PLR0917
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
    powers: Annotated[
        bool,
        Option(
            "--powers", help="Also find each receiver's best launch power, and its gain there, to ±0.02 dB."
        ),
    ] = False,
) -> None:
    """Compare the eSNR of the baselines, the float model and fixed point: a table and a plot."""
    with reporting(as_json) as results:
        word_lengths = options.numbers("--bits", bits)
        check_bits(*word_lengths)
        if data and held_out:
            raise FxdspError("--data and --held-out both say what to measure on. Give one of them.")
        if data and powers:
            raise FxdspError("--powers simulates the model's own link, so it cannot be combined with --data.")
        from fxdsp.workflow.run_folder import RunFolder

        folder = RunFolder(run)
        model = folder.model()
        exported = [folder.export(export_dir).layout.design] if export_dir or not word_lengths else []
        capture = fxdsp.Capture.load(data) if data else None
        comparison = fxdsp.compare(
            model, [*exported, *word_lengths], capture, fresh=not held_out, powers=powers
        )
        results.values |= show_comparison(folder, comparison, results)


def show_comparison(run: RunFolder, comparison: Comparison, results: Results) -> dict[str, Any]:
    """Print a comparison, store it in the run's folder with its plot, and return its JSON."""
    from fxdsp.report.charts import launch_power
    from fxdsp.report.compare_plot import plot_comparison
    from fxdsp.support.figures import is_our_png, save_png
    from fxdsp.support.files import check_replaceable
    from fxdsp.workflow.run_folder import COMPARE_FORMAT

    record = run.path / "compare.json"
    plot = run.path / "compare.png"
    check_replaceable(record, COMPARE_FORMAT.owns)
    check_replaceable(plot, is_our_png)
    power_plot = run.path / "powers.png"
    if comparison.powers:
        save_png(launch_power(comparison.powers), power_plot)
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
    if not comparison.powers:
        return comparison.to_dict() | {"plot": plot}
    show_powers(comparison.powers, results)
    results.say(f"Plot: {power_plot}")
    return comparison.to_dict() | {"plot": plot, "powers_plot": power_plot}


def show_powers(sweep: PowerSweep, results: Results) -> None:
    """Print each receiver at its own best launch power."""
    from rich import box
    from rich.table import Table

    table = Table("receiver", "best power dBm", "eSNR dB", "gain dB", box=box.SIMPLE_HEAD)
    for result in sweep.receivers:
        power = f"{result.launch_power_dbm:z.1f}" + ("" if result.is_peak else " or beyond")
        gain = "" if result is sweep.baselines[0] else with_interval(result.gain_db, result.gain_ci95_db)
        table.add_row(result.name, power, with_interval(result.esnr_db, result.esnr_ci95_db), gain)
    for column in table.columns[1:]:
        column.justify = "right"
    results.show(table)
    results.say(
        "A gain is over dispersion compensation at its own best power. "
        f"Each power has {sweep.symbols:,} freshly simulated symbols."
    )


def with_interval(decibels: float, half_width: float) -> str:
    """Format a figure with its interval, which is never shown as zero."""
    return f"{decibels:z.2f} ±{max(half_width, 0.01):.2f}"


def _tables(comparison: Comparison) -> list[Table]:
    tables = [_float_table(comparison), _fixed_table(comparison)]
    if comparison.float_ber is not None:
        tables.append(_bit_table(comparison))
    return tables


def _float_table(comparison: Comparison) -> Table:
    from rich import box
    from rich.table import Table

    table = Table("float receiver", "PMD inverse", "eSNR dB", box=box.SIMPLE_HEAD)
    for baseline in comparison.baselines:
        esnr = with_interval(baseline.esnr_db, baseline.esnr_ci95_db)
        table.add_row(baseline.name, f"lumped, {baseline.pmd_inverse}", esnr)
    esnr = with_interval(comparison.float_esnr_db, comparison.float_esnr_ci95_db)
    table.add_row("LDBP-PMD", "trained", esnr, style="bold")
    table.columns[-1].justify = "right"
    return table


def _fixed_table(comparison: Comparison) -> Table:
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, collapse_padding=True)
    for heading in _FIXED_HEADINGS:
        table.add_column(heading, justify="right")
    for result in comparison.fixed:
        causes_db = (result.coefficients_db, result.signal_rounding_db, result.clipping_db)
        table.add_row(
            str(result.coef_bits),
            str(result.signal_bits),
            with_interval(result.esnr_db, result.esnr_ci95_db),
            with_interval(result.penalty_db, result.penalty_ci95_db),
            *(f"{decibels:z.2f}" for decibels in causes_db),
            str(sum(result.saturations.values())),
        )
    return table


def _bit_table(comparison: Comparison) -> Table:
    from rich import box
    from rich.table import Table

    table = Table("LDBP-PMD", "BER", "Q dB", "GMI bit/symbol", box=box.SIMPLE_HEAD)

    def add_row(name: str, ber: float | None, q_db: float | None, gmi: float | None) -> None:
        ber_text = f"{ber:.2e}" if ber else "no errors"
        q_text = "" if q_db is None else f"{q_db:.2f}"
        table.add_row(name, ber_text, q_text, f"{gmi:.3f}")

    add_row("float", comparison.float_ber, comparison.float_q_factor_db, comparison.float_gmi)
    for result in comparison.fixed:
        add_row(f"{result.coef_bits}/{result.signal_bits} bits", result.ber, result.q_factor_db, result.gmi)
    return table
