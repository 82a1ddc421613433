"""Judging designs against a search's budget, with the integer model on validation data."""

import math

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.meter import Meter, esnr_db
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.fixed.design import Budget
from fxdsp.support.arrays import ComplexArray, FloatArray

_CHUNKS = 32
"""The validation data is cut into this many parts, whose scatter tells that of the whole."""
_MARGIN_DEVIATIONS = 2


class Judge:
    """Estimates eSNR as the float model's on all the training data, less the penalty on the validation part.

    The two share their noise, so this scatters far less than an eSNR on the validation part alone.
    """

    def __init__(self, model: Model, validation: Capture) -> None:
        self.validation = validation
        self._meter = Meter.of(model.config, validation)
        self.float_db = esnr_db(run_chain(model.chain, model.calibration), model.calibration, model.config)
        reference = run_chain(model.chain, validation)
        self._offset_db = self.float_db - self._meter.esnr_db(reference, validation.tx)
        self._reference = self._chunks_db(reference)
        self._training_size = model.calibration.tx.size
        self._test_size = model.held_out.tx.size

    def esnr_db(self, out: ComplexArray) -> float:
        """Return the estimate for a receiver's output on the validation part."""
        return self._meter.esnr_db(out, self.validation.tx) + self._offset_db

    def required_db(self, out: ComplexArray, budget: Budget) -> float:
        """Return the budget plus a margin, so that a design like this one also meets it on the test data."""
        chunks_db = self._chunks_db(out)
        if budget.min_esnr_db is None:  # estimated on the validation data, then measured on the test data
            chunks_db = chunks_db - self._reference
            sizes = (self.validation.tx.size, self._test_size)
        else:  # an absolute eSNR is estimated on all the training data
            sizes = (self._training_size, self._test_size)
        # The deviation between those two figures, over that of one chunk. Variances go as 1 / size.
        scatter = math.sqrt(sum(self.validation.tx.size / size for size in sizes) / _CHUNKS)
        return budget.least_db(self.float_db) + _MARGIN_DEVIATIONS * scatter * float(np.std(chunks_db))

    def _chunks_db(self, out: ComplexArray) -> FloatArray:
        estimate, sent = self._meter.estimates(out, self.validation.tx)
        errors = (abs(estimate - sent) ** 2).sum(1).ravel()
        return 10 * np.log10([chunk.mean() + 1e-30 for chunk in np.array_split(errors, _CHUNKS)])
