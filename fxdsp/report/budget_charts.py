"""The plots of a model's error budget."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fxdsp.chain.error_shares import ErrorBudget
from fxdsp.support.figures import BLUE, GREY, ORANGE, new_figure

_SIZE = (5.0, 3.2)
_LEAST_RANGE_DB = 6
"""A narrower axis would make the scatter of white noise look like a fault."""


def error_spectrum(budget: ErrorBudget) -> Figure:
    """Draw the error against the frequency, with and without the identified causes."""
    figure = new_figure(*_SIZE)
    axes = figure.subplots()
    axes.plot(budget.frequency_ghz, budget.spectrum_db, color=BLUE, label="all error")
    if budget.unexplained_spectrum_db != budget.spectrum_db:
        axes.plot(
            budget.frequency_ghz,
            budget.unexplained_spectrum_db,
            color=GREY,
            label="without the identified causes",
        )
    _finish(axes, "frequency (GHz)")
    return figure


def error_course(budget: ErrorBudget) -> Figure:
    """Draw the error against the time, over the training part and the held-out one."""
    figure = new_figure(*_SIZE)
    axes = figure.subplots()
    for label, colour, is_held_out in (("training data", GREY, False), ("held-out data", ORANGE, True)):
        points = zip(budget.symbol, budget.course_db, strict=True)
        chosen = [point for point in points if (point[0] >= budget.first_held_out_symbol) == is_held_out]
        axes.plot([n / 1000 for n, _ in chosen], [db for _, db in chosen], ".-", color=colour, label=label)
    _finish(axes, "thousands of symbols")
    return figure


def _finish(axes: Axes, x_label: str) -> None:
    low, high = axes.get_ylim()
    margin = max(_LEAST_RANGE_DB - (high - low), 0) / 2
    axes.set(xlabel=x_label, ylabel="error over signal (dB)", ylim=(low - margin, high + margin))
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
