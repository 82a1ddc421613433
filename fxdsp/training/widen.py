"""Widening a trained model where the default blocks cannot undo what a capture holds.

Each candidate is trained on one part of the training data and judged on another.
"""

import math
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.findings import Addition
from fxdsp.config.schema import Config
from fxdsp.support import progress
from fxdsp.training import initial
from fxdsp.training.gauss_newton import gauss_newton
from fxdsp.training.module import LdbpPmd, train_only
from fxdsp.training.residual import NOTABLE_DB, Residual

_FITTING_SYMBOLS = 2**15
_VALIDATION_SYMBOLS = 2**14
_MOST_ITERATIONS = 15
_LEAST_ITERATIONS = 3
_SETTLED_DB = 0.01
_IQ_TAPS = (7, 15, 31)
_LUMPED_TAPS = (7, 15, 31, 63)
_FITTING_SYMBOLS_PER_VALUE = 20

# What an addition has to gain on the validation part. These weigh eSNR against hardware, by judgement.
_WORTHWHILE_DB = 0.04
_WORTH_A_STEP_DB = 0.1
"""For a lumped filter, or for the next longer I/Q filter."""
_WITHOUT_IMAGE_DB = 0.3
"""For an I/Q filter, where cancelling the I/Q image alone would gain less than `_IMAGE_DB`."""
_IMAGE_DB = 0.01

_FOR_CHANNELS = "a filter in front, for the receiver's skews, gains and quadrature errors"
_FOR_RESPONSE = "a filter in front, for a linear response"


@dataclass(frozen=True, eq=False)
class Widened:
    """A chain with the configuration that describes it, and its eSNR on the validation part."""

    chain: Chain
    config: Config
    esnr_db: float = -math.inf
    additions: tuple[Addition, ...] = ()
    warnings: tuple[str, ...] = ()


def widen(chain: Chain, config: Config, data: Dataset) -> Widened:
    """Return the chain with what it is found to need. Only keys that `config.model` leaves out may change."""
    held = min(data.blocks_for(_VALIDATION_SYMBOLS), max(len(data) // 4, 1))
    if held == len(data):
        return Widened(chain, config)
    validation = data.first(held)
    fitting = Dataset(data.rx[held:], data.tx[held:], data.meter)
    fitting = fitting.first(
        fitting.blocks_for(max(_FITTING_SYMBOLS, _FITTING_SYMBOLS_PER_VALUE * len(chain.values)))
    )
    search = _Search(fitting, validation, frozenset(config.model.model_fields_set))
    with progress.task("Trying a wider model"):
        best = search.trained(Widened(chain, config))
        best = search.with_iq_filter(best)
        if "pmd" in search.given:  # the matrices can only be advised, so their gain counts after all else
            best = search.with_free_matrices(search.with_longer_filter(best))
        else:
            best = search.with_longer_filter(search.with_free_matrices(best))
    return best if best.additions else Widened(chain, config, warnings=best.warnings)


@dataclass(frozen=True, eq=False)
class _Search:
    """The two parts of the data, and the keys of [model] that were `given` and so must stand."""

    fitting: Dataset
    validation: Dataset
    given: frozenset[str]

    def with_iq_filter(self, before: Widened) -> Widened:
        """Without an I/Q image, the filter only helps the sections, and must gain more to be added."""
        if "iq_taps" in self.given:
            return before
        has_image = Residual.of(before.chain, self.fitting).image_gain_db(before.config) > _IMAGE_DB
        best = before
        needed_db = _WORTHWHILE_DB if has_image else _WITHOUT_IMAGE_DB
        for taps in _IQ_TAPS:
            trial = self._with_iq_taps(best, taps)
            if trial.esnr_db < best.esnr_db + needed_db:
                break
            best = trial
            needed_db = _WORTH_A_STEP_DB
        return _noted(before, best, "iq_taps", _FOR_CHANNELS if has_image else _FOR_RESPONSE)

    def with_free_matrices(self, before: Widened) -> Widened:
        """Try this even if the key is set, since no probe of the residual sees PDL along the link."""
        family, _, rotation = before.config.model.pmd.partition("-")
        if rotation not in ("su2", "angles") or not before.config.link.spans:
            return before
        trial = self.trained(_changed(before, initial.with_free_matrices(before.chain), pmd=f"{family}-free"))
        gain_db = trial.esnr_db - before.esnr_db
        if "pmd" not in self.given and gain_db > _WORTHWHILE_DB:
            return _noted(before, trial, "pmd", "free 2×2 matrices in the PMD sections, for PDL")
        if gain_db > NOTABLE_DB:
            warning = (
                f'model.pmd = "{family}-free" would gain {gain_db:.1f} dB. Likely cause: PDL, or unequal '
                "gains of the two polarizations. Leave out model.pmd, so that training can widen it."
            )
            return replace(before, warnings=(warning,))
        return before

    def with_longer_filter(self, before: Widened) -> Widened:
        """A lumped filter shows whether a response is left. If it is the receiver's, it belongs in front."""
        taps = self._lumped_taps(before)
        if taps > before.config.model.iq_taps and "iq_taps" not in self.given:
            trial = self._with_iq_taps(before, taps)
            if trial.esnr_db > self._esnr_db(self._lumped(before.chain, taps)) - _WORTHWHILE_DB:
                before = _noted(before, trial, "iq_taps", _FOR_RESPONSE)
                taps = self._lumped_taps(before)
        if not taps or "lumped_taps" in self.given:
            return before
        best = self.trained(_changed(before, self._lumped(before.chain, taps), lumped_taps=taps))
        return _noted(before, best, "lumped_taps", "a lumped filter behind the chain, for a linear response")

    def _with_iq_taps(self, start: Widened, taps: int) -> Widened:
        return self.trained(_changed(start, initial.with_iq_filter(start.chain, taps), iq_taps=taps))

    def _lumped(self, chain: Chain, taps: int) -> Chain:
        return initial.aligned(initial.with_lumped_filter(chain, taps), self.fitting)

    def _lumped_taps(self, start: Widened) -> int:
        """Return the shortest lumped filter that gains about as much as any, or 0 if none is worth a step."""
        results = {taps: self._esnr_db(self._lumped(start.chain, taps)) for taps in _LUMPED_TAPS}
        best = max(results.values())
        if best < start.esnr_db + _WORTH_A_STEP_DB:
            return 0
        return min(taps for taps, result in results.items() if result > best - _WORTHWHILE_DB)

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


def _noted(before: Widened, after: Widened, key: str, purpose: str) -> Widened:
    """Return `after` with an addition that records its change of `key`, if there is any change."""
    if after is before:
        return before

    def products(chain: Chain) -> int:
        rewritable = (block for block in chain.blocks if block.traits.rewritable)
        return sum(b.traits.products_a_term * b.traits.terms(len(b.values)) for b in rewritable)

    addition = Addition(
        setting=f"model.{key}={getattr(after.config.model, key)}",
        purpose=purpose,
        gain_db=after.esnr_db - before.esnr_db,
        multiplications=products(after.chain) - products(before.chain),
        coefficients=len(after.chain.values) - len(before.chain.values),
    )
    return replace(after, additions=(*before.additions, addition))
