"""The front of eSNR against cost, as a table and a plot."""

from dataclasses import astuple, fields
from pathlib import Path

from matplotlib.ticker import EngFormatter

from fxdsp.config import paper
from fxdsp.config.schema import Config
from fxdsp.hardware.rtl.cost import Cost
from fxdsp.search.search import Optimized
from fxdsp.support.figures import BLUE, GREEN, GREY, RED, new_figure, save_png
from fxdsp.support.tables import save_csv

_SHOWN_DB = 2.0
_AXES = {
    "real_multiplications": "real multiplications a sample",
    "bit_operations": "bit operations a sample",
    "gate_equivalents": "estimated gate equivalents a lane",
}


def write_front(result: Optimized, config: Config, folder: Path) -> None:
    """Write front.csv and front.png. The paper's chain is in them only if the link is the paper's."""
    names = [field.name for field in fields(Cost)]
    theirs = paper.paper_row(Config()).esnr_db if paper.is_papers_link(config) else None
    rows: list[tuple[object, ...]] = [
        (
            "chosen" if p.design == result.design else f"uniform {p.bits} bits" if p.bits else "searched",
            p.esnr_db,
            *astuple(p.cost),
        )
        for p in result.front
    ]
    rows += [("paper (float)", theirs, paper.MULTIPLICATIONS, *[None] * (len(names) - 1))] if theirs else []
    save_csv(folder / "front.csv", ("design", "esnr_db", *names), rows)

    figure = new_figure(12, 4.6)
    panels = figure.subplots(1, len(_AXES), sharey=True)
    lowest = min(result.budget_db, result.esnr_db, result.float_esnr_db - _SHOWN_DB + 0.3) - 0.3
    for axes, name in zip(panels, _AXES, strict=True):
        for label, colour, uniform in (("searched", BLUE, False), ("uniform --bits", GREY, True)):
            points = [p for p in result.front if bool(p.bits) == uniform and p.esnr_db > lowest]
            axes.plot(
                [getattr(p.cost, name) for p in points],
                [p.esnr_db for p in points],
                "o",
                color=colour,
                label=label,
            )
            for p in points if uniform else ():
                axes.annotate(
                    str(p.bits),
                    (getattr(p.cost, name), p.esnr_db),
                    xytext=(6, -4),
                    textcoords="offset points",
                    fontsize=8,
                )
        axes.plot(getattr(result.cost, name), result.esnr_db, "D", color=GREEN, markersize=9, label="chosen")
        axes.axhline(result.budget_db, color=GREEN, linestyle=":", label="budget")
        axes.axhline(result.float_esnr_db, color=GREY, linestyle="--", label="float model")
        axes.set(xlabel=_AXES[name])
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.grid(alpha=0.3)
    if theirs:
        panels[0].plot(paper.MULTIPLICATIONS, theirs, "*", color=RED, markersize=12, label="paper (float)")
    for axes in panels:
        axes.set_xlim(left=0)
    panels[0].set_ylabel("effective SNR on held-out data (dB)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    save_png(figure, folder / "front.png")
