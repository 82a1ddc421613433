"""A run's report: one HTML file that needs nothing else."""

import base64
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from fxdsp.chain.error_shares import BUDGET_HEADINGS
from fxdsp.chain.findings import HEADINGS
from fxdsp.chain.model import Model
from fxdsp.config.synth_options import Target
from fxdsp.config.text import to_toml
from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.cost import multiplications_per_2d
from fxdsp.live.stored import receiver_id
from fxdsp.live.tracking import Tracking
from fxdsp.report import budget_charts, charts, measurements, track_record
from fxdsp.report.baselines import Baselines
from fxdsp.report.compare import Comparison, compare
from fxdsp.report.powers import PowerSweep, sweep_powers, why_not_sweep
from fxdsp.support import progress
from fxdsp.support.errors import FxdspError
from fxdsp.support.figures import png
from fxdsp.support.files import check_replaceable, write_atomically
from fxdsp.workflow.run_folder import COSIM_FORMAT, SYNTH_FORMAT, RunFolder, synthesis_path, verdict_path

_MARK = b"<!DOCTYPE html>\n<!-- fxdsp report -->"


@dataclass
class _Hardware:
    """What is known of the export. `notes` say what was not run or is out of date."""

    export: ExportFolder | None = None
    cosim: dict[str, Any] | None = None
    syntheses: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Contents:
    """The measurements and pictures of a report. They can be made while the co-simulation runs."""

    comparison: Comparison
    powers: PowerSweep | None
    pictures: dict[str, str]

    @classmethod
    def of(cls, model: Model, design: FixedChain | None, comparison: Comparison) -> "Contents":
        powers = None
        if not why_not_sweep(model):
            powers = sweep_powers(Baselines.tuned(model), [design] if design else [], precise=False)
        with progress.task("Drawing the report"):
            figures = _figures(model, design, comparison)
            if powers:
                figures["power"] = charts.launch_power(powers)
            return cls(comparison, powers, {name: _data_url(figure) for name, figure in figures.items()})


def write_report(run: str | Path, output: str | Path | None = None) -> Path:
    """Write a run's report: one self-contained HTML file with the verdict, the plots and the cost.

    It measures its figures afresh, and says which checks were not run or are out of date.

    Args:
        run: The run folder, which holds `model.npz` and any export.
        output: The file to write. By default, `report.html` in the run folder.

    Returns:
        The path of the file.

    Raises:
        FxdspError: The run has no model, or something other than a report is at `output`.
    """
    return write_page(RunFolder(Path(run)), None, output)


def write_page(folder: RunFolder, contents: Contents | None, output: str | Path | None = None) -> Path:
    """Do `write_report`, with `contents` if they are at hand for the run's model and export."""
    path = Path(output or folder.path / "report.html")
    model = folder.model()
    check_replaceable(path, _is_ours)
    hardware = _hardware(folder)
    layout = hardware.export.layout if hardware.export else None
    design = layout.design if layout else None
    contents = contents or Contents.of(model, design, compare(model, [design] if design else [], fresh=True))
    tracking = _tracking(folder, hardware)
    pictures = dict(contents.pictures)
    if tracking:
        pictures["track"] = _data_url(track_record.plot(tracking))
    context = {
        "name": folder.path.resolve().name,
        "version": version("fxdsp"),
        "model": model,
        "config": model.config,
        "config_text": to_toml(model.stated_config),
        "simulated": model.held_out.simulated_with is not None,
        "comparison": contents.comparison,
        "powers": contents.powers,
        "why_no_powers": why_not_sweep(model),
        "fit_headings": HEADINGS,
        "budget_headings": BUDGET_HEADINGS,
        "hardware": hardware,
        "layout": layout,
        "design": design,
        "cost": layout and layout.cost,
        "multiplications_per_2d": layout and multiplications_per_2d(layout.design, layout.cost),
        "pictures": pictures,
        "tracking": tracking,
        "track_table": tracking and [track_record.HEADINGS, *track_record.rows(tracking)],
    }
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("page.html.j2").render(context)
    write_atomically(path, page.encode(errors="replace"), _is_ours)
    return path


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK


def _hardware(folder: RunFolder) -> _Hardware:
    try:
        export = folder.export()
    except FxdspError as error:
        return _Hardware(notes=[f"No fixed-point figure, co-simulation or synthesis is shown. {error}"])
    found = _Hardware(export)
    edited = export.changed("rtl/")
    if edited:
        found.notes.append(f"Edited since the export: {', '.join(edited)}.")
    digest = export.rtl_digest()
    verdict = COSIM_FORMAT.read_json(verdict_path(export)) if verdict_path(export).is_file() else None
    if verdict is None:
        found.notes.append("Co-simulation was not run. Run `fxdsp cosim`.")
    elif verdict["rtl_digest"] != digest:
        found.notes.append(
            "The co-simulation is out of date: the Verilog has changed since. Run `fxdsp cosim`."
        )
    else:
        found.cosim = verdict
    paths = [synthesis_path(export, target) for target in Target]
    records = [SYNTH_FORMAT.read_json(path) for path in paths if path.is_file()]
    found.syntheses = [record for record in records if record["rtl_digest"] == digest]
    if len(found.syntheses) < len(records) or not records:
        found.notes.append(f"Synthesis {'is out of date' if records else 'was not run'}. Run `fxdsp synth`.")
    return found


def _tracking(folder: RunFolder, hardware: _Hardware) -> Tracking | None:
    live = hardware.export and hardware.export.receiver
    if not live:
        return None
    path = folder.path / "track.json"
    found = track_record.read_tracking(path, receiver_id(live)) if path.is_file() else None
    if not found:
        state = "is out of date" if path.is_file() else "was not run"
        hardware.notes.append(f"Tracking with the live receiver {state}. Run `fxdsp track`.")
    return found


def _figures(model: Model, design: FixedChain | None, comparison: Comparison) -> dict[str, Figure]:
    figures = {
        "bits": charts.word_lengths(measurements.by_word_length(model, design), model.esnr_db),
        "symbols": charts.constellations(
            measurements.symbol_estimates(model, design), as_errors=comparison.float_ber is None
        ),
        "filters": charts.filter_responses(model),
    }
    if len(model.learning_curve) > 1:
        figures["learning"] = charts.learning_curve(model)
    if budget := model.findings.error_budget:
        figures["error spectrum"] = budget_charts.error_spectrum(budget)
        figures["error course"] = budget_charts.error_course(budget)
    if model.link_fit:
        figures["link"] = charts.power_profile(model.link_fit)
    elif len(set(model.config.link.fibres)) > 1 or model.config.link.raman_gain_db:
        figures["link"] = charts.stated_profile(model.config)
    if design:
        figures["steps"] = charts.headroom_and_noise(measurements.by_step(model, design))
    return figures


def _data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()
