"""A signal's fixed-point format, and what all records of a design share."""

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field

Bits = Annotated[int, Field(ge=1, le=32)]


class Value(BaseModel):
    """An immutable record that refuses unknown fields and numbers that are not finite."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, protected_namespaces=())


class Node(Value):
    """The fixed-point format of a signal: its source times 2^−shift, rounded and saturated to `bits` bits.

    Attributes:
        bits: The word length of each real component.
        shift: The low bits that are dropped from the exact source. A negative shift appends zeros.
        signed: Whether the counts are in two's complement. Only powers are unsigned.
        lsb: The float value of one count.
        shaped: Whether it is rounded by the design's `Shaping`.
    """

    bits: Bits
    shift: int = Field(default=0, ge=-24, le=60)
    signed: bool = True
    lsb: float = Field(gt=0)
    shaped: bool = False

    @property
    def limits(self) -> tuple[int, int]:
        """The lowest and the highest count."""
        if not self.signed:
            return 0, (1 << self.bits) - 1
        half = 1 << (self.bits - 1)
        return -half, half - 1


def fit(values: ArrayLike, bits: int | tuple[int, ...]) -> bool:
    """Tell whether all values fit signed words of these widths."""
    array = np.array(values, float)
    limit = 2.0 ** (np.array(bits) - 1)
    return bool(np.all((array >= -limit) & (array < limit)))
