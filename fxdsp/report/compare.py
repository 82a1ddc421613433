"""Float against fixed point, and both against the baselines, on data that neither has seen."""

import logging
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from fxdsp.capture.bits import BitMetrics, bit_metrics
from fxdsp.capture.capture import Capture
from fxdsp.capture.constellation import recognize
from fxdsp.capture.meter import Measurement, Meter, measurement
from fxdsp.chain.baselines import Baseline, evaluate_baselines
from fxdsp.chain.level import warn_of_level
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.design_options import DEFAULT_BITS, DEFAULT_GUARD_BITS
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.widen import without_clipping, without_signal_errors
from fxdsp.fixed.widths import Widths
from fxdsp.report.fresh_data import fresh_capture
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import FxdspError

_BELOW_LINEAR_DB, _LARGE_PENALTY_DB = 0.1, 3.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FixedResult:
    """One design's eSNR from the integer model. The three causes add up to `penalty_db`.

    A `ci95` is half the width of a 95 % confidence interval.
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
    """eSNRs in dB over `symbols` dual-polarization symbols. The bit metrics are None except for QAM.

    `data` is "held-out", "fresh" or "given", and `constellation` says what the bit metrics took it for.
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

    def to_dict(self) -> dict[str, Any]:
        """Return what `fxdsp compare --json` prints."""
        return asdict(self)


def compare(
    model: Model,
    designs: Iterable[FixedChain | int] = (DEFAULT_BITS,),
    capture: Capture | None = None,
    *,
    fresh: bool = False,
) -> Comparison:
    """Measure the model and `designs`, where a number stands for that word length.

    The data is `capture`, less any blocks that the model was trained on, or else the model's held-out data.
    With `fresh`, where that was simulated, enough new symbols for ±0.03 dB take its place.
    """
    quantizer, designs = Quantizer.of(model), list(designs)
    if any(isinstance(design, FixedChain) and design.model_id != quantizer.model_id for design in designs):
        raise FxdspError("A design was quantized from another model. Quantize or export this model again.")
    given = None if capture is None else model.unseen(capture)
    chains = [
        d
        if isinstance(d, FixedChain)
        else quantizer.design(Widths.uniform(model.chain, d, d, DEFAULT_GUARD_BITS))
        for d in designs
    ]
    if given is not None:
        data, capture = "given", given
    elif fresh and (capture := fresh_capture(model, chains)):
        data = "fresh"
    else:
        data, capture = "held-out", model.held_out
    warn_of_level(capture, model)
    if capture.decided:
        log.warning(
            "These figures rest on decisions, not on sent symbols. A wrong decision hides its error, so the "
            "eSNR and GMI flatter, and the BER counts only where a receiver differs from those decisions."
        )
    meter = Meter.of(model.config, capture)
    floating, bits = _judged(run_chain(model.chain, capture), capture, meter)
    results = []
    with progress.task("Running the integer model", len(designs)) as advance:
        for design in chains:
            results.append(_measure(design, capture, meter, floating))
            advance(1)
    symbols = meter.inner(capture.tx).size // 2
    comparison = Comparison(
        floating.esnr_db,
        tuple(results),
        tuple(evaluate_baselines(model, capture)),
        symbols,
        quantizer.model_id,
        meter.phase_window,
        bits.ber,
        bits.q_factor_db,
        bits.gmi,
        floating.ci95_db,
        data,
        found[0].describe() if (found := recognize(capture.tx)) else None,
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
                ", which leaves less than a linear receiver has" * below_linear,
                max(causes, key=causes.__getitem__),
            )


def _judged(out: ComplexArray, capture: Capture, meter: Meter) -> tuple[Measurement, BitMetrics]:
    estimates = meter.estimates(out.astype(complex), capture.tx.astype(complex))
    return measurement(*estimates), bit_metrics(*estimates)


def _measure(design: FixedChain, capture: Capture, meter: Meter, floating: Measurement) -> FixedResult:
    def esnr_db(version: FixedChain) -> float:
        return meter.esnr_db(run_fixed(version, capture).out, capture.tx)

    run = run_fixed(design, capture)
    actual, bits = _judged(run.out, capture, meter)
    coefficients_only, unclipped = esnr_db(without_signal_errors(design)), esnr_db(without_clipping(design))
    return FixedResult(
        coef_bits=design.coef_bits,
        signal_bits=design.signal_bits,
        esnr_db=actual.esnr_db,
        penalty_db=floating.esnr_db - actual.esnr_db,
        coefficients_db=floating.esnr_db - coefficients_only,
        signal_rounding_db=coefficients_only - unclipped,
        clipping_db=unclipped - actual.esnr_db,
        saturations={name: count for name, count in run.saturations.items() if count},
        design_id=design.identifier(),
        **asdict(bits),
        esnr_ci95_db=actual.ci95_db,
        penalty_ci95_db=actual.penalty_ci95_db(floating),
    )
