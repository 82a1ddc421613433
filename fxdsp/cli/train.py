"""`fxdsp train`."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import Results, reporting

if TYPE_CHECKING:
    from fxdsp.capture.capture import Capture
    from fxdsp.config.schema import Config
    from fxdsp.receiver.model import Model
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
    """Train the float receiver. A part of the data is held out to judge it."""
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
    from fxdsp.capture.capture import Capture
    from fxdsp.config.file import override

    capture = Capture.load(data) if data else None
    if config_file is None and start:
        config = override(start.config, settings)
    elif config_file is None and capture and capture.simulated_with:
        log.info("Using the configuration that %s was simulated with.", data)
        config = override(capture.simulated_with, settings)
    return config, capture


def train_run(
    run: RunFolder, config: Config, capture: Capture | None, results: Results, start: Model | None = None
) -> dict[str, Any]:
    from fxdsp.receiver.model import MODEL_FORMAT
    from fxdsp.support.files import check_replaceable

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
