"""The first stage: CD filters and Kerr factors, trained on a simulated link without PMD."""

from itertools import islice

import numpy as np

from fxdsp.capture.dataset import Dataset, split
from fxdsp.capture.meter import Meter
from fxdsp.capture.pulse import channel_gain
from fxdsp.chain.baselines import pmd_free_dbp_db
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.model import chain_arrays, read_chain
from fxdsp.config.schema import Config, Training, Transceiver
from fxdsp.link.simulate import Stream, transmit
from fxdsp.support import progress
from fxdsp.support.arrays import rms
from fxdsp.support.cache import cached
from fxdsp.training.gauss_newton import gauss_newton
from fxdsp.training.initial import initial_chain
from fxdsp.training.module import LdbpPmd, train_only

_ITERATIONS, _KERR_ITERATIONS = 20, 4
_MOST_CD_VALUES = 2500
_STRETCHES = (1.0, 1.4, 2.0)
_ALLOWED_BELOW_DBP_DB = 0.03


def pmd_free_chain(config: Config) -> Chain:
    """Return the trained LDBP chain, for a channel of unit power. It knows nothing of the second stage."""
    relevant = Config(
        link=config.link.model_copy(
            update={"pmd_ps_per_sqrt_km": 0.0, "correlation_length_km": 1.0, "pdl_db": 0.0}
        ),
        signal=config.signal,
        transceiver=Transceiver(**config.transceiver.model_dump(include={"wdm_channels", "wdm_spacing_ghz"})),
        model=config.model.model_copy(
            update={"pmd": "none", "dgd_taps": 1, "pmd_every": 1, "lumped_taps": 0, "iq_taps": 0}
        ),
        training=Training(device=config.training.device),
    )
    return read_chain(cached(lambda: chain_arrays(_train(relevant)), "pmd-free", relevant.model_dump_json()))


def _train(config: Config) -> Chain:
    """Lengthen the filters until the chain matches frequency-domain DBP with the same steps."""
    if config.link.spans == 0:
        return initial_chain(config)
    training, validation = split(transmit(config, None, Stream.PMD_FREE), config)
    scale, meter = (
        channel_gain(training.rx, config.signal.rolloff) / rms(training.rx),
        Meter.of(config, validation),
    )
    data = Dataset.of(training, config, scale, 1.0)
    goal = pmd_free_dbp_db(validation, config) - _ALLOWED_BELOW_DBP_DB
    tried: list[tuple[float, Chain]] = []
    for stretch in _STRETCHES[: 1 if config.model.cd_taps else None]:
        with progress.task("Training the CD filters", _ITERATIONS) as advance:
            module = LdbpPmd(start := initial_chain(config, stretch)).to(config.training.device)
            # The curvature's cost grows with the cube of the taps. A very long chain keeps them as designed.
            taps = sum(len(block.values) for block in start.blocks if block.traits.hard_wired)
            affordable = taps <= _MOST_CD_VALUES or taps == len(start.values)
            if not affordable:
                train_only(module, lambda traits: traits.nonlinear)
            iterations = _ITERATIONS if affordable else _KERR_ITERATIONS
            for _ in islice(gauss_newton(module, data, np.random.default_rng(0)), iterations):
                advance(_ITERATIONS / iterations)
        chain = module.to_chain()
        out = FastChain(chain).forward(chain.values, validation.rx * scale)
        tried.append((meter.esnr_db(out * meter.gain(out, validation.tx), validation.tx), chain))
        if tried[-1][0] >= goal:
            break
    return max(tried, key=lambda result: result[0])[1]
