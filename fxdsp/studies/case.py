"""One case of a study, as a worker runs it: train on one PMD realization, and measure on fresh data."""

import threading
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import block_symbols
from fxdsp.capture.meter import Meter
from fxdsp.chain.baselines import backpropagate, undo_pmd
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.file import with_keys
from fxdsp.config.schema import Config
from fxdsp.fixed.engine import run_fixed
from fxdsp.hardware.export.quantize import uniform_designs
from fxdsp.link.pmd import Realization, realize
from fxdsp.link.simulate import simulate
from fxdsp.studies.plan import Job, Measure, Row
from fxdsp.support.arrays import FloatArray
from fxdsp.support.errors import FxdspError
from fxdsp.training.module import LdbpPmd
from fxdsp.training.train import train

DRIFT_STEPS = 10
DRIFT_STEP_RAD = 0.1
DRIFT_ITERATIONS = 2
_ADAM_ITERATIONS_FACTOR = 25
"""How many iterations Adam gets after a step of drift, for each that Gauss-Newton gets."""
_OTHER_SEED = 2**32
_ONE_AT_A_TIME = threading.Lock()  # thread limits belong to the process, and a case uses all its threads


def run_case(job_json: str, client_version: str) -> list[Row]:
    """Return a case's measurements. They depend on nothing but the job."""
    if version("fxdsp") != client_version:
        raise FxdspError(
            f"The worker has fxdsp {version('fxdsp')}, not {client_version}. Install the same one."
        )
    job = Job.model_validate_json(job_json)
    with _ONE_AT_A_TIME:
        rows = [row._replace(value=float(row.value)) for row in _measurements(job.config, job.measure)]
    if bad := [row.quantity for row in rows if not np.isfinite(row.value)]:
        raise FxdspError(f"{bad[0]} is not a finite number.")
    return rows


def iterations_to_converge(curve: FloatArray, tolerance_db: float) -> float:
    """Return the first iteration from which the eSNR stays within `tolerance_db` below its final value."""
    iterations, esnr_db = curve.T
    below = np.flatnonzero(esnr_db < esnr_db[-1] - tolerance_db)
    return float(iterations[below[-1] + 1 if len(below) else 0])


def _measurements(config: Config, measure: Measure) -> Iterator[Row]:
    model = train(config)
    test = _test_data(config, measure)
    yield from _training("", model, test)
    yield from _section_size(model)
    trained_at = config.signal.launch_power_dbm
    for power in sorted({trained_at, *measure.launch_powers_dbm}):
        shifted = with_keys(config, {"signal.launch_power_dbm": power})
        data = test if power == trained_at else _test_data(shifted, measure)
        yield Row("esnr_db_at_power", power, _esnr_db(model, data, gain=10 ** ((trained_at - power) / 20)))
        if measure.baselines or power == trained_at:
            yield from _baselines(model, shifted, data, measure)
    for bits, design in uniform_designs(model, measure.bits).items():
        yield Row("fixed_esnr_db", bits, Meter.of(config, test).esnr_db(run_fixed(design, test).out, test.tx))
    for change in measure.pmd_changes:
        yield from _drift(model, measure) if change == "drift" else _sudden_change(model, change, measure)


def _test_data(config: Config, measure: Measure) -> Capture:
    symbols = config.simulation.symbols or block_symbols(config)
    return simulate(config, blocks=max(1, measure.test_symbols // symbols))


def _esnr_db(model: Model, test: Capture, gain: float = 1.0) -> float:
    return Meter.of(model.config, test).esnr_db(gain * run_chain(model.chain, test), test.tx)


def _training(prefix: str, model: Model, test: Capture) -> Iterator[Row]:
    """Yield the eSNR, the iterations to within 1 % of it, in dB and as a ratio, and the learning curve."""
    curve = model.learning_curve
    final_db = curve[-1, 1]
    yield Row(f"{prefix}esnr_db", None, _esnr_db(model, test))
    yield Row(f"{prefix}iterations_to_1pct", None, iterations_to_converge(curve, 0.01 * abs(final_db)))
    yield Row(f"{prefix}iterations_to_1pct_linear", None, iterations_to_converge(curve, -10 * np.log10(0.99)))
    for iteration, esnr_db in curve.tolist():
        yield Row(f"{prefix}learning_curve", iteration, esnr_db)


def _section_size(model: Model) -> Iterator[Row]:
    """Yield the trained numbers and the real multiplications of one PMD section, or of the lumped filter."""
    blocks = [block for block in model.chain.blocks if block.traits.rewritable and block.traits.matrix]
    section = tuple(block for block in blocks if block.step == blocks[0].step)
    if section:
        module = LdbpPmd(replace(model.chain, blocks=section), model.config.model.pmd)
        yield Row("degrees_of_freedom", None, sum(parameter.numel() for parameter in module.parameters()))
        yield Row("multiplications", None, sum(block.products for block in section))


def _baselines(model: Model, config: Config, test: Capture, measure: Measure) -> Iterator[Row]:
    """Yield each baseline on the same symbols and noise without PMD, and with PMD and its ideal inverse."""
    without_pmd = _test_data(with_keys(config, {"link.pmd_ps_per_sqrt_km": 0}), measure)
    ldbp = replace(model.pmd_free, input_scale=model.chain.input_scale)
    meter = Meter.of(config, test)

    def row(receiver: str, case: str, data: Capture, pmd: Realization | None) -> Row:
        if receiver == "ldbp":
            out = run_chain(ldbp, data)
        else:
            unit_power = data.rx / (config.signal.power_w / 2) ** 0.5
            out = backpropagate(unit_power, config, measure.dbp_steps_per_span)
        out = undo_pmd(out, config, pmd)
        esnr_db = meter.esnr_db(out * meter.gain(out, data.tx), data.tx)
        return Row(f"{receiver}_{case}", config.signal.launch_power_dbm, esnr_db)

    for receiver in dict.fromkeys(["ldbp", *measure.baselines]):
        yield row(receiver, "without_pmd", without_pmd, None)
        yield row(receiver, "with_ideal_inverse", test, realize(config))


def _changed(config: Config, fresh: int, changes: dict[str, float]) -> Config:
    """Return `config` with `changes`, and with the symbols and noise of the `fresh`-th other seed."""
    return with_keys(config, {"simulation.seed": config.simulation.seed + fresh * _OTHER_SEED, **changes})


def _sudden_change(model: Model, change: str, measure: Measure) -> Iterator[Row]:
    """Redraw the PMD of the whole link or of its middle span, and retrain."""
    config = model.config
    if change == "all":
        config = _changed(config, 1, {"simulation.pmd_seed": config.simulation.pmd_seed + _OTHER_SEED})
    else:
        config = _changed(config, 1, {"simulation.pmd_redrawn_span": (config.link.spans + 1) // 2})
    yield from _training(f"after_{change}_", train(config, start=model), _test_data(config, measure))


def _drift(model: Model, measure: Measure) -> Iterator[Row]:
    """Let the PMD drift in small steps, with a few iterations on fresh data after each."""
    tracking = model
    for step in range(1, DRIFT_STEPS + 1):
        drift = round(step * DRIFT_STEP_RAD, 6)
        config = _changed(model.config, step, {"simulation.pmd_drift_rad": drift})
        iterations = DRIFT_ITERATIONS
        if config.training.optimizer == "adam":
            iterations *= _ADAM_ITERATIONS_FACTOR
        tracking = train(with_keys(config, {"training.iterations": iterations}), start=tracking)
        test = _test_data(config, measure)
        yield Row("drift_tracked", drift, _esnr_db(tracking, test))
        yield Row("drift_frozen", drift, _esnr_db(model, test))
