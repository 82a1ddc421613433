"""The figures of Bütler et al. (arXiv:2010.12313), each over 40 realizations, to set beside ours."""

from typing import NamedTuple

from fxdsp.config.link import Link
from fxdsp.config.schema import Config, Transceiver
from fxdsp.config.signal import Signal


class PaperRow(NamedTuple):
    """The mean eSNR, its standard deviation, and the iterations that come within 1 % of it."""

    esnr_db: float | None = None
    std_db: float | None = None
    iterations: int | None = None


BASELINES = {
    "ldbp_without_pmd": PaperRow(26.46, 0.0),
    "ldbp_with_ideal_inverse": PaperRow(24.28, 0.64),
    # The text gives these two as distances from free-su2.
    "dbp_without_pmd": PaperRow(27.37),
    "dbp_with_ideal_inverse": PaperRow(24.45),
}
MULTIPLICATIONS = 41 * (104 + 36) + 40 * 13
"""Real ones a sample: 25 symmetric taps and a PMD section in each step, and the Kerr steps."""
AFTER_FULL_CHANGE = PaperRow(26.07, 0.14, 657)

# By parameterization, DGD taps, lumped taps and initial rotations. The text gives the last three as
# distances from a row of the table.
_ROWS = {
    ("mimo", 5, 0, "random"): PaperRow(26.32, 0.055, 443),
    ("free-free", 5, 0, "random"): PaperRow(26.21, 0.095, 361),
    ("free-su2", 5, 0, "random"): PaperRow(26.16, 0.14, 428),
    ("lagrange-free", 5, 0, "random"): PaperRow(24.94, 0.80, 912),
    ("lagrange-su2", 5, 0, "random"): PaperRow(25.70, 0.27, 664),
    ("none", 5, 205, "random"): PaperRow(23.59, 0.86, 415),
    ("mimo", 5, 0, "identity"): PaperRow(26.29),
    ("free-su2", 5, 0, "identity"): PaperRow(25.40),
    ("free-su2", 3, 0, "random"): PaperRow(25.16),
}


def is_papers_link(config: Config) -> bool:
    """Tell whether the link, the signal and the steps a span are the paper's."""
    return (
        config.link == Link()
        and config.signal == Signal()
        and config.transceiver == Transceiver()
        and (config.model.samples_per_symbol, config.model.steps_per_span, config.model.steps) == (2, 4, None)
    )


def paper_row(config: Config) -> PaperRow:
    """Return the paper's result for this system, which is empty if the paper has none."""
    model = config.model
    key = (model.pmd, model.dgd_taps, model.lumped_taps, config.training.rotation_init)
    return _ROWS.get(key, PaperRow()) if is_papers_link(config) and model.pmd_every == 1 else PaperRow()
