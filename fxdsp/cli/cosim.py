"""`fxdsp cosim`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.export import given, refuse
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import Results, reporting
from fxdsp.support.errors import CheckFailed, FxdspError

if TYPE_CHECKING:
    from fxdsp.chain.model import Model
    from fxdsp.hardware.export.folder import ExportFolder
    from fxdsp.hardware.verify.cosim import Verdict
    from fxdsp.hardware.verify.coverage import Coverage

_UPDATE_SYMBOLS = 2**13
_NAMES_SHOWN = 12


def cosim(  # noqa: PLR0913, PLR0917
    simulator: options.SimulatorChoice = None,
    blocks: Annotated[bool, Option("--blocks", help="Check each hardware block on its own instead.")] = False,
    waves: Annotated[bool, Option("--waves", help="Keep a waveform in the export's sim folder.")] = False,
    ports_only: Annotated[
        bool, Option("--ports-only", help="Leave out the tests that reach into the design: for a netlist.")
    ] = False,
    fail_fast: Annotated[bool, Option("--fail-fast", help="Stop at the first test that fails.")] = False,
    coverage: Annotated[
        bool, Option("--coverage", help="Also report line and toggle coverage. Needs Verilator.")
    ] = False,
    formal: Annotated[
        bool, Option("--formal", help="Instead, prove the bus logic, banks and counters. Needs Yosys.")
    ] = False,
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
        ways = given(
            blocks=blocks, waves=waves, ports_only=ports_only, fail_fast=fail_fast, coverage=coverage
        )
        if formal:
            refuse("--formal runs no simulation", ways | given(update=update, simulator=simulator))
            check_formally(folder.export(export_dir), results)
        elif update:
            refuse("--update is a check of its own", ways)
            check_update(
                folder.model(), folder.export(export_dir or folder.export_path), update, simulator, results
            )
        else:
            show_verdict(*recorded_cosim(folder.export(export_dir), simulator, **ways), results)


def recorded_cosim(
    folder: ExportFolder, simulator: str | None, **ways: bool
) -> tuple[Verdict, dict[str, Any]]:
    """Co-simulate, and store the verdict in the export. Return it, also as JSON values."""
    from fxdsp.support.files import check_replaceable
    from fxdsp.workflow.run_folder import COSIM_FORMAT, verdict_path

    record = verdict_path(folder, ways.get("blocks", False))
    check_replaceable(record, COSIM_FORMAT.owns)
    checked = {"design_id": folder.layout.design.identifier(), "rtl_digest": folder.rtl_digest()}
    verdict = fxdsp.cosim(folder.path, simulator=simulator, **ways)
    values = {"passed": verdict.passed} | asdict(verdict) | {"waves": verdict.waves and str(verdict.waves)}
    COSIM_FORMAT.write_json(record, values | checked)
    return verdict, values


def show_verdict(verdict: Verdict, values: dict[str, Any], results: Results) -> None:
    """Put the verdict in `results`, and fail unless it is a pass."""
    results.values |= values
    if verdict.waves:
        results.say(f"Waveform: {verdict.waves}")
    if verdict.coverage:
        _show_coverage(verdict.coverage, results)
    counts = f"{verdict.samples_compared:,} samples compared, {verdict.differing_bits:,} differing bits"
    if not verdict.passed:
        lines = [str(verdict.mismatch)] if verdict.mismatch else []
        raise CheckFailed(
            "\n  ".join(
                [f"Co-simulation FAILED on {verdict.simulator}: {counts}.", *lines, *verdict.problems]
            )
        )
    results.say(f"Co-simulation passed on {verdict.simulator}: {counts}.")


def _show_coverage(coverage: Coverage, results: Results) -> None:
    results.say(f"Coverage: {coverage}.")
    for title, names in (("Never run", coverage.lines_missed), ("Never toggled", coverage.toggles_missed)):
        lines = [f"{title}:", *(names[:_NAMES_SHOWN] or ["nothing"])]
        if len(names) > _NAMES_SHOWN:
            lines.append(f"and {len(names) - _NAMES_SHOWN:,} more; --json lists all")
        results.say("\n  ".join(lines))


def check_formally(export: ExportFolder, results: Results) -> None:
    from fxdsp.hardware.verify.formal import prove

    proofs = prove(export.path)
    failures = [f"{p.subject}: {claim.replace('_', ' ')}" for p in proofs for claim in p.failed]
    results.values |= {"passed": not failures, "proofs": list(map(asdict, proofs))}
    if failures:
        raise CheckFailed("\n  ".join(["These claims of the datasheet were NOT proven:", *failures]))
    banks = sum(proof.subject.endswith("_bank") for proof in proofs)
    subjects = {proof.subject for proof in proofs}
    bridge = "the bus bridge, " if "bus_bridge" in subjects else ""
    if "sequencer" in subjects:
        bridge += "the receiver's registers, its commit and its snapshot, "
    results.say(
        f"Proved {sum(len(proof.claims) for proof in proofs)} claims: the controller, "
        f"{bridge}the saturation counter and {banks} coefficient banks "
        "do what the datasheet says."
    )


def check_update(
    model: Model, export: ExportFolder, folder: Path, simulator: str | None, results: Results
) -> None:
    from fxdsp.capture.dataset import head
    from fxdsp.hardware.export.update import read_update
    from fxdsp.hardware.verify.rtl_engine import run_update

    design = read_update(folder, export)
    capture = head(model.held_out, _UPDATE_SYMBOLS)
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
