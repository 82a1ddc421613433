"""What a run's report measures. All of it is on held-out or freshly simulated data."""

import numpy as np

from fxdsp.capture.dataset import block_symbols, head
from fxdsp.capture.meter import Meter, esnr_db
from fxdsp.chain.baselines import linear_baseline
from fxdsp.chain.model import Model
from fxdsp.chain.stream import framed, run_chain
from fxdsp.config.design_options import DEFAULT_GUARD_BITS, DEFAULT_ROUNDING
from fxdsp.config.file import with_keys
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import FastEngine, run_fixed
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.trace import input_counts, node_delays
from fxdsp.fixed.widen import without_signal_errors
from fxdsp.fixed.widths import Widths
from fxdsp.support.arrays import ComplexArray, FloatArray, rms

_BITS = (8, 9, 10, 12)
_POWER_STEPS_DB = (-6, -4, -2, 0, 2)
_SYMBOLS = 2**14


def by_word_length(model: Model, export: FixedChain | None) -> dict[int, float]:
    """Return the eSNR at each uniform word length. An `export` that is one of those is not made again."""
    quantizer, designs = Quantizer.of(model), {}
    for bits in _BITS:
        options = f"--coef-bits {bits} --signal-bits {bits} --guard-bits {DEFAULT_GUARD_BITS}"
        if export and export.made_by == f"export {options} --rounding {DEFAULT_ROUNDING}":
            designs[bits] = export
        else:
            designs[bits] = quantizer.design(Widths.uniform(model.chain, bits, bits, DEFAULT_GUARD_BITS))
    return {
        bits: esnr_db(run_fixed(d, model.held_out).out, model.held_out, model.config)
        for bits, d in designs.items()
    }


def by_launch_power(
    model: Model, design: FixedChain | None
) -> tuple[list[float], dict[str, list[float]]] | None:
    """Simulate the model's own fibre at other powers. Return None if that fibre is not known."""
    origin = model.held_out.simulated_with
    if origin is None or origin.link.spans == 0:
        return None
    from fxdsp.link.simulate import simulate

    steps = [step for step in _POWER_STEPS_DB if -50 <= origin.signal.launch_power_dbm + step <= 30]
    curves: dict[str, list[float]] = {}
    for step in steps:
        config = with_keys(origin, {"signal.launch_power_dbm": origin.signal.launch_power_dbm + step})
        symbols = block_symbols(config)
        data = simulate(
            config, blocks=max(1, _SYMBOLS // symbols), symbols=symbols, seed=origin.simulation.seed ^ 2**40
        )
        outputs = {"float": run_chain(model.chain, data)} | (
            {"export": run_fixed(design, data).out} if design else {}
        )
        for name, out in outputs.items():
            curves.setdefault(name, []).append(esnr_db(out * 10 ** (-step / 20), data, model.config))
    return [origin.signal.launch_power_dbm + step for step in steps], curves


def symbol_estimates(model: Model, design: FixedChain | None) -> tuple[dict[str, ComplexArray], ComplexArray]:
    """Return the estimates before and after the receiver, by title, and the sent symbols."""
    data, config = model.held_out, model.config

    outputs = {
        "as received": data.rx * model.chain.input_scale * rms(data.tx),
        "linear equalizer": linear_baseline(model, data),
        "LDBP-PMD, float": run_chain(model.chain, data),
    }
    if design:
        outputs["LDBP-PMD, fixed point"] = run_fixed(design, data).out
    meter = Meter.of(config, data)
    titled = {
        name + f": {meter.esnr_db(out, data.tx):.1f} dB" * (name != "as received"): out
        for name, out in outputs.items()
    }
    return {title: meter.estimates(out, data.tx)[0] for title, out in titled.items()}, meter.inner(data.tx)


def by_step(model: Model, design: FixedChain) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return, in dB at each step's output: full scale over RMS and over peak, and error over signal."""
    data, wide = head(model.held_out, _SYMBOLS), without_signal_errors(design)
    field = framed(data, 0, slice(None), slice(0, data.rx.shape[-1])).reshape(2, -1)
    traces = [FastEngine(version)(input_counts(version, field).values) for version in (design, wide)]
    ends = {
        step[-1].name: (step[-1].output, twin[-1].output)
        for step, twin in zip(design.steps, wide.steps, strict=True)
    }
    rows = []
    for name, actual, exact in zip(node_delays(design), *traces, strict=True):
        if name in ends:
            node, fine = ends[name]
            full, signal = 2.0 ** (node.bits - 1), exact.values * (fine.lsb / node.lsb)
            level = max(rms(signal), 1e-9)
            rows.append(
                (
                    full / level,
                    full / max(abs(actual.values).max(), 1),
                    rms(actual.values - signal) / level + 1e-9,
                )
            )
    first, second, third = 20 * np.log10(rows).T
    return first, second, third
