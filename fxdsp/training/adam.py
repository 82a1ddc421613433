"""The paper's recipe: Adam on the inverse eSNR, with its learning rates and batches."""

from collections.abc import Iterator

import numpy as np
import torch

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.kinds import Kind
from fxdsp.config.schema import Config
from fxdsp.training.loss import inverse_esnr
from fxdsp.training.module import LdbpPmd

ITERATIONS = 1500
_BATCH_SYMBOLS = 50 * 512
_LEARNING_RATES = {"free-su2": 5e-4, "lagrange-free": 5e-4, "lagrange-su2": 2e-3, "lagrange-angles": 2e-3}
_OTHER_LEARNING_RATE = 1e-3


def adam(module: LdbpPmd, data: Dataset, config: Config, rng: np.random.Generator) -> Iterator[float]:
    """Take one step for each item drawn, and yield the loss that it started from."""
    settings = config.training
    rate = settings.learning_rate or _LEARNING_RATES.get(config.model.pmd, _OTHER_LEARNING_RATE)
    # Adam's step has the unit of its parameter, and a Lagrange filter's is a delay in samples.
    in_ps = settings.dgd_unit == "ps" and config.model.pmd.startswith("lagrange")
    delay_rate = rate * config.sample_rate_thz if in_ps else rate
    optimizer = torch.optim.Adam(
        {"params": [parameter], "lr": delay_rate if Kind(name).traits.delays_polarizations else rate}
        for name, parameter in module.weights.items()
        if parameter.requires_grad
    )
    while True:
        optimizer.zero_grad()
        batch = data.sample(settings.batch_blocks or data.blocks_for(_BATCH_SYMBOLS), rng)
        loss = inverse_esnr(module, batch)
        loss.backward()
        optimizer.step()
        yield loss.item()
