"""The [link] table. It defaults to the paper's link."""

import math
from dataclasses import dataclass, fields
from itertools import accumulate
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, ValidatorFunctionWrapHandler, field_serializer, field_validator, model_validator

from fxdsp.config.section import Name, Section

LIGHT_SPEED_NM_PER_PS = 299_792.458

if TYPE_CHECKING:
    OneOrEach = float | tuple[float, ...]
else:
    OneOrEach = float  # pydantic checks one number; `each_checked` hands it those of a list in turn


def each_checked(value: Any, check: ValidatorFunctionWrapHandler) -> Any:
    """Check a number, or each number of a list, against a key's limits."""
    return tuple(map(check, value)) if isinstance(value, list | tuple) else check(value)


def spread_over(value: OneOrEach, count: int) -> tuple[float, ...]:
    """Return a list as it is, and a number `count` times."""
    return value if isinstance(value, tuple) else (value,) * count


def ps_per_nm(beta2_ps2: float, wavelength_nm: float) -> float:
    """Convert β₂·L to D·L, or β₂ to D, by D = −2πc·β₂/λ²."""
    return -beta2_ps2 * 2 * math.pi * LIGHT_SPEED_NM_PER_PS / wavelength_nm**2


@dataclass(frozen=True)
class Fibre:
    """One span with its EDFA. The fields are the keys of `Link` that may be lists.

    Attributes:
        span_length_km: The length, in km.
        attenuation_db_per_km: The loss, in dB/km.
        beta2_ps2_per_km: The group-velocity dispersion β₂, in ps²/km.
        gamma_per_w_km: The Kerr coefficient γ, in 1/(W·km).
        pmd_ps_per_sqrt_km: The PMD parameter, in ps/√km.
        correlation_length_km: The length of a simulated PMD section, in km.
        noise_figure_db: The EDFA's noise figure, in dB.
        power_offset_db: The span's launch power against `signal.launch_power_dbm`, in dB.
        pdl_db: The EDFA's polarization-dependent loss (PDL), in dB.
        raman_gain_db: The on-off gain of a backward Raman pump, in dB.
    """

    span_length_km: float
    attenuation_db_per_km: float
    beta2_ps2_per_km: float
    gamma_per_w_km: float
    pmd_ps_per_sqrt_km: float
    correlation_length_km: float
    noise_figure_db: float
    power_offset_db: float
    pdl_db: float
    raman_gain_db: float = 0.0

    @property
    def span_loss_db(self) -> float:
        """The whole span's loss, in dB."""
        return self.attenuation_db_per_km * self.span_length_km

    @property
    def beta2_ps2(self) -> float:
        """The whole span's dispersion β₂·L, in ps²."""
        return self.beta2_ps2_per_km * self.span_length_km


_PER_SPAN = tuple(field.name for field in fields(Fibre))
_AT_THE_ENDS = ("predispersion_ps_per_nm", "postdispersion_ps_per_nm")
_DISPERSION = "dispersion_ps_per_nm_km"


class Link(Section):
    """The [link] table: fibre spans, each with an erbium-doped fibre amplifier (EDFA).

    Each key from `span_length_km` to `raman_gain_db` is one number for all spans, or a list with one value a
    span, transmitter first.

    Attributes:
        spans: The number of spans, or 0 for back to back. By default it is 10, or the lists' length.
        span_length_km: A span's length, in km. Its EDFA makes up its loss.
        attenuation_db_per_km: The fibre's loss, in dB/km.
        beta2_ps2_per_km: The group-velocity dispersion β₂, in ps²/km. It may be given as
            `dispersion_ps_per_nm_km` instead, which is D in ps/(nm·km).
        gamma_per_w_km: The Kerr coefficient γ, in 1/(W·km), without the Manakov equation's 8/9.
        pmd_ps_per_sqrt_km: The polarization-mode dispersion (PMD) parameter, in ps/√km.
        correlation_length_km: The length of a simulated PMD section, in km.
        noise_figure_db: The noise figure of the span's EDFA, in dB.
        power_offset_db: The span's launch power against `signal.launch_power_dbm`, in dB.
        pdl_db: The polarization-dependent loss (PDL) of the span's EDFA, in dB.
        raman_gain_db: The on-off gain of a Raman pump at the span's end, in dB. The EDFA makes up the rest.
        predispersion_ps_per_nm: The dispersion D·L that the transmitter adds. To compensate standard fibre
            in advance, it is negative.
        postdispersion_ps_per_nm: The same behind the last span, as by a compensating module, or by a filter
            that the samples have been through.
        wavelength_nm: The carrier's wavelength, in nm.
        amplifier_noise: Whether the EDFAs add amplified spontaneous emission (ASE).
        amplifier: Whether each EDFA adds its noise and its PDL "after" its span, or "before" it. Before, the
            noise meets that span's Kerr effect too.
    """

    spans: int = Field(default=10, ge=0, le=400)
    span_length_km: OneOrEach = Field(default=100.0, gt=0, le=500)
    attenuation_db_per_km: OneOrEach = Field(default=0.2, ge=0, le=5)
    beta2_ps2_per_km: OneOrEach = Field(default=-21.67, ge=-500, le=500)
    gamma_per_w_km: OneOrEach = Field(default=1.2, ge=0, le=100)
    pmd_ps_per_sqrt_km: OneOrEach = Field(default=0.2, ge=0, le=10)
    correlation_length_km: OneOrEach = Field(default=0.1, ge=0.005, le=500)
    noise_figure_db: OneOrEach = Field(default=4.5, ge=-300, le=40)
    power_offset_db: OneOrEach = Field(default=0.0, ge=-40, le=20)
    pdl_db: OneOrEach = Field(default=0.0, ge=0, le=10)
    raman_gain_db: OneOrEach = Field(default=0.0, ge=0, le=50)
    predispersion_ps_per_nm: float = Field(default=0.0, ge=-1e6, le=1e6)
    postdispersion_ps_per_nm: float = Field(default=0.0, ge=-1e6, le=1e6)
    wavelength_nm: float = Field(default=1550.0, ge=600, le=2500)
    amplifier_noise: bool = True
    amplifier: Annotated[Literal["after", "before"], Name] = "after"

    @field_validator(*_PER_SPAN, mode="wrap")
    @classmethod
    def _check_each(cls, value: Any, check: ValidatorFunctionWrapHandler) -> Any:
        return each_checked(value, check)

    @field_serializer(*_PER_SPAN)
    def _as_given(self, value: Any) -> Any:
        return value

    @model_validator(mode="before")
    @classmethod
    def _complete(cls, keys: Any) -> Any:
        """Convert D to β₂, and count the spans from the lists if their number is not given."""
        if not isinstance(keys, dict):
            return keys
        lists = {
            key: len(keys[key])
            for key in (*_PER_SPAN, _DISPERSION)
            if isinstance(keys.get(key), list | tuple)
        }
        keys = dict(keys)
        if lists:
            keys.setdefault("spans", next(iter(lists.values())))
        for key, count in lists.items():
            if not count:
                raise ValueError(f"{key} is an empty list. For a link without fibre, set spans = 0")
            if type(keys["spans"]) is int and count != keys["spans"]:
                raise ValueError(
                    f"{key} lists {count} values, and there are {keys['spans']} spans. "
                    "Give one value a span, or one number for all"
                )
        if _DISPERSION in keys:
            if "beta2_ps2_per_km" in keys:
                raise ValueError(f"give beta2_ps2_per_km or {_DISPERSION}, not both")
            wavelength = keys.get("wavelength_nm", cls.model_fields["wavelength_nm"].default)
            keys["beta2_ps2_per_km"] = _beta2(keys.pop(_DISPERSION), wavelength)
        return keys

    @model_validator(mode="after")
    def _check_plausible(self) -> Self:
        for span in self.fibres:
            if 0 < abs(span.beta2_ps2_per_km) < 1e-4:
                raise ValueError("the dispersion is implausibly small: β₂ is in ps²/km and D in ps/(nm·km)")
            if (
                0 < span.attenuation_db_per_km < 1e-3
                or 0 < span.gamma_per_w_km < 0.01
                or 0 < span.pmd_ps_per_sqrt_km < 1e-6
            ):
                raise ValueError(
                    "the attenuation, gamma or PMD is implausibly small: they are per km, and PMD in ps"
                )
            if span.span_loss_db > 100:
                raise ValueError(f"a span loses {span.span_loss_db:.0f} dB: check its length and attenuation")
        return self

    @property
    def fibres(self) -> tuple[Fibre, ...]:
        """The spans, transmitter first."""
        columns = (spread_over(getattr(self, key), self.spans) for key in _PER_SPAN)
        return tuple(Fibre(*row) for row in zip(*columns, strict=True))

    def with_fibres(self, spans: "list[Fibre]") -> "Link":
        """Return a link of other spans. A key that is the same in all stays one number.

        Args:
            spans: The spans, transmitter first.
        """
        columns = {key: [float(getattr(span, key)) for span in spans] for key in _PER_SPAN if spans}
        keys = {key: values[0] if len(set(values)) == 1 else values for key, values in columns.items()}
        return Link.model_validate(self.model_dump(exclude=set(_PER_SPAN)) | keys | {"spans": len(spans)})

    def scaled(self, factor: float) -> "Link":
        """Return the link with more or less dispersion.

        Args:
            factor: What every span's β₂, and the dispersion at each end, is multiplied by.
        """
        beta2 = self.beta2_ps2_per_km
        scaled = tuple(factor * value for value in beta2) if isinstance(beta2, tuple) else factor * beta2
        ends = {key: factor * getattr(self, key) for key in _AT_THE_ENDS if getattr(self, key)}
        return self.model_copy(update={"beta2_ps2_per_km": scaled} | ends)

    @property
    def length_km(self) -> float:
        """The whole link's length, in km."""
        return math.fsum(spread_over(self.span_length_km, self.spans))

    @property
    def span_loss_db(self) -> float:
        """The highest loss of a span, in dB. Back to back, it is the loss that a span would have."""
        spans = self.fibres or self.model_copy(update={"spans": 1}).fibres
        return max(span.span_loss_db for span in spans)

    @property
    def pre_beta2_ps2(self) -> float:
        """The transmitter's pre-dispersion as β₂·L, in ps²."""
        return float(_beta2(self.predispersion_ps_per_nm, self.wavelength_nm))

    @property
    def post_beta2_ps2(self) -> float:
        """The dispersion behind the last span as β₂·L, in ps²."""
        return float(_beta2(self.postdispersion_ps_per_nm, self.wavelength_nm))

    @property
    def fibre_beta2_ps2(self) -> float:
        """The spans' dispersion Σ β₂·L, in ps²."""
        return math.fsum(span.beta2_ps2 for span in self.fibres)

    @property
    def total_beta2_ps2(self) -> float:
        """All dispersion from the symbols to the samples, in ps²: the spans', and that at each end."""
        return self.pre_beta2_ps2 + self.fibre_beta2_ps2 + self.post_beta2_ps2

    @property
    def accumulated_beta2_ps2(self) -> list[float]:
        """The dispersion from the symbols to each span's start, and to the last one's end, in ps²."""
        return list(accumulate((span.beta2_ps2 for span in self.fibres), initial=self.pre_beta2_ps2))

    @property
    def is_nonlinear(self) -> bool:
        """Whether any span has a Kerr effect."""
        return any(span.gamma_per_w_km for span in self.fibres)

    @property
    def mean_dgd_ps(self) -> float:
        """The whole link's mean differential group delay (DGD), √(Σ PMD²·L), in ps."""
        return math.sqrt(sum(span.pmd_ps_per_sqrt_km**2 * span.span_length_km for span in self.fibres))

    @property
    def summary(self) -> str:
        """The spans in a few words, such as "10 × 100 km"."""
        lengths = spread_over(self.span_length_km, self.spans)
        if len(set(lengths)) <= 1:
            return f"{self.spans} × {lengths[0]:g} km" if lengths else "back to back"
        return f"{self.length_km:.0f} km in {self.spans} spans of {min(lengths):.0f} to {max(lengths):.0f} km"


def _beta2(dispersion: Any, wavelength_nm: Any) -> Any:
    """Convert D, or a list of them, to β₂ = −D·λ²/(2πc)."""
    if isinstance(dispersion, list | tuple):
        return [_beta2(value, wavelength_nm) for value in dispersion]
    if not all(type(value) in (int, float) for value in (dispersion, wavelength_nm)):
        raise ValueError(f"{_DISPERSION} and wavelength_nm must be numbers")
    return -dispersion * wavelength_nm**2 / (2 * math.pi * LIGHT_SPEED_NM_PER_PS)
