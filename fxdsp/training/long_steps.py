"""The first stage for few, long steps: their Kerr points and filters, trained on the capture itself."""

from dataclasses import replace
from typing import Any, NamedTuple

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.pulse import channel_alone, channel_gain
from fxdsp.chain.chain import Chain
from fxdsp.config.schema import Config
from fxdsp.long_steps.build import as_chain, options, step_count, worthiest
from fxdsp.long_steps.fit import Fit, fit_steps, longest_shape
from fxdsp.long_steps.places import kerr_places
from fxdsp.support import progress
from fxdsp.support.arrays import rms
from fxdsp.training.sample_rate import lower_rate_notes

_WORTH_SECTIONS = 1.005
"""Without stated PMD, there are sections only if the error is this many times higher without an equalizer."""
_LOW_RATE = 1.5
_DGD_TAPS_AT_A_LOW_RATE = 9
"""A fractional delay needs more taps where the signal fills nearly all of the band."""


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
    longest = longest_shape(config, places)
    with progress.task("Training the Kerr points and their filters"):
        fit = worthiest(options(fit_steps(config, data, places, longest))).trained()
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
    elif longest.is_first_order:
        keys |= {"power_taps": 2 * shape.power_reach + 1, "power_decimation": type(model)().power_decimation}
        notes.append(
            f"The Kerr phase is too large for first-order steps, whose peaks would run away. So each of the "
            f"{count} Kerr steps is exp(jφ), with {2 * shape.power_reach + 1} taps on the power alone, and "
            "no decimation."
        )
    if "pmd" not in model.model_fields_set and _needs_no_sections(fit):
        keys["pmd"] = "none"
        notes.append(
            "The link has no PMD and the data shows none, so there are no PMD sections. "
            'model.pmd = "free-su2" keeps them.'
        )
    elif "dgd_taps" not in model.model_fields_set and model.samples_per_symbol < _LOW_RATE:
        keys["dgd_taps"] = _DGD_TAPS_AT_A_LOW_RATE
    described = config.model_copy(update={"model": model.model_copy(update=keys)})
    return LongSteps(chain, described, (*notes, *lower_rate_notes(config)))


def _needs_no_sections(fit: Fit) -> bool:
    config = fit.steps.config
    if config.link.mean_dgd_ps or not config.is_plain:
        return False
    return replace(fit.steps, behind=None).loss(fit.values, fit.data) < _WORTH_SECTIONS * fit.loss
