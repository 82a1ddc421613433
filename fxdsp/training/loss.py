"""The losses of a module on a set of blocks."""

import torch
from torch import Tensor

from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import energy
from fxdsp.training.module import LdbpPmd


def _estimates(module: LdbpPmd, data: Dataset) -> tuple[Tensor, Tensor]:
    device = next(module.parameters()).device
    return data.meter.estimates(
        module(torch.from_numpy(data.rx).to(device)), torch.from_numpy(data.tx).to(device)
    )


def mean_squared_error(module: LdbpPmd, data: Dataset) -> Tensor:
    """Return the mean of |ŝ − s|²."""
    estimate, sent = _estimates(module, data)
    return energy(estimate - sent) / sent.numel()


def inverse_esnr(module: LdbpPmd, data: Dataset) -> Tensor:
    """Return the paper's loss, ‖ŝ − s‖²/‖ŝ‖²."""
    estimate, sent = _estimates(module, data)
    return energy(estimate - sent) / energy(estimate)
