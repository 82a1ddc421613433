"""`fxdsp train`."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.compare import with_interval
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import Results, reporting

if TYPE_CHECKING:
    from fxdsp.capture.capture import Capture
    from fxdsp.chain.model import Model
    from fxdsp.config.schema import Config
    from fxdsp.workflow.run_folder import RunFolder

log = logging.getLogger(__name__)


def train(
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
    data: options.TrainingData = None,
    start: Annotated[
        Path | None,
        Option("--from", metavar="RUN", help="Retrain this run's model after its PMD has changed."),
    ] = None,
    run: options.Run = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Train the float receiver. With a capture, fit the link to it first.

    A QAM capture needs no sent symbols: without tx, it is trained on its own decisions.
    """
    with reporting(as_json) as results:
        config = fxdsp.load_config(config_file, settings or ())
        from fxdsp.workflow.run_folder import RunFolder

        earlier = RunFolder(start).model() if start else None
        config, capture = training_input(config, config_file, settings or (), data, earlier)
        results.values |= train_run(RunFolder(run), config, capture, results, earlier)


def training_input(
    config: Config,
    config_file: Path | None,
    settings: Sequence[str],
    data: Path | None,
    start: Model | None = None,
) -> tuple[Config, Capture | None]:
    """Load the capture. Without a configuration file, `start` or a simulated capture brings its own."""
    from fxdsp.capture.capture import CAPTURE_FORMAT, Capture, read_periodic, read_phase_window
    from fxdsp.config.file import override

    arrays = (
        CAPTURE_FORMAT.read_npz(data, ("rx", "periodic", "phase_window")) if data and _lacks_tx(data) else {}
    )
    capture = Capture.load(data) if data and "rx" not in arrays else None
    if config_file is None and start:
        config = override(start.config, settings)
    elif config_file is None and capture and capture.simulated_with:
        log.info("Using the configuration that %s was simulated with.", data)
        config = override(capture.simulated_with, settings)
    if "rx" in arrays:
        capture = fxdsp.decide(config, arrays["rx"], read_periodic(arrays), read_phase_window(arrays))
    return config, capture


def _lacks_tx(path: Path) -> bool:
    from fxdsp.support.files import npz_headers, open_npz

    with open_npz(path) as archive:
        return "tx" not in npz_headers(archive)


def train_run(
    run: RunFolder, config: Config, capture: Capture | None, results: Results, start: Model | None = None
) -> dict[str, Any]:
    from fxdsp.chain.model import MODEL_FORMAT
    from fxdsp.support.files import check_replaceable

    check_replaceable(run.model_path, MODEL_FORMAT.owns)
    model = fxdsp.train(config, capture, start=start)
    model.save(run.model_path)
    fitted, interval = _show_fit(run, model, results), model.esnr_ci95_db
    for addition in model.findings.additions:
        results.say(str(addition))
    results.say(
        f"Trained {model.chain.steps} steps: {with_interval(model.esnr_db, interval)} dB eSNR "
        f"on held-out data{', against its own decisions' * model.held_out.decided}. Wrote {run.model_path}"
    )
    return {
        "float_esnr_db": model.esnr_db,
        "float_esnr_ci95_db": interval,
        "decided": model.held_out.decided,
        "steps": model.chain.steps,
        "iterations": int(model.learning_curve[-1, 0]),
        "model": run.model_path,
        "fitted_link": fitted,
        "added": [addition.model_dump() for addition in model.findings.additions],
    }


def _show_fit(run: RunFolder, model: Model, results: Results) -> dict[str, Any] | None:
    """Print the fitted link beside the stated one, write it as a configuration, and return its JSON."""
    from rich import box
    from rich.table import Table

    from fxdsp.chain.findings import HEADINGS
    from fxdsp.workflow.fitted_config import write_fitted_config

    path = write_fitted_config(model, run.path)
    if not (fit := model.link_fit):
        return None
    table = Table(*HEADINGS, box=box.SIMPLE_HEAD)
    for row in fit.rows():
        table.add_row(*row)
    for column in table.columns:
        column.justify = "right"
    results.show(table)
    results.say(f"± is one standard deviation. {fit.verdict}" + (f" Wrote {path}" if path else ""))
    return fit.to_dict() | {"config": path}
