"""Decision-directed training: deciding again with the better receiver, and what the decisions are worth."""

from dataclasses import replace

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.carrier import Decider
from fxdsp.capture.constellation import recognize
from fxdsp.capture.meter import Meter
from fxdsp.chain.blind import require_reliable
from fxdsp.chain.chain import Chain
from fxdsp.chain.stream import run_chain
from fxdsp.config.schema import Config
from fxdsp.support.arrays import rms
from fxdsp.support.errors import FxdspError

_SAME_POINT = 1e-3
"""A decision this near to the old one keeps its exact value, so that changes can be counted."""


def redecided(chain: Chain, config: Config, capture: Capture) -> Capture:
    """Return the capture with the chain's decisions. The old ones give only the phase and the gain."""
    decider = _decider(capture)
    meter = Meter.of(config, capture)
    out = run_chain(chain, capture)
    estimates, sent = meter.estimates(out * meter.gain(out, capture.tx), capture.tx)
    tx = capture.tx.copy()
    decided = decider.nearest(estimates)
    meter.inner(tx)[...] = np.where(abs(decided - sent) < _SAME_POINT, sent, decided)
    return replace(capture, tx=tx)


def decisions_warning(held_out: Capture, esnr_db: float, config: Config) -> str:
    """Refuse a result whose decisions are too unreliable, and label any other."""
    # The eSNR counts the noise as signal too, so it is the SNR plus 1.
    noise_power = rms(held_out.tx) ** 2 / (10 ** (esnr_db / 10) - 1 + 1e-9)
    wrong = _decider(held_out).wrong_share(noise_power)
    require_reliable(wrong, config)
    share = f"About {100 * wrong:.1f} % of them are" if wrong > 5e-4 else "Hardly any of them is"
    return (
        f"No sent symbols were given, so the eSNR rests on the receiver's own decisions. {share} likely to "
        "be wrong, and each wrong one makes the eSNR look better than it is."
    )


def _decider(capture: Capture) -> Decider:
    found = recognize(capture.tx)
    if not found:
        raise FxdspError("The capture is marked `decided`, but its tx is no QAM. Leave that key out.")
    constellation, _ = found
    return Decider(constellation.points, constellation.probabilities)
