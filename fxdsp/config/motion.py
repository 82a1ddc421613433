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
    "clock_ppm": (-1e4, 1e4),
    "dc_percent": (0, 1e3),
    "skew_ps": (-1e3, 1e3),
    "iq_gain_db": (-20, 20),
    "quadrature_deg": (-45, 45),
}


@dataclass(frozen=True)
class Motion:
    """What changes along a continuous stream. The default is a still fibre.

    The state of polarization (SOP) rotates about a fixed random axis at either end of the link. Angles are in
    Stokes space.

    Attributes:
        tx_rotation_krad_s: The rate of SOP rotation at the transmitter, in krad/s.
        rx_rotation_krad_s: The rate of SOP rotation at the receiver, in krad/s.
        rx_swing_rad: If it is not 0, the SOP at the receiver swings to and fro by this angle, in rad, and
            `rx_rotation_krad_s` is its peak rate.
        drift_rad: How far the PMD drifts over the stream: the RMS angle, in rad, by which all sections along
            the link rotate together.
        drift_step_rad: The size of the drift's steps, in rad. They are spread evenly over the stream.
        level_db: The received level at the start, in dB.
        level_step_db: The change in level halfway, in dB.
        frequency_mhz: The carrier frequency offset (CFO) between the two lasers, in MHz.
        wander_mhz: The amplitude, in MHz, of a sine that adds to the CFO. The stream is one period of it.
        linewidth_khz: Each laser's linewidth, in kHz, or None for the configuration's.
        clock_phase: The signal's delay against the sampling clock, in symbols, from −0.5 to 0.5.
        clock_ppm: How much faster than nominal the converters sample, in parts per million.
        dc_percent: The DC on each of the four channels, in percent of its RMS, with random signs.
        skew_ps: How much later each Q channel is than its I, in ps, on top of the configuration's skews.
        iq_gain_db: Likewise, how much stronger it is, in dB.
        quadrature_deg: Likewise, the quadrature error of both polarizations, in degrees.

    Raises:
        FxdspError: If a value is out of range, or `rx_swing_rad` has no rate to swing at.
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
    clock_ppm: float = 0.0
    dc_percent: float = 0.0
    skew_ps: float = 0.0
    iq_gain_db: float = 0.0
    quadrature_deg: float = 0.0

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise FxdspError(f"{name} is {value:g}. Give {low:g} to {high:g}.")
        if self.rx_swing_rad and not self.rx_rotation_krad_s:
            raise FxdspError("rx_swing_rad needs a rate to swing at. Give rx_rotation_krad_s too.")

    @property
    def drift_steps(self) -> int:
        """The number of steps in which the PMD drifts."""
        return math.ceil(self.drift_rad / self.drift_step_rad - 1e-9)

    def __str__(self) -> str:
        changed = [
            f"{name} = {value:g}" for name, value in vars(self).items() if value != getattr(Motion, name)
        ]
        return ", ".join(changed) or "a still fibre"
