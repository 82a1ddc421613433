"""The paper's recipe: Adam on the inverse eSNR, with its learning rates and batches."""

from collections.abc import Iterator

import numpy as np
import torch

from fxdsp.capture.dataset import Dataset
from fxdsp.config.schema import Config
from fxdsp.training.loss import inverse_esnr
from fxdsp.training.module import LdbpPmd, trainable_parameters

ITERATIONS = 1500
_BATCH_SYMBOLS = 50 * 512
_LEARNING_RATES = {"free-su2": 5e-4, "lagrange-free": 5e-4, "lagrange-su2": 2e-3, "lagrange-angles": 2e-3}
_OTHER_LEARNING_RATE = 1e-3


def adam(module: LdbpPmd, data: Dataset, config: Config, rng: np.random.Generator) -> Iterator[float]:
    """Take one step for each item drawn, and yield the loss that it started from."""
    settings = config.training
    rate = settings.learning_rate or _LEARNING_RATES.get(config.model.pmd, _OTHER_LEARNING_RATE)
    optimizer = torch.optim.Adam(trainable_parameters(module), lr=rate)
    while True:
        optimizer.zero_grad()
        loss = inverse_esnr(
            module, data.sample(settings.batch_blocks or data.blocks_for(_BATCH_SYMBOLS), rng)
        )
        loss.backward()
        optimizer.step()
        yield loss.item()
