"""The configuration: its keys, defaults and limits. Link and signal default to the paper's."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

LIGHT_SPEED_NM_PER_PS = 299_792.458


def _plain_name(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _modulation_name(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    name = "".join(letter for letter in value.lower() if letter not in " -_")
    name = f"{name[3:]}qam" if name.startswith("qam") else name
    return "qpsk" if name == "4qam" else name


def _odd(value: int) -> int:
    if value and value % 2 == 0:
        raise ValueError("it must be odd, so that there is a centre")
    return value


def _even(value: int) -> int:
    if value % 2:
        raise ValueError("it must be even: as many neighbours on each side")
    return value


Name = BeforeValidator(_plain_name)
Taps = Annotated[int, AfterValidator(_odd)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Modulation = Literal["gaussian", "qpsk", "16qam", "64qam", "256qam"]
Parameterization = Literal[
    "free-su2", "free-free", "free-angles", "lagrange-su2", "lagrange-free", "lagrange-angles", "mimo", "none"
]


class Section(BaseModel):
    """A frozen table that refuses unknown keys and values of the wrong type."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)


class Link(Section):
    """The fibre spans, each followed by an amplifier that makes up its loss."""

    spans: int = Field(default=10, ge=0, le=400)
    span_length_km: float = Field(default=100.0, gt=0, le=500)
    attenuation_db_per_km: float = Field(default=0.2, ge=0, le=5)
    beta2_ps2_per_km: float = Field(default=-21.67, ge=-500, le=500)
    gamma_per_w_km: float = Field(default=1.2, ge=0, le=100)
    pmd_ps_per_sqrt_km: float = Field(default=0.2, ge=0, le=10)
    correlation_length_km: float = Field(default=0.1, ge=0.005, le=500)
    noise_figure_db: float = Field(default=4.5, ge=-300, le=40)
    wavelength_nm: float = Field(default=1550.0, ge=600, le=2500)
    amplifier_noise: bool = True

    @model_validator(mode="before")
    @classmethod
    def _convert_dispersion(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or "dispersion_ps_per_nm_km" not in keys:
            return keys
        if "beta2_ps2_per_km" in keys:
            raise ValueError("give beta2_ps2_per_km or dispersion_ps_per_nm_km, not both")
        keys = dict(keys)
        dispersion = keys.pop("dispersion_ps_per_nm_km")
        wavelength = keys.get("wavelength_nm", cls.model_fields["wavelength_nm"].default)
        if not all(type(value) in (int, float) for value in (dispersion, wavelength)):
            raise ValueError("dispersion_ps_per_nm_km and wavelength_nm must be numbers")
        return keys | {
            "beta2_ps2_per_km": -dispersion * wavelength**2 / (2 * math.pi * LIGHT_SPEED_NM_PER_PS)
        }

    @model_validator(mode="after")
    def _check_plausible(self) -> Self:
        if 0 < abs(self.beta2_ps2_per_km) < 1e-4:
            raise ValueError("the dispersion is implausibly small: β₂ is in ps²/km and D in ps/(nm·km)")
        if (
            0 < self.attenuation_db_per_km < 1e-3
            or 0 < self.gamma_per_w_km < 0.01
            or 0 < self.pmd_ps_per_sqrt_km < 1e-6
        ):
            raise ValueError(
                "the attenuation, gamma or PMD is implausibly small: they are per km, and PMD in ps"
            )
        if self.span_loss_db > 100:
            raise ValueError(f"a span loses {self.span_loss_db:.0f} dB: check its length and attenuation")
        return self

    @property
    def length_km(self) -> float:
        return self.spans * self.span_length_km

    @property
    def span_loss_db(self) -> float:
        return self.attenuation_db_per_km * self.span_length_km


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
