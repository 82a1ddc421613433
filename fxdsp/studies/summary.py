"""Statistics over realizations, and the results table."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fxdsp.config import paper
from fxdsp.config.schema import Config
from fxdsp.studies.runner import Outcome


class Statistic(NamedTuple):
    """`std` is the sample standard deviation, which one realization does not have."""

    mean: float
    std: float | None
    worst: float
    realizations: int


@dataclass(frozen=True)
class Variant:
    """One point of the grid. `quantities` has a statistic for each quantity at each x."""

    label: str
    config: Config
    failed: int
    quantities: dict[str, dict[Any, Statistic]]

    def mean(self, quantity: str, x: float | None = None) -> float | None:
        return self.quantities[quantity][x].mean if quantity in self.quantities else None


class TableRow(NamedTuple):
    """`esnr_db` is the mean at the training power, `peak_esnr_db` the best mean over the powers measured."""

    variant: str
    system: str
    realizations: int
    failed: int
    esnr_db: float | None = None
    std_db: float | None = None
    worst_db: float | None = None
    peak_esnr_db: float | None = None
    peak_std_db: float | None = None
    peak_power_dbm: float | None = None
    gap_to_pmd_free_db: float | None = None
    iterations_to_1pct: float | None = None
    iterations_to_1pct_linear: float | None = None
    degrees_of_freedom: float | None = None
    multiplications: float | None = None
    paper_esnr_db: float | None = None
    paper_std_db: float | None = None
    paper_iterations: int | None = None


def summarize(outcomes: Sequence[Outcome]) -> list[Variant]:
    """Group outcomes by variant. Failed cases are counted, and enter no statistic."""
    variants = []
    for label in dict.fromkeys(outcome.case.variant for outcome in outcomes):
        realizations = [outcome for outcome in outcomes if outcome.case.variant == label]
        values: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
        for outcome in realizations:
            for row in outcome.rows:
                values[row.quantity][row.x].append(row.value)
        quantities = {
            name: {x: _statistic(name, found) for x, found in at.items()} for name, at in values.items()
        }
        failed = sum(outcome.error is not None for outcome in realizations)
        variants.append(Variant(label, realizations[0].case.job.config, failed, quantities))
    return variants


def _statistic(quantity: str, values: list[float]) -> Statistic:
    std = float(np.std(values, ddof=1)) if len(values) > 1 else None
    worst = max(values) if "iterations" in quantity else min(values)
    return Statistic(float(np.mean(values)), std, worst, len(values))


def table(variants: Sequence[Variant]) -> list[TableRow]:
    """Return the paper's results table for these variants. Baselines that repeat are given once."""
    rows = [row for variant in variants for row in _trained_rows(variant)]
    baselines = {
        row._replace(variant=""): row for variant in reversed(variants) for row in _baseline_rows(variant)
    }
    return rows + list(baselines.values())


def _row(variant: Variant, system: str, esnr: Statistic, published: paper.PaperRow, **more: Any) -> TableRow:
    return TableRow(
        variant=variant.label,
        system=system,
        realizations=esnr.realizations,
        failed=variant.failed,
        esnr_db=esnr.mean,
        std_db=esnr.std,
        worst_db=esnr.worst,
        paper_esnr_db=published.esnr_db,
        paper_std_db=published.std_db,
        paper_iterations=published.iterations,
        **more,
    )


def _peak(by_power: dict[Any, Statistic]) -> dict[str, Any]:
    power = max(by_power, key=lambda x: by_power[x].mean)
    return {"peak_esnr_db": by_power[power].mean, "peak_std_db": by_power[power].std, "peak_power_dbm": power}


def _iterations(variant: Variant, prefix: str = "") -> dict[str, Any]:
    return {name: variant.mean(prefix + name) for name in ("iterations_to_1pct", "iterations_to_1pct_linear")}


def _trained_rows(variant: Variant) -> Iterator[TableRow]:
    """Yield the trained model's row, then those of its word lengths, its retraining and its drift."""
    found = variant.quantities
    if not found:
        yield TableRow(variant.label, "trained", realizations=0, failed=variant.failed)
        return
    published = paper.paper_row(variant.config)
    trained = found["esnr_db"][None]
    pmd_free = found["ldbp_without_pmd"][variant.config.signal.launch_power_dbm]
    yield _row(
        variant,
        "trained",
        trained,
        published,
        degrees_of_freedom=variant.mean("degrees_of_freedom"),
        multiplications=variant.mean("multiplications"),
        gap_to_pmd_free_db=pmd_free.mean - trained.mean,
        **_iterations(variant),
        **_peak(found["esnr_db_at_power"]),
    )
    for bits, statistic in found.get("fixed_esnr_db", {}).items():
        yield _row(variant, f"{bits} bits", statistic, paper.PaperRow())
    for change, system in (("all", "retrained, all PMD new"), ("span", "retrained, one span new")):
        prefix = f"after_{change}_"
        if retrained := found.get(f"{prefix}esnr_db"):
            is_in_paper = change == "all" and published == paper.paper_row(Config())
            after = paper.AFTER_FULL_CHANGE if is_in_paper else paper.PaperRow()
            yield _row(variant, system, retrained[None], after, **_iterations(variant, prefix))
    for name in ("tracked", "frozen"):
        if by_drift := found.get(f"drift_{name}"):
            drift = max(by_drift)
            yield _row(variant, f"{name} through {drift:g} rad of drift", by_drift[drift], paper.PaperRow())


def _baseline_rows(variant: Variant) -> Iterator[TableRow]:
    for name, published in paper.BASELINES.items():
        if by_power := variant.quantities.get(name):
            comparable = published if paper.is_papers_link(variant.config) else paper.PaperRow()
            at_training_power = by_power[variant.config.signal.launch_power_dbm]
            yield _row(variant, baseline_label(name), at_training_power, comparable, **_peak(by_power))


def baseline_label(name: str) -> str:
    receiver, _, case = name.partition("_")
    return f"{receiver.upper()}, {'no PMD' if case == 'without_pmd' else 'PMD + ideal inverse'}"
