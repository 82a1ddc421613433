"""What the recorded values show by themselves: samples at the converters' rails, and a dark start or end."""

import logging
from collections.abc import Sequence

import numpy as np

from fxdsp.support.arrays import FloatArray

_LEAST_AT_A_RAIL = 5
_PILE_UP = 2.0
"""A rail holds this many times the samples of the next value inwards, where a tail would hold fewer."""
_HARMLESS_SHARE = 2e-4
"""Gaussian samples that are clipped so rarely have a distortion of −47 dB."""
_BLOCK_SYMBOLS = 128
_DARK = 0.4
"""Of the lit blocks' power."""

log = logging.getLogger(__name__)


def clipped_shares(channels: Sequence[FloatArray], names: Sequence[str]) -> tuple[float, ...]:
    """Return the share of each channel's samples that are at a rail, and warn if that is harmful."""
    shares = tuple((_at_rail(c, c.min()) + _at_rail(c, c.max())) / len(c) for c in channels)
    if np.mean(shares) > _HARMLESS_SHARE:
        clipped = ", ".join(name for name, share in zip(names, shares, strict=True) if share)
        log.warning(
            "The recording is clipped: %.2g %% of the samples are at the rails, in %s. No receiver can undo "
            "that, and `fxdsp train` tells what it costs. Widen the oscilloscope's range, and record again.",
            100 * np.mean(shares),
            clipped,
        )
    return shares


def _at_rail(channel: FloatArray, extreme: float) -> int:
    is_extreme = channel == extreme
    count = int(np.count_nonzero(is_extreme))
    if count < _LEAST_AT_A_RAIL or count == len(channel):
        return 0
    others = channel[~is_extreme]
    neighbour = others.max() if extreme > others[0] else others.min()
    return count if count > _PILE_UP * np.count_nonzero(others == neighbour) else 0


def lit_part(channels: Sequence[FloatArray], samples_per_symbol: float) -> slice:
    """Return the longest run of samples with light, as from a gated loop, and warn if that is not all."""
    size = round(_BLOCK_SYMBOLS * samples_per_symbol)
    count = len(channels[0]) // size
    if count < 2:
        return slice(0, None)
    blocks = (channel[: count * size].reshape(count, size) for channel in channels)
    power = np.sum([each.var(1, dtype=float) for each in blocks], axis=0)
    is_lit = power > _DARK * np.quantile(power, 0.95)
    if is_lit.all() or not is_lit.any():
        return slice(0, None)
    starts, stops = np.flatnonzero(np.diff(is_lit, prepend=False, append=False)).reshape(-1, 2).T
    longest = np.argmax(stops - starts)
    # A block next to a dark one may be partly dark.
    first = size * int(starts[longest] + 1) if starts[longest] else 0
    stop = size * int(stops[longest] - 1) if stops[longest] < count else len(channels[0])
    stop = max(stop, first + size)
    log.warning(
        "The recording is partly dark. Only its longest part with a signal is taken: samples %s to %s of %s.",
        *(f"{number:,}" for number in (first, stop, len(channels[0]))),
    )
    return slice(first, stop)
