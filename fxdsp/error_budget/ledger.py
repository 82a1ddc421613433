"""Sharing out the error among its sources, with a warning for each that costs much and is not plain noise."""

import math
from typing import Literal

import numpy as np

from fxdsp.capture.meter import noise_over_signal
from fxdsp.chain.error_shares import ErrorShare
from fxdsp.chain.model import Model
from fxdsp.config.link import Link
from fxdsp.error_budget import expected, rest
from fxdsp.error_budget.attribution import attribute
from fxdsp.error_budget.causes import Cause
from fxdsp.error_budget.excerpt import View, gain_db
from fxdsp.error_budget.separation import Separated

NOTABLE_DB = 0.5
"""A cost of this much is worth a warning."""
NEGLIGIBLE = 1e-5
"""An error below this, or −50 dB, is not worth a warning. It is added to both sides of each gain."""
_LISTED_DB = 0.1
_MOST_COST = 1e-3
"""A source that is all of the error is taken to leave this share."""
_ROUNDING = 1e-9
_USUAL_KERR_DB = 1.5
"""On a link that is known, Kerr distortion is left because the steps are few. That is a choice, and up to
this cost a usual one, so it is listed with no warning."""


def warning_gain_db(before: float, after: float) -> float:
    """Return the gain between two error powers, as far as it is worth a warning."""
    return gain_db(before + NEGLIGIBLE, after + NEGLIGIBLE)


class Ledger:
    """Shares out the error. All powers are over the signal's, and `_unassigned` is what is still left."""

    def __init__(self, model: Model, in_training: View, *, has_neighbours: bool) -> None:
        self._model = model
        self._states_neighbours = model.config.transceiver.wdm_channels > 1
        self._has_neighbours = has_neighbours or self._states_neighbours
        self._lasers = expected.Lasers.of(in_training, has_neighbours=self._has_neighbours)
        self._total = noise_over_signal(model.esnr_db)
        self._unassigned = self._total
        self._unseen = 0.0
        self.shares: list[ErrorShare] = []
        self.warnings: list[str] = []

    def add_identified(self, pieces: list[Separated]) -> None:
        causes, self._unseen = attribute(
            self._model, pieces, self._lasers, has_neighbours=self._has_neighbours
        )
        for cause, found in sorted(causes.items(), key=lambda item: -item[1].power):
            if gain_db(self._total, self._total - found.power) >= _LISTED_DB and found.power > _ROUNDING:
                power = self._add(cause, "identified", found.power, found.detail)
                self._warn(cause, power, found.detail)

    def add_expected(self, view: View) -> None:
        """List them before the identified causes, which have had their part of the error first."""
        config = self._model.config
        lasers = self._lasers
        identified = self.shares
        self.shares = []
        noise = expected.amplifier_noise(view, _noisy_link(self._model))
        if noise:
            excess_db = 10 * math.log10(noise / max(self._unassigned, 1e-30))
            detail = f"the link's figures give {excess_db:.1f} dB more" if excess_db > NOTABLE_DB else ""
            self._add(Cause.AMPLIFIER_NOISE, "expected", noise, detail)
        is_notable = gain_db(self._total, self._total - min(lasers.power, self._unassigned)) >= _LISTED_DB
        if lasers.power and (lasers.is_stated or is_notable):
            power = self._add(Cause.LASERS, "expected", lasers.power, str(lasers))
            if lasers.is_unexpected:
                self._warn(Cause.LASERS, power, str(lasers))
        if self._states_neighbours:
            self._add(
                Cause.NEIGHBOURS, "expected", expected.neighbours(config), "up to what the GN model gives"
            )
        self.shares += identified

    def add_rest(self, pieces: list[Separated]) -> None:
        config = self._model.config
        found = rest.structure([piece.left.at_symbols for piece in pieces], config.signal.symbol_rate_gbaud)
        uneven = found.share * float(np.mean([piece.left.power for piece in pieces]))
        words = found.words
        if self._unseen > uneven:
            uneven = self._unseen
            words = "it comes and goes in time"
        uneven = min(uneven, self._unassigned)
        is_white = warning_gain_db(self._total, self._total - uneven) < NOTABLE_DB
        detail = "like white noise" if is_white else words
        if self._has_neighbours and not self._states_neighbours and self._unassigned:
            detail += "; it may include neighbours, which are not stated"
        power = self._add(Cause.REST, "rest", self._unassigned, detail)
        if not is_white:
            self.warnings.append(
                f"{100 * power / self._total:.0f} % of the error has no known cause, and is not white noise: "
                f"{words}. That costs {gain_db(self._total, self._total - uneven):.1f} dB or more. The "
                "report shows its spectrum and its course in time."
            )

    def _add(
        self, cause: Cause, kind: Literal["expected", "identified", "rest"], power: float, detail: str
    ) -> float:
        """List a source, with no more power than is left, and return that."""
        power = min(power, self._unassigned)
        self._unassigned -= power
        share = ErrorShare(
            cause=cause.name.lower(),
            name=cause.label,
            kind=kind,
            share=power / self._total,
            power_db=in_decibels(power),
            cost_db=gain_db(self._total, max(self._total - power, _MOST_COST * self._total)),
            detail=detail,
        )
        self.shares.append(share)
        return power

    def _warn(self, cause: Cause, power: float, detail: str) -> None:
        if warning_gain_db(self._total, self._total - power) < NOTABLE_DB:
            return
        cost_db = self.shares[-1].cost_db
        model = self._model
        is_known = not model.external_data or (model.link_fit and model.origin == "trained")
        if cause is Cause.KERR and is_known and cost_db < _USUAL_KERR_DB:
            self.shares[-1] = self.shares[-1].model_copy(update={"detail": "more steps would undo it"})
        else:
            measured = f" ({detail})" if detail else ""
            self.warnings.append(f"{cost_db:.1f} dB is lost to {cause.label}{measured}. {cause.advice}")


def _noisy_link(model: Model) -> Link:
    """Return the link to take the amplifiers' noise from: the fitted one, if its lengths can be believed."""
    fit = model.link_fit
    return fit.stated if fit and not fit.resolves_spans and fit.stated.spans else model.config.link


def in_decibels(power: float) -> float:
    return round(10 * math.log10(max(power, 1e-30)), 3)
