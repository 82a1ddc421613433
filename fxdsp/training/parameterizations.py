"""How trainable parameters give a block's values. Each function works on one row a block."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from fxdsp.chain.kinds import Kind


@dataclass(frozen=True)
class Form:
    """A constrained form: `expand` takes parameters and a size to values, and `reduce` goes back."""

    expand: Callable[[Tensor, int], Tensor]
    reduce: Callable[[Tensor], Tensor]


def lagrange_taps(dgd_samples: Tensor, taps: int) -> Tensor:
    """Return Lagrange fractional-delay filters that delay by the centre tap plus half the DGD.

    For the delay D, tap n is h[n] = Π (D − k)/(n − k), over all k ≠ n.
    """
    index = torch.arange(taps, dtype=dgd_samples.dtype, device=dgd_samples.device)
    is_diagonal = index[:, None] == index
    distances = torch.where(is_diagonal, 1.0, index[:, None] - index)
    factors = ((taps - 1 + dgd_samples[..., None]) / 2 - index) / distances
    return torch.where(is_diagonal, 1.0, factors).prod(-1)


def _lagrange_dgd(taps: Tensor) -> Tensor:
    """A Lagrange filter's delay is its first moment."""
    lags = torch.arange(taps.shape[-1], dtype=taps.dtype) - taps.shape[-1] // 2
    return 2 * (taps * lags).sum(-1, keepdim=True) / taps.sum(-1, keepdim=True)


def rotation_from_angles(angles: Tensor, size: int = 4) -> Tensor:
    """Return the values of exp(−j(φ₁σ₁ + φ₂σ₂ + φ₃σ₃)) = cos|φ| − j sin|φ| (φ·σ)/|φ|."""
    norm = (angles.square().sum(-1, keepdim=True) + 1e-24).sqrt()
    first, second, third = (-angles * norm.sin() / norm).unbind(-1)
    return torch.stack([norm.cos()[..., 0], first, third, second], -1)


def _angles_from_rotation(values: Tensor) -> Tensor:
    axis = -values[..., [1, 3, 2]]
    sine = axis.norm(dim=-1, keepdim=True)
    axis = torch.where(sine > 0, axis / sine, axis.new_tensor([1.0, 0.0, 0.0]))
    return axis * torch.atan2(sine, values[..., :1])


def forms(pmd: str) -> dict[Kind, Form]:
    """Return the constrained forms in a parameterization. Every other value is a free parameter."""
    chosen = {}
    if pmd.startswith("lagrange"):
        chosen[Kind.DGD_FILTER] = Form(lagrange_taps, _lagrange_dgd)
    if pmd.endswith("angles"):
        chosen[Kind.ROTATION] = Form(rotation_from_angles, _angles_from_rotation)
    return chosen
