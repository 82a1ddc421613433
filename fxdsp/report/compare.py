"""Float against fixed point, and both against the baselines, on data that neither has seen."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from fxdsp.capture.bits import BitMetrics, bit_metrics
from fxdsp.capture.capture import Capture
from fxdsp.capture.constellation import recognize
from fxdsp.capture.meter import Measurement, Meter, measurement
from fxdsp.capture.payload import payload_mask
from fxdsp.capture.resampling import at_chain_rate
from fxdsp.chain.level import warn_of_level
from fxdsp.chain.model import Model
from fxdsp.config.design_options import DEFAULT_BITS
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.trace import FixedRun
from fxdsp.fixed.widen import without_clipping, without_signal_errors
from fxdsp.hardware.export.quantize import uniform_designs
from fxdsp.report.baselines import Baseline, Baselines
from fxdsp.report.fresh_data import Runs, fresh_runs
from fxdsp.report.powers import PowerSweep, sweep_powers, why_not_sweep
from fxdsp.support import progress
from fxdsp.support.arrays import BoolArray, ComplexArray
from fxdsp.support.errors import FxdspError

_BELOW_LINEAR_DB = 0.1
_LARGE_PENALTY_DB = 3.0
"""A receiver this far below the linear one, or below what it should have, is warned of."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FixedResult:
    """One design's figures from the integer model. The three causes add up to `penalty_db`.

    Attributes:
        coef_bits: The width of its widest coefficient.
        signal_bits: The width of its widest signal between steps.
        esnr_db: Its eSNR, in dB.
        penalty_db: The float model's eSNR less `esnr_db`.
        coefficients_db: The part of the penalty that is left with 24-bit signals that never clip.
        signal_rounding_db: The part that the rounding of signals and tables adds to that.
        clipping_db: The part that saturation adds to both.
        saturations: For each node that saturated, the number of real values that did.
        design_id: The design's identifier.
        ber: The bit error ratio. Like the next two, it is None except for QAM.
        q_factor_db: The Q factor that corresponds to `ber`, in dB. Also None where there is no error.
        gmi: The generalized mutual information, in bits a symbol of one polarization.
        esnr_ci95_db: Half the width of the 95 % confidence interval of `esnr_db`.
        penalty_ci95_db: The same for `penalty_db`. It is narrower, since both receivers see the same noise.
    """

    coef_bits: int
    signal_bits: int
    esnr_db: float
    penalty_db: float
    coefficients_db: float
    signal_rounding_db: float
    clipping_db: float
    saturations: dict[str, int]
    design_id: str
    ber: float | None
    q_factor_db: float | None
    gmi: float | None
    esnr_ci95_db: float = 0.0
    penalty_ci95_db: float = 0.0


@dataclass(frozen=True)
class Comparison:
    """The float model, its fixed-point designs and the baselines, all measured on the same data.

    Attributes:
        float_esnr_db: The float model's eSNR, in dB.
        fixed: The figures of each design, in the order given.
        baselines: CD compensation, DBP, LDBP without PMD sections, and ESSFM, in that order.
        symbols: The number of dual-polarization symbols measured.
        model_id: The identifier of the model's chain.
        phase_window: The symbols over which the carrier phase was estimated. 0 means one phase a block.
        float_ber: The float model's bit error ratio. Like the next two, it is None except for QAM.
        float_q_factor_db: The Q factor that corresponds to it, in dB. Also None where there is no error.
        float_gmi: The float model's generalized mutual information, in bits a symbol of one polarization.
        float_esnr_ci95_db: Half the width of the 95 % confidence interval of `float_esnr_db`.
        data: What was measured on: "held-out", "fresh" or "given".
        constellation: What the bit metrics took the symbols for. None if they are no QAM.
        powers: Each receiver at its own best launch power, if that was asked for.
    """

    float_esnr_db: float
    fixed: tuple[FixedResult, ...]
    baselines: tuple[Baseline, ...]
    symbols: int
    model_id: str
    phase_window: int
    float_ber: float | None
    float_q_factor_db: float | None
    float_gmi: float | None
    float_esnr_ci95_db: float = 0.0
    data: str = field(default="held-out", compare=False)
    constellation: str | None = None
    powers: PowerSweep | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return what `fxdsp compare --json` prints."""
        return asdict(self)


def compare(
    model: Model,
    designs: Iterable[FixedChain | int] = (DEFAULT_BITS,),
    capture: Capture | None = None,
    *,
    fresh: bool = False,
    powers: bool = False,
) -> Comparison:
    """Measure the float model, fixed-point designs and the baselines on data that none was trained on.

    Args:
        model: The trained model.
        designs: Designs from this model. A number stands for the design of that word length.
        capture: The data to measure on, less any blocks that the model was trained on.
            By default, the model's held-out data.
        fresh: Without a `capture`, and where the held-out data was simulated, simulate enough new symbols
            for ±0.03 dB in its place.
        powers: Also simulate the model's link at other launch powers, to find each receiver's best, and its
            gain there over dispersion compensation at its own best, to ±0.02 dB.

    Returns:
        Each receiver's eSNR, each design's penalty by cause, and for QAM the BER and GMI.

    Raises:
        FxdspError: A design is from another model, or the model was trained on all of `capture`, or
            `powers` is asked of a link that fxdsp cannot simulate, or that has no best power.
    """
    if powers and (reason := why_not_sweep(model)):
        raise FxdspError(f"--powers cannot find the best launch powers: {reason}. Leave it out.")
    given = None if capture is None else at_chain_rate(model.unseen(capture), model.config)
    chains = _as_designs(model, list(designs))
    baselines = Baselines.tuned(model)
    runs = fresh_runs(model, chains) if fresh and given is None else None
    if runs:
        comparison = _compared(baselines, chains, runs, data="fresh")
    elif given is not None:  # a capture may be long, so each design runs only when it is measured
        comparison = _compared(baselines, chains, Runs.on(given, model, ()), data="given")
    else:
        comparison = _compared(baselines, chains, Runs.on(model.held_out, model, ()), data="held-out")
    return replace(comparison, powers=sweep_powers(baselines, chains, precise=True) if powers else None)


def _as_designs(model: Model, designs: Sequence[FixedChain | int]) -> list[FixedChain]:
    model_id = model.chain.identifier()
    if any(isinstance(design, FixedChain) and design.model_id != model_id for design in designs):
        raise FxdspError("A design was quantized from another model. Quantize or export this model again.")
    uniform = uniform_designs(model, [design for design in designs if not isinstance(design, FixedChain)])
    return [design if isinstance(design, FixedChain) else uniform[design] for design in designs]


def _compared(baselines: Baselines, designs: Sequence[FixedChain], runs: Runs, data: str) -> Comparison:
    """`runs` has the outputs of all the designs, or of none."""
    model = baselines.model
    capture = runs.capture
    warn_of_level(capture, model)
    if capture.decided:
        log.warning(
            "These figures rest on decisions, not on sent symbols. A wrong decision hides its error, so the "
            "eSNR and GMI flatter, and the BER counts only where a receiver differs from those decisions."
        )
    meter = Meter.of(model.config, capture)
    is_payload = payload_mask(capture.tx, model.config)
    floating, bits = _judged(runs.float_out, capture, meter, is_payload)
    results = []
    with progress.task("Running the integer model", len(designs)) as advance:
        for index, design in enumerate(designs):
            run = runs.fixed[index] if runs.fixed else run_fixed(design, capture)
            results.append(_measure(design, run, capture, meter, floating=floating, is_payload=is_payload))
            advance(1)
    recognized = recognize(capture.tx[is_payload]) if is_payload.any() else None
    comparison = Comparison(
        float_esnr_db=floating.esnr_db,
        fixed=tuple(results),
        baselines=tuple(baselines.on(capture)),
        symbols=meter.inner(capture.tx).size // 2,
        model_id=model.chain.identifier(),
        phase_window=meter.phase_window,
        float_ber=bits.ber,
        float_q_factor_db=bits.q_factor_db,
        float_gmi=bits.gmi,
        float_esnr_ci95_db=floating.ci95_db,
        data=data,
        constellation=recognized[0].describe() if recognized else None,
    )
    _warn_of_losses(comparison, model.esnr_db)
    return comparison


def _warn_of_losses(comparison: Comparison, trained_db: float) -> None:
    linear_db = comparison.baselines[0].esnr_db
    float_holds = comparison.float_esnr_db > linear_db - _BELOW_LINEAR_DB
    if not float_holds or comparison.float_esnr_db < trained_db - _LARGE_PENALTY_DB:
        log.warning(
            "The float model has %.2f dB on this data and had %.2f dB after training; a linear receiver has "
            "%.2f dB. If the fibre's PMD or the link has changed, retrain with `train --from`.",
            comparison.float_esnr_db,
            trained_db,
            linear_db,
        )
    for result in comparison.fixed:
        below_linear = float_holds and result.esnr_db < linear_db - _BELOW_LINEAR_DB
        if below_linear or result.penalty_db > _LARGE_PENALTY_DB:
            causes = {
                "coefficient rounding: use more --coef-bits": result.coefficients_db,
                "signal rounding: use more --signal-bits": result.signal_rounding_db,
                "clipping: check the data's level and its peaks": result.clipping_db,
            }
            log.warning(
                "With %d-bit coefficients and %d-bit signals, %.2f dB is lost%s. Most of it is %s.",
                result.coef_bits,
                result.signal_bits,
                result.penalty_db,
                ", which leaves less than a linear receiver has" if below_linear else "",
                max(causes, key=causes.__getitem__),
            )


def _judged(
    out: ComplexArray, capture: Capture, meter: Meter, is_payload: BoolArray
) -> tuple[Measurement, BitMetrics]:
    """The eSNR is that of all symbols, and the BER and the GMI are the payload's."""
    estimates = meter.estimates(out.astype(complex), capture.tx.astype(complex))
    estimate, sent = (symbols[meter.inner(is_payload)] for symbols in estimates)
    return measurement(*estimates), bit_metrics(estimate, sent) if sent.size else BitMetrics()


def _measure(
    design: FixedChain,
    run: FixedRun,
    capture: Capture,
    meter: Meter,
    *,
    floating: Measurement,
    is_payload: BoolArray,
) -> FixedResult:
    def esnr_db(version: FixedChain) -> float:
        return meter.esnr_db(run_fixed(version, capture).out, capture.tx)

    actual, bits = _judged(run.out, capture, meter, is_payload)
    coefficients_only = esnr_db(without_signal_errors(design))
    unclipped = esnr_db(without_clipping(design))
    return FixedResult(
        coef_bits=design.coef_bits,
        signal_bits=design.signal_bits,
        esnr_db=actual.esnr_db,
        penalty_db=floating.esnr_db - actual.esnr_db,
        coefficients_db=floating.esnr_db - coefficients_only,
        signal_rounding_db=coefficients_only - unclipped,
        clipping_db=unclipped - actual.esnr_db,
        saturations=run.saturated_nodes(),
        design_id=design.identifier(),
        **asdict(bits),
        esnr_ci95_db=actual.ci95_db,
        penalty_ci95_db=actual.penalty_ci95_db(floating),
    )
