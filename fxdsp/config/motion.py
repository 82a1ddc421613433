"""How a fibre and its ends move during a continuous stream. Imports nothing heavy."""

import math
from dataclasses import dataclass

from fxdsp.support.errors import FxdspError

_LIMITS = {
    "tx_rotation_krad_s": (-1e5, 1e5),
    "rx_rotation_krad_s": (-1e5, 1e5),
    "rx_swing_rad": (0, math.pi),
    "drift_rad": (0, 100),
    "drift_step_rad": (1e-3, 100),
    "level_db": (-40, 40),
    "level_step_db": (-40, 40),
    "frequency_mhz": (-1e5, 1e5),
    "wander_mhz": (-1e4, 1e4),
    "linewidth_khz": (0, 1e5),
    "clock_phase": (-0.5, 0.5),
}


@dataclass(frozen=True)
class Motion:
    """What changes along a stream. The default is a still fibre. Angles are in Stokes space.

    The polarization turns about a fixed axis at either end. With `rx_swing_rad`, the receiver's end swings
    to and fro by that angle, and its rate is the peak. `drift_rad` turns all PMD sections along the link, in
    steps that are spread evenly over the stream. The level starts at `level_db`, and changes by
    `level_step_db` halfway. The lasers differ by `frequency_mhz`, and by one period of a sine of amplitude
    `wander_mhz`. `linewidth_khz` is each laser's, if it is not the configuration's. `clock_phase` delays the
    signal by a part of a symbol.
    """

    tx_rotation_krad_s: float = 0.0
    rx_rotation_krad_s: float = 0.0
    rx_swing_rad: float = 0.0
    drift_rad: float = 0.0
    drift_step_rad: float = 0.1
    level_db: float = 0.0
    level_step_db: float = 0.0
    frequency_mhz: float = 0.0
    wander_mhz: float = 0.0
    linewidth_khz: float | None = None
    clock_phase: float = 0.0

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise FxdspError(f"{name} is {value:g}. Give {low:g} to {high:g}.")
        if self.rx_swing_rad and not self.rx_rotation_krad_s:
            raise FxdspError("rx_swing_rad needs a rate to swing at. Give rx_rotation_krad_s too.")

    @property
    def drift_steps(self) -> int:
        return math.ceil(self.drift_rad / self.drift_step_rad - 1e-9)

    def __str__(self) -> str:
        changed = [
            f"{name} = {value:g}" for name, value in vars(self).items() if value != getattr(Motion, name)
        ]
        return ", ".join(changed) or "a still fibre"
