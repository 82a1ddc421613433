"""From what the estimators found in a few pieces to each cause's part of the whole error.

Some findings only follow from another cause, or from what the link must have. Those are charged to it.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fxdsp.capture.meter import Meter, measurement, noise_over_signal
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.error_budget import expected
from fxdsp.error_budget.causes import Cause
from fxdsp.error_budget.excerpt import gain_db
from fxdsp.error_budget.separation import Found, Separated

_CHANCE_DB = 0.3
"""The examined pieces may have this much less error than all held-out data."""
_MOST_SIDE_EFFECT_DB = 0.3
_CROSS_MODULATION = (Cause.MOVING_POLARIZATION, Cause.UNTRACKED_PHASE)
_CROSS_MODULATION_SHARE = 0.15
"""WDM neighbours move the polarization and the phase. Up to this share of the error is put down to them."""
_NARROW = (Cause.CARRIER_LEAK, Cause.TONES, Cause.INTERLEAVING)
_COLOURED = (Cause.TRANSMITTER_IQ, Cause.RECEIVER_IQ, Cause.ECHO)
"""A filter gains most by bending to a narrow fault, and next to a coloured one."""


class Attribution(NamedTuple):
    """The causes, and the error that the held-out data has beyond that of the examined pieces."""

    causes: dict[Cause, Found]
    unseen: float


def attribute(
    model: Model, pieces: list[Separated], lasers: expected.Lasers, *, has_neighbours: bool
) -> Attribution:
    """Return powers over the signal's."""
    total = noise_over_signal(model.esnr_db)
    at_best_gain = min(_error_at_best_gain(model), total)
    examined = float(np.mean([piece.left.excerpt.as_recorded.power for piece in pieces]))
    is_typical = at_best_gain <= examined * 10 ** (_CHANCE_DB / 10)
    causes = _pooled(pieces, at_best_gain / max(examined, 1e-30) if is_typical else 1.0)

    # The chain's gain was set on the training data. A rotation since then lowers the level too.
    moved = Cause.MOVING_POLARIZATION if Cause.MOVING_POLARIZATION in causes else Cause.MOVING_LEVEL
    power, detail = causes.get(moved, Found(0.0, ""))
    power += total - at_best_gain
    if moved is Cause.MOVING_LEVEL:
        detail = f"by about {20 * math.log10(1 + math.sqrt(power)):.2f} dB"
    causes[moved] = Found(power, detail)

    timing = causes.get(Cause.MOVING_TIMING)
    if timing and lasers.may_cause_jitter(timing.power):
        del causes[Cause.MOVING_TIMING]
    for cause in _CROSS_MODULATION:
        if has_neighbours and cause in causes and causes[cause].power < _CROSS_MODULATION_SHARE * total:
            del causes[cause]
    _charge_side_effects(causes, total)
    return Attribution(causes, 0.0 if is_typical else at_best_gain - examined)


def _error_at_best_gain(model: Model) -> float:
    data = model.held_out
    estimate, sent = Meter.of(model.config, data).estimates(
        run_chain(model.chain, data).astype(complex), data.tx
    )
    unbiased = estimate * np.vdot(sent, sent).real / np.vdot(sent, estimate).real
    return noise_over_signal(measurement(unbiased, sent).esnr_db)


def _charge_side_effects(causes: dict[Cause, Found], total: float) -> None:
    """Charge each cause with what follows from it."""

    def charge(cause: Cause, power: float) -> None:
        causes[cause] = causes[cause]._replace(power=causes[cause].power + power)

    def is_minor(found: Found, causing_power: float) -> bool:
        return found.power < causing_power / 4 and gain_db(total, total - found.power) < _MOST_SIDE_EFFECT_DB

    if leak := causes.get(Cause.CARRIER_LEAK):  # it takes its part of the launch power from the symbols
        charge(Cause.CARRIER_LEAK, (total - leak.power) * leak.power / (1 + leak.power))
    rolloff = causes.get(Cause.ROLLOFF)
    tones = causes.get(Cause.TONES)
    if rolloff and tones and is_minor(tones, rolloff.power):
        charge(Cause.ROLLOFF, causes.pop(Cause.TONES).power)  # a narrow band edge passes for tones
    # Training bends the filters to a large fault. Without that fault, they show as a small linear response.
    linear = causes.get(Cause.LINEAR_RESPONSE)
    others = {cause: found.power for cause, found in causes.items() if found is not linear}
    if linear and is_minor(linear, sum(others.values())):
        groups = ([cause for cause in group if cause in others] for group in (_NARROW, _COLOURED, others))
        charge(
            max(next(filter(None, groups)), key=others.__getitem__), causes.pop(Cause.LINEAR_RESPONSE).power
        )


def _pooled(pieces: list[Separated], scale: float) -> dict[Cause, Found]:
    """Return each cause's mean power over the pieces, with the detail from where it is strongest."""
    by_cause = defaultdict(list)
    for piece in pieces:
        for cause, found in piece.causes.items():
            by_cause[cause].append(found)
    return {
        cause: Found(scale * sum(found.power for found in each) / len(pieces), max(each).detail)
        for cause, each in by_cause.items()
    }
