"""Where a link's Kerr points start out, for any number of steps."""

import math
from dataclasses import dataclass

import numpy as np

from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.support.arrays import FloatArray, IntArray

_EARLY = 0.7
"""A filtered step does best a little before the middle of its Kerr phase."""
_UNIT_KM = 15
"""About how far a point must move to make a difference."""
_STRONG_KM = 40
"""A span's Kerr effect is nearly all within this distance, unless it has Raman gain."""


@dataclass(frozen=True, eq=False)
class KerrPlaces:
    """The Kerr points, transmitter first. Those that stand for alike stretches of fibre are one group.

    Attributes:
        at_ps2: The dispersion β₂·L from the transmitter to each.
        rad_per_power: The Kerr phase of its stretch, at unit power in one polarization.
        groups: Its group's number. A group shares its filters, and moves as one.
        unit_ps2: A notable move of it.
        spread_samples: The most samples over which a stretch's dispersion spreads a pulse.
    """

    at_ps2: FloatArray
    rad_per_power: FloatArray
    groups: IntArray
    unit_ps2: FloatArray
    spread_samples: float

    @property
    def group_count(self) -> int:
        return int(self.groups.max()) + 1


def kerr_places(config: Config, steps: int) -> KerrPlaces:
    """Give each point an equal share of the link's Kerr phase, as nearly as whole spans allow."""
    spans = config.link.fibres
    phases = np.array([fibre.span_phase_rad(span, config.signal) / 2 for span in spans])
    starts_ps2 = config.link.accumulated_beta2_ps2
    # Each point goes to the span that has the middle of its share. A span without one joins the nearest.
    middles = (np.arange(steps) + 0.499) / steps * phases.sum()
    homes = np.searchsorted(np.cumsum(phases), middles)
    served = np.unique(homes)
    nearest = served[abs(np.arange(len(spans))[:, None] - served).argmin(1)]

    rows = []
    group_keys: dict[tuple[int, ...], int] = {}
    spread_ps2 = 0.0
    for home in served:
        span = spans[home]
        count = int(np.count_nonzero(homes == home))
        stretch = np.flatnonzero(nearest == home)
        fibre_kind = round(3 * math.log(abs(span.beta2_ps2_per_km) + 0.1))
        for slot in range(count):
            at_km = fibre.depth_km(span, _EARLY * (slot + 0.5) / count + (1 - _EARLY) * slot / count)
            group = group_keys.setdefault((fibre_kind, len(stretch), count, slot), len(group_keys))
            unit_ps2 = span.beta2_ps2_per_km * min(_UNIT_KM, span.span_length_km / 4)
            at_ps2 = starts_ps2[home] + span.beta2_ps2_per_km * at_km
            rows.append((at_ps2, phases[stretch].sum() / count, group, unit_ps2))
        last = spans[stretch[-1]]
        strong_km = last.span_length_km if last.raman_gain_db else min(_STRONG_KM, last.span_length_km)
        strong_ps2 = last.beta2_ps2_per_km * strong_km
        spread_ps2 = max(spread_ps2, abs(starts_ps2[stretch[-1]] - starts_ps2[stretch[0]] + strong_ps2))
    at, weights, groups, units = np.array(rows).T
    spread_samples = config.spread_symbols(spread_ps2) * config.model.samples_per_symbol
    return KerrPlaces(at, weights, groups.astype(int), units, float(spread_samples))
