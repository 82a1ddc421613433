"""The configuration: its keys, defaults and limits. Link and signal default to the paper's."""

import math
from itertools import accumulate
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_serializer,
    field_validator,
    model_validator,
)

from fxdsp.config.link import Link, OneOrEach, each_checked, spread_over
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
_CHANNELS = ("XI", "XQ", "YI", "YQ")
_CHANNEL_KEYS = {"rx_skew_ps": _CHANNELS, "rx_gain_db": _CHANNELS, "rx_quadrature_deg": ("X", "Y")}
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
    tx_lowpass_ghz: float | None = Field(default=None, ge=0.01, le=2000)
    rx_lowpass_ghz: float | None = Field(default=None, ge=0.01, le=2000)
    rx_skew_ps: OneOrEach = Field(default=0.0, ge=-1000, le=1000)
    rx_gain_db: OneOrEach = Field(default=0.0, ge=-20, le=20)
    rx_quadrature_deg: OneOrEach = Field(default=0.0, ge=-45, le=45)

    @field_validator(*_CHANNEL_KEYS, mode="wrap")
    @classmethod
    def _check_each(cls, value: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        names = _CHANNEL_KEYS[str(info.field_name)]
        if isinstance(value, list | tuple) and len(value) != len(names):
            raise ValueError(f"it needs one value for each of {', '.join(names)}, or one number for all")
        return each_checked(value, check)

    @field_serializer(*_CHANNEL_KEYS)
    def _as_given(self, value: Any) -> Any:
        return value

    @property
    def distorts(self) -> bool:
        """Whether either end filters the signal, or the receiver's four channels are not alike and exact."""
        keys = ("tx_lowpass_ghz", "rx_lowpass_ghz", *_CHANNEL_KEYS)
        return any(any(spread_over(getattr(self, key), 1)) for key in keys)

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
    iq_taps: Taps = Field(default=0, ge=0, le=63)
    power_taps: Taps = Field(default=1, ge=1, le=127)
    cd_taps: int | None = Field(default=None, ge=1, le=1001)


class Training(Section):
    """How the chain is trained. What is left out is the optimizer's own default."""

    optimizer: Annotated[Literal["gauss-newton", "adam"], Name] = "gauss-newton"
    rotation_init: Annotated[Literal["random", "identity"], Name] = "random"
    seed: Seed = 0
    iterations: int | None = Field(default=None, ge=1, le=1_000_000)
    learning_rate: float | None = Field(default=None, gt=0)
    dgd_unit: Annotated[Literal["samples", "ps"], Name] = "samples"
    batch_blocks: int | None = Field(default=None, ge=1)
    fit_link: bool = True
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
    def is_plain(self) -> bool:
        """Whether dispersion, the Kerr effect and PMD are all that a receiver must undo."""
        return not self.transceiver.distorts and not any(span.pdl_db for span in self.link.fibres)

    def spread_symbols(self, beta2_ps2: Any) -> Any:
        """Return the number of symbols over which this much dispersion, β₂·L, spreads a pulse."""
        rate = self.signal.symbol_rate_thz
        return abs(beta2_ps2) * 2 * math.pi * rate * (1 + self.signal.rolloff) * rate

    @property
    def dispersion_symbols(self) -> float:
        """The link's memory: the symbols over which its range of accumulated dispersion spreads a pulse."""
        accumulated = list(accumulate((span.beta2_ps2 for span in self.link.fibres), initial=0.0))
        return float(self.spread_symbols(max(accumulated) - min(accumulated)))
