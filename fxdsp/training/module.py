"""LDBP-PMD as a PyTorch module."""

import threading
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.kinds import Kind, Traits, mirrored
from fxdsp.chain.stokes import stokes_kerr
from fxdsp.config.schema import Config, Parameterization
from fxdsp.gauss_newton.matrix import Tangents
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.errors import FxdspError
from fxdsp.training.initial import add_pmd_sections, initial_chain
from fxdsp.training.parameterizations import forms

_FORWARD_MODE = threading.Lock()  # PyTorch keeps the level of forward-mode differentiation in a global


class LdbpPmd(nn.Module):
    """The receiver as a PyTorch module: learned digital backpropagation with PMD sections (LDBP-PMD).

    It takes periodic blocks of `rx`, complex (..., 2, n), to output of that shape at the scale of `tx`.

    Args:
        chain: The structure, and the values to start from.
        pmd: The parameterization of the PMD sections, as the key `model.pmd` names it.
        fast: Whether single-precision CPU input goes through compiled kernels, which give first derivatives
            in reverse mode only. Anything else goes through plain PyTorch.

    Attributes:
        weights: One parameter for each kind of block in the chain, under that kind's name.
        fast: As the argument.
    """

    _order: Tensor

    def __init__(self, chain: Chain, pmd: Parameterization = "free-su2", *, fast: bool = True) -> None:
        super().__init__()
        self.fast = fast
        self._chain = chain
        self._kernels = FastChain(chain)
        self._forms = forms(pmd)
        self._members = {kind: [i for i, b in enumerate(chain.blocks) if b.kind is kind] for kind in Kind}
        self._members = {kind: members for kind, members in self._members.items() if members}
        self._places = [place for _, place in chain.places()]
        self.weights = nn.ParameterDict()
        for kind, members in self._members.items():
            values = torch.from_numpy(np.concatenate([chain.blocks[i].values for i in members]))
            if kind in self._forms:
                values = self._forms[kind].reduce(values.reshape(len(members), -1))
            self.weights[kind.value] = nn.Parameter(values.float())
        by_kind = np.r_[tuple(self._places[i] for members in self._members.values() for i in members)]
        self.register_buffer("_order", torch.from_numpy(np.argsort(by_kind)), persistent=False)

    @classmethod
    def from_config(cls, config: Config) -> "LdbpPmd":
        """Return an untrained receiver for input of unit power in each polarization.

        Args:
            config: The link to undo, and the shape of the model.
        """
        return cls(add_pmd_sections(initial_chain(config), config), config.model.pmd)

    def to_chain(self) -> Chain:
        """Return the current coefficients as plain NumPy values."""
        return self._chain.with_values(_to_numpy(self.values()))

    def values(self) -> Tensor:
        """Return `Chain.values` as a differentiable function of the parameters."""
        by_kind = [self._expand(kind, self.weights[kind.value]).ravel() for kind in self._members]
        return torch.cat(by_kind)[self._order]

    def forward(self, rx: Tensor) -> Tensor:
        """Return the receiver's output before the matched filter, aligned with `rx`.

        Args:
            rx: Periodic blocks at the chain's sample rate, complex (..., 2, n).

        Raises:
            FxdspError: `rx` is real, empty or of another shape.
        """
        if not rx.is_complex() or rx.ndim < 2 or rx.shape[-2] != 2 or rx.numel() == 0:
            raise FxdspError(
                f"The input must be complex with shape (..., 2, n), not {rx.dtype} {tuple(rx.shape)}."
            )
        field = rx.reshape(-1, *rx.shape[-2:]) * self._chain.input_scale
        values = self.values()
        if self._is_fast() and field.dtype == torch.complex64:
            out = _Compiled.apply(values, field, self._kernels, self._trainable())
        else:
            out = self._plain(values.to(field.real.dtype), field)
        return out.reshape(rx.shape) * self._chain.output_scale

    def _is_fast(self) -> bool:
        return self.fast and all(p.is_cpu and p.dtype == torch.float32 for p in self.weights.values())

    def _trainable(self) -> list[Kind]:
        return [kind for kind in self._members if self.weights[kind.value].requires_grad]

    def _expand(self, kind: Kind, parameter: Tensor) -> Tensor:
        size = len(self._chain.blocks[self._members[kind][0]].values)
        return self._forms[kind].expand(parameter, size) if kind in self._forms else parameter

    def _plain(self, values: Tensor, field: Tensor) -> Tensor:
        """Multiply the responses of neighbouring linear blocks, and apply each product by FFT."""
        samples = field.shape[-1]
        response = None
        for block, place in self._chain.places():
            if block.traits.stokes:
                field = stokes_kerr(_filtered(field, response), values[place], block.decimation, torch)
                response = None
            elif block.traits.nonlinear:
                field = _filtered(field, response)
                response = None
                power = (field.real.square() + field.imag.square()).sum(-2, keepdim=True)
                lagged = enumerate(mirrored(values[place]), -(block.length // 2))
                phase = torch.stack([tap * power.roll(lag, -1) for lag, tap in lagged]).sum(0)
                field = field * (1 + 1j * phase if block.linear else torch.complex(phase.cos(), phase.sin()))
            elif block.traits.components:
                taps = block.traits.component_taps(values[place], torch)
                field = _filtered_apart(_filtered(field, response), taps)
                response = None
            else:
                factor = _response(block.traits.matrix_taps(values[place], torch), samples)
                response = factor if response is None else (factor[:, :, None] * response).sum(1)
        return _filtered(field, response)


def train_only(module: LdbpPmd, chosen: Callable[[Traits], bool]) -> None:
    """Free the parameters of the chosen kinds of block, and freeze the others."""
    for name, parameter in module.weights.items():
        parameter.requires_grad_(chosen(Kind(name).traits))


def trainable_parameters(module: LdbpPmd) -> list[nn.Parameter]:
    """Return the parameters that are not frozen, in the order of `module_tangents`."""
    return [module.weights[kind.value] for kind in module._trainable()]


def module_tangents(module: LdbpPmd) -> Tangents:
    """Return a function for the derivatives in the trainable parameters, at their current values."""
    owners, directions = _directions(module)
    values = module.values().detach()
    if module._is_fast():
        return partial(module._kernels.tangents, values.numpy(), owners=owners, directions=directions)
    moves = torch.zeros(len(owners), len(values), dtype=values.dtype)
    for move, owner, direction in zip(moves, owners, directions, strict=True):
        place = module._places[owner]
        move[place] = torch.from_numpy(direction[: place.stop - place.start])

    def plain(block: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        field = torch.from_numpy(block).to(values.device, values.dtype.to_complex())
        run = partial(module._plain, field=field)
        derivative = torch.func.vmap(lambda move: torch.func.jvp(run, (values,), (move,))[1], chunk_size=64)
        with _FORWARD_MODE:
            return _to_numpy(run(values)), _to_numpy(derivative(moves.to(values.device)))

    return plain


def _directions(module: LdbpPmd) -> tuple[IntArray, FloatArray]:
    """Return, for each trainable number, its block and the change that it makes in that block's values."""
    owners = []
    rows = []
    for kind in module._trainable():
        members = module._members[kind]
        parameter = module.weights[kind.value].detach()
        if kind in module._forms:
            jacobians = torch.func.vmap(torch.func.jacfwd(partial(module._expand, kind)))(parameter)
            slopes = list(_to_numpy(jacobians).mT)
        else:
            slopes = [np.eye(len(module._chain.blocks[i].values)) for i in members]
        owners += [member for member, slope in zip(members, slopes, strict=True) for _ in slope]
        rows += [row for slope in slopes for row in slope]
    directions = np.zeros((len(rows), max(map(len, rows))))
    for direction, row in zip(directions, rows, strict=True):
        direction[: len(row)] = row
    return np.array(owners), directions


def _to_numpy(tensor: Tensor) -> Any:
    return tensor.numpy(force=True)


def _response(taps: Tensor, samples: int) -> Tensor:
    """Return the frequency response of centred taps, which may be longer than the block."""
    count = taps.shape[-1]
    if count == 1:
        return taps
    padded = torch.cat([taps, taps.new_zeros(2, 2, -count % samples)], -1)
    return torch.fft.fft(padded.reshape(2, 2, -1, samples).sum(2).roll(-(count // 2), -1))


def _filtered(field: Tensor, response: Tensor | None) -> Tensor:
    if response is None:
        return field
    spectrum = torch.fft.fft(field)
    return torch.fft.ifft(response[:, 0] * spectrum[..., :1, :] + response[:, 1] * spectrum[..., 1:, :])


def _filtered_apart(field: Tensor, taps: Tensor) -> Tensor:
    """Apply centred real taps, (4, 4, length), to the four components."""
    parts = torch.stack([field.real, field.imag], -2).flatten(-3, -2)
    lagged = enumerate(taps.unbind(-1), -(taps.shape[-1] // 2))
    parts = torch.stack([tap @ parts.roll(lag, -1) for lag, tap in lagged]).sum(0)
    return torch.complex(parts[..., 0::2, :], parts[..., 1::2, :])


class _Compiled(torch.autograd.Function):
    """The compiled kernels as a function that autograd can differentiate once."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, field: Tensor, kernels: FastChain, kinds: Collection[Kind]
    ) -> Tensor:
        ctx.save_for_backward(values, field)
        ctx.kernels = kernels
        ctx.kinds = kinds
        return torch.from_numpy(kernels.forward(_to_numpy(values), _to_numpy(field)))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        in_values, in_field = ctx.kernels.backward(*map(_to_numpy, (*ctx.saved_tensors, upstream)), ctx.kinds)
        return torch.from_numpy(in_values).float(), torch.from_numpy(in_field), None, None
