"""`fxdsp study`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fxdsp.cli import options
from fxdsp.cli.output import reporting
from fxdsp.support.errors import CheckFailed, FxdspError

if TYPE_CHECKING:
    from rich.table import Table

    from fxdsp.studies.summary import TableRow


def study(  # noqa: PLR0917
    name: Annotated[
        str, Argument(metavar="STUDY", help="A study's TOML file, or the name of a built-in one.")
    ],
    realizations: Annotated[
        int | None, Option(metavar="N", help="PMD realizations. Default: the study's.")
    ] = None,
    settings: options.Settings = None,
    workers: Annotated[
        int | None, Option(metavar="N", min=1, help="Local workers. Default: one a core.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster instead.")] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to write. Default: RUN/studies/STUDY.")
    ] = None,
    run: options.Run = options.DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Run a grid of settings over PMD realizations. Run it again to resume.

    Built in: table (the paper's, with learning curves), table-adam (the same by the paper's recipe),
    rotations, launch-power, lumped, dgd-length, pmd-every, pmd-change and word-length.
    """
    with reporting(as_json) as results:
        from fxdsp.studies.plan import locate, read_study

        if scheduler and workers:
            raise FxdspError("--workers starts local workers. Leave it out with --scheduler.")
        path = locate(name)
        cases = read_study(path, settings or (), realizations)
        from fxdsp.studies.results import write_results
        from fxdsp.studies.runner import run_cases

        folder = out or run / "studies" / path.stem
        outcomes = run_cases(cases, folder / "cases", scheduler, workers)
        rows = write_results(outcomes, folder)
        failed = [outcome for outcome in outcomes if outcome.error is not None]
        results.values |= {"folder": folder, "cases": len(cases), "failed": len(failed)}
        results.values["table"] = [row._asdict() for row in rows]
        results.show(_table(rows))
        results.say(f"Wrote CSV files and plots to {folder}")
        if failed:
            lines = [
                f"{outcome.case.variant}, realization {outcome.case.realization}: {outcome.error}"
                for outcome in failed[:5]
            ]
            heading = (
                f"{len(failed)} of {len(cases)} cases failed, and are in no mean. failures.csv lists them."
            )
            raise CheckFailed("\n  ".join([heading, *lines]))


def _table(rows: Sequence["TableRow"]) -> "Table":
    from rich import box
    from rich.table import Table

    from fxdsp.studies.plots import short

    columns = {
        "n": ("realizations", "d"),
        "eSNR": ("esnr_db", ".2f"),
        "std": ("std_db", ".3f"),
        "peak": ("peak_esnr_db", ".2f"),
        "paper": ("paper_esnr_db", ".2f"),
        "iter.": ("iterations_to_1pct", ".0f"),
        "paper\niter.": ("paper_iterations", "d"),
        "DOF": ("degrees_of_freedom", ".0f"),
        "RMs": ("multiplications", ".0f"),
    }
    table = Table("system", *columns, box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for row in rows:
        cells = [_cell(getattr(row, field), spec) for field, spec in columns.values()]
        name = short(row.variant) if row.system == "trained" else f"  {row.system}"
        if row.failed:
            name += f" ({row.failed} FAILED)"
        table.add_row(name, *cells)
    for column in table.columns[1:]:
        column.justify = "right"
        column.no_wrap = True
    return table


def _cell(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)
