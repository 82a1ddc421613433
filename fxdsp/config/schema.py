"""The configuration: its keys, defaults and limits. Link and signal default to the paper's."""

import math
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from fxdsp.config.link import Link
from fxdsp.config.section import Name, Section
from fxdsp.config.signal import Signal


def _odd(value: int) -> int:
    if value and value % 2 == 0:
        raise ValueError("it must be odd, so that there is a centre")
    return value


def _even(value: int) -> int:
    if value % 2:
        raise ValueError("it must be even: as many neighbours on each side")
    return value


Taps = Annotated[int, AfterValidator(_odd)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Parameterization = Literal[
    "free-su2", "free-free", "free-angles", "lagrange-su2", "lagrange-free", "lagrange-angles", "mimo", "none"
]


class Simulation(Section):
    """How the link is simulated. What is left out is chosen from the link and the power."""

    method: Annotated[Literal["fast", "paper"], Name] = "fast"
    steps_per_span: int | None = Field(default=None, ge=1, le=100_000)
    samples_per_symbol: int | None = Field(default=None, ge=2, le=64)
    blocks: int | None = Field(default=None, ge=1, le=1_000_000)
    symbols: int | None = Field(default=None, ge=16, le=2**24)
    seed: Seed = 0
    pmd_seed: Seed = 0
    pmd_redrawn_span: int | None = Field(default=None, ge=1)
    pmd_drift_rad: float = Field(default=0.0, ge=0, le=1000)


class Transceiver(Section):
    """The equipment around a simulated link. By default it is ideal, and there is one channel."""

    linewidth_khz: float = Field(default=0.0, ge=0, le=10_000)
    wdm_channels: Taps = Field(default=1, ge=1, le=9)
    wdm_spacing_ghz: float = Field(default=50.0, ge=0.1, le=1000)
    adc_bits: int | None = Field(default=None, ge=2, le=16)
    frequency_offset_mhz: float = Field(default=0.0, ge=-20_000, le=20_000)
    sample_rate_gsps: float | None = Field(default=None, ge=0.1, le=2000)

    @property
    def makes_recording(self) -> bool:
        """Whether the samples need the front end of `fxdsp import` before a receiver can take them."""
        return bool(self.frequency_offset_mhz or self.sample_rate_gsps)


class Receiver(Section):
    """The shape of the filter chain."""

    steps_per_span: int = Field(default=4, ge=1, le=64)
    pmd: Annotated[Parameterization, Name] = "free-su2"
    dgd_taps: Taps = Field(default=5, ge=1, le=31)
    pmd_every: int = Field(default=1, ge=1)
    lumped_taps: Taps = Field(default=0, ge=0, le=511)
    power_taps: Taps = Field(default=1, ge=1, le=127)
    cd_taps: int | None = Field(default=None, ge=1, le=1001)


class Training(Section):
    """How the chain is trained. What is left out is the optimizer's own default."""

    optimizer: Annotated[Literal["gauss-newton", "adam"], Name] = "gauss-newton"
    rotation_init: Annotated[Literal["random", "identity"], Name] = "random"
    seed: Seed = 0
    iterations: int | None = Field(default=None, ge=1, le=1_000_000)
    learning_rate: float | None = Field(default=None, gt=0)
    batch_blocks: int | None = Field(default=None, ge=1)
    joint_iterations: int = Field(default=0, ge=0, le=1_000_000)
    phase_window: Annotated[int, AfterValidator(_even)] | None = Field(default=None, ge=0, le=65536)
    holdout: float = Field(default=0.2, ge=0.05, le=0.9)
    device: str = "cpu"


class Config(Section):
    """Everything that defines a link and the receiver for it."""

    version: Literal[1] = 1
    link: Link = Link()
    signal: Signal = Signal()
    simulation: Simulation = Simulation()
    transceiver: Transceiver = Transceiver()
    model: Receiver = Receiver()
    training: Training = Training()

    @model_validator(mode="after")
    def _check_span(self) -> Self:
        if (self.simulation.pmd_redrawn_span or 0) > self.link.spans:
            raise ValueError(f"simulation.pmd_redrawn_span must be one of the link's {self.link.spans} spans")
        return self

    @property
    def dispersion_symbols(self) -> float:
        """The number of symbols over which the link's dispersion spreads a pulse."""
        rate = self.signal.symbol_rate_thz
        bandwidth = 2 * math.pi * rate * (1 + self.signal.rolloff)
        return abs(self.link.beta2_ps2_per_km) * self.link.length_km * bandwidth * rate
