"""Float against fixed point, and both against the baselines, on data that neither has seen."""

from collections.abc import Iterable
from dataclasses import asdict, astuple, dataclass
from typing import Any

from fxdsp.capture.bits import bit_metrics
from fxdsp.capture.capture import Capture
from fxdsp.capture.meter import Meter
from fxdsp.config.design_options import DEFAULT_BITS, DEFAULT_GUARD_BITS
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.widen import without_clipping, without_signal_errors
from fxdsp.fixed.widths import Widths
from fxdsp.receiver.baselines import Baseline, evaluate_baselines
from fxdsp.receiver.model import Model
from fxdsp.receiver.stream import run_chain
from fxdsp.support import progress
from fxdsp.support.errors import FxdspError
from fxdsp.workflow.engines import warn_of_level


@dataclass(frozen=True)
class FixedResult:
    """One design's eSNR from the integer model. The three causes add up to `penalty_db`."""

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


@dataclass(frozen=True)
class Comparison:
    """eSNRs in dB over `symbols` dual-polarization symbols. The bit metrics are None except for QAM."""

    float_esnr_db: float
    fixed: tuple[FixedResult, ...]
    baselines: tuple[Baseline, ...]
    symbols: int
    model_id: str
    phase_window: int
    float_ber: float | None
    float_q_factor_db: float | None
    float_gmi: float | None

    def to_dict(self) -> dict[str, Any]:
        """Return what `fxdsp compare --json` prints."""
        return asdict(self)


def compare(
    model: Model, designs: Iterable[FixedChain | int] = (DEFAULT_BITS,), capture: Capture | None = None
) -> Comparison:
    """Measure the model and `designs`, where a number stands for that word length.

    The data is `capture`, less any blocks that the model was trained on, or else the model's held-out data.
    """
    capture = model.held_out if capture is None else model.unseen(capture)
    warn_of_level(capture, model.chain.input_scale)
    meter, quantizer, designs = Meter.of(model.config, capture), Quantizer.of(model), list(designs)
    if any(isinstance(design, FixedChain) and design.model_id != quantizer.model_id for design in designs):
        raise FxdspError("A design was quantized from another model. Quantize or export this model again.")
    out = run_chain(model.chain, capture)
    float_db, bits = meter.esnr_db(out, capture.tx), bit_metrics(*meter.estimates(out, capture.tx))
    results = []
    with progress.task("Running the integer model", len(designs)) as advance:
        for design in designs:
            if not isinstance(design, FixedChain):
                design = quantizer.design(Widths.uniform(model.chain, design, design, DEFAULT_GUARD_BITS))
            results.append(_measure(design, capture, meter, float_db))
            advance(1)
    symbols = meter.inner(capture.tx).size // 2
    return Comparison(
        float_db,
        tuple(results),
        tuple(evaluate_baselines(model, capture)),
        symbols,
        quantizer.model_id,
        meter.phase_window,
        *astuple(bits),
    )


def _measure(design: FixedChain, capture: Capture, meter: Meter, float_db: float) -> FixedResult:
    runs = [
        run_fixed(version, capture)
        for version in (without_signal_errors(design), without_clipping(design), design)
    ]
    coefficients_only, unclipped, actual = (meter.esnr_db(run.out, capture.tx) for run in runs)
    return FixedResult(
        coef_bits=design.coef_bits,
        signal_bits=design.signal_bits,
        esnr_db=actual,
        penalty_db=float_db - actual,
        coefficients_db=float_db - coefficients_only,
        signal_rounding_db=coefficients_only - unclipped,
        clipping_db=unclipped - actual,
        saturations={name: count for name, count in runs[-1].saturations.items() if count},
        design_id=design.identifier(),
        **asdict(bit_metrics(*meter.estimates(runs[-1].out, capture.tx))),
    )
