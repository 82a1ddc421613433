"""From a configuration and a capture to a chain of long steps, without PMD sections."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Block, Chain, cd_block
from fxdsp.chain.stokes import STOKES_PRODUCTS
from fxdsp.config.schema import DECIMATIONS, MAX_CD_TAPS, MAX_FFT_SIZE, Config
from fxdsp.link import fibre
from fxdsp.long_steps.cd_filters import cd_filters, least_reach
from fxdsp.long_steps.fit import Fit
from fxdsp.long_steps.places import KerrPlaces, kerr_places
from fxdsp.long_steps.split_steps import FilterShape
from fxdsp.support.arrays import FloatArray
from fxdsp.support.errors import FxdspError

_CD_ERROR_SHARE = 0.002
"""The share of the symbols' error that the CD filters may add: 0.01 dB."""
_LEAST_CD_ERROR = 1e-7

_LEAST_DEFAULT_STEPS = 2
_MOST_PLAIN_POWER_TAPS = 127
_MOST_PLAIN_SPREAD_SYMBOLS = 16

_CD_PRODUCTS = 44
"""About what an overlap-save filter takes for a sample of both polarizations."""
_WORTH_OF_COST_DB = 0.35
"""A tenth more multiplications in the chain must gain a tenth of this. It is a judgement."""
_REACH_MARGIN = 1.25
"""A CD filter's reach over `least_reach`, at the most, once it has thousands of taps."""


def takes_long_steps(config: Config, *, has_neighbours: bool) -> bool:
    """Tell whether the steps are trained on the capture, and not on a simulation of one channel."""
    model = config.model
    if not config.link.is_nonlinear:
        return False
    if model.steps or model.power_decimation or model.power_taps > _MOST_PLAIN_POWER_TAPS:
        return True
    if "power_taps" in model.model_fields_set:
        return False
    # Below two samples a symbol, neighbours may be there without being seen.
    longest_ps2 = abs(fibre.backward_steps(config.link, model.steps_per_span).beta2_ps2).max()
    is_long = (
        model.samples_per_symbol != 2 and config.spread_symbols(longest_ps2) > _MOST_PLAIN_SPREAD_SYMBOLS
    )
    return has_neighbours or config.transceiver.wdm_channels > 1 or is_long


def step_count(config: Config) -> int:
    """Return the Kerr steps of a chain of long steps. By default there is one a span."""
    model = config.model
    if not model.steps and "steps_per_span" in model.model_fields_set:
        return model.steps_per_span * config.link.spans
    return model.steps or max(config.link.spans, _LEAST_DEFAULT_STEPS)


def has_short_filters(config: Config, steps: int, most_taps: int = MAX_CD_TAPS) -> bool:
    """Tell whether no CD filter between so many steps is longer than this."""
    edges = [0.0, *kerr_places(config, steps).at_ps2, config.link.total_beta2_ps2]
    return 2 * _REACH_MARGIN * least_reach(config, abs(np.diff(edges)).max()) < most_taps


def check_filter_lengths(config: Config) -> None:
    """Refuse steps so few that a filter outgrows the largest FFT."""
    steps = step_count(config)
    if has_short_filters(config, steps):
        return
    enough = next(
        (count for count in range(steps, config.link.spans + 1) if has_short_filters(config, count)), None
    )
    remedy = (
        f"The fewest that work are model.steps = {enough}."
        if enough
        else "Check the rate and the dispersion."
    )
    raise FxdspError(
        f"With {steps} step(s), a CD filter needs an FFT of more than {MAX_FFT_SIZE:,} points, which is the "
        f"limit. {remedy}"
    )


def kerr_products(shape: FilterShape) -> float:
    """Return a Stokes Kerr step's real multiplications for a sample of both polarizations."""
    return STOKES_PRODUCTS + (shape.power_reach + 1 + 3 * ((shape.stokes_reach or 0) + 1)) / shape.decimation


class Option(NamedTuple):
    """A shape for the filters, the loss that it should have, and the fit to train it from."""

    shape: FilterShape
    loss: float
    start: Fit

    def trained(self) -> Fit:
        return self.start.reshaped(self.shape)


def options(longest: Fit, validation: Dataset | None = None) -> Iterator[list[Option]]:
    """Yield the shorter filters at each decimation in turn, as far as `config.model` leaves those open.

    The losses are for the data that was fitted, or else for `validation`.
    """
    fit = longest
    model = fit.steps.config.model
    while True:
        shape = fit.steps.shape
        loss = fit.steps.loss(fit.values, validation) if validation else fit.loss
        if "power_taps" in model.model_fields_set:
            yield [Option(shape, loss, fit)]
        else:
            yield [Option(shorter, loss + added, fit) for shorter, added in fit.shortenings()]
        may_decimate = shape.stokes_reach is not None and not model.power_decimation
        if not may_decimate or shape.decimation == DECIMATIONS[-1] or not shape.power_reach:
            return
        fit = fit.reshaped(FilterShape(2 * shape.decimation, shape.power_reach // 2, shape.power_reach // 2))


def worthiest(by_decimation: Iterable[list[Option]]) -> Option:
    """Return the filters that best weigh eSNR against multiplications."""

    def burden_db(option: Option) -> float:
        cost = _CD_PRODUCTS + kerr_products(option.shape)
        return 10 * math.log10(option.loss) + _WORTH_OF_COST_DB * math.log(cost)

    best: Option | None = None
    for at_a_decimation in by_decimation:
        candidate = min(at_a_decimation, key=burden_db)
        if best and burden_db(candidate) > burden_db(best):
            break
        best = candidate
    assert best
    return best


def first_chain(config: Config, places: KerrPlaces, channel_gain: float, loss: float) -> Chain:
    """Return just the CD filters between untrained Kerr points, for a receiver with about this loss."""
    dispersions = np.diff([0.0, *places.at_ps2, config.link.total_beta2_ps2])[::-1]
    return Chain(tuple(_cd_blocks(config, dispersions, channel_gain, loss)))


def as_chain(fit: Fit, channel_gain: float) -> Chain:
    """Return the steps with FIR filters, for an input of unit power of which the channel has 1/gain²."""
    config = fit.steps.config
    dispersions, kerr_blocks = fit.steps.stages(fit.values)
    # Points that have passed each other are put in order, which shortens the filters and changes little else.
    undone = np.cumsum(dispersions)
    order = np.arange(len(kerr_blocks))
    if len({np.sign(span.beta2_ps2) for span in config.link.fibres}) == 1:
        order = np.argsort(undone[:-1] * np.sign(config.link.fibre_beta2_ps2), kind="stable")
    dispersions = np.diff([0.0, *undone[order], undone[-1]])

    blocks = []
    for cd_filter in _cd_blocks(config, dispersions, channel_gain, fit.loss):
        blocks.append(cd_filter)
        if cd_filter.step < len(order):
            blocks.append(replace(kerr_blocks[order[cd_filter.step]], step=cd_filter.step))
    return Chain(tuple(blocks))


def _cd_blocks(config: Config, dispersions_ps2: FloatArray, channel_gain: float, loss: float) -> list[Block]:
    tolerance = max(_CD_ERROR_SHARE * loss, _LEAST_CD_ERROR)
    filters = cd_filters(config, dispersions_ps2, tolerance, stops_neighbours=channel_gain != 1)
    filters[0] = filters[0] * channel_gain
    return [cd_block(step, taps) for step, taps in enumerate(filters)]
