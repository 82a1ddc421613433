"""Decision-directed training: deciding again with the better receiver, and what the decisions are worth."""

from dataclasses import replace

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.carrier import Decider
from fxdsp.capture.constellation import recognize
from fxdsp.capture.meter import Meter, noise_over_signal
from fxdsp.capture.payload import payload_mask
from fxdsp.chain.blind import MOST_WRONG, require_reliable
from fxdsp.chain.chain import Chain
from fxdsp.chain.model import Model
from fxdsp.chain.pilot_aided import MOST_WRONG_WITH_PILOTS
from fxdsp.chain.pilot_esnr import pilot_esnr
from fxdsp.chain.stream import run_chain
from fxdsp.config.schema import Config
from fxdsp.support.arrays import ComplexArray, rms
from fxdsp.support.errors import FxdspError

_SAME_POINT = 1e-3
"""A decision this near to the old one keeps its exact value, so that changes can be counted."""


def redecided(chain: Chain, config: Config, capture: Capture) -> Capture:
    """Return the capture with the chain's decisions. The old ones give only the phase and the gain."""
    is_payload = payload_mask(capture.tx, config)
    decider = _decider(capture.tx[is_payload])
    meter = Meter.of(config, capture)
    out = run_chain(chain, capture)
    estimates, sent = meter.estimates(out * meter.gain(out, capture.tx), capture.tx)
    tx = capture.tx.copy()
    decided = decider.nearest(estimates)
    is_new = abs(decided - sent) >= _SAME_POINT
    meter.inner(tx)[...] = np.where(is_new & meter.inner(is_payload), decided, sent)
    return replace(capture, tx=tx)


def decisions_warning(model: Model) -> str:
    """Refuse a result whose decisions are too unreliable, and label any other."""
    payload = model.held_out.tx[payload_mask(model.held_out.tx, model.config)]
    on_pilots = pilot_esnr(model, model.held_out)
    esnr_db = on_pilots.esnr_db if on_pilots else model.esnr_db
    noise_power = rms(payload) ** 2 * noise_over_signal(esnr_db)
    wrong = _decider(payload).wrong_share(noise_power)
    require_reliable(wrong, model.config, MOST_WRONG_WITH_PILOTS if on_pilots else MOST_WRONG)
    share = f"About {100 * wrong:.1f} % of them are" if wrong > 5e-4 else "Hardly any of them is"
    flattery = f"{share} likely to be wrong, and each wrong one makes the eSNR look better than it is."
    if on_pilots:
        return (
            f"Only the pilots were given, so the eSNR rests on the receiver's own decisions. {flattery} "
            f"The held-out pilots alone show {on_pilots.esnr_db:.1f} ±{on_pilots.ci95_db:.1f} dB."
        )
    return f"No sent symbols were given, so the eSNR rests on the receiver's own decisions. {flattery}"


def _decider(payload: ComplexArray) -> Decider:
    found = recognize(payload)
    if not found:
        raise FxdspError("The capture is marked `decided`, but its tx is no QAM. Leave that key out.")
    constellation, _ = found
    return Decider(constellation.points, constellation.probabilities)
