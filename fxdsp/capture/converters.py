"""What an import found wrong with a recording's four channels, so that hardware can undo it too."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

_Four = Annotated[tuple[float, ...], Field(min_length=4, max_length=4)]


class Converters(BaseModel):
    """How a recording's channels differ from the XI, XQ, YI and YQ of the capture that was made of it.

    Each value is for the capture's channel at the same place. Recorded channel `order[c]`, less `dc[c]`,
    over `gains[c]` and advanced by `skews_ps[c]`, is I itself, or else Q·cos φ + I·sin φ.

    Attributes:
        order: The recorded channels, counted from 0 in the order in which they were given.
        dc: Their offsets, in the recording's unit.
        gains: What 1 in the capture is in that unit. An inverted channel has a negative one.
        skews_ps: Their delays, in ps.
        quadrature_deg: The quadrature errors φ of x and y, in degrees.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    order: tuple[int, ...]
    dc: _Four
    gains: _Four
    skews_ps: _Four
    quadrature_deg: Annotated[
        tuple[Annotated[float, Field(gt=-90, lt=90)], ...], Field(min_length=2, max_length=2)
    ]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sorted(self.order) != [0, 1, 2, 3] or not all(self.gains):
            raise ValueError("order must name each channel once, and no gain may be 0")
        return self
