"""Fresh symbols through a model's simulated link: enough of them to know an eSNR to ±0.03 dB."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import block_symbols
from fxdsp.capture.meter import Measurement, Meter
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed

WANTED_CI95_DB = 0.03
_ENOUGH_DB, _AIM_DB = 0.028, 0.025
"""An interval is itself an estimate."""
_POOR_DESIGN_DB = 1.0
"""A design that loses more clips often, and would need millions of symbols for a figure that nobody needs."""
_LEAST_SYMBOLS, _MOST_SYMBOLS_AT_ONCE, _MOST_SYMBOLS = 2**15, 2**18, 2**21
_OWN_SEEDS = 2**41
_DISAGREEMENT_DB = 0.1

log = logging.getLogger(__name__)


def fresh_capture(model: Model, designs: Sequence[FixedChain] = ()) -> Capture | None:
    """Return new blocks from the fibre that the held-out data came through, or None if it is not known.

    There are enough for the model, and for those `designs` that lose less than 1 dB.
    The same model and designs always get the same blocks.
    """
    held_out, origin = model.held_out, model.held_out.simulated_with
    if origin is None or origin.transceiver.makes_recording:
        return None
    from fxdsp.link.simulate import simulate

    def measured(capture: Capture) -> Measurement:
        return Meter.of(model.config, capture).measure(run_chain(model.chain, capture), capture.tx)

    def widest_db(capture: Capture, floating: Measurement) -> float:
        meter = Meter.of(model.config, capture)
        fixed = (meter.measure(run_fixed(design, capture).out, capture.tx) for design in designs)
        return max(m.ci95_db for m in (floating, *fixed) if m.esnr_db > floating.esnr_db - _POOR_DESIGN_DB)

    length = min(held_out.symbols, 4 * block_symbols(origin)) if held_out.periodic else block_symbols(origin)
    known = measured(held_out)
    # Few blocks give a poor estimate of how many are needed, so the first batch errs on the small side.
    wanted = 0.8 * held_out.blocks * held_out.symbols * (known.ci95_db / _AIM_DB) ** 2
    parts, interval_db, symbols = list[Capture](), math.inf, 0
    while interval_db > _ENOUGH_DB and symbols < _MOST_SYMBOLS:
        blocks = math.ceil(min(max(wanted - symbols, _LEAST_SYMBOLS), _MOST_SYMBOLS_AT_ONCE) / length)
        seed = origin.simulation.seed ^ _OWN_SEEDS * (1 + len(parts))
        parts.append(simulate(origin, blocks=blocks, symbols=length, seed=seed))
        capture = replace(
            parts[0],
            rx=np.concatenate([part.rx for part in parts]),
            tx=np.concatenate([part.tx for part in parts]),
            phase_window=held_out.phase_window,
        )
        found, symbols = measured(capture), capture.blocks * length
        interval_db = widest_db(capture, found)
        wanted = symbols * (interval_db / _AIM_DB) ** 2
        if abs(found.esnr_db - known.esnr_db) > 3 * (known.ci95_db + found.ci95_db) + _DISAGREEMENT_DB:
            log.warning(
                "Simulating the capture's link again gives %.2f dB, and its held-out part %.2f dB. "
                "The capture seems to have been changed since, so only that part is measured.",
                found.esnr_db,
                known.esnr_db,
            )
            return None
    if interval_db > WANTED_CI95_DB:
        log.warning(
            "The eSNR scatters so much that %d symbols give only ±%.2f dB. Rare large errors decide it.",
            symbols,
            interval_db,
        )
    return capture
