"""Taking faults out of the data that a block could hide, but is not the remedy for.

A long filter can notch a tone, or mend the band's edge behind a wrong matched filter. It would be added for
that gain, and cost hundreds of multiplications for what an import or a corrected key does for nothing.
"""

from dataclasses import replace

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Chain
from fxdsp.config.schema import Config
from fxdsp.error_budget.excerpt import Excerpt
from fxdsp.error_budget.response import wrong_rolloff
from fxdsp.error_budget.tones import find_tones, fit_tones

_SYMBOLS = 2**13
_LEAST_SHARE = 0.01
_ROUNDS = 2


def without_foreign_faults(chain: Chain, config: Config, data: Dataset) -> Dataset:
    """Return the data without tones, and with the matched filter for the roll-off that it has."""
    some = Excerpt.of(chain, config, data.first(data.blocks_for(_SYMBOLS))).as_recorded
    cycles = [tone.cycles for tone in find_tones(some.at_input).tones]
    for _ in range(_ROUNDS if cycles else 0):
        excerpt = Excerpt.of(chain, config, data)
        tones = fit_tones(excerpt.as_recorded.at_input, cycles).waveform
        data = replace(data, rx=(data.rx - excerpt.at_chain_rate(tones)).astype(np.complex64))
    rolloff = wrong_rolloff(some, _LEAST_SHARE * some.power)
    if rolloff is None:
        return data
    held = min(rolloff, float(data.meter.oversampling) - 1)
    return replace(data, meter=replace(data.meter, rolloff=held))
