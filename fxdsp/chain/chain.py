"""The float filter chain as plain NumPy values, and its plain evaluation."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fxdsp.chain.kinds import Kind, Traits, held_length, mirrored
from fxdsp.chain.stokes import stokes_kerr
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray, to_components, to_field


def interleaved(taps: ComplexArray) -> FloatArray:
    """Return complex taps as the flat (re, im) values of a block."""
    return np.ascontiguousarray(taps, np.complex128).view(np.float64).ravel()


@dataclass(frozen=True, eq=False)
class Block:
    """One part of a step: a FIR filter, or a Kerr step.

    Attributes:
        step: The number of the step that it belongs to, from 0.
        kind: What it computes.
        values: Its independent real coefficients, a vector laid out as `Kind` says.
        linear: Whether a Kerr step multiplies by 1 + jφ instead of exp(jφ). Only a search makes those.
        decimation: A Stokes Kerr step's filters have one tap for so many samples. They filter the mean of
            each such group, and their phases are held for it.
    """

    step: int
    kind: Kind
    values: FloatArray
    linear: bool = False
    decimation: int = 1

    @property
    def traits(self) -> Traits:
        """What its kind is like."""
        return self.kind.traits

    @property
    def length(self) -> int:
        """The number of samples that one output depends on."""
        return held_length(self.traits.length(len(self.values)), self.decimation)

    @property
    def lags(self) -> IntArray:
        """Each value's distance from the centre tap."""
        return self.traits.lags(len(self.values))

    @property
    def taps(self) -> FloatArray | ComplexArray:
        """The complex 2×2 filter, or the Kerr step's real filter on the power."""
        if self.traits.nonlinear:
            return mirrored(self.values.reshape(self.traits.filters, -1)[0])
        return self.traits.matrix_taps(self.values)

    @property
    def white_gain(self) -> float:
        """The factor by which a linear block scales white noise."""
        return float(np.linalg.norm(self.traits.component_taps(self.values))) / 2

    @property
    def products(self) -> int:
        """The real multiplications a sample of a linear block, in its plain form."""
        return 4 * self.traits.terms(len(self.values))

    def shorter_lengths(self) -> list[int]:
        """Return the lengths that one step of pruning may leave. At 0 the block is gone."""
        lengths = set()
        if self.length > 1:
            lengths.add(self.length - 2)
        if self.length > 1 and self.traits.rewritable:
            lengths.add(1)
        if self.traits.nonlinear:
            lengths.add(0)
        return sorted(lengths)

    def rotated(self, matrix: ComplexArray) -> "Block":
        """Return this block, which mixes the polarizations, followed by a Jones matrix.

        Args:
            matrix: Complex, (2, 2). A rotation block can take up only a matrix in SU(2).
        """
        taps = np.einsum("ij,jkt->ikt", matrix, self.taps)
        return replace(self, values=interleaved(taps)[: len(self.values)])

    turned = rotated  # the name that was released first

    def apply(self, field: ComplexArray) -> ComplexArray:
        """Filter periodic blocks about the centre tap. This is the plain twin of the compiled kernels.

        Args:
            field: Complex samples, (..., 2, n).

        Returns:
            The output, of the same shape.
        """
        if self.traits.stokes:
            return stokes_kerr(field, self.values, self.decimation)
        centre = self.length // 2
        if self.traits.nonlinear:
            power = (abs(field) ** 2).sum(-2, keepdims=True)
            phase = sum(tap * np.roll(power, k - centre, -1) for k, tap in enumerate(self.taps))
            return field * (1 + 1j * phase if self.linear else np.exp(1j * phase))
        taps = self.traits.component_taps(self.values)
        parts = to_components(field)
        return to_field(
            np.sum([taps[..., k] @ np.roll(parts, k - centre, -1) for k in range(self.length)], 0)
        )


@dataclass(frozen=True, eq=False)
class Chain:
    """A floating-point receiver as plain NumPy values: out = output_scale · blocks(input_scale · rx).

    It is a split-step backpropagation in the time domain. A step has a chromatic dispersion (CD) filter, may
    have a PMD section, and ends in a Kerr step. Inside, each polarization has about unit power.

    Attributes:
        blocks: The blocks, in the order that the signal passes them.
        input_scale: The factor that brings `rx` to unit power in each polarization.
        output_scale: The factor that brings the output to the scale of `tx`.
    """

    blocks: tuple[Block, ...]
    input_scale: float = 1.0
    output_scale: float = 1.0

    @property
    def steps(self) -> int:
        """The number of steps."""
        return self.blocks[-1].step + 1

    @property
    def delay(self) -> int:
        """The samples on each side that an output depends on: the group delay of the causal form."""
        return sum(block.length // 2 for block in self.blocks)

    @property
    def period(self) -> int:
        """Delaying the input by a multiple of this many samples just delays the output."""
        return math.lcm(*(block.decimation for block in self.blocks))

    @property
    def values(self) -> FloatArray:
        """All blocks' values in one vector."""
        return np.concatenate([block.values for block in self.blocks])

    @property
    def is_static(self) -> bool:
        """Whether it has only CD filters and Kerr steps, and so nothing that a capture trains."""
        return not any(block.traits.rewritable for block in self.blocks)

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
        """Return the same structure with other coefficients.

        Args:
            values: All blocks' values in one vector, laid out as the property `values` is.
        """
        blocks = (
            replace(block, values=np.array(values[place], np.float64)) for block, place in self.places()
        )
        return replace(self, blocks=tuple(blocks))

    def static_identifier(self) -> str:
        """Return a hash of the CD filters and Kerr factors, at the precision that training keeps."""
        static = Chain(tuple(block for block in self.blocks if not block.traits.rewritable))
        return static.with_values(static.values.astype(np.float32)).identifier()

    def identifier(self) -> str:
        """Return a hash of the structure and every value."""
        shape = [(block.step, block.kind.value, len(block.values)) for block in self.blocks]
        if self.period > 1:
            shape += [(block.step, "decimation", block.decimation) for block in self.blocks]
        numbers = np.append(self.values, [self.input_scale, self.output_scale]).astype("<f8")
        return hashlib.sha256(repr(shape).encode() + numbers.tobytes()).hexdigest()[:16]


def iq_block(values: FloatArray) -> Block:
    """Return the I/Q filter in front of the first step."""
    return Block(0, Kind.IQ_FILTER, values)


def cd_block(step: int, taps: ComplexArray) -> Block:
    """Return the CD filter with these taps, from the centre outwards."""
    return Block(step, Kind.CD_FILTER, interleaved(taps))


def with_filter_behind(chain: Chain, taps: ComplexArray) -> Chain:
    """Return the chain followed by a 2×2 filter, (2, 2, length), as a step of its own."""
    return replace(chain, blocks=(*chain.blocks, Block(chain.steps, Kind.MIMO_FILTER, interleaved(taps))))
