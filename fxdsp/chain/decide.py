"""Decisions in the place of symbols that are not known: blind, or with a frame's pilots."""

import logging
import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fxdsp.capture.capture import Capture, capture_oversampling, checked_field
from fxdsp.capture.frame import Frame
from fxdsp.capture.resampling import at_chain_rate
from fxdsp.chain.blind import blind_decisions, require_reliable
from fxdsp.chain.pilot_aided import MOST_WRONG_WITH_PILOTS, known_symbols, pilot_decisions
from fxdsp.config.schema import Config
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import FxdspError

_LEAST_UNKNOWN_SHARE = 0.5
"""Fewer zeros may be a point of the constellation, or a gap that was sent."""

log = logging.getLogger(__name__)


def decide(
    config: Config,
    rx: ArrayLike,
    periodic: bool = False,
    phase_window: int | None = None,
    samples_per_symbol: float = 2,
) -> Capture:
    """Make a capture from received samples alone, with a blind receiver's decisions for the sent symbols.

    The receiver is backpropagation, a 2×2 MIMO equalizer that minimizes the kurtosis, and a blind phase
    search. The decisions' polarizations may be swapped against the sent ones, and each rotated by a multiple
    of 90°. If `config` has a frame, the receiver finds it and works from its pilots instead, which leaves
    neither ambiguity.

    Args:
        config: The link, and the QAM that was sent in `signal.modulation`.
        rx: Complex samples at any scale, (blocks, 2, n) or (2, n), with no carrier frequency offset.
        periodic: Whether each block wraps round.
        phase_window: The capture's `phase_window`. With 0, the carrier has one phase in each block.
        samples_per_symbol: The rate of `rx`.

    Returns:
        A capture of `rx` whose `tx` are the decisions at unit power, and whose `decided` is true.

    Raises:
        FxdspError: If the symbols are Gaussian or too few, if the signal looks like another modulation or
            lacks the frame, or if too many decisions would be wrong.
    """
    field = checked_field("rx", rx)
    oversampling = capture_oversampling(samples_per_symbol)
    if oversampling == 2 and field.shape[-1] % 2:
        raise FxdspError(f"rx has {field.shape[-1]} samples a block. It needs two for each symbol.")
    unknown = np.ones_like(field[..., : math.floor(field.shape[-1] / oversampling)])
    capture = Capture(field, unknown, periodic, None, phase_window, True, samples_per_symbol)
    doubled = at_chain_rate(capture, config.at_rate(2))
    if frame := Frame.of(config):
        return _with_pilots(config, capture, replace(doubled, tx=known_symbols(config, frame, doubled)))
    return replace(capture, tx=blind_decisions(config, doubled).symbols.astype(field.dtype))


def with_payload_decided(config: Config, capture: Capture) -> Capture:
    """Return a capture whose `tx` has zeros for the payload with decisions there, and any other as it is."""
    share = unknown_share(capture.tx)
    if not share:
        return capture
    warn_of_zeros(share)
    decided = replace(capture, decided=True)
    return _with_pilots(config, decided, at_chain_rate(decided, config.at_rate(2)))


def _with_pilots(config: Config, capture: Capture, doubled: Capture) -> Capture:
    """`doubled` is the capture at two samples a symbol, with its pilots."""
    decisions = pilot_decisions(config, doubled)
    require_reliable(decisions.wrong, config, MOST_WRONG_WITH_PILOTS)
    return replace(capture, tx=decisions.symbols.astype(capture.rx.dtype))


def unknown_share(sent: ComplexArray) -> float:
    """Return the share of these symbols that are zeros in the place of a payload, or 0 if none are."""
    share = 1 - np.count_nonzero(sent) / sent.size
    return share if share >= _LEAST_UNKNOWN_SHARE else 0.0


def warn_of_zeros(share: float) -> None:
    log.warning(
        "%.0f %% of the sent symbols are zero. The others are taken for pilots, and the rest is decided.",
        100 * share,
    )
