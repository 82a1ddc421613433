"""`fxdsp cosim`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import Results, reporting
from fxdsp.support.errors import CheckFailed, FxdspError

if TYPE_CHECKING:
    from fxdsp.hardware.folder import ExportFolder
    from fxdsp.receiver.model import Model

_UPDATE_SYMBOLS = 2**13


def cosim(
    simulator: options.SimulatorChoice = None,
    blocks: Annotated[bool, Option("--blocks", help="Check each hardware block on its own instead.")] = False,
    waves: Annotated[bool, Option("--waves", help="Keep a waveform in the export's sim folder.")] = False,
    update: Annotated[
        Path | None, Option(metavar="DIR", help="Instead, write this register update in mid-stream.")
    ] = None,
    export_dir: options.ExportDir = None,
    run: options.Run = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Check with cocotb that the Verilog, as it lies in the export, equals the integer model."""
    with reporting(as_json) as results:
        from fxdsp.workflow.run_folder import RunFolder

        folder = RunFolder(run)
        if update and (blocks or waves):
            raise FxdspError("--update is a check of its own. Leave out --blocks and --waves.")
        if update:
            check_update(
                folder.model(), folder.export(export_dir or folder.export_path), update, simulator, results
            )
        else:
            check_export(folder.export(export_dir), simulator, blocks, waves, results)


def check_export(
    folder: ExportFolder, simulator: str | None, blocks: bool, waves: bool, results: Results
) -> None:
    """Put the verdict in `results.values`, and fail unless it is a pass."""
    from fxdsp.support.files import check_replaceable
    from fxdsp.workflow.run_folder import COSIM_FORMAT, verdict_path

    record = verdict_path(folder, blocks)
    check_replaceable(record, COSIM_FORMAT.owns)
    checked = {"design_id": folder.layout.design.identifier(), "rtl_digest": folder.rtl_digest()}
    verdict = fxdsp.cosim(folder.path, simulator=simulator, blocks=blocks, waves=waves)
    values = {"passed": verdict.passed} | asdict(verdict) | {"waves": verdict.waves and str(verdict.waves)}
    COSIM_FORMAT.write_json(record, values | checked)
    results.values |= values
    if verdict.waves:
        results.say(f"Waveform: {verdict.waves}")
    counts = f"{verdict.samples_compared:,} samples compared, {verdict.differing_bits:,} differing bits"
    if not verdict.passed:
        lines = [str(verdict.mismatch)] if verdict.mismatch else []
        raise CheckFailed(
            "\n  ".join(
                [f"Co-simulation FAILED on {verdict.simulator}: {counts}.", *lines, *verdict.problems]
            )
        )
    results.say(f"Co-simulation passed on {verdict.simulator}: {counts}.")


def check_update(
    model: Model, export: ExportFolder, folder: Path, simulator: str | None, results: Results
) -> None:
    from fxdsp.capture.dataset import head
    from fxdsp.hardware.rtl_engine import run_update
    from fxdsp.hardware.update import read_update

    design, capture = read_update(folder, export), head(model.held_out, _UPDATE_SYMBOLS)
    if design.model_id != model.chain.identifier():
        raise FxdspError(
            f"The update in {folder} is not from the run's model. Run `fxdsp export --update-for` again."
        )
    before, after = (
        fxdsp.esnr_db(out, capture, model.config) for out in run_update(export, design, capture, simulator)
    )
    results.values |= {"passed": True, "esnr_before_db": before, "esnr_after_db": after}
    results.say(
        f"The Verilog gave {before:.2f} dB before the update, and {after:.2f} dB after it, bit-exact."
    )
