"""The kinds of block, and all that general code may ask of one. docs/development.md has the recipe."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from fxdsp.support.arrays import IntArray


class Kind(StrEnum):
    """The parts of a step. Each has this name in the integer model, the Verilog and the testbench.

    Attributes:
        CD_FILTER: Undoes chromatic dispersion. It is symmetric and complex, and the same on both
            polarizations. Values: (re, im) from the centre tap outwards.
        DGD_FILTER: Undoes a differential group delay. It is real.
            Values: the taps for x; y gets them reversed.
        ROTATION: Rotates the SOP by [[a, b], [−b*, a*]]. Values: (re, im) of a, then of b.
        MIMO_FILTER: A 2×2 butterfly filter, or with one tap a free Jones matrix.
            Values: (re, im), indexed by output, input and tap.
        KERR: Undoes the Kerr effect's phase, by exp(j·Σ kₘ‖u[n ± m]‖²).
            Values: k from the centre outwards; just one in the plain Kerr step.
        IQ_FILTER: Undoes I/Q imbalance and skew, by a real 2×2 filter on each polarization's I and Q.
            Values: indexed by polarization, output, input and tap.
        STOKES_KERR: Undoes the Kerr effect of a long step, cross-polarization modulation (XPolM) included.
            It multiplies by the Jones matrix 1 + j·(φ₀ + φ₁σ₁ + φ₂σ₂ + φ₃σ₃), where φ₀ is the filtered power
            less its mean, and the others are the filtered Stokes parameters.
            Values: the power filter from its centre outwards, then the Stokes parameters' filter likewise.
    """

    CD_FILTER = "cd_filter"
    DGD_FILTER = "dgd_filter"
    ROTATION = "rotation"
    MIMO_FILTER = "mimo_filter"
    KERR = "kerr"
    IQ_FILTER = "iq_filter"
    STOKES_KERR = "stokes_kerr"

    @property
    def traits(self) -> "Traits":
        """What this kind is like."""
        return _TRAITS[self]


@dataclass(frozen=True)
class Traits:
    """What a kind is. Its values have the shape (`filters`, stored taps, `parts`)."""

    filters: int = 1
    parts: int = 1
    one_tap: bool = False
    symmetric: bool = False
    """Only the taps from the centre outwards are stored."""
    rewritable: bool = True
    """It is trained on the capture, and its coefficients may sit in registers."""
    nonlinear: bool = False
    """It rotates the field by a phase that follows the power. The values are a filter on that power."""
    stokes: bool = False
    """It is nonlinear, and has a second filter for the other three Stokes parameters."""
    mixes_polarizations: bool = False
    delays_polarizations: bool = False
    """It only delays x against y. A block that mixes them always follows, and completes the PMD section."""
    rows: int = 1
    """The values fall into this many sets, and each real output uses just one of them."""
    products_a_term: int = 4
    """The real products a sample for each term: one for each output, unless the hardware knows better."""
    matrix: Callable[[Any, Any], Any] | None = None
    """Takes values, and numpy or torch, to the four entries of a complex 2×2 filter, if it is one."""
    components: Callable[[Any, Any], Any] | None = None
    """The same for a filter that treats I and Q apart: the 16 entries of a real 4×4 filter."""

    @property
    def hard_wired(self) -> bool:
        """Whether it is a filter whose taps are constants in the hardware, and may be built from adders."""
        return not self.rewritable and not self.nonlinear

    @property
    def undoes_converters(self) -> bool:
        """Whether it treats I and Q apart, so that it must come before a frequency offset is removed."""
        return self.components is not None

    def length(self, count: int) -> int:
        """Return the taps of a block with `count` values."""
        stored = count // (self.filters * self.parts)
        return 2 * stored - 1 if self.symmetric else stored

    def count(self, length: int) -> int:
        """Return the number of values in a block of this length."""
        if self.one_tap:
            return self.filters * self.parts
        stored = length // 2 + 1 if self.symmetric else length
        return self.filters * self.parts * stored

    def is_valid_size(self, count: int) -> bool:
        """Tell whether this many values make a block with a centre tap."""
        return count > 0 and self.length(count) % 2 == 1 and self.count(self.length(count)) == count

    def lags(self, count: int) -> IntArray:
        """Return each value's distance from the centre tap."""
        stored = count // (self.filters * self.parts)
        tap = np.arange(count) // self.parts % stored
        return tap if self.symmetric else np.abs(tap - stored // 2)

    def terms(self, count: int) -> int:
        """Return the real products in each sum over the values, with symmetric taps added first."""
        return count // self.rows

    def matrix_taps(self, values: Any, xp: Any = np) -> Any:
        """Return the block as a complex filter, (2, 2, length). `xp` is numpy or torch."""
        assert self.matrix is not None
        return xp.stack(self.matrix(values, xp)).reshape(2, 2, -1)

    def component_taps(self, values: Any, xp: Any = np) -> Any:
        """Return any linear block as a real filter, (4, 4, length), on xi, xq, yi and yq."""
        if self.components:
            return xp.stack(self.components(values, xp)).reshape(4, 4, -1)
        taps = self.matrix_taps(values, xp)
        rows = [xp.stack([taps.real, -taps.imag], 2), xp.stack([taps.imag, taps.real], 2)]
        return xp.stack(rows, 1).reshape(4, 4, -1)


def held_length(taps: int, decimation: int) -> int:
    """Return the samples that one output depends on, if a filter works on groups of `decimation`."""
    return (taps + 1) * decimation - 1


def mirrored(half: Any) -> Any:
    """Turn taps from the centre outwards into a whole symmetric filter."""
    return half[np.abs(np.arange(1 - len(half), len(half)))]


def _complex(values: Any) -> Any:
    return values[0::2] + 1j * values[1::2]


def _cd_filter(values: Any, xp: Any) -> list[Any]:
    both = mirrored(_complex(values))
    return [both, 0 * both, 0 * both, both]


def _dgd_filter(values: Any, xp: Any) -> list[Any]:
    x = values + 0j
    return [x, 0 * x, 0 * x, xp.flip(x, (0,))]


def _rotation(values: Any, xp: Any) -> list[Any]:
    a, b = _complex(values)
    return [a, b, -b.conj(), a.conj()]


def _mimo_filter(values: Any, xp: Any) -> list[Any]:
    return list(_complex(values).reshape(4, -1))


def _iq_filter(values: Any, xp: Any) -> list[Any]:
    taps = values.reshape(4, 2, -1)
    entries = []
    for out in range(4):
        for into in range(4):
            same_polarization = out // 2 == into // 2
            entries.append(taps[out, into % 2] if same_polarization else 0 * taps[out, into % 2])
    return entries


_TRAITS = {
    Kind.CD_FILTER: Traits(parts=2, symmetric=True, rewritable=False, matrix=_cd_filter),
    Kind.DGD_FILTER: Traits(delays_polarizations=True, matrix=_dgd_filter),
    Kind.ROTATION: Traits(
        parts=4, one_tap=True, products_a_term=2, mixes_polarizations=True, matrix=_rotation
    ),
    Kind.MIMO_FILTER: Traits(filters=4, parts=2, rows=2, mixes_polarizations=True, matrix=_mimo_filter),
    Kind.KERR: Traits(symmetric=True, rewritable=False, nonlinear=True),
    Kind.IQ_FILTER: Traits(filters=8, rows=4, components=_iq_filter),
    Kind.STOKES_KERR: Traits(
        filters=2, rows=2, symmetric=True, rewritable=False, nonlinear=True, stokes=True
    ),
}
