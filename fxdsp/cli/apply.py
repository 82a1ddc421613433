"""`fxdsp apply`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Argument, Option

from fxdsp.cli import options
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import Results, reporting
from fxdsp.support.errors import FxdspError

if TYPE_CHECKING:
    from fxdsp.hardware.export.folder import ExportFolder


class Engine(StrEnum):
    FLOAT = "float"
    FIXED = "fixed"
    FXPMATH = "fxpmath"
    RTL = "rtl"


def apply(  # noqa: PLR0917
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
    """Run the model or its export on a capture, and write the output samples as `out`.

    An export with a live receiver gives `symbols`, `locked` and `signal_lost` instead, and with a frame
    `frame_start`.
    """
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
        export = None if engine is Engine.FLOAT else folder.export(export_dir)
        receiver = export.path if export else folder.model()
        model = folder.model() if folder.model_path.exists() and not export_dir else None
        check_replaceable(output, OUTPUT_FORMAT.owns)
        if export and export.receiver:
            _receive(export, capture_file, output, results, engine=engine, simulator=simulator)
            return
        with samples_on_disk(capture_file, output) as capture:
            result = engines.run(receiver, capture, engine.value, simulator, model)
            save_output([cast(DiskArray, result.out).path], output)
        samples = capture.rx.shape[0] * capture.rx.shape[2]
        results.values |= {"output": output, "engine": engine, "samples": samples}
        results.say(f"Wrote {samples:,} samples from the {engine} engine to {output}")
        if engine is Engine.RTL:
            results.say("Every bit equals the integer model.")
        if result.saturations:
            results.values["saturations"] = result.saturated_nodes()
            results.say(f"{sum(result.saturations.values()):,} values saturated; --json lists them by node.")


def _receive(
    export: "ExportFolder",
    source: Path,
    output: Path,
    results: Results,
    *,
    engine: Engine,
    simulator: str | None,
) -> None:
    """Run an export's live receiver, and write its symbols."""
    from fxdsp.capture.on_disk import samples_on_disk, save_output
    from fxdsp.workflow.receive import run_receiver

    with samples_on_disk(source, output) as capture:
        result = run_receiver(export, capture, engine.value, simulator, allocate=capture.new_array)
        names = ["symbols", "locked"]
        if export.required_receiver().monitors_signal:
            names.append("signal_lost")
        if result.frame_start is not None:
            names.append("frame_start")
        samples = capture.rx.shape[0] * capture.rx.shape[2]
        save_output([capture.rx.path.with_name(f"{name}.npy") for name in names], output)
    count = result.locked.size
    results.values |= {"output": output, "engine": engine, "samples": samples}
    results.values |= {
        "locked_from": result.locked_from,
        "losses": result.losses,
        "decided_snr_db": result.snr_db,
        "pilot_snr_db": result.pilot_snr_db,
        "causes": result.causes,
    }
    results.say(f"Wrote {count:,} symbols from the {engine} engine to {output}")
    starts = [start for start in result.locked_from if start is not None]
    if starts and not result.falsely_locked:
        results.say(f"Locked from symbol {max(starts):,} on, at {result.snr_db:.2f} dB by its own decisions.")
    if starts and result.pilot_snr_db is not None:
        results.say(f"Its pilots show {result.pilot_snr_db:.2f} dB.")
    if engine is Engine.RTL:
        results.say("Every bit equals the integer model.")
