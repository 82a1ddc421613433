"""Faults that a long filter could hide, but is not the remedy for: tones, and a wrongly stated roll-off.

It can notch the one, and mend the band's edge for the other. It would be added for that gain, and cost
hundreds of multiplications for what an import or a corrected key does for nothing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Chain
from fxdsp.config.schema import Config
from fxdsp.error_budget.excerpt import Excerpt
from fxdsp.error_budget.rolloff import WrongRolloff, wrong_rolloff
from fxdsp.error_budget.tones import find_tones, fit_tones

_SYMBOLS = 2**13
_LEAST_SHARE = 0.01
_ROUNDS = 2


class Cleaned(NamedTuple):
    """The data without its tones, and its roll-off if that is not the stated one."""

    data: Dataset
    rolloff: WrongRolloff | None


def cleaned(chain: Chain, config: Config, data: Dataset) -> Cleaned:
    some = Excerpt.of(chain, config, data.first(data.blocks_for(_SYMBOLS))).as_recorded
    cycles = [tone.cycles for tone in find_tones(some.at_input).tones]
    for _ in range(_ROUNDS if cycles else 0):
        excerpt = Excerpt.of(chain, config, data)
        tones = fit_tones(excerpt.as_recorded.at_input, cycles).waveform
        data = replace(data, rx=(data.rx - excerpt.at_chain_rate(tones)).astype(np.complex64))
    return Cleaned(data, wrong_rolloff(some, _LEAST_SHARE * some.power))
