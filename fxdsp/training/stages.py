"""Training a chain on a capture, stage by stage, and keeping its learning curve."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.config.schema import Config
from fxdsp.support import progress
from fxdsp.support.errors import FxdspError
from fxdsp.training import adam, gauss_newton
from fxdsp.training.initial import aligned
from fxdsp.training.module import LdbpPmd, train_only, trainable_parameters

_CURVE_POINTS = 150


class CurvePoint(NamedTuple):
    """A point of the learning curve."""

    iteration: int
    esnr_db: float


class Stages:
    """Trains on `data`. The `watched` data draws the learning `curve`, and decides nothing."""

    def __init__(self, config: Config, data: Dataset, watched: Dataset, start: Chain) -> None:
        self._data = data
        self._watched = watched
        self._settings = config.training
        self._rng = np.random.default_rng([self._settings.seed, 1])
        self.uses_adam = self._settings.optimizer == "adam"
        self._iterations = self._settings.iterations or (adam if self.uses_adam else gauss_newton).ITERATIONS
        self.curve = [CurvePoint(0, self._measure(start))]

    def sections(self, chain: Chain, config: Config) -> Chain:
        """Train what is rewritable from any start. Gauss-Newton's iteration 1 sets the last block."""
        if chain.is_static:
            return chain
        if not self.uses_adam and chain.blocks[-1].traits.mixes_polarizations:
            chain = aligned(chain, self._data)
            self.curve.append(CurvePoint(1, self._measure(chain)))
        return self._run("the PMD sections", chain, config, self._iterations - self.curve[-1].iteration)

    def widened(self, chain: Chain, config: Config) -> Chain:
        """Train what is rewritable again, after blocks were added."""
        return self._run("the wider model", chain, config, math.ceil(self._iterations / 2))

    def redecided(self, chain: Chain, config: Config, data: Dataset, watched: Dataset) -> Chain:
        """Train what is rewritable again, on the same samples with better decisions."""
        self._data = data
        self._watched = watched
        return self._run("on new decisions", chain, config, math.ceil(self._iterations / 3))

    def everything(self, chain: Chain, config: Config) -> Chain:
        """Train the CD filters and the Kerr steps too, if the settings ask for joint iterations."""
        return self._run("everything", chain, config, self._settings.joint_iterations, everything=True)

    def _run(
        self, title: str, chain: Chain, config: Config, count: int, *, everything: bool = False
    ) -> Chain:
        if count < 1:
            return chain
        module = LdbpPmd(replace(chain, input_scale=1.0, output_scale=1.0), config.model.pmd)
        train_only(module.to(self._settings.device), lambda traits: everything or traits.rewritable)
        if self.uses_adam:
            steps = adam.adam(module, self._data, config, self._rng)
        else:
            steps = gauss_newton.gauss_newton(module, self._data, self._rng, self._settings.batch_blocks)
        last = self.curve[-1].iteration + count
        with progress.task(f"Training {title}", count) as advance:
            for iteration, loss in zip(range(last - count + 1, last + 1), steps, strict=False):
                are_finite = all(parameter.isfinite().all() for parameter in trainable_parameters(module))
                if not (math.isfinite(loss) and are_finite):
                    raise failure(config, f"it diverged at iteration {iteration}")
                if iteration % math.ceil(last / _CURVE_POINTS) == 0 or iteration == last:
                    self.curve.append(CurvePoint(iteration, self._measure(module.to_chain())))
                advance(1)
        return chain.with_values(module.to_chain().values)

    def _measure(self, chain: Chain) -> float:
        data = self._watched
        with np.errstate(invalid="ignore", over="ignore"):  # divergence gets a message elsewhere
            return data.meter.esnr_db(FastChain(chain).forward(chain.values, data.rx), data.tx)


def failure(config: Config, how: str, evidence: str = "") -> FxdspError:
    """Return the error for training that did not converge, with a remedy that suits the optimizer."""
    remedy = "Check that [link] and [signal] describe the capture, and that tx is aligned with rx."
    if config.training.optimizer == "adam":
        remedy = f"Lower training.learning_rate, raise training.iterations, or use gauss-newton. {remedy}"
    return FxdspError(f"Training did not converge: {how}. No model was stored. {evidence}{remedy}")
