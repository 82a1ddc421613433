"""Saying at export what the live receiver cannot do for this model."""

import logging

from fxdsp.chain.model import Model
from fxdsp.fixed.design import FixedChain
from fxdsp.live import formats
from fxdsp.live.design import LiveDesign
from fxdsp.live.limits import SEARCHED_GHZ, Limits
from fxdsp.live.plan.alphabet import Alphabet
from fxdsp.support.errors import FxdspError

_MAX_KURTOSIS = 1.45
"""The CMA needs symbols that are far from Gaussian, which has 2. Plain QAM has at most 1.4."""
_USUAL_LINEWIDTH_KHZ = 100

log = logging.getLogger(__name__)


def check_chain(chain: FixedChain) -> None:
    if chain.input.bits > formats.MAX_INPUT_BITS:
        raise FxdspError(
            f"--receiver takes samples of up to {formats.MAX_INPUT_BITS} bits, and this design has "
            f"{chain.input.bits}. Use fewer signal bits."
        )


def warn_of_limits(design: LiveDesign, alphabet: Alphabet, model: Model, pilot_share: float) -> None:
    needed_db = Limits(design).least_snr_db
    if model.esnr_db < needed_db:
        log.warning(
            "The receiver needs about %.1f dB to lock on this constellation, and the model has %.1f dB.",
            needed_db,
            model.esnr_db,
        )
    if design.pilots:
        _warn_of_narrow_search(design)
    else:
        _warn_of_blind_limits(design, alphabet, model, pilot_share)


def _warn_of_narrow_search(design: LiveDesign) -> None:
    reach_ghz = Limits(design).offset_ghz
    if reach_ghz < SEARCHED_GHZ:
        log.info("The receiver searches a carrier frequency offset of ±%.2f GHz.", reach_ghz)


def _warn_of_blind_limits(design: LiveDesign, alphabet: Alphabet, model: Model, pilot_share: float) -> None:
    lanes = design.lanes
    if pilot_share:
        log.warning(
            "%.0f %% of the sent symbols are pilots off the constellation, which this blind receiver takes "
            "for errors. Give them as [frame] in the configuration, for a receiver that uses them.",
            100 * pilot_share,
        )
    if alphabet.kurtosis > _MAX_KURTOSIS:
        log.warning(
            "These symbols are shaped so nearly Gaussian that the receiver's blind CMA search may never "
            "succeed. It still locks on a fibre that is as in training, with no frequency offset."
        )
    held_khz = Limits(design).linewidth_khz
    linewidth_khz = model.config.transceiver.linewidth_khz
    if linewidth_khz > held_khz:
        log.warning(
            "At %d lane(s) the carrier's PLL holds lasers of up to about %.0f kHz, and these have %g kHz. "
            "A receiver with a [frame] has no such loop.",
            lanes,
            held_khz,
            linewidth_khz,
        )
    elif held_khz < _USUAL_LINEWIDTH_KHZ:
        log.info("At %d lane(s) the carrier's PLL holds lasers of up to about %.0f kHz.", lanes, held_khz)
