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
        own = [outcome for outcome in outcomes if outcome.case.variant == label]
        values: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
        for quantity, x, value in (row for outcome in own for row in outcome.rows):
            values[quantity][x].append(value)
        quantities = {
            name: {x: _statistic(name, found) for x, found in at.items()} for name, at in values.items()
        }
        variants.append(
            Variant(label, own[0].case.job.config, sum(o.error is not None for o in own), quantities)
        )
    return variants


def _statistic(quantity: str, values: list[float]) -> Statistic:
    std = float(np.std(values, ddof=1)) if len(values) > 1 else None
    return Statistic(
        float(np.mean(values)), std, (max if "iterations" in quantity else min)(values), len(values)
    )


def table(variants: Sequence[Variant]) -> list[TableRow]:
    """Return the paper's results table for these variants. Baselines that repeat are given once."""
    rows = [row for variant in variants for row in _trained_rows(variant)]
    baselines = {row[1:]: row for variant in reversed(variants) for row in _baseline_rows(variant)}
    return rows + list(baselines.values())


def _row(variant: Variant, system: str, at: Statistic, theirs: paper.PaperRow, **more: Any) -> TableRow:
    ours = (variant.label, system, at.realizations, variant.failed, at.mean, at.std, at.worst)
    return TableRow(
        *ours, paper_esnr_db=theirs[0], paper_std_db=theirs[1], paper_iterations=theirs[2], **more
    )


def _peak(by_power: dict[Any, Statistic]) -> dict[str, Any]:
    power = max(by_power, key=lambda x: by_power[x].mean)
    return {"peak_esnr_db": by_power[power].mean, "peak_std_db": by_power[power].std, "peak_power_dbm": power}


def _trained_rows(variant: Variant) -> Iterator[TableRow]:
    found, theirs = variant.quantities, paper.paper_row(variant.config)
    if not found:
        yield TableRow(variant.label, "trained", 0, variant.failed)
        return

    def iterations(prefix: str) -> dict[str, Any]:
        return {
            name: variant.mean(prefix + name) for name in ("iterations_to_1pct", "iterations_to_1pct_linear")
        }

    own = found["esnr_db"][None]
    more = {name: variant.mean(name) for name in ("degrees_of_freedom", "multiplications")}
    more["gap_to_pmd_free_db"] = (
        found["ldbp_without_pmd"][variant.config.signal.launch_power_dbm].mean - own.mean
    )
    yield _row(variant, "trained", own, theirs, **more, **iterations(""), **_peak(found["esnr_db_at_power"]))
    for bits, statistic in found.get("fixed_esnr_db", {}).items():
        yield _row(variant, f"{bits} bits", statistic, paper.PaperRow())
    for change, system in (("all", "retrained, all PMD new"), ("span", "retrained, one span new")):
        if f"after_{change}_esnr_db" in found:
            known = change == "all" and theirs == paper.paper_row(Config())
            after = paper.AFTER_FULL_CHANGE if known else paper.PaperRow()
            yield _row(
                variant,
                system,
                found[f"after_{change}_esnr_db"][None],
                after,
                **iterations(f"after_{change}_"),
            )
    for name in ("tracked", "frozen"):
        if by_drift := found.get(f"drift_{name}"):
            yield _row(
                variant,
                f"{name} through {max(by_drift):g} rad of drift",
                by_drift[max(by_drift)],
                paper.PaperRow(),
            )


def _baseline_rows(variant: Variant) -> Iterator[TableRow]:
    for name, theirs in paper.BASELINES.items():
        if by_power := variant.quantities.get(name):
            known = theirs if paper.is_papers_link(variant.config) else paper.PaperRow()
            yield _row(
                variant,
                baseline_label(name),
                by_power[variant.config.signal.launch_power_dbm],
                known,
                **_peak(by_power),
            )


def baseline_label(name: str) -> str:
    receiver, _, case = name.partition("_")
    return f"{receiver.upper()}, {'no PMD' if case == 'without_pmd' else 'PMD + ideal inverse'}"
