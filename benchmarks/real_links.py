"""Training on links that differ from their data sheet, against the ceiling.

    python benchmarks/real_links.py CASE [LINKS] [FOLDER]

Each link has 5 to 12 spans, 16-QAM with a roll-off of 0.1, and 8 dBm. The ceiling is fine-step DBP that
knows the true link, on a twin without PMD, PDL, low-passes or receiver faults. Every eSNR is on fresh
symbols, the same for a link and its twin. Results are kept in FOLDER, so a run can be resumed.
"""

import json
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from timing import timed

import fxdsp
from fxdsp.chain.baselines import pmd_free_dbp_db
from fxdsp.config.file import with_keys
from fxdsp.config.schema import Config, Transceiver
from fxdsp.link.pmd import realize
from fxdsp.link.recording import RECORDING_FORMAT, record
from fxdsp.link.simulate import Stream, transmit
from fxdsp.support.arrays import rms

Result = dict[str, float]
_TEST_BLOCKS = 64
_CEILING_STEPS = 40
_FIBRES = ((-21.67, 1.2, 0.2), (-5.4, 1.5, 0.22), (-26.0, 0.8, 0.17))
"""β₂, γ and the attenuation of standard, non-zero dispersion-shifted and large-area fibre."""


def data_sheet(seed: int) -> Config:
    keys = {"link.spans": 5 + seed % 8, "signal.rolloff": 0.1, "signal.modulation": "16qam"}
    return with_keys(Config(), keys | {"simulation.seed": seed, "simulation.pmd_seed": seed})


def with_every_fault(sheet: Config, rng: np.random.Generator) -> Config:
    spans = sheet.link.spans
    keys = {
        "link.beta2_ps2_per_km": -21.67 * (1 + rng.uniform(-0.03, 0.03)),
        "link.span_length_km": rng.uniform(75, 125, spans).tolist(),
        "link.power_offset_db": rng.uniform(-1.5, 1.5, spans).tolist(),
        "link.pdl_db": 0.3,
        "transceiver.rx_skew_ps": rng.uniform(-3, 3, 4).tolist(),
        "transceiver.rx_gain_db": rng.uniform(-1.5, 1.5, 4).tolist(),
        "transceiver.rx_quadrature_deg": rng.choice([-3.0, 3.0], 2).tolist(),
        "transceiver.tx_lowpass_ghz": 22.4,
        "transceiver.rx_lowpass_ghz": 22.4,
    }
    return with_keys(sheet, keys)


class Trained(NamedTuple):
    """A model, some fresh data, and its eSNR on that."""

    model: fxdsp.Model
    test: fxdsp.Capture
    esnr_db: float


def trained(sheet: Config, truth: Config) -> Trained:
    """Train a model that knows only the sheet and a capture of the true link."""
    model = fxdsp.train(sheet, replace(fxdsp.simulate(truth), simulated_with=None))
    test = fxdsp.simulate(truth, blocks=_TEST_BLOCKS, seed=1000)
    return Trained(model, test, fxdsp.esnr_db(fxdsp.apply(model, test), test, truth))


def ceiling_db(truth: Config) -> float:
    twin = with_keys(truth, {"link.pmd_ps_per_sqrt_km": 0, "link.pdl_db": 0})
    twin = twin.model_copy(update={"transceiver": Transceiver()})
    return pmd_free_dbp_db(fxdsp.simulate(twin, blocks=_TEST_BLOCKS, seed=1000), twin, _CEILING_STEPS)


def dispersion(sheet: Config, rng: np.random.Generator) -> Result:
    """The total is 5 to 10 % off. The matching link is trained from its true configuration, with no fit."""
    truth = sheet.model_copy(
        update={"link": sheet.link.scaled(1 + rng.choice([-1, 1]) * rng.uniform(0.05, 0.1))}
    )
    model, test, esnr_db = trained(sheet, truth)
    matching_db = fxdsp.esnr_db(fxdsp.apply(fxdsp.train(truth), test), test, truth)
    return {"below matching, dB": matching_db - esnr_db, "warnings": len(model.findings.warnings)}


def faults(sheet: Config, rng: np.random.Generator) -> Result:
    truth = with_every_fault(sheet, rng)
    model, test, esnr_db = trained(sheet, truth)
    design = fxdsp.quantize(model, 12)
    fit = model.link_fit
    assert fit is not None
    errors = np.subtract(fit.dispersions(fit.link), fit.dispersions(truth.link))
    power_errors = np.subtract(fit.powers(fit.link), fit.powers(truth.link))
    with tempfile.TemporaryDirectory() as folder:
        passed = fxdsp.cosim(fxdsp.export(model, design, folder)).passed
    return {
        "eSNR, dB": esnr_db,
        "below ceiling, dB": ceiling_db(truth) - esnr_db,
        "12-bit penalty, dB": esnr_db - fxdsp.esnr_db(fxdsp.apply(design, test), test, truth),
        "cosim failed": not passed,
        "largest dispersion error, %": 100 * abs(errors / fit.dispersions(truth.link)).max(),
        "largest power error, dB": abs(power_errors).max(),
        "dispersion error, RMS deviations": rms(errors / fit.dispersion_deviation_ps_per_nm),
        "power error, RMS deviations": rms(power_errors / fit.power_deviation_db),
        "warnings": len(model.findings.warnings),
    }


def recording(sheet: Config, rng: np.random.Generator) -> Result:
    """The links of `faults` with two 10 kHz lasers: imported from 80 GS/s, and ready-aligned."""
    keys = {"transceiver.linewidth_khz": 10, "simulation.blocks": 1, "simulation.symbols": 2**17}
    truth = with_keys(with_every_fault(sheet, rng), keys)
    scope = {"adc_bits": 8, "sample_rate_gsps": 80, "frequency_offset_mhz": rng.uniform(-500, 500)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scope.npz"
        RECORDING_FORMAT.write_npz(
            path, record(with_keys(truth, {f"transceiver.{k}": v for k, v in scope.items()}))
        )
        capture, _ = fxdsp.import_recording(path, sheet)
        imported = fxdsp.train(sheet, capture)
    aligned = fxdsp.train(sheet, replace(fxdsp.simulate(truth), simulated_with=None))
    return {
        "held-out eSNR, dB": imported.esnr_db,
        "below ready-aligned, dB": aligned.esnr_db - imported.esnr_db,
        "warnings": len(imported.findings.warnings),
    }


def mixed(sheet: Config, rng: np.random.Generator) -> Result:
    """Three kinds of fibre in spans of 75 to 125 km, all stated."""
    beta2, gamma, loss = rng.choice(_FIBRES, sheet.link.spans).T.tolist()
    keys = {"beta2_ps2_per_km": beta2, "gamma_per_w_km": gamma, "attenuation_db_per_km": loss}
    keys["span_length_km"] = rng.uniform(75, 125, sheet.link.spans).tolist()
    truth = with_keys(sheet, {f"link.{key}": value for key, value in keys.items()})
    model, _, esnr_db = trained(truth, truth)
    return {"below ceiling, dB": ceiling_db(truth) - esnr_db, "warnings": len(model.findings.warnings)}


def spans(sheet: Config, rng: np.random.Generator) -> Result:
    """The links of `faults`, stated with up to three spans too few or too many."""
    truth = with_every_fault(sheet, rng)
    stated = with_keys(sheet, {"link.spans": sheet.link.spans + int(rng.choice([-3, -2, -1, 1, 2, 3]))})
    model, _, esnr_db = trained(stated, truth)
    miscount = abs(model.config.link.spans - truth.link.spans)
    return {"below ceiling, dB": ceiling_db(truth) - esnr_db, "spans miscounted": miscount}


def fitting_time(sheet: Config, rng: np.random.Generator) -> Result:
    """The paper's link: its data as a capture, with the fit and the widening, and simulated, with neither."""
    paper = Config(simulation=sheet.simulation)
    capture = transmit(paper, realize(paper), Stream.TRAINING)
    fxdsp.train(paper, capture)  # fills the cache
    simulated = timed(lambda: fxdsp.train(paper))
    fitted = timed(lambda: fxdsp.train(paper, capture))
    simulation = timed(lambda: transmit(paper, realize(paper), Stream.TRAINING))
    return {
        "seconds added": fitted.seconds - (simulated.seconds - simulation.seconds),
        "eSNR lost, dB": simulated.result.esnr_db - fitted.result.esnr_db,
    }


CASES: dict[str, Callable[[Config, np.random.Generator], Result]] = {
    case.__name__: case for case in (dispersion, faults, recording, mixed, spans, fitting_time)
}


def main(case: str, links: str = "10", folder: str = "runs/real_links") -> None:
    results: list[dict[str, Any]] = []
    for seed in range(int(links)):
        path = Path(folder) / f"{case}_{seed}.json"
        if not path.exists():
            result = CASES[case](data_sheet(seed), np.random.default_rng(seed))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps({name: float(value) for name, value in result.items()}))
        results.append(json.loads(path.read_text()))
        print(seed, {name: round(value, 3) for name, value in results[-1].items()}, flush=True)
    for name in results[0]:
        values = [result[name] for result in results]
        print(f"{name:36} mean {np.mean(values):7.3f}   least {min(values):7.3f}   most {max(values):7.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
