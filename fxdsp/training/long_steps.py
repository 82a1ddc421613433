"""The first stage for few, long steps: their Kerr points and filters, trained on the capture itself."""

from dataclasses import replace
from typing import Any, NamedTuple

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.pulse import channel_alone, channel_gain
from fxdsp.chain.chain import Chain
from fxdsp.config.oversampling import describe, lowest_oversampling
from fxdsp.config.schema import Config
from fxdsp.long_steps.build import as_chain, options, step_count, worthiest
from fxdsp.long_steps.fit import Fit, fit_steps, longest_shape
from fxdsp.long_steps.places import kerr_places
from fxdsp.support import progress
from fxdsp.support.arrays import rms

_WORTH_SECTIONS = 1.005
"""Without stated PMD, there are sections only if the error is this many times higher without an equalizer."""
_FREE_BAND = 0.06
"""In symbol rates. With less beside the signal, the filters grow long."""
_SIMPLE_DENOMINATOR = 8
_WORTH_SAYING = 0.1


class LongSteps(NamedTuple):
    """The chain without PMD sections, the configuration that describes it, and what to tell the user."""

    chain: Chain
    config: Config
    notes: tuple[str, ...]


def train_long_steps(config: Config, training: Capture) -> LongSteps:
    """Train the steps, and settle those keys of [model] that describe them and were left out."""
    gain = channel_gain(training, config.signal.rolloff)
    data = Dataset.of(training, config, 1 / rms(training.rx), rms(training.tx))
    data = replace(data, rx=channel_alone(data.rx, config, gain))
    count = step_count(config)
    places = kerr_places(config, count)
    with progress.task("Training the Kerr points and their filters"):
        fit = worthiest(options(fit_steps(config, data, places, longest_shape(config, places)))).trained()
        chain = as_chain(fit, gain)

    shape = fit.steps.shape
    model = config.model
    keys: dict[str, Any] = {"steps": count, "steps_per_span": type(model)().steps_per_span}
    notes = []
    if shape.stokes_reach is not None:
        keys |= {
            "power_taps": 2 * shape.power_reach * shape.decimation + 1,
            "power_decimation": shape.decimation,
        }
        notes.append(
            f"Each of the {count} Kerr steps filters the power with {2 * shape.power_reach + 1} taps and the "
            f"other Stokes parameters with {2 * shape.stokes_reach + 1}, at one tap for {shape.decimation} "
            "sample(s)."
        )
    if "pmd" not in model.model_fields_set and _needs_no_sections(fit):
        keys["pmd"] = "none"
        notes.append(
            "The link has no PMD and the data shows none, so there are no PMD sections. model.pmd = "
            '"free-su2" '
            "keeps them."
        )
    described = config.model_copy(update={"model": model.model_copy(update=keys)})
    return LongSteps(chain, described, (*notes, *_lower_rate(config)))


def _needs_no_sections(fit: Fit) -> bool:
    config = fit.steps.config
    if config.link.mean_dgd_ps or not config.is_plain:
        return False
    return replace(fit.steps, behind=None).loss(fit.values, fit.data) < _WORTH_SECTIONS * fit.loss


def _lower_rate(config: Config) -> list[str]:
    """Say what a lower rate would save. With FFT filters, the work goes with the samples."""
    lower = lowest_oversampling(config.signal.rolloff + _FREE_BAND, _SIMPLE_DENOMINATOR)
    saved = 1 - float(lower / config.model.oversampling)
    if saved < _WORTH_SAYING:
        return []
    return [
        f"A lower rate, model.samples_per_symbol = {describe(lower)}, would save about {100 * saved:.0f} % "
        "of the multiplications a symbol, and of the lanes at line rate. Train with it to see what eSNR that "
        "costs."
    ]
