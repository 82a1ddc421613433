"""`fxdsp apply`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, cast

from typer import Argument, Option

from fxdsp.cli import options
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import reporting
from fxdsp.support.errors import FxdspError


class Engine(StrEnum):
    FLOAT = "float"
    FIXED = "fixed"
    FXPMATH = "fxpmath"
    RTL = "rtl"


def apply(
    capture_file: Annotated[Path, Argument(metavar="CAPTURE", help="The .npz capture to process.")],
    output: options.Output,
    engine: Annotated[
        Engine, Option(help="float runs the model. The others run the export, and give identical arrays.")
    ] = Engine.FLOAT,
    simulator: options.SimulatorChoice = None,
    export_dir: options.ExportDir = None,
    run: options.Run = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Run the model or its export on a capture, and write the output samples as `out`."""
    with reporting(as_json) as results:
        from fxdsp.capture.on_disk import OUTPUT_FORMAT, DiskArray, samples_on_disk, save_output
        from fxdsp.support.files import check_replaceable
        from fxdsp.workflow import engines
        from fxdsp.workflow.run_folder import RunFolder

        if engine is Engine.FLOAT and export_dir:
            raise FxdspError(
                "The float engine runs the model, not an export. Add --engine fixed, or drop --export."
            )
        folder = RunFolder(run)
        receiver = folder.model() if engine is Engine.FLOAT else folder.export(export_dir).path
        model = folder.model() if folder.model_path.exists() and not export_dir else None
        check_replaceable(output, OUTPUT_FORMAT.owns)
        with samples_on_disk(capture_file, output) as capture:
            result = engines.run(receiver, capture, engine.value, simulator, model)
            save_output(cast(DiskArray, result.out), output)
        samples = capture.rx.shape[0] * capture.rx.shape[2]
        results.values |= {"output": output, "engine": engine, "samples": samples}
        results.say(f"Wrote {samples:,} samples from the {engine} engine to {output}")
        if engine is Engine.RTL:
            results.say("Every bit equals the integer model.")
        if result.saturations:
            results.values["saturations"] = {
                name: count for name, count in result.saturations.items() if count
            }
            results.say(f"{sum(result.saturations.values()):,} values saturated; --json lists them by node.")
