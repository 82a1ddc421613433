"""A run's report: one HTML file that needs nothing else."""

import base64
import json
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from fxdsp.config.schema import Config
from fxdsp.config.synth_options import Target
from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.cost import design_cost
from fxdsp.hardware.folder import ExportFolder
from fxdsp.receiver.model import Model
from fxdsp.report import charts, measurements
from fxdsp.report.compare import Comparison, compare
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


def write_report(run: str | Path, output: str | Path | None = None) -> Path:
    """Write the report of a run folder, by default as report.html in it, and return its path."""
    folder = RunFolder(Path(run))
    path, model = Path(output or folder.path / "report.html"), folder.model()
    check_replaceable(path, _is_ours)
    with progress.task("Writing the report"):
        hardware = _hardware(folder)
        layout = hardware.export.layout if hardware.export else None
        design = layout.design if layout else None
        comparison = compare(model, [design] if design else [])
        context = {
            "name": folder.path.resolve().name,
            "version": version("fxdsp"),
            "model": model,
            "config": model.config,
            "config_text": _toml(model.config),
            "simulated": model.held_out.simulated_with is not None,
            "comparison": comparison,
            "hardware": hardware,
            "layout": layout,
            "design": design,
            "cost": layout and design_cost(layout.design, layout.constants),
            "pictures": {
                name: _data_url(figure) for name, figure in _figures(model, design, comparison).items()
            },
        }
        environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
        )
        write_atomically(
            path, environment.get_template("page.html.j2").render(context).encode(errors="replace"), _is_ours
        )
    return path


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK


def _hardware(folder: RunFolder) -> _Hardware:
    try:
        found = _Hardware(export := folder.export())
    except FxdspError as error:
        return _Hardware(notes=[f"No fixed-point figure, co-simulation or synthesis is shown. {error}"])
    if edited := export.changed("rtl/"):
        found.notes.append(f"Edited since the export: {', '.join(edited)}.")
    digest = export.rtl_digest()
    if not verdict_path(export).is_file():
        found.notes.append("Co-simulation was not run. Run `fxdsp cosim`.")
    elif (verdict := COSIM_FORMAT.read_json(verdict_path(export)))["rtl_digest"] != digest:
        found.notes.append(
            "The co-simulation is out of date: the Verilog has changed since. Run `fxdsp cosim`."
        )
    else:
        found.cosim = verdict
    records = [
        SYNTH_FORMAT.read_json(path)
        for target in Target
        if (path := synthesis_path(export, target)).is_file()
    ]
    found.syntheses = [record for record in records if record["rtl_digest"] == digest]
    if len(found.syntheses) < len(records) or not records:
        found.notes.append(f"Synthesis {'is out of date' if records else 'was not run'}. Run `fxdsp synth`.")
    return found


def _figures(model: Model, design: FixedChain | None, comparison: Comparison) -> dict[str, Figure]:
    figures = {
        "learning": charts.learning_curve(model),
        "bits": charts.word_lengths(measurements.by_word_length(model), comparison.float_esnr_db),
        "symbols": charts.constellations(
            *measurements.symbol_estimates(model, design), comparison.float_ber is None
        ),
        "filters": charts.filter_responses(model),
    }
    if sweep := measurements.by_launch_power(model, design):
        figures["power"] = charts.launch_power(*sweep)
    if design:
        figures["steps"] = charts.headroom_and_noise(*measurements.by_step(model, design))
    return figures


def _data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def _toml(config: Config) -> str:
    tables = config.model_dump(exclude_none=True, exclude={"version"})
    return "\n\n".join(
        "\n".join([f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())])
        for name, table in tables.items()
    )
