"""A study's plots. Lines are means over realizations, bands one standard deviation, stars the paper."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fxdsp.config import paper
from fxdsp.studies.summary import Statistic, TableRow, Variant, baseline_label
from fxdsp.support.figures import BLUE, RED, new_figure

_SHOWN_DB = 8


class _Plot(NamedTuple):
    """A plot of the eSNR, made if `quantity` was measured at several x. `draw` adds one variant's lines."""

    stem: str
    quantity: str
    x_label: str
    draw: Callable[[Axes, Variant, str], None]


def short(label: str) -> str:
    """Drop the section names from a variant's label."""
    return " ".join(setting.partition(".")[2] or setting for setting in label.replace("$", "").split())


def study_plots(variants: Sequence[Variant], rows: Sequence[TableRow]) -> Iterator[tuple[str, Figure]]:
    """Yield each plot that the measurements allow, with its file's stem."""
    variants = [variant for variant in variants if variant.quantities]
    if not variants:
        return
    yield "table", _table([row for row in rows if row.realizations], name_variants=len(variants) > 1)
    for plot in (
        _Plot("learning_curves", "learning_curve", "iteration", _learning),
        _Plot("launch_power", "esnr_db_at_power", "launch power (dBm), without retraining", _power),
        _Plot("word_length", "fixed_esnr_db", "word length (bits)", _word_length),
        _Plot("drift", "drift_tracked", "PMD drift (rad)", _drift),
    ):
        if len(variants[0].quantities.get(plot.quantity, ())) > 1:
            yield plot.stem, _curves(plot, variants)


def _curves(plot: _Plot, variants: Sequence[Variant]) -> Figure:
    figure = new_figure(9.5, 4.8)
    axes = figure.subplots()
    for variant in variants:
        plot.draw(axes, variant, f"{short(variant.label)} " if len(variants) > 1 else "")
    top = max(float(np.max(line.get_ydata())) for line in axes.lines)
    bottom = axes.get_ylim()[0]
    if plot.stem != "drift":
        bottom = max(bottom, top - _SHOWN_DB)
    axes.set(xlabel=plot.x_label, ylabel="effective SNR (dB)", ylim=(bottom, top + 0.04 * (top - bottom)))
    axes.grid(alpha=0.3)
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    figure.legend(unique.values(), unique.keys(), loc="outside right upper", frameon=False, fontsize=8)
    return figure


def _table(rows: Sequence[TableRow], name_variants: bool) -> Figure:
    figure = new_figure(9.5, 1.4 + 0.32 * len(rows))
    axes = figure.subplots()
    places = np.arange(len(rows))
    ours = np.array([row.esnr_db for row in rows], float)
    spread = np.array([row.std_db for row in rows], float)
    published = np.array([row.paper_esnr_db for row in rows], float)
    axes.errorbar(
        ours, places, xerr=np.nan_to_num(spread), fmt="o", color=BLUE, label="fxdsp, at the training power"
    )
    if np.isfinite(published).any():
        axes.plot(published, places, "*", color=RED, markersize=10, label="paper, at its best power")
    axes.set_yticks(places, [_row_label(row, name_variants) for row in rows], fontsize=8)
    axes.set(xlabel="effective SNR (dB)", ylim=(len(rows) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def _row_label(row: TableRow, name_variant: bool) -> str:
    label = f"{row.system} (n={row.realizations})"
    is_baseline = "DBP" in row.system
    return f"{short(row.variant)}: {label}" if name_variant and not is_baseline else label


def _band(axes: Axes, points: dict[Any, Statistic], label: str, **style: Any) -> Any:
    """Draw a mean and its spread, and return the colour."""
    mean, std = np.array([(point.mean, point.std or 0) for point in points.values()]).T
    [line] = axes.plot(list(points), mean, label=label, **style)
    axes.fill_between(list(points), mean - std, mean + std, color=line.get_color(), alpha=0.15, linewidth=0)
    return line.get_color()


def _star(axes: Axes, row: paper.PaperRow, colour: Any) -> None:
    if row.iterations and row.esnr_db:
        axes.plot(
            row.iterations, 0.99 * row.esnr_db, "*", color=colour, markersize=11, label="paper: within 1 %"
        )


def _learning(axes: Axes, variant: Variant, name: str) -> None:
    published = paper.paper_row(variant.config)
    colour = _band(axes, variant.quantities["learning_curve"], name or "from scratch")
    _star(axes, published, colour)
    for change, label in (("all", "after all PMD changed"), ("span", "after one span changed")):
        if curve := variant.quantities.get(f"after_{change}_learning_curve"):
            colour = _band(axes, curve, name + label, linestyle="--")
            if change == "all" and published.iterations:
                _star(axes, paper.AFTER_FULL_CHANGE, colour)
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.set_xlim(0, 1.2 * max(float(np.max(line.get_xdata())) for line in axes.lines))


def _power(axes: Axes, variant: Variant, name: str) -> None:
    def curve(points: dict[Any, Statistic], label: str, paper_peak_db: float | None) -> None:
        colour = _band(axes, points, label, marker="o")
        if paper_peak_db:
            axes.axhline(paper_peak_db, color=colour, linestyle=":", label="paper: peak")

    curve(variant.quantities["esnr_db_at_power"], name or "LDBP-PMD", paper.paper_row(variant.config).esnr_db)
    for baseline, published in paper.BASELINES.items():
        if len(points := variant.quantities.get(baseline, {})) > 1:
            paper_peak_db = published.esnr_db if paper.is_papers_link(variant.config) else None
            curve(points, name + baseline_label(baseline), paper_peak_db)


def _word_length(axes: Axes, variant: Variant, name: str) -> None:
    colour = _band(axes, variant.quantities["fixed_esnr_db"], name or "integer model", marker="o")
    axes.axhline(variant.quantities["esnr_db"][None].mean, color=colour, linestyle="--", label="float")
    if published := paper.paper_row(variant.config).esnr_db:
        axes.axhline(published, color=RED, linestyle=":", label="paper: float")


def _drift(axes: Axes, variant: Variant, name: str) -> None:
    _band(axes, variant.quantities["drift_tracked"], f"{name}retrained after each step", marker="o")
    _band(axes, variant.quantities["drift_frozen"], f"{name}never retrained", marker="o", linestyle="--")
