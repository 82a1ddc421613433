"""Widening a trained model where the default blocks cannot undo what a capture holds.

Each candidate is trained on one part of the training data and judged on another.
"""

import math
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.config.schema import Config
from fxdsp.receiver.chain import Chain
from fxdsp.receiver.fast_chain import FastChain
from fxdsp.receiver.findings import Addition
from fxdsp.support import progress
from fxdsp.training import initial
from fxdsp.training.gauss_newton import gauss_newton
from fxdsp.training.module import LdbpPmd, train_only
from fxdsp.training.residual import Residual

_FITTING_SYMBOLS, _VALIDATION_SYMBOLS = 2**15, 2**14
_MOST_ITERATIONS, _LEAST_ITERATIONS, _SETTLED_DB = 15, 3, 0.01
_IQ_TAPS, _LUMPED_TAPS = (7, 15, 31), (7, 15, 31, 63)
_WORTHWHILE_DB, _WORTH_A_STEP_DB = 0.04, 0.1
_IMAGE_DB, _WITHOUT_IMAGE_DB = 0.01, 0.3


@dataclass(frozen=True, eq=False)
class Widened:
    """A chain with the configuration that describes it, and its eSNR on the validation part."""

    chain: Chain
    config: Config
    esnr_db: float = -math.inf
    additions: tuple[Addition, ...] = ()


def widen(chain: Chain, config: Config, data: Dataset) -> Widened:
    """Return the chain with what it is found to need. Only keys that `config.model` leaves out may change."""
    held = min(data.blocks_for(_VALIDATION_SYMBOLS), max(len(data) // 4, 1))
    free = {"iq_taps", "pmd", "lumped_taps"} - config.model.model_fields_set
    if held == len(data) or not free:
        return Widened(chain, config)
    validation, fitting = data.first(held), Dataset(data.rx[held:], data.tx[held:], data.meter)
    search = _Search(
        fitting.first(fitting.blocks_for(max(_FITTING_SYMBOLS, 20 * len(chain.values)))), validation
    )
    with progress.task("Trying a wider model"):
        best = search.trained(Widened(chain, config))
        if "iq_taps" in free:
            best = search.with_iq_filter(best)
        if "pmd" in free and config.link.spans:
            best = search.with_free_matrices(best)
        if "lumped_taps" in free:
            best = search.with_lumped_filter(best)
    return best if best.additions else Widened(chain, config)


@dataclass(frozen=True, eq=False)
class _Search:
    fitting: Dataset
    validation: Dataset

    def with_iq_filter(self, before: Widened) -> Widened:
        """Without an I/Q image, the filter only helps the sections, and must gain more to be added."""
        has_image = Residual.of(before.chain, self.fitting).image_gain_db(before.config) > _IMAGE_DB
        best, needed_db = before, _WORTHWHILE_DB if has_image else _WITHOUT_IMAGE_DB
        for taps in _IQ_TAPS:
            trial = self.trained(_changed(best, initial.with_iq_filter(best.chain, taps), iq_taps=taps))
            if trial.esnr_db < best.esnr_db + needed_db:
                break
            best, needed_db = trial, _WORTH_A_STEP_DB
        return _noted(
            before, best, "iq_taps", "a filter for the receiver's skews, gains and quadrature errors"
        )

    def with_free_matrices(self, before: Widened) -> Widened:
        trial = self.trained(_changed(before, initial.with_free_matrices(before.chain), pmd="free-free"))
        best = trial if trial.esnr_db > before.esnr_db + _WORTHWHILE_DB else before
        return _noted(before, best, "pmd", "free 2×2 matrices in the PMD sections, for PDL")

    def with_lumped_filter(self, before: Widened) -> Widened:
        chains = {
            taps: initial.aligned(initial.with_lumped_filter(before.chain, taps), self.fitting)
            for taps in _LUMPED_TAPS
        }
        results = {taps: self._esnr_db(chain) for taps, chain in chains.items()}
        if max(results.values()) < before.esnr_db + _WORTH_A_STEP_DB:
            return before
        taps = min(
            taps for taps, result in results.items() if result > max(results.values()) - _WORTHWHILE_DB
        )
        best = self.trained(_changed(before, chains[taps], lumped_taps=taps))
        return _noted(before, best, "lumped_taps", "a lumped filter, for the front ends' responses")

    def trained(self, start: Widened) -> Widened:
        """Train until a step gains little."""
        module = LdbpPmd(replace(start.chain, input_scale=1.0, output_scale=1.0), start.config.model.pmd)
        train_only(module.to(start.config.training.device), lambda traits: traits.rewritable)
        steps, last = (
            gauss_newton(module, self.fitting, np.random.default_rng(0), len(self.fitting)),
            math.inf,
        )
        for iteration, loss in enumerate(islice(steps, _MOST_ITERATIONS), 1):
            if iteration >= _LEAST_ITERATIONS and not last > loss * 10 ** (_SETTLED_DB / 10):
                break
            last = loss
        chain = start.chain.with_values(module.to_chain().values)
        return replace(start, chain=chain, esnr_db=self._esnr_db(chain))

    def _esnr_db(self, chain: Chain) -> float:
        out, data = FastChain(chain).forward(chain.values, self.validation.rx), self.validation
        return data.meter.esnr_db(out * data.meter.gain(out, data.tx), data.tx)


def _changed(start: Widened, chain: Chain, **keys: object) -> Widened:
    model = start.config.model.model_copy(update=keys)
    return replace(start, chain=chain, config=start.config.model_copy(update={"model": model}))


def _noted(before: Widened, after: Widened, key: str, purpose: str) -> Widened:
    if after is before:
        return before

    def products(chain: Chain) -> int:
        return sum(block.products for block in chain.blocks if block.traits.rewritable)

    addition = Addition(
        setting=f"model.{key}={getattr(after.config.model, key)}",
        purpose=purpose,
        gain_db=after.esnr_db - before.esnr_db,
        multiplications=products(after.chain) - products(before.chain),
        coefficients=len(after.chain.values) - len(before.chain.values),
    )
    return replace(after, additions=(*before.additions, addition))
