"""Kerr distortion that is left: a regression on the first-order waveforms of places along the link.

What the chain leaves of higher order is not seen, so the result is a lower bound. Places beyond the stated
link's ends show fibre that it does not mention.
"""

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.error_budget.causes import Cause, Parts
from fxdsp.error_budget.excerpt import Excerpt
from fxdsp.error_budget.trace import Fit, Trace, best_sum, by_chance
from fxdsp.link_estimation.profile import kerr_waveforms

_PLACES_A_SPAN = 12
_MOST_PLACES = 120
_BEYOND_SYMBOLS = np.cumsum(np.geomspace(1.5, 24, 14))
"""How far the places beyond each end are, in the symbols over which that dispersion spreads a pulse."""
_NOTABLY_MORE = 1.5
"""With the places beyond, the regression must explain this many times as much to blame them."""


class KerrWaveforms:
    """The waveforms for an excerpt's symbols."""

    def __init__(self, excerpt: Excerpt, *, also_beyond: bool) -> None:
        config = excerpt.config
        reached_ps2 = config.link.accumulated_beta2_ps2
        ends_ps2 = (min(reached_ps2), max(reached_ps2))
        self._inside = min(_PLACES_A_SPAN * config.link.spans, _MOST_PLACES)
        places_ps2 = np.linspace(*ends_ps2, self._inside)
        if also_beyond:
            # On a long link, a span more lies further out.
            stretch = max(config.dispersion_symbols / 2 / _BEYOND_SYMBOLS[-1], 1)
            beyond_ps2 = stretch * _BEYOND_SYMBOLS / config.spread_symbols(1.0)
            places_ps2 = np.concatenate([places_ps2, ends_ps2[0] - beyond_ps2, ends_ps2[1] + beyond_ps2])
        self._rows = kerr_waveforms(Dataset(excerpt.rx, excerpt.tx, excerpt.meter), config, places_ps2)

    def parts(self, trace: Trace) -> Parts:
        if not len(self._rows):
            return []
        inside = np.zeros_like(trace.error)
        if self._inside:
            inside, _ = best_sum(trace.error, self._rows[: self._inside], trace.valid)
        if len(self._rows) > self._inside:
            everywhere, _ = best_sum(trace.error, self._rows, trace.valid)
            needed = _NOTABLY_MORE * trace.evidence(inside) + by_chance((len(self._rows) - self._inside) / 2)
            if trace.evidence(everywhere) > needed:
                return [(Cause.KERR_ELSEWHERE, Fit(everywhere, len(self._rows) / 2))]
        return [(Cause.KERR, Fit(inside, self._inside / 2))]
