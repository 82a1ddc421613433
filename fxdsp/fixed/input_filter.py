"""Training's I/Q filter, moved out of the chain.

A live receiver must undo the converters before it removes the carrier frequency offset, and the chain lies
behind that. So its front end takes the filter over.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fxdsp.chain.chain import Chain, iq_block
from fxdsp.chain.model import Model
from fxdsp.chain.stream import Samples, SamplesInMemory, run_chain
from fxdsp.support.arrays import ComplexArray


def filtered(taps: Sequence[float], samples: Samples) -> ComplexArray:
    source = SamplesInMemory(samples.rx[:], samples.periodic, samples.oversampling)
    return run_chain(Chain((iq_block(np.array(taps)),)), source)


def behind_filter(model: Model, taps: Sequence[float]) -> Model:
    """Return the model without its I/Q filter, and with its data behind these taps."""
    blocks = tuple(block for block in model.chain.blocks if not block.traits.undoes_converters)
    return replace(
        model,
        chain=replace(model.chain, blocks=blocks),
        calibration=replace(model.calibration, rx=filtered(taps, model.calibration)),
        held_out=replace(model.held_out, rx=filtered(taps, model.held_out)),
    )
