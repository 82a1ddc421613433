"""Warning about a capture whose level is not the one that a receiver was trained at, by what that costs."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fxdsp.capture.dataset import head
from fxdsp.capture.meter import Meter, esnr_db
from fxdsp.chain.model import Model
from fxdsp.chain.stream import Samples, SamplesInMemory, run_chain
from fxdsp.support.arrays import ComplexArray, rms

_LEVEL_SAMPLES = 2**18
_COST_SYMBOLS = 2**13
_DEVIATIONS = 3.5
"""A level that is fewer standard deviations off is taken for chance."""
_NOTABLE_DB = 0.25
_NOTABLE_LIMIT_DB = 38.0
"""Without a model, the eSNR is not known. An error this far down costs a 26 dB link a quarter of a dB."""
_REMEDY = "The input scale is fixed at training. Rescale rx, or train on data of this level."

log = logging.getLogger(__name__)


def warn_of_level(capture: Samples, model: Model) -> None:
    """Warn if the level costs the model a quarter of a dB, as measured on its training data at that level."""
    level_db = _level_db(capture, model.chain.input_scale)
    if level_db:
        edge = Meter.of(model.config, model.calibration).edge
        data = head(model.calibration, _COST_SYMBOLS + 2 * edge)
        scale = 10 ** (level_db / 20) / (rms(model.calibration.rx) * model.chain.input_scale)
        before, after = (
            esnr_db(run_chain(model.chain, replace(data, rx=data.rx * gain)), data, model.config)
            for gain in (1, scale)
        )
        if before - after > _NOTABLE_DB:
            log.warning(
                "These samples are %+.2f dB from the level of the training data, "
                "which costs about %.1f dB of eSNR. %s",
                level_db,
                before - after,
                _REMEDY,
            )


def warn_of_level_error(
    capture: Samples, input_scale: float, receive: Callable[[Samples], ComplexArray]
) -> None:
    """Do the same where only a design is at hand, by how much the level changes its output."""
    start = _start(capture)
    level_db = _level_db(capture, input_scale)
    if not level_db or not start.any():
        return
    blocks = max(1, 2 * _COST_SYMBOLS // start.shape[-1])
    rx = start[:blocks, :, : 2 * _COST_SYMBOLS]
    as_given, at_level = (
        receive(SamplesInMemory(rx * gain, capture.periodic, capture.oversampling))
        for gain in (1, 10 ** (-level_db / 20))
    )
    error = as_given * np.exp(1j * np.angle(np.vdot(as_given, at_level))) - at_level
    limit_db = 20 * math.log10(rms(at_level) / rms(error) + 1e-30)
    if limit_db < _NOTABLE_LIMIT_DB:
        log.warning(
            "These samples are %+.2f dB from the level of the training data, "
            "which alone limits the eSNR to %.0f dB. %s",
            level_db,
            max(limit_db, 0),
            _REMEDY,
        )


def _start(capture: Samples) -> ComplexArray:
    return capture.rx[: max(1, _LEVEL_SAMPLES // capture.rx.shape[-1]), :, :_LEVEL_SAMPLES]


def _level_db(capture: Samples, input_scale: float) -> float:
    """Return the level against the trained one, or 0 if so few symbols could scatter that far."""
    rx = _start(capture)
    level_db = 20 * math.log10(rms(rx) * input_scale + 1e-30)
    # Gaussian symbols scatter the most, and the training data's level has scattered too.
    # The mean power of N of them has a relative variance of 1/N.
    scatter_db = 10 / math.log(10) * math.sqrt(capture.oversampling / rx.size + 1 / _LEVEL_SAMPLES)
    return level_db if abs(level_db) > _DEVIATIONS * scatter_db else 0.0
