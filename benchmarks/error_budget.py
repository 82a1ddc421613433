"""The error budget against the truth, and what the import leaves of the faults that it removes.

    python benchmarks/error_budget.py CASE [LINKS] [FOLDER]

CASE is clean, faults, removed or time. Links are drawn at random. Results are kept in FOLDER, so a run can be
resumed.
"""

import importlib
import json
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import faults
import numpy as np
from timing import timed

import fxdsp
from fxdsp.config.file import with_keys
from fxdsp.config.schema import Config
from fxdsp.importer.dsp.align import align
from fxdsp.importer.patterns import Pattern

Result = dict[str, Any]
_MAKERS: tuple[Callable[[float], faults.Fault], ...] = (
    faults.clipping,
    faults.carrier_leak,
    faults.tone,
    faults.interleaving,
    faults.echo,
    faults.moving_polarization,
    faults.transmitter_iq,
    faults.receiver_iq,
    faults.compression,
)
_AS_STATED = {"model.iq_taps": 0, "model.lumped_taps": 0, "model.pmd": "free-su2"}
_ALWAYS_THERE = ("kerr",)


def drawn_link(seed: int) -> Config:
    rng = np.random.default_rng(seed)
    keys = {
        "link.spans": int(rng.integers(1, 7)),
        "link.span_length_km": float(rng.choice([60, 80, 100])),
        "link.noise_figure_db": round(rng.uniform(4.5, 10), 1),
        "link.pmd_ps_per_sqrt_km": float(rng.choice([0.05, 0.1, 0.2])),
        "signal.symbol_rate_gbaud": float(rng.choice([20, 32, 45])),
        "signal.rolloff": float(rng.choice([0.02, 0.05, 0.1, 0.2])),
        "signal.modulation": str(rng.choice(["qpsk", "16qam", "64qam", "gaussian"])),
        "signal.launch_power_dbm": float(rng.integers(-4, 6)),
        "transceiver.linewidth_khz": float(rng.choice([0, 0, 30, 100])),
        "model.steps_per_span": 3,
        "simulation.seed": seed,
        "simulation.pmd_seed": seed,
    }
    return with_keys(Config(), keys)


def as_stated(config: Config) -> Config:
    """A laboratory's configuration does not state its lasers."""
    return with_keys(config, {"transceiver.linewidth_khz": 0})


def imported(config: Config, recording: faults.Recording) -> tuple[fxdsp.Capture, Any]:
    return align(list(recording.channels), recording.rate_gsps, [Pattern(recording.tx)], as_stated(config))


def identified(model: fxdsp.Model) -> dict[str, float]:
    assert model.findings.error_budget
    return {
        share.cause: share.cost_db
        for share in model.findings.error_budget.shares
        if share.kind == "identified"
    }


def clean(config: Config, rng: np.random.Generator) -> Result:
    """A link without faults, from the oscilloscope's samples on."""
    capture, found = imported(
        config, faults.recorded(config, rate=2.5, offset_bins=int(rng.integers(-300, 300)))
    )
    model = fxdsp.train(as_stated(config), capture)
    return {
        "eSNR": model.esnr_db,
        "warnings": model.findings.warnings,
        "removed or added": [what.cause for what in found.removed]
        + [a.setting for a in model.findings.additions],
        "identified": identified(model),
    }


def drawn_faults(
    config: Config, rng: np.random.Generator, makers: Any, count: int, above_db: float
) -> list[faults.Fault]:
    """Return faults from 4 dB below the link's own error to so much above it."""
    floor_db = -fxdsp.train(as_stated(config), faults.recorded(config).capture()).esnr_db
    chosen = []
    for index in rng.choice(len(makers), count, replace=False):
        power_db = min(floor_db + rng.uniform(-4, above_db), -14)
        if makers[index] is faults.echo:
            chosen.append(faults.echo(power_db, float(np.exp(rng.uniform(np.log(20), np.log(2000))))))
        elif makers[index] is faults.interleaving:
            chosen.append(faults.interleaving(power_db, int(rng.choice([8, 16, 32]))))
        elif makers[index] is faults.tone:
            chosen.append(faults.tone(power_db, rng.uniform(-0.5, 0.5)))
        else:
            chosen.append(makers[index](power_db))
    return chosen


def with_faults(config: Config, rng: np.random.Generator) -> Result:
    """Two or three faults at once. A true cost is what training gains on the same link without that one."""
    chosen = drawn_faults(config, rng, _MAKERS, int(rng.integers(2, 4)), above_db=4)
    if rng.random() < 0.2:
        chosen[-1] = faults.wrong_rolloff(1 + 0.1 / config.signal.rolloff)

    def trained(some: list[faults.Fault]) -> fxdsp.Model:
        return fxdsp.train(with_keys(as_stated(config), _AS_STATED), faults.recorded(config, some).capture())

    model = trained(chosen)
    costs = identified(model)
    true = {
        fault.cause: trained([other for other in chosen if other is not fault]).esnr_db - model.esnr_db
        for fault in chosen
    }
    return {
        "eSNR": model.esnr_db,
        "true cost": true,
        "error": {cause: costs.get(cause, 0.0) - cost for cause, cost in true.items()},
        "false": {cause: cost for cause, cost in costs.items() if cause not in (*true, *_ALWAYS_THERE)},
    }


def removed(config: Config, rng: np.random.Generator) -> Result:
    """Faults that the import removes, against the same recording without them."""
    makers = (faults.carrier_leak, faults.tone, faults.interleaving, faults.echo)
    chosen = drawn_faults(config, rng, makers, int(rng.integers(1, 3)), above_db=12)
    offset_bins = int(rng.integers(-300, 300))
    results = []
    for some in (chosen, []):
        capture, found = imported(config, faults.recorded(config, some, rate=2.5, offset_bins=offset_bins))
        results.append((fxdsp.train(as_stated(config), capture).esnr_db, found))
    (with_db, found), (without_db, _) = results
    return {
        "eSNR": without_db,
        "faults": sorted(fault.cause for fault in chosen),
        "removed": {what.cause: what.power_db for what in found.removed},
        "error": {"eSNR": with_db - without_db},
    }


def time(*_: Any) -> Result:
    """The budget's part in training on the paper's link."""
    training = importlib.import_module("fxdsp.training.train")
    account = training.account
    spent = []

    def timed_account(*arguments: Any) -> Any:
        timing = timed(lambda: account(*arguments))
        spent.append(timing.seconds)
        return timing.result

    with mock.patch.object(training, "account", timed_account):
        seconds = timed(fxdsp.train).seconds
    return {"train, s": seconds, "the budget, s": spent[0]}


CASES: dict[str, Callable[[Config, np.random.Generator], Result]] = {
    "clean": clean,
    "faults": with_faults,
    "removed": removed,
    "time": time,
}


def main(case: str, links: str = "10", folder: str = "runs/error_budget") -> None:
    logging.getLogger("fxdsp").setLevel(logging.ERROR)
    errors = []
    for seed in range(int(links)):
        path = Path(folder) / f"{case}_{seed}.json"
        if not path.exists():
            result = CASES[case](drawn_link(seed), np.random.default_rng([seed, 1]))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(result))
        result = json.loads(path.read_text(), parse_float=lambda text: round(float(text), 2))
        errors += result.get("error", {}).values()
        print(seed, result, flush=True)
    if errors:
        print(
            f"{len(errors)} errors: RMS {np.sqrt(np.mean(np.square(errors))):.2f} dB, {min(errors)} to "
            f"{max(errors)} dB"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
