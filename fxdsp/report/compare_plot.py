"""The picture of a comparison."""

import numpy as np
from matplotlib.figure import Figure

from fxdsp.report.compare import Comparison, FixedResult
from fxdsp.support.figures import BLUE, GREEN, GREY, ORANGE, RED, new_figure

CAUSES = {
    "coefficients_db": "coefficients",
    "signal_rounding_db": "signal rounding",
    "clipping_db": "clipping",
}


def bits_label(result: FixedResult) -> str:
    """Name a design by its word lengths."""
    if result.coef_bits == result.signal_bits:
        return f"{result.signal_bits} bits"
    return f"{result.coef_bits}-bit coefficients, {result.signal_bits}-bit signals"


def plot_comparison(comparison: Comparison) -> Figure:
    """Return every receiver's eSNR, and beside it each design's penalty by cause."""
    rows = [(f"{b.name}\n+ {b.pmd_inverse} PMD inverse", b.esnr_db, GREY) for b in comparison.baselines]
    rows.append(("LDBP-PMD, float", comparison.float_esnr_db, BLUE))
    rows += [(f"LDBP-PMD, {bits_label(r)}", r.esnr_db, ORANGE) for r in comparison.fixed]
    figure = new_figure(10.5, 1.4 + 0.45 * len(rows))
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    names, values, colours = zip(*rows, strict=True)
    bars = left.barh(range(len(rows)), values, color=colours, tick_label=names)
    left.bar_label(bars, fmt="%.2f", padding=3)
    left.invert_yaxis()
    left.margins(x=0.15)
    left.set_xlabel(f"effective SNR (dB), on {comparison.symbols:,} unseen symbols")

    places = np.arange(len(comparison.fixed))
    base = np.zeros(len(comparison.fixed))
    for (key, name), colour in zip(CAUSES.items(), (GREEN, ORANGE, RED), strict=True):
        heights = np.maximum([getattr(result, key) for result in comparison.fixed], 0)
        bars = right.bar(places, heights, 0.6, bottom=base, color=colour, label=name)
        base = base + heights
    labels = [f"{r.penalty_db:z.2f}\n±{max(r.penalty_ci95_db, 0.01):.2f}" for r in comparison.fixed]
    right.bar_label(bars, labels, padding=3)
    right.set_xticks(places, [bits_label(result).replace(", ", ",\n") for result in comparison.fixed])
    right.set(
        ylabel="penalty against float (dB)", xlim=(-1, len(places)), ylim=(0, 1.5 * base.max(initial=0.02))
    )
    right.legend(frameon=False, loc="upper right")
    return figure
