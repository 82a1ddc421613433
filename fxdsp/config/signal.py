"""The [signal] table. It defaults to the paper's signal."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from fxdsp.config.section import Section


def _modulation_name(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    name = "".join(letter for letter in value.lower() if letter not in " -_")
    name = f"{name[3:]}qam" if name.startswith("qam") else name
    return "qpsk" if name == "4qam" else name


Modulation = Literal["gaussian", "qpsk", "8qam", "16qam", "32qam", "64qam", "128qam", "256qam"]


def qam_order(modulation: Modulation) -> int | None:
    """Return the number of points, or None for Gaussian symbols."""
    if modulation == "gaussian":
        return None
    return 4 if modulation == "qpsk" else int(modulation.removesuffix("qam"))


class Signal(Section):
    """The [signal] table: what the transmitter sends on each of two polarizations.

    Attributes:
        symbol_rate_gbaud: The symbol rate, in GBd.
        rolloff: The roll-off of the root-raised-cosine (RRC) pulse, from 0 to 1.
        modulation: "gaussian", "qpsk", "8qam" (a star), "16qam", "64qam", "256qam", or the crosses "32qam"
            and "128qam".
        launch_power_dbm: The launch power of one channel, both polarizations together, in dBm.
        entropy_bits: The entropy of probabilistic (Maxwell-Boltzmann) shaping, in bits a symbol and
            polarization, or None for equally likely points.
    """

    symbol_rate_gbaud: float = Field(default=32.0, ge=0.1, le=500)
    rolloff: float = Field(default=0.01, ge=0, le=1)
    modulation: Annotated[Modulation, BeforeValidator(_modulation_name)] = "gaussian"
    launch_power_dbm: float = Field(default=8.0, ge=-50, le=30)
    entropy_bits: float | None = Field(default=None, gt=2)

    @model_validator(mode="after")
    def _check_shaping(self) -> Self:
        order = qam_order(self.modulation)
        if self.entropy_bits is not None and (order is None or self.entropy_bits > math.log2(order)):
            raise ValueError(
                f"entropy_bits = {self.entropy_bits:g} needs QAM with at least that many bits a symbol and "
                f"polarization, and the modulation is {self.modulation}"
            )
        return self

    @property
    def power_w(self) -> float:
        """The launch power of both polarizations together, in W."""
        return 1e-3 * 10 ** (self.launch_power_dbm / 10)

    @property
    def symbol_rate_thz(self) -> float:
        """The symbol rate in THz, which is symbols a picosecond."""
        return self.symbol_rate_gbaud / 1000
