"""`fxdsp train`."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.compare import with_interval
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import Results, reporting

if TYPE_CHECKING:
    from fxdsp.capture.capture import Capture
    from fxdsp.chain.error_shares import ErrorBudget
    from fxdsp.chain.findings import LinkFit
    from fxdsp.chain.model import Model
    from fxdsp.config.schema import Config
    from fxdsp.workflow.run_folder import RunFolder

log = logging.getLogger(__name__)


class Start(NamedTuple):
    """The run that `--from` names, and its model."""

    run: Path
    model: Model


def train(  # noqa: PLR0917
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

        earlier = Start(start, RunFolder(start).model()) if start else None
        earlier_model = earlier.model if earlier else None
        config, capture = training_input(config, config_file, settings or (), data, earlier_model)
        results.values |= train_run(RunFolder(run), config, capture, results, earlier)


def training_input(
    config: Config,
    config_file: Path | None,
    settings: Sequence[str],
    data: Path | None,
    start: Model | None = None,
) -> tuple[Config, Capture | None]:
    """Load the capture. Without a configuration file, `start` or a simulated capture brings its own."""
    from fxdsp.capture.capture import (
        CAPTURE_FORMAT,
        Capture,
        read_oversampling,
        read_periodic,
        read_phase_window,
    )
    from fxdsp.config.file import override

    arrays = {}
    if data and _lacks_tx(data):
        arrays = CAPTURE_FORMAT.read_npz(data, ("rx", "periodic", "phase_window", "samples_per_symbol"))
    capture = Capture.load(data) if data and "rx" not in arrays else None
    if config_file is None and start:
        config = override(start.config, settings)
    elif config_file is None and capture and capture.simulated_with:
        log.info("Using the configuration that %s was simulated with.", data)
        config = override(capture.simulated_with, settings)
    if "rx" in arrays:
        rate = float(read_oversampling(arrays))
        capture = fxdsp.decide(config, arrays["rx"], read_periodic(arrays), read_phase_window(arrays), rate)
    return config, capture


def _lacks_tx(path: Path) -> bool:
    from fxdsp.support.files import npz_headers, open_npz

    with open_npz(path) as archive:
        return "tx" not in npz_headers(archive)


def train_run(
    run: RunFolder, config: Config, capture: Capture | None, results: Results, start: Start | None = None
) -> dict[str, Any]:
    """Train, store the model in the run's folder, print what was found, and return its JSON."""
    from fxdsp.chain.model import MODEL_FORMAT
    from fxdsp.support.files import check_replaceable
    from fxdsp.workflow.fitted_config import write_fitted_config

    check_replaceable(run.model_path, MODEL_FORMAT.owns)
    model = fxdsp.train(config, capture, start=start.model if start else None)
    model.save(run.model_path)
    fitted_path = write_fitted_config(model, run.path)

    # Retraining never fits the link, and widens only a model that had no PMD sections and so no additions.
    kept = []
    if start and model.link_fit:
        kept.append("fitted_link")
        results.say(f"The link was not fitted again. This fit was kept from {start.run}:")
    if model.link_fit:
        _show_fit(model.link_fit, fitted_path, results, is_new=start is None)
    if start and start.model.findings.additions:
        kept.append("added")
        for addition in model.findings.additions:
            results.say(f"Kept from {start.run}: {addition.purpose} ({addition.setting}).")
    else:
        for addition in model.findings.additions:
            results.say(str(addition))

    for note in (*(addition.offer for addition in model.findings.offers), *model.findings.notes):
        results.say(note)
    budget = model.findings.error_budget
    if budget:
        _show_budget(budget, results)
    interval_db = model.esnr_ci95_db
    reference = ", against its own decisions" if model.held_out.decided else ""
    results.say(
        f"Trained {model.chain.steps} steps: {with_interval(model.esnr_db, interval_db)} dB eSNR "
        f"on held-out data{reference}. Wrote {run.model_path}"
    )
    return {
        "float_esnr_db": model.esnr_db,
        "float_esnr_ci95_db": interval_db,
        "decided": model.held_out.decided,
        "steps": model.chain.steps,
        "iterations": int(model.learning_curve[-1, 0]),
        "model": run.model_path,
        "fitted_link": model.link_fit.to_dict() | {"config": fitted_path} if model.link_fit else None,
        "added": [addition.model_dump() for addition in model.findings.additions],
        "offered": [addition.model_dump() for addition in model.findings.offers],
        "error_budget": budget and budget.model_dump(),
        "kept": kept,
        "notes": model.findings.notes,
    }


def _show_fit(fit: LinkFit, path: Path | None, results: Results, *, is_new: bool) -> None:
    """Print the fitted link beside the stated one. A kept fit's verdict would be about another capture."""
    from rich import box
    from rich.table import Table

    from fxdsp.chain.findings import HEADINGS

    table = Table(*HEADINGS, box=box.SIMPLE_HEAD)
    for row in fit.rows():
        table.add_row(*row)
    for column in table.columns:
        column.justify = "right"
    results.show(table)
    sentences = ["± is one standard deviation."]
    if is_new:
        sentences.append(fit.verdict)
    if path:
        sentences.append(f"Wrote {path}")
    results.say(" ".join(sentences))


def _show_budget(budget: ErrorBudget, results: Results) -> None:
    from rich import box
    from rich.table import Table

    from fxdsp.chain.error_shares import BUDGET_HEADINGS

    table = Table(*BUDGET_HEADINGS, box=box.SIMPLE_HEAD)
    for row in budget.rows():
        table.add_row(*row)
    for column in table.columns[1:-1]:
        column.justify = "right"
    results.show(table)
