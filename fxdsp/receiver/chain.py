"""The float filter chain as plain NumPy values, and its plain evaluation."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import pairwise
from typing import Any

import numpy as np

from fxdsp.support.arrays import ComplexArray, FloatArray


class Kind(StrEnum):
    """The parts of a step. Each has this name in the integer model, the Verilog and the testbench."""

    CD_FILTER = "cd_filter"
    """Symmetric and complex, on both polarizations. Values: (re, im) from the centre tap outwards."""
    DGD_FILTER = "dgd_filter"
    """Real. Values: the taps for x; y gets them reversed."""
    ROTATION = "rotation"
    """[[a, b], [−b*, a*]]. Values: (re, im) of a, then of b."""
    MIMO_FILTER = "mimo_filter"
    """A full 2×2 filter, or with one tap a free matrix. Values: [output][input][tap] of (re, im)."""
    KERR = "kerr"
    """exp(j·Σ kₘ‖u[n ± m]‖²). Values: k from the centre outwards; just one in the plain Kerr step."""


STATIC_KINDS = (Kind.CD_FILTER, Kind.KERR)
"""The blocks that do not depend on the PMD."""


def length(kind: Kind, values: int) -> int:
    """Return the number of samples that a block with this many real values looks at."""
    return {
        Kind.CD_FILTER: values - 1,
        Kind.DGD_FILTER: values,
        Kind.ROTATION: 1,
        Kind.MIMO_FILTER: values // 8,
        Kind.KERR: 2 * values - 1,
    }[kind]


def is_valid_size(kind: Kind, values: int) -> bool:
    """Tell whether this many real values make a block with a centre tap."""
    whole = {Kind.ROTATION: values == 4, Kind.MIMO_FILTER: values % 8 == 0}.get(kind, True)
    return whole and values > 0 and length(kind, values) % 2 == 1


def mirrored(half: Any) -> Any:
    """Turn taps from the centre outwards into a whole symmetric filter."""
    return half[np.abs(np.arange(1 - len(half), len(half)))]


def matrix_taps(kind: Kind, values: Any, xp: Any = np) -> Any:
    """Return a linear block as a 2×2 complex filter, (2, 2, length). `xp` is numpy or torch."""
    if kind is Kind.DGD_FILTER:
        x = values + 0j
        entries = [x, 0 * x, 0 * x, xp.flip(x, (0,))]
        return xp.stack(entries).reshape(2, 2, -1)
    taps = values[0::2] + 1j * values[1::2]
    if kind is Kind.CD_FILTER:
        both = mirrored(taps)
        taps = xp.stack([both, 0 * both, 0 * both, both])
    elif kind is Kind.ROTATION:
        taps = xp.stack([taps[0], taps[1], -taps[1].conj(), taps[0].conj()])
    return taps.reshape(2, 2, -1)


def interleaved(taps: ComplexArray) -> FloatArray:
    """Return complex taps as the flat (re, im) values of a block."""
    return np.ascontiguousarray(taps, np.complex128).view(np.float64).ravel()


@dataclass(frozen=True, eq=False)
class Block:
    """One part of step number `step`. `values` are its independent real coefficients; see `Kind`.

    A `linear` Kerr step multiplies by 1 + jφ instead of exp(jφ). Only a search makes those.
    """

    step: int
    kind: Kind
    values: FloatArray
    linear: bool = False

    @property
    def length(self) -> int:
        return length(self.kind, len(self.values))

    @property
    def taps(self) -> FloatArray | ComplexArray:
        """The 2×2 complex filter of a linear block, or the Kerr step's real filter on the power."""
        return mirrored(self.values) if self.kind is Kind.KERR else matrix_taps(self.kind, self.values)

    def turned(self, matrix: ComplexArray) -> "Block":
        """Return a rotation or a MIMO filter followed by `matrix`, which for a rotation must be in SU(2)."""
        taps = np.einsum("ij,jkt->ikt", matrix, self.taps)
        return replace(self, values=interleaved(taps[0] if self.kind is Kind.ROTATION else taps))

    def apply(self, field: ComplexArray) -> ComplexArray:
        """Filter periodic blocks, (..., 2, n), about the centre tap: the plain twin of the kernels."""
        taps, centre = self.taps, self.length // 2
        if self.kind is Kind.KERR:
            power = (abs(field) ** 2).sum(-2, keepdims=True)
            phase = sum(tap * np.roll(power, k - centre, -1) for k, tap in enumerate(taps))
            return field * (1 + 1j * phase if self.linear else np.exp(1j * phase))
        return np.sum([taps[..., k] @ np.roll(field, k - centre, -1) for k in range(self.length)], axis=0)


@dataclass(frozen=True, eq=False)
class Chain:
    """out = output_scale · blocks(input_scale · rx). Inside, a polarization has about unit power."""

    blocks: tuple[Block, ...]
    input_scale: float = 1.0
    output_scale: float = 1.0

    @property
    def steps(self) -> int:
        return self.blocks[-1].step + 1

    @property
    def delay(self) -> int:
        """The samples on each side that an output depends on: the group delay of the causal form."""
        return sum(block.length // 2 for block in self.blocks)

    @property
    def values(self) -> FloatArray:
        """All blocks' values in one vector."""
        return np.concatenate([block.values for block in self.blocks])

    def inside_step(self) -> list[bool]:
        """Tell for each block whether another of its step follows."""
        return [a.step == b.step for a, b in pairwise(self.blocks)] + [False]

    def places(self) -> Iterator[tuple[Block, slice]]:
        """Yield each block with its place in `values`."""
        start = 0
        for block in self.blocks:
            yield block, slice(start, start + len(block.values))
            start += len(block.values)

    def with_values(self, values: FloatArray) -> "Chain":
        blocks = (
            replace(block, values=np.array(values[place], np.float64)) for block, place in self.places()
        )
        return replace(self, blocks=tuple(blocks))

    def static_identifier(self) -> str:
        """Return a hash of the CD filters and Kerr factors, at the precision that training keeps."""
        static = Chain(tuple(block for block in self.blocks if block.kind in STATIC_KINDS))
        return static.with_values(static.values.astype(np.float32)).identifier()

    def identifier(self) -> str:
        """Return a hash of the structure and every value."""
        shape = [(block.step, block.kind.value, len(block.values)) for block in self.blocks]
        numbers = np.append(self.values, [self.input_scale, self.output_scale]).astype("<f8")
        return hashlib.sha256(repr(shape).encode() + numbers.tobytes()).hexdigest()[:16]
