"""The receivers that a model is compared with, tuned on its training data."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import scipy.optimize

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Measurement, Meter
from fxdsp.capture.pulse import channel_alone, channel_gain
from fxdsp.chain.baselines import (
    backpropagate,
    corrected,
    equalize,
    fitting_data,
    steps_a_span,
    undo_dispersion,
    undo_pmd,
)
from fxdsp.chain.equalizer import Regression, equalizer_taps, lagged
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.schema import Config
from fxdsp.link.pmd import realize
from fxdsp.long_steps.essfm import Essfm
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, rms

LINEAR = "Dispersion compensation"

_TUNING_SYMBOLS = 2**12
_KERR_FACTOR_BOUNDS_DB = (-25, 8)
_KERR_FACTOR_TOLERANCE_DB = 0.05

_Receiver = Callable[[Capture], ComplexArray]


@dataclass(frozen=True)
class Baseline:
    """A conventional receiver's result, for comparison.

    Attributes:
        name: What the receiver is, in words.
        pmd_inverse: The lumped PMD inverse behind it: "ideal" if it was made from the link's true PMD, or
            "fitted" if it is a least-squares equalizer.
        esnr_db: Its effective SNR, in dB.
        esnr_ci95_db: Half the width of that figure's 95 % confidence interval.
    """

    name: str
    pmd_inverse: str
    esnr_db: float
    esnr_ci95_db: float = 0.0


class _Dbp(NamedTuple):
    """DBP whose Kerr steps are `kerr_factor` times the fibre's, on the channel alone or on all the band."""

    config: Config
    steps_per_span: int
    neighbours_gain: float
    is_filtered: bool
    kerr_factor: float = 1.0

    def output(self, field: ComplexArray) -> ComplexArray:
        if self.is_filtered:
            field = channel_alone(field, self.config, self.neighbours_gain)
        else:
            field = field * self.neighbours_gain
        level = math.sqrt(self.kerr_factor)
        return backpropagate(field * level, self.config, self.steps_per_span) / level


@dataclass(frozen=True, eq=False)
class Baselines:
    """Each receiver by name, without its PMD inverse. All get the model's link, fitted or stated."""

    model: Model
    receivers: dict[str, _Receiver]

    @classmethod
    def tuned(cls, model: Model) -> "Baselines":
        config = model.config
        [training] = corrected(model, fitting_data(model))
        data = Dataset.of(training, config, 1.0, rms(training.tx))
        gain = channel_gain(model.calibration, config.signal.rolloff)
        steps = config.model.steps or config.model.steps_per_span * config.link.spans
        steps_per_span = steps_a_span(config)

        dbp = _Dbp(config, steps_per_span, gain, is_filtered=False)
        essfm: Callable[[ComplexArray], ComplexArray] = partial(undo_dispersion, config=config)
        level = 1.0
        if config.link.is_nonlinear:
            with progress.task("Tuning the baselines"):
                dbp = _tuned_dbp(dbp, data)
                # Without a fitted link, a model's sections learn the launch power through their gains.
                if model.external_data and not (model.link_fit or config.model.steps):
                    level = math.sqrt(dbp.kerr_factor)
                essfm = _tuned_essfm(config, data, steps, gain, level)
                # DBP is the ESSFM with a filter of one tap, and its places suit some links better.
                if steps == steps_per_span * config.link.spans:
                    essfm = min(essfm, dbp.output, key=partial(_error, config=config, data=data))
        ldbp = replace(model.pmd_free, input_scale=level, output_scale=1 / level)
        receivers: dict[str, _Receiver] = {
            LINEAR: lambda capture: undo_dispersion(capture.rx, config),
            f"DBP, {_steps(steps_per_span)} a span": lambda capture: dbp.output(capture.rx),
            "LDBP without PMD sections": partial(run_chain, ldbp),
            f"ESSFM, {_steps(steps)}": lambda capture: essfm(capture.rx),
        }
        return cls(model, receivers)

    def on(self, capture: Capture) -> list[Baseline]:
        """Return each one's eSNR. Its gain or its equalizer comes from the model's training data."""
        training = fitting_data(self.model)
        inverse = "ideal" if self.ideal_origin(capture, training) else "fitted"
        results = []
        with progress.task("Running the baselines", len(self.receivers)) as advance:
            for name, measured in self.measurements(capture, training):
                results.append(Baseline(name, inverse, measured.esnr_db, measured.ci95_db))
                advance(1)
        return results

    def measurements(self, capture: Capture, training: Capture) -> Iterator[tuple[str, Measurement]]:
        """Yield each one's name and result, with its gain or its equalizer fitted to `training`."""
        config = self.model.config
        origin = self.ideal_origin(capture, training)
        pmd = realize(origin) if origin else None
        training, capture = corrected(self.model, training, capture)
        for name, receive in self.receivers.items():
            fit = replace(training, rx=receive(training))
            out = receive(capture)
            if origin:
                gain = Meter.of(config, fit).gain(undo_pmd(fit.rx, config, pmd), fit.tx)
                out = gain * undo_pmd(out, config, pmd)
            else:
                out = equalize(replace(capture, rx=out), fit, config)
            yield name, Meter.of(config, capture).measure(out, capture.tx)

    def ideal_origin(self, capture: Capture, training: Capture) -> Config | None:
        """Return the simulation that both came from, if the inverse of its true PMD is a fair baseline.

        That PMD is all that the ideal inverse knows, so it serves only where nothing else is to be undone.
        """
        origin = capture.simulated_with
        if not (origin and training.simulated_with and _same_fibre(origin, training.simulated_with)):
            return None
        corrects_receiver = self.model.chain.blocks[0].traits.rewritable
        return origin if origin.is_plain and not corrects_receiver else None


def _steps(count: int) -> str:
    return "1 step" if count == 1 else f"{count} steps"


def _error(output: Callable[[ComplexArray], ComplexArray], config: Config, data: Dataset) -> float:
    """Return a receiver's RMS symbol error on a few blocks, behind the best equalizer."""
    data = data.first(data.blocks_for(_TUNING_SYMBOLS))
    sent = data.meter.inner(data.tx)
    regression = Regression.on(lagged(output(data.rx), data.meter, equalizer_taps(config)))
    estimate = regression.track(sent, data.meter) @ regression.rows
    return rms(estimate - sent * data.meter.carrier(estimate, sent))


def _tuned_dbp(start: _Dbp, data: Dataset) -> _Dbp:
    """Return DBP with the best Kerr factor. Where there are neighbours, a filter in front may do better."""

    def error(dbp: _Dbp) -> float:
        return _error(dbp.output, dbp.config, data)

    def tuned(dbp: _Dbp) -> _Dbp:
        found = scipy.optimize.minimize_scalar(
            lambda factor_db: error(dbp._replace(kerr_factor=10 ** (factor_db / 10))),
            bounds=_KERR_FACTOR_BOUNDS_DB,
            options={"xatol": _KERR_FACTOR_TOLERANCE_DB},
        )
        return dbp._replace(kerr_factor=10 ** (found.x / 10))

    if start.neighbours_gain == 1:
        return tuned(start)
    return min(tuned(start), tuned(start._replace(is_filtered=True)), key=error)


def _tuned_essfm(
    config: Config, data: Dataset, steps: int, neighbours_gain: float, level: float
) -> Callable[[ComplexArray], ComplexArray]:
    def prepared(field: ComplexArray) -> ComplexArray:
        return channel_alone(field, config, neighbours_gain) * level

    essfm = Essfm.trained(config, replace(data, rx=prepared(data.rx)), steps)
    return lambda field: essfm.output(prepared(field)) / level


def _same_fibre(a: Config, b: Config) -> bool:
    keys = {"pmd_seed", "pmd_redrawn_span", "pmd_drift_rad"}
    return (a.link, a.simulation.model_dump(include=keys)) == (b.link, b.simulation.model_dump(include=keys))
