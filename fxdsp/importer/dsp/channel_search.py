"""Finding the subcarrier or the WDM channel of a wider recording that carries the sent symbols.

Frame synchronization works within a fifth of the symbol rate of a channel's centre. If it fails there, or
finds the carrier further off, it is tried at every frequency where the recording has power.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from fxdsp.config.signal import Signal
from fxdsp.importer.dsp.cfo_estimation import data_aided_cfo
from fxdsp.importer.dsp.frame_sync import FrameSync, peak_strength, synchronize
from fxdsp.importer.dsp.front_end import FrontEnd
from fxdsp.importer.patterns import Pattern
from fxdsp.support.errors import FxdspError

_SPACING = 0.2 * math.tau
"""Of the trial centres, in radians a symbol."""
_MOST_CFO = 0.22 * math.tau
_CFO_SYMBOLS = 2**12
_SPECTRUM_SAMPLES = 2**16
_LEAST_POWER = 0.03
"""Of the strongest band's."""

log = logging.getLogger(__name__)


def synchronize_any_channel(stated: FrontEnd, patterns: Sequence[Pattern], signal: Signal) -> FrameSync:
    """Synchronize at the stated centre, or else at the one that fits the symbols best."""
    try:
        sync = synchronize(stated, patterns, signal.rolloff)
    except FxdspError:
        centre = _best_centre(stated, patterns, signal)
        if centre is None or abs(centre - stated.centre) < _SPACING:
            raise
    else:
        if abs(_coarse_cfo(sync)) <= _MOST_CFO:
            return sync
        centre = _best_centre(stated, patterns, signal)
        if centre is None:
            return sync
    sync = synchronize(replace(stated, centre=centre), patterns, signal.rolloff)
    found_ghz = (centre + _coarse_cfo(sync)) / math.tau * signal.symbol_rate_gbaud
    level = logging.WARNING if stated.centre else logging.INFO
    log.log(level, "The sent symbols are in the channel at %+.2f GHz, so that one is taken.", found_ghz)
    return sync


def _coarse_cfo(sync: FrameSync) -> float:
    part = sync.front_end.narrowed(sync.part)[:_CFO_SYMBOLS]
    return data_aided_cfo(sync.front_end.compensated_channels(part), sync.sent.symbols(part))


def _best_centre(stated: FrontEnd, patterns: Sequence[Pattern], signal: Signal) -> float | None:
    power = (abs(scipy.fft.rfft(stated.recording[:, :_SPECTRUM_SAMPLES])) ** 2).sum(0)
    omega = np.linspace(0, math.tau * stated.step, len(power))
    centres = np.arange(0, omega[-1] - math.pi + _SPACING, _SPACING)
    levels = np.array([power[abs(omega - centre) < _SPACING].mean() for centre in centres])
    occupied = centres[levels > _LEAST_POWER * levels.max(initial=0)]
    strengths = {
        centre: peak_strength(replace(stated, centre=centre), patterns, signal.rolloff)
        for centre in {*occupied.tolist(), *(-occupied).tolist()}
    }
    return max(strengths, key=strengths.__getitem__) if any(strengths.values()) else None
