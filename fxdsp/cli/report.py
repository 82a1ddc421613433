"""`fxdsp report`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import reporting


def report(
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Default: RUN/report.html.")
    ] = None,
    run: options.Run = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Write one HTML file with the run's verdict, plots and cost."""
    with reporting(as_json) as results:
        path = fxdsp.write_report(run, output)
        results.values["report"] = path
        results.say(f"Wrote {path}")
