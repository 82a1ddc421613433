"""The budget of a search, and judging designs against it with the integer model on validation data."""

import math
from dataclasses import dataclass

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.meter import Meter, esnr_db
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.support.arrays import ComplexArray, FloatArray

_CHUNKS = 32
_MARGIN_DEVIATIONS = 2


@dataclass(frozen=True)
class Budget:
    """Either a penalty against the float model or an eSNR, in dB."""

    max_penalty_db: float | None
    min_esnr_db: float | None

    @property
    def option(self) -> str:
        return (
            f"--max-penalty-db {self.max_penalty_db}"
            if self.min_esnr_db is None
            else f"--min-esnr-db {self.min_esnr_db}"
        )

    def least_db(self, float_db: float) -> float:
        return self.min_esnr_db if self.min_esnr_db is not None else float_db - (self.max_penalty_db or 0.0)


class Judge:
    """Estimates eSNR as the float model's on all the training data, less the penalty on the validation part.

    The two share their noise, so this scatters far less than an eSNR on the validation part alone.
    """

    def __init__(self, model: Model, validation: Capture, budget: Budget) -> None:
        self.validation, self._budget, self._meter = validation, budget, Meter.of(model.config, validation)
        self.float_db = esnr_db(run_chain(model.chain, model.calibration), model.calibration, model.config)
        reference = run_chain(model.chain, validation)
        self._offset_db = self.float_db - self._meter.esnr_db(reference, validation.tx)
        self._reference = self._chunks_db(reference)
        # The penalty is estimated on the validation data, and then measured on the test data.
        self._scatter = math.sqrt((1 + validation.tx.size / model.held_out.tx.size) / _CHUNKS)
        if budget.min_esnr_db is not None:
            sizes = (model.calibration.tx.size, model.held_out.tx.size)
            self._scatter = math.sqrt(sum(validation.tx.size / size for size in sizes) / _CHUNKS)

    def esnr_db(self, out: ComplexArray) -> float:
        return self._meter.esnr_db(out, self.validation.tx) + self._offset_db

    def required_db(self, out: ComplexArray) -> float:
        """Return the budget plus a margin, so that a design like this one also meets it on the test data."""
        chunks = self._chunks_db(out) - (self._reference if self._budget.min_esnr_db is None else 0)
        return self._budget.least_db(self.float_db) + _MARGIN_DEVIATIONS * self._scatter * float(
            np.std(chunks)
        )

    def _chunks_db(self, out: ComplexArray) -> FloatArray:
        estimate, sent = self._meter.estimates(out, self.validation.tx)
        errors = (abs(estimate - sent) ** 2).sum(1).ravel()
        return 10 * np.log10([chunk.mean() + 1e-30 for chunk in np.array_split(errors, _CHUNKS)])
