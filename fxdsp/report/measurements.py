"""What a run's report measures. All of it is on held-out or freshly simulated data."""

from typing import NamedTuple

import numpy as np

from fxdsp.capture.dataset import head
from fxdsp.capture.meter import Meter, esnr_db
from fxdsp.chain.baselines import linear_baseline
from fxdsp.chain.model import Model
from fxdsp.chain.stream import framed, run_chain
from fxdsp.config.design_options import DEFAULT_GUARD_BITS, DEFAULT_ROUNDING
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import FastEngine, run_fixed
from fxdsp.fixed.quantize import export_command
from fxdsp.fixed.trace import input_counts, node_delays
from fxdsp.fixed.widen import without_signal_errors
from fxdsp.hardware.export.quantize import uniform_designs
from fxdsp.support.arrays import ComplexArray, FloatArray, rms

_BITS = (8, 9, 10, 12)
_SYMBOLS = 2**14


class Symbols(NamedTuple):
    """The symbol estimates of each receiver, by title, and the sent symbols."""

    estimates: dict[str, ComplexArray]
    sent: ComplexArray


class StepLevels(NamedTuple):
    """In dB at each step's output: the full scale over the RMS and over the peak, and error over signal."""

    over_rms_db: FloatArray
    over_peak_db: FloatArray
    error_db: FloatArray


def by_word_length(model: Model, export: FixedChain | None) -> dict[int, float]:
    """Return the eSNR at each uniform word length. An `export` that is one of those is not made again."""
    designs = {
        bits: export
        for bits in _BITS
        if export and export.made_by == export_command(bits, bits, DEFAULT_GUARD_BITS, DEFAULT_ROUNDING)
    }
    designs |= uniform_designs(model, [bits for bits in _BITS if bits not in designs])
    data = model.held_out
    return {bits: esnr_db(run_fixed(designs[bits], data).out, data, model.config) for bits in _BITS}


def symbol_estimates(model: Model, design: FixedChain | None) -> Symbols:
    """Return the symbols before and after each receiver."""
    data = model.held_out
    meter = Meter.of(model.config, data)
    receivers = {
        "linear equalizer": linear_baseline(model, data),
        "LDBP-PMD, float": run_chain(model.chain, data),
    }
    if design:
        receivers["LDBP-PMD, fixed point"] = run_fixed(design, data).out
    outputs = {"as received": data.rx * model.chain.input_scale * rms(data.tx)}
    for name, out in receivers.items():
        outputs[f"{name}: {meter.esnr_db(out, data.tx):.1f} dB"] = out
    estimates = {}
    for title, out in outputs.items():
        estimates[title], sent = meter.estimates(out, data.tx)
    return Symbols(estimates, sent)


def by_step(model: Model, design: FixedChain) -> StepLevels:
    """Return each step's headroom, and its error against the same coefficients with wide signals."""
    data = head(model.held_out, _SYMBOLS)
    wide = without_signal_errors(design)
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
            full_scale = 2.0 ** (node.bits - 1)
            signal = exact.values * (fine.lsb / node.lsb)
            level = max(rms(signal), 1e-9)
            peak = max(abs(actual.values).max(), 1)
            error = rms(actual.values - signal) / level + 1e-9
            rows.append((full_scale / level, full_scale / peak, error))
    return StepLevels(*(20 * np.log10(rows).T))
