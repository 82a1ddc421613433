"""The eSNR on a capture's pilots alone, which wrong decisions on its payload cannot flatter."""

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.meter import Measurement, Meter
from fxdsp.capture.payload import payload_mask
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain

_PIECES = 16
_LEAST_PILOTS = 64


def pilot_esnr(model: Model, capture: Capture) -> Measurement | None:
    """Return the pilots' errors against the power of all symbols, or None if there are too few."""
    meter = Meter.of(model.config, capture)
    is_pilot = ~meter.inner(payload_mask(capture.tx, model.config))
    if np.count_nonzero(is_pilot) < _LEAST_PILOTS:
        return None
    estimate, sent = meter.estimates(run_chain(model.chain, capture), capture.tx)
    errors = np.array(
        [piece.mean() for piece in np.array_split(abs(estimate - sent)[is_pilot] ** 2, _PIECES)]
    )
    return Measurement(np.full(_PIECES, np.mean(abs(estimate) ** 2)), errors)
