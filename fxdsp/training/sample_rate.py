"""What another sample rate would save, or gain."""

import math

from fxdsp.capture.dataset import block_symbols
from fxdsp.capture.resampling import at_chain_rate
from fxdsp.chain.baselines import pmd_free_dbp_db, steps_a_span
from fxdsp.chain.model import Model
from fxdsp.config.oversampling import DEFAULT_OVERSAMPLING, describe, lowest_oversampling
from fxdsp.config.schema import Config, Simulation
from fxdsp.error_budget.ledger import NOTABLE_DB
from fxdsp.link.simulate import Stream, transmit

_FREE_BAND = 0.06
"""In symbol rates. With less beside the signal, the filters grow long."""
_SIMPLE_DENOMINATOR = 8
_WORTH_SAYING = 0.1
_TWIN_SYMBOLS = 2**12
_MOST_TWIN_SPREAD_SYMBOLS = 16
"""Over longer steps than this, plain DBP is too poor to tell anything."""


def lower_rate_notes(config: Config) -> list[str]:
    """Say what a lower rate would save. With FFT filters, the work goes with the samples."""
    lower = lowest_oversampling(config.signal.rolloff + _FREE_BAND, _SIMPLE_DENOMINATOR)
    saved = 1 - float(lower / config.model.oversampling)
    if saved < _WORTH_SAYING:
        return []
    return [
        f"A lower rate, model.samples_per_symbol = {describe(lower)}, would save about {100 * saved:.0f} % "
        "of the multiplications a symbol, and of the lanes at line rate. Train with it to see what eSNR that "
        "costs."
    ]


def low_rate_warnings(model: Model) -> list[str]:
    """Warn if the rate cuts off so much of what the Kerr effect spreads that two samples a symbol would gain.

    DBP runs at both rates on a simulated twin of the link, and the difference is set against the model's
    error.
    """
    config = model.config
    link = config.link
    if config.model.oversampling >= DEFAULT_OVERSAMPLING or not link.is_nonlinear:
        return []
    steps_per_span = steps_a_span(config)
    longest_ps2 = max(abs(span.beta2_ps2) for span in link.fibres) / steps_per_span
    if config.transceiver.wdm_channels > 1 or config.spread_symbols(longest_ps2) > _MOST_TWIN_SPREAD_SYMBOLS:
        return []
    symbols = block_symbols(config)
    twin = Config(
        link=link.model_copy(update={"pmd_ps_per_sqrt_km": 0.0, "pdl_db": 0.0}),
        signal=config.signal,
        simulation=Simulation(blocks=math.ceil(_TWIN_SYMBOLS / symbols), symbols=symbols),
    )
    capture = transmit(twin, None, Stream.PMD_FREE)
    low = twin.at_rate(config.model.samples_per_symbol)
    at_two, at_low = (
        10 ** (-pmd_free_dbp_db(at_chain_rate(capture, rate), rate, steps_per_span) / 10)
        for rate in (twin, low)
    )
    error = 10 ** (-model.esnr_db / 10)
    gain_db = 10 * math.log10(error / max(error - (at_low - at_two), at_two))
    if gain_db < NOTABLE_DB:
        return []
    return [
        f"Two samples a symbol would gain about {gain_db:.1f} dB. At this power the Kerr effect widens the "
        f"spectrum beyond what model.samples_per_symbol = {describe(config.model.oversampling)} holds. Raise "
        "that, or lower the launch power."
    ]
