"""The [signal] table. It defaults to the paper's signal."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from fxdsp.config.section import Section


def _modulation_name(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    name = "".join(letter for letter in value.lower() if letter not in " -_")
    name = f"{name[3:]}qam" if name.startswith("qam") else name
    return "qpsk" if name == "4qam" else name


Modulation = Literal["gaussian", "qpsk", "16qam", "64qam", "256qam"]


class Signal(Section):
    """What the transmitter sends."""

    symbol_rate_gbaud: float = Field(default=32.0, ge=0.1, le=500)
    rolloff: float = Field(default=0.01, ge=0, le=1)
    modulation: Annotated[Modulation, BeforeValidator(_modulation_name)] = "gaussian"
    launch_power_dbm: float = Field(default=8.0, ge=-50, le=30)

    @property
    def power_w(self) -> float:
        """The launch power of both polarizations together."""
        return 1e-3 * 10 ** (self.launch_power_dbm / 10)

    @property
    def symbol_rate_thz(self) -> float:
        return self.symbol_rate_gbaud / 1000
