"""The [link] table. It defaults to the paper's link."""

import math
from typing import Any, Self

from pydantic import Field, model_validator

from fxdsp.config.section import Section

LIGHT_SPEED_NM_PER_PS = 299_792.458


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
