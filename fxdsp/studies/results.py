"""A study's CSV files and plots."""

from collections.abc import Sequence
from pathlib import Path

from fxdsp.studies.plan import Row
from fxdsp.studies.plots import study_plots
from fxdsp.studies.runner import Outcome
from fxdsp.studies.summary import Statistic, TableRow, summarize, table
from fxdsp.support.figures import save_png
from fxdsp.support.tables import save_csv


def write_results(outcomes: Sequence[Outcome], folder: Path) -> list[TableRow]:
    """Write the table, the statistics, every measurement and every failure, and return the table."""
    variants = summarize(outcomes)
    rows = table(variants)
    save_csv(folder / "table.csv", TableRow._fields, rows)
    statistics = [
        (variant.label, quantity, x, *statistic)
        for variant in variants
        for quantity, points in variant.quantities.items()
        for x, statistic in points.items()
    ]
    save_csv(folder / "summary.csv", ("variant", "quantity", "x", *Statistic._fields), statistics)
    measurements = [
        (outcome.case.variant, outcome.case.realization, *row) for outcome in outcomes for row in outcome.rows
    ]
    save_csv(folder / "measurements.csv", ("variant", "realization", *Row._fields), measurements)
    failures = [
        (outcome.case.variant, outcome.case.realization, outcome.error)
        for outcome in outcomes
        if outcome.error is not None
    ]
    save_csv(folder / "failures.csv", ("variant", "realization", "error"), failures)
    for stem, figure in study_plots(variants, rows):
        save_png(figure, folder / f"{stem}.png")
    return rows
