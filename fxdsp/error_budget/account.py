"""A model's error budget, and a warning for each source that costs much and is not plain noise."""

import math
from collections import defaultdict
from typing import Literal, NamedTuple

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter, measurement, noise_over_signal
from fxdsp.chain.error_shares import ErrorBudget, ErrorShare
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.link import Link
from fxdsp.error_budget import expected, rest
from fxdsp.error_budget.causes import Cause
from fxdsp.error_budget.estimators import Estimators
from fxdsp.error_budget.excerpt import View, gain_db
from fxdsp.error_budget.selection import Windows, held_out_excerpts, spread_windows
from fxdsp.error_budget.separation import Found, Separated, separate
from fxdsp.support import progress
from fxdsp.support.arrays import FloatArray

NOTABLE_DB = 0.5
"""A cost of this much is worth a warning."""
NEGLIGIBLE = 1e-5
"""An error below this, or −50 dB, is not worth a warning. It is added to both sides of each gain."""
_LISTED_DB = 0.1
_MOST_COST = 1e-3
"""A source that is all of the error is taken to leave this share."""
_CHANCE_DB = 0.3
"""The examined pieces may have this much less error than all held-out data."""
_SIDE_EFFECT_SHARE = 0.07
_CROSS_MODULATION = (Cause.MOVING_POLARIZATION, Cause.UNTRACKED_PHASE)
_CROSS_MODULATION_SHARE = 0.15
"""WDM neighbours move the polarization and the phase. Up to this share of the error is put down to them."""
_ROUNDING = 1e-9
_COLOURED = (Cause.CARRIER_LEAK, Cause.TONES, Cause.INTERLEAVING, Cause.ECHO)
_USUAL_KERR_DB = 1.5
"""On a link that is known, Kerr distortion is left because the steps are few. That is a choice, and up to
this cost a usual one, so it is listed with no warning."""


class Account(NamedTuple):
    """The budget, and what to tell the user of it."""

    budget: ErrorBudget
    warnings: list[str]


class TrainingPart(NamedTuple):
    """The training data, whole and as the blocks that were trained on, and what is known of it."""

    capture: Capture
    blocks: Dataset
    precedes_held_out: bool
    has_neighbours: bool


def account(model: Model, training: TrainingPart, refit_advice: str) -> Account:
    """Account for all of the model's error on its held-out data. Nothing here changes the model."""
    with progress.task("Accounting for the error"):
        chain = model.chain
        held_out_blocks = Dataset.of(model.held_out, model.config, chain.input_scale, chain.output_scale)
        courses = [spread_windows(model, blocks) for blocks in (training.blocks, held_out_blocks)]
        in_training = courses[0].excerpt.as_recorded
        excerpts = held_out_excerpts(model, training.capture if training.precedes_held_out else None)
        pieces = [
            separate(Estimators(excerpt, in_training, model.held_out.decided, model.external_data))
            for excerpt in excerpts
        ]
        ledger = _Ledger(model, in_training, has_neighbours=training.has_neighbours)
        ledger.add_identified(pieces)
        ledger.add_expected(pieces[0].left)
        ledger.add_rest(pieces)
    warnings = [warning.replace("{refit}", refit_advice).rstrip() for warning in ledger.warnings]
    return Account(_budget(model, ledger.shares, pieces, courses, training.capture), warnings)


def warning_gain_db(before: float, after: float) -> float:
    """Return the gain between two error powers, as far as it is worth a warning."""
    return gain_db(before + NEGLIGIBLE, after + NEGLIGIBLE)


class _Ledger:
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
        at_best_gain = min(_error_at_best_gain(self._model), self._total)
        examined = float(np.mean([piece.left.excerpt.as_recorded.power for piece in pieces]))
        scale = at_best_gain / max(examined, 1e-30)
        if scale > 10 ** (_CHANCE_DB / 10):
            self._unseen = at_best_gain - examined
            scale = 1.0
        causes = _pooled(pieces, scale)
        # The chain's gain was set on the training data. A rotation since then lowers the level too.
        moved = Cause.MOVING_POLARIZATION if Cause.MOVING_POLARIZATION in causes else Cause.MOVING_LEVEL
        power, detail = causes.get(moved, Found(0.0, ""))
        power += self._total - at_best_gain
        if moved is Cause.MOVING_LEVEL:
            detail = f"by about {20 * math.log10(1 + math.sqrt(power)):.2f} dB"
        causes[moved] = Found(power, detail)
        timing = causes.get(Cause.MOVING_TIMING)
        if timing and self._lasers.may_cause_jitter(timing.power):
            del causes[Cause.MOVING_TIMING]
        for cause in _CROSS_MODULATION if self._has_neighbours else ():
            if cause in causes and causes[cause].power < _CROSS_MODULATION_SHARE * self._total:
                del causes[cause]
        _with_side_effects(causes, self._total)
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
            power_db=_decibels(power),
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


def _error_at_best_gain(model: Model) -> float:
    data = model.held_out
    estimate, sent = Meter.of(model.config, data).estimates(
        run_chain(model.chain, data).astype(complex), data.tx
    )
    unbiased = estimate * np.vdot(sent, sent).real / np.vdot(sent, estimate).real
    return noise_over_signal(measurement(unbiased, sent).esnr_db)


def _with_side_effects(causes: dict[Cause, Found], total: float) -> None:
    """Charge each cause with what follows from it."""

    def charge(cause: Cause, power: float) -> None:
        causes[cause] = causes[cause]._replace(power=causes[cause].power + power)

    if leak := causes.get(Cause.CARRIER_LEAK):  # it takes its part of the launch power from the symbols
        charge(Cause.CARRIER_LEAK, (total - leak.power) * leak.power / (1 + leak.power))
    rolloff = causes.get(Cause.ROLLOFF)
    tones = causes.get(Cause.TONES)
    if rolloff and tones and tones.power < min(_SIDE_EFFECT_SHARE * total, rolloff.power / 4):
        charge(Cause.ROLLOFF, causes.pop(Cause.TONES).power)  # a narrow band edge passes for tones
    # Training bends the filters to a large fault. Without that fault, they show as a small linear response.
    linear = causes.get(Cause.LINEAR_RESPONSE)
    others = {cause: found.power for cause, found in causes.items() if found is not linear}
    if linear and linear.power < min(_SIDE_EFFECT_SHARE * total, sum(others.values()) / 4):
        coloured = {cause: power for cause, power in others.items() if cause in _COLOURED}
        charge(max(coloured or others, key=others.__getitem__), causes.pop(Cause.LINEAR_RESPONSE).power)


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


def _budget(
    model: Model, shares: list[ErrorShare], pieces: list[Separated], courses: list[Windows], training: Capture
) -> ErrorBudget:
    def spectrum_db(views: list[View]) -> tuple[float, ...]:
        return tuple(map(_decibels, np.mean([rest.spectrum(view.at_symbols) for view in views], axis=0)))

    first_held_out = training.blocks * training.symbols
    held_out_symbols = model.held_out.blocks * model.held_out.symbols
    places = np.concatenate(
        [courses[0].places * first_held_out, first_held_out + courses[1].places * held_out_symbols]
    )
    cycles = (np.arange(rest.BANDS) + 0.5) / rest.BANDS - 0.5
    return ErrorBudget(
        shares=tuple(shares),
        frequency_ghz=tuple((cycles * model.config.signal.symbol_rate_gbaud).tolist()),
        spectrum_db=spectrum_db([piece.left.excerpt.as_recorded for piece in pieces]),
        unexplained_spectrum_db=spectrum_db([piece.left for piece in pieces]),
        symbol=tuple(places.round().astype(int).tolist()),
        course_db=tuple(_decibels(power) for course in courses for power in _block_powers(course)),
        first_held_out_symbol=first_held_out,
    )


def _block_powers(windows: Windows) -> FloatArray:
    """Return each window's error at the chain's own gain."""
    excerpt = windows.excerpt
    view = excerpt.as_recorded
    error = (view.estimate / view.gain - excerpt.tx)[..., excerpt.examined]
    return np.mean(abs(error) ** 2, (1, 2))


def _decibels(power: float) -> float:
    return round(10 * math.log10(max(power, 1e-30)), 3)
