"""The Pareto front of eSNR against cost, as a table and a plot."""

from dataclasses import astuple, fields
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from fxdsp.config import paper
from fxdsp.config.schema import Config
from fxdsp.hardware.rtl.cost import multiplications_per_2d
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.search.search import Optimized
from fxdsp.search.trials import Point
from fxdsp.support.figures import BLUE, GREEN, GREY, RED, new_figure, save_png
from fxdsp.support.tables import save_csv

_SHOWN_DB = 2.0
_MARGIN_DB = 0.3
"""Designs are shown down to `_SHOWN_DB` below float, and at least to this far below the budget."""
_AXES = {
    "real_multiplications": "real multiplications a sample",
    "bit_operations": "bit operations a sample",
    "gate_equivalents": "estimated gate equivalents a lane",
}


def write_front(result: Optimized, config: Config, folder: Path) -> None:
    """Write front.csv and front.png. The paper's chain is in them only if the link is the paper's."""
    paper_db = paper.paper_row(Config()).esnr_db if paper.is_papers_link(config) else None
    names = [field.name for field in fields(Cost)]
    rows: list[tuple[object, ...]] = [
        (
            _label(point, result),
            point.esnr_db,
            *astuple(point.cost),
            multiplications_per_2d(point.design, point.cost),
        )
        for point in result.front
    ]
    if paper_db:
        unknown = [None] * (len(names) - 1)
        rows.append(("paper (float)", paper_db, paper.MULTIPLICATIONS, *unknown, paper.MULTIPLICATIONS))
    save_csv(folder / "front.csv", ("design", "esnr_db", *names, "real_multiplications_per_2d"), rows)
    save_png(_plot(result, paper_db), folder / "front.png")


def _label(point: Point, result: Optimized) -> str:
    if point.design == result.design:
        return "chosen"
    return f"uniform {point.bits} bits" if point.bits else "searched"


def _plot(result: Optimized, paper_db: float | None) -> Figure:
    figure = new_figure(12, 4.6)
    panels = figure.subplots(1, len(_AXES), sharey=True)
    for axes, name in zip(panels, _AXES, strict=True):
        _draw_panel(axes, result, name)
    if paper_db:
        panels[0].plot(paper.MULTIPLICATIONS, paper_db, "*", color=RED, markersize=12, label="paper (float)")
    for axes in panels:
        axes.set_xlim(left=0)
    panels[0].set_ylabel("effective SNR on held-out data (dB)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    return figure


def _draw_panel(axes: Axes, result: Optimized, name: str) -> None:
    """Draw the eSNR against the field `name` of the cost."""
    needed_db = result.esnr_db if result.budget_db is None else min(result.budget_db, result.esnr_db)
    lowest_db = min(needed_db - _MARGIN_DB, result.float_esnr_db - _SHOWN_DB)
    shown = [point for point in result.front if point.esnr_db > lowest_db]
    searched = [point for point in shown if not point.bits]
    uniform = [point for point in shown if point.bits]
    for points, label, colour in ((searched, "searched", BLUE), (uniform, "uniform --bits", GREY)):
        costs = [getattr(point.cost, name) for point in points]
        axes.plot(costs, [point.esnr_db for point in points], "o", color=colour, label=label)
    for point in uniform:
        place = (getattr(point.cost, name), point.esnr_db)
        axes.annotate(str(point.bits), place, xytext=(6, -4), textcoords="offset points", fontsize=8)
    axes.plot(getattr(result.cost, name), result.esnr_db, "D", color=GREEN, markersize=9, label="chosen")
    if result.budget_db is not None:
        axes.axhline(result.budget_db, color=GREEN, linestyle=":", label="budget")
    axes.axhline(result.float_esnr_db, color=GREY, linestyle="--", label="float model")
    axes.set(xlabel=_AXES[name])
    axes.xaxis.set_major_formatter(EngFormatter())
    axes.grid(alpha=0.3)
