"""Widening a trained model where the default blocks cannot undo what a capture holds.

Each candidate is trained on one part of the training data and judged on another. `worth` then decides
whether it is added, or only offered.
"""

import math
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import noise_over_signal
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.findings import Addition
from fxdsp.config.schema import Config
from fxdsp.error_budget.excerpt import Excerpt
from fxdsp.error_budget.imbalance import static_image
from fxdsp.error_budget.ledger import NOTABLE_DB
from fxdsp.error_budget.response import transmitter_skew_ps
from fxdsp.error_budget.rolloff import WrongRolloff
from fxdsp.support import progress
from fxdsp.training import initial
from fxdsp.training.foreign_faults import cleaned
from fxdsp.training.gauss_newton import gauss_newton
from fxdsp.training.module import LdbpPmd, train_only
from fxdsp.training.worth import WORTH_A_STEP_DB, WORTHWHILE_DB, is_worth_its_cost, multiplications

_FITTING_SYMBOLS = 2**15
_VALIDATION_SYMBOLS = 2**14
_LEAST_BLOCKS = 3
"""Two windows of a short capture may be nearly the same symbols, so that one cannot judge the other."""
_MOST_ITERATIONS = 15
_LEAST_ITERATIONS = 3
_SETTLED_DB = 0.01
_IQ_TAPS = (7, 15, 31)
_LUMPED_TAPS = (7, 15, 31, 63)
_FITTING_SYMBOLS_PER_VALUE = 20
_IMAGE_SHARE = 0.002
"""The part of the error that an I/Q image must explain."""
_ROLLOFF_MARGIN = 1.5
_NOTABLE_SHARE = 10 ** (NOTABLE_DB / 10) - 1
_SKEW_TAPS = (15, 31)

_FOR_CHANNELS = "a filter in front, for the receiver's skews, gains and quadrature errors"
_FOR_RESPONSE = "a filter in front, for a linear response"
_BEHIND = "a lumped filter behind the chain, for"


@dataclass(frozen=True, eq=False)
class Widened:
    """A chain with the configuration that describes it, and its eSNR on the validation part."""

    chain: Chain
    config: Config
    esnr_db: float = -math.inf
    additions: tuple[Addition, ...] = ()
    offers: tuple[Addition, ...] = ()
    warnings: tuple[str, ...] = ()


def widen(chain: Chain, untrained: Chain, config: Config, data: Dataset) -> Widened:
    """Return the chain with what it is found to need. Only keys that `config.model` leaves out may change.

    `untrained` is the chain before its PMD sections were trained.
    """
    if len(data) < _LEAST_BLOCKS:
        return Widened(chain, config)
    held = min(data.blocks_for(_VALIDATION_SYMBOLS), max(len(data) // 4, 1))
    fitting_symbols = max(_FITTING_SYMBOLS, _FITTING_SYMBOLS_PER_VALUE * len(chain.values))
    with progress.task("Trying a wider model"):
        data, rolloff = cleaned(chain, config, data.first(held + data.blocks_for(fitting_symbols)))
        fitting = Dataset(data.rx[held:], data.tx[held:], data.meter)
        search = _Search(fitting, data.first(held), frozenset(config.model.model_fields_set), rolloff)
        best = search.trained(Widened(chain, config))
        best = search.with_iq_filter(search.with_transmitter_deskew(best, untrained))
        if "pmd" in search.given:  # the matrices can only be advised, so their gain counts after all else
            best = search.with_free_matrices(search.with_longer_filters(best))
        else:
            best = search.with_longer_filters(search.with_free_matrices(best))
    has_filter = best.config.model.lumped_taps or best.config.model.iq_taps
    if (
        rolloff
        and has_filter
        and rolloff.interference_power > _NOTABLE_SHARE * noise_over_signal(best.esnr_db)
    ):
        warning = (
            f"A filter has to make up for a wrongly stated roll-off ({rolloff}). Correct signal.rolloff."
        )
        best = replace(best, warnings=(*best.warnings, warning))
    return best if best.additions else replace(best, chain=chain, config=config)


@dataclass(frozen=True, eq=False)
class _Search:
    """The two parts of the data, and the keys of [model] that were `given` and so must stand."""

    fitting: Dataset
    validation: Dataset
    given: frozenset[str]
    rolloff: WrongRolloff | None

    def with_transmitter_deskew(self, before: Widened, untrained: Chain) -> Widened:
        """The transmitter's x-y skew goes through the fibre, so it is undone behind the last Kerr step.

        Without a filter there, the sections share it out and misalign the Kerr steps. So they start anew.
        """
        skew_ps = 0.0 if before.config.model.lumped_taps else transmitter_skew_ps(self.fitting, before.config)
        if not skew_ps:
            return before
        short, long = (
            self.trained(_changed(before, self._lumped(untrained, taps), lumped_taps=taps))
            for taps in _SKEW_TAPS
        )
        best = long if long.esnr_db > short.esnr_db + WORTH_A_STEP_DB else short
        # If the fibre hardly mixes x and y, only the Kerr effect tells this from the receiver's skew.
        in_front = self._with_iq_taps(
            _changed(before, initial.aligned(untrained, self.fitting)), _SKEW_TAPS[0]
        )
        if in_front.esnr_db > best.esnr_db:
            return before
        cause = f"an x-y skew of about {abs(skew_ps):.0f} ps in the transmitter"
        if "lumped_taps" not in self.given:
            return _judged(before, best, "lumped_taps", f"{_BEHIND} {cause}", WORTH_A_STEP_DB)
        if best.esnr_db - before.esnr_db < NOTABLE_DB:
            return before
        warning = (
            f"{best.esnr_db - before.esnr_db:.1f} dB is lost to {cause}. The PMD sections take it up, and so "
            "misalign the Kerr steps. Deskew the transmitter, or leave out model.lumped_taps."
        )
        return replace(before, warnings=(*before.warnings, warning))

    def with_iq_filter(self, before: Widened) -> Widened:
        """Add the filter if the error holds the receiver's I/Q image."""
        if "iq_taps" in self.given or not self._has_image(before):
            return before
        best = before
        needed_db = WORTHWHILE_DB
        for taps in _IQ_TAPS:
            trial = self._with_iq_taps(best, taps)
            if trial.esnr_db < best.esnr_db + needed_db:
                break
            best = trial
            needed_db = WORTH_A_STEP_DB
        return _judged(before, best, "iq_taps", _FOR_CHANNELS, WORTHWHILE_DB)

    def with_free_matrices(self, before: Widened) -> Widened:
        """Try this even if the key is set, since the error budget does not see PDL along the link."""
        family, _, rotation = before.config.model.pmd.partition("-")
        if rotation not in ("su2", "angles") or not before.config.link.spans:
            return before
        trial = self.trained(_changed(before, initial.with_free_matrices(before.chain), pmd=f"{family}-free"))
        if "pmd" not in self.given:
            return _judged(
                before, trial, "pmd", "free 2×2 matrices in the PMD sections, for PDL", WORTHWHILE_DB
            )
        gain_db = trial.esnr_db - before.esnr_db
        if gain_db > NOTABLE_DB:
            warning = (
                f'model.pmd = "{family}-free" would gain {gain_db:.1f} dB. Likely cause: PDL, or unequal '
                "gains of the two polarizations. Leave out model.pmd, so that training can widen it."
            )
            return replace(before, warnings=(*before.warnings, warning))
        return before

    def with_longer_filters(self, before: Widened) -> Widened:
        """A lumped filter shows whether a response is left. If it is the receiver's, it belongs in front."""
        taps = self._lumped_taps(before)
        model = before.config.model
        behind = None
        if taps > model.lumped_taps and "lumped_taps" not in self.given:
            behind = self.trained(_changed(before, self._lumped(before.chain, taps), lumped_taps=taps))
        if taps > model.iq_taps and "iq_taps" not in self.given:
            in_front = self._with_iq_taps(before, taps)
            if behind is None or in_front.esnr_db > behind.esnr_db - WORTHWHILE_DB:
                judged = _judged(before, in_front, "iq_taps", _FOR_RESPONSE, WORTH_A_STEP_DB)
                if judged.chain is before.chain:
                    return judged
                return replace(self, given=self.given | {"iq_taps"}).with_longer_filters(judged)
        if behind is None:
            return before
        return _judged(before, behind, "lumped_taps", f"{_BEHIND} a linear response", WORTH_A_STEP_DB)

    def _has_image(self, start: Widened) -> bool:
        data = self.fitting.first(self.fitting.blocks_for(_FITTING_SYMBOLS))
        trace = Excerpt.of(start.chain, start.config, data).as_recorded.at_input
        fit = static_image(trace)
        share = trace.evidence(fit.waveform) * trace.repeats / trace.symbols
        return share > _IMAGE_SHARE and trace.is_significant(fit.waveform, fit.parameters)

    def _with_iq_taps(self, start: Widened, taps: int) -> Widened:
        return self.trained(_changed(start, initial.with_iq_filter(start.chain, taps), iq_taps=taps))

    def _lumped(self, chain: Chain, taps: int) -> Chain:
        """Return the chain with a lumped filter that least squares has set, in place of any that it has."""
        return initial.aligned(
            initial.with_lumped_filter(initial.without_lumped_filter(chain), taps), self.fitting
        )

    def _lumped_taps(self, start: Widened) -> int:
        """Return the shortest lumped filter that gains about as much as any, or 0 if none is worth a step.

        What a wrong roll-off explains does not count.
        """
        results = {taps: self._esnr_db(self._lumped(start.chain, taps)) for taps in _LUMPED_TAPS}
        best = max(results.values())
        taken = noise_over_signal(start.esnr_db) - noise_over_signal(best)
        is_for_rolloff = self.rolloff and taken < _ROLLOFF_MARGIN * self.rolloff.interference_power
        if best < start.esnr_db + WORTH_A_STEP_DB or is_for_rolloff:
            return 0
        return min(taps for taps, result in results.items() if result > best - WORTHWHILE_DB)

    def trained(self, start: Widened) -> Widened:
        """Train until a step gains little."""
        module = LdbpPmd(replace(start.chain, input_scale=1.0, output_scale=1.0), start.config.model.pmd)
        train_only(module.to(start.config.training.device), lambda traits: traits.rewritable)
        steps = gauss_newton(module, self.fitting, np.random.default_rng(0), len(self.fitting))
        last = math.inf
        for iteration, loss in enumerate(islice(steps, _MOST_ITERATIONS), 1):
            if iteration >= _LEAST_ITERATIONS and not last > loss * 10 ** (_SETTLED_DB / 10):
                break
            last = loss
        chain = start.chain.with_values(module.to_chain().values)
        return replace(start, chain=chain, esnr_db=self._esnr_db(chain))

    def _esnr_db(self, chain: Chain) -> float:
        out = FastChain(chain).forward(chain.values, self.validation.rx)
        data = self.validation
        return data.meter.esnr_db(out * data.meter.gain(out, data.tx), data.tx)


def _changed(start: Widened, chain: Chain, **keys: object) -> Widened:
    """Return another chain, with the keys of [model] that describe it."""
    model = start.config.model.model_copy(update=keys)
    return replace(start, chain=chain, config=start.config.model_copy(update={"model": model}))


def _judged(before: Widened, after: Widened, key: str, purpose: str, least_db: float) -> Widened:
    """Return `after` with its change of `key` recorded, or `before`: with an offer, if the change gains."""
    gain_db = after.esnr_db - before.esnr_db
    if not gain_db >= least_db:
        return before
    size_before = multiplications(before.chain)
    size_after = multiplications(after.chain)
    addition = Addition(
        setting=f"model.{key}={getattr(after.config.model, key)}",
        purpose=purpose,
        gain_db=gain_db,
        multiplications=size_after - size_before,
        coefficients=len(after.chain.values) - len(before.chain.values),
    )
    if is_worth_its_cost(before.esnr_db, after.esnr_db, size_after / max(size_before, 1)):
        return replace(after, additions=(*before.additions, addition))
    return replace(before, offers=(*before.offers, addition))
