"""An export's throughput against the line rate."""

import math
from dataclasses import dataclass

from fxdsp.config.schema import Config
from fxdsp.config.signal import Signal, qam_order


def bits_per_symbol(signal: Signal) -> float | None:
    """Return what a symbol carries in one polarization, or None if it is Gaussian."""
    order = qam_order(signal.modulation)
    return signal.entropy_bits or (order and math.log2(order))


@dataclass(frozen=True)
class Rate:
    """The link needs `needed_gsps`. Each lane takes one sample a clock."""

    needed_gsps: float
    lanes: int
    clock_mhz: float

    @classmethod
    def of(cls, config: Config, lanes: int, clock_mhz: float) -> "Rate":
        return cls(config.model.samples_per_symbol * config.signal.symbol_rate_gbaud, lanes, clock_mhz)

    @property
    def samples_gsps(self) -> float:
        return self.lanes * self.clock_mhz / 1000

    @property
    def needed_lanes(self) -> int:
        """The rounding keeps a floating-point error from adding a lane."""
        return math.ceil(round(1000 * self.needed_gsps / self.clock_mhz, 9))

    @property
    def needed_clock_mhz(self) -> float:
        return 1000 * self.needed_gsps / self.lanes
