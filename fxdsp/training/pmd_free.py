"""The first stage: CD filters and Kerr factors, trained on a simulated link without PMD."""

from collections.abc import Callable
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

_ITERATIONS = 20
_KERR_ITERATIONS = 4
_MOST_CD_VALUES = 2500
"""The Gauss-Newton matrix's cost grows with the cube of the taps. A longer chain keeps them as designed."""
_STRETCHES = (1.0, 1.4, 2.0)
"""The filter lengths that are tried, over the usual ones."""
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
    scale = channel_gain(training, config.signal.rolloff) / rms(training.rx)
    meter = Meter.of(config, validation)
    data = Dataset.of(training, config, scale, 1.0)
    goal = pmd_free_dbp_db(validation, config) - _ALLOWED_BELOW_DBP_DB
    stretches = _STRETCHES[:1] if config.model.cd_taps else _STRETCHES
    esnr_db: dict[Chain, float] = {}
    for stretch in stretches:
        with progress.task("Training the CD filters", _ITERATIONS) as advance:
            chain = _trained(initial_chain(config, stretch), data, config.training.device, advance)
        out = FastChain(chain).forward(chain.values, validation.rx * scale)
        esnr_db[chain] = meter.esnr_db(out * meter.gain(out, validation.tx), validation.tx)
        if esnr_db[chain] >= goal:
            break
    return max(esnr_db, key=esnr_db.__getitem__)


def _trained(start: Chain, data: Dataset, device: str, advance: Callable[[float], None]) -> Chain:
    module = LdbpPmd(start).to(device)
    cd_values = sum(len(block.values) for block in start.blocks if block.traits.hard_wired)
    has_kerr_steps = cd_values < len(start.values)
    iterations = _ITERATIONS
    if cd_values > _MOST_CD_VALUES and has_kerr_steps:
        train_only(module, lambda traits: traits.nonlinear)
        iterations = _KERR_ITERATIONS
    for _ in islice(gauss_newton(module, data, np.random.default_rng(0)), iterations):
        advance(_ITERATIONS / iterations)
    return module.to_chain()
