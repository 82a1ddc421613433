"""What training learned besides the coefficients: the link, what the model lacked, and what is wrong."""

from itertools import zip_longest
from typing import Any

from pydantic import BaseModel, ConfigDict

from fxdsp.config.link import Link, ps_per_nm
from fxdsp.config.schema import Config


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class LinkFit(_Record):
    """The link that a capture shows, beside the stated one. Deviations are one standard deviation a span.

    `gain_db` is what backpropagation gains by it. If it is not `adopted`, the stated link was as good.
    """

    stated: Link
    link: Link
    launch_power_dbm: float
    dispersion_deviation_ps_per_nm: tuple[float, ...]
    power_deviation_db: tuple[float, ...]
    gain_db: float
    adopted: bool

    def dispersions(self, link: Link) -> list[float]:
        """Return each span's D·L in ps/nm."""
        return [ps_per_nm(span.beta2_ps2, link.wavelength_nm) for span in link.fibres]

    def powers(self, link: Link) -> list[float]:
        """Return each span's launch power in dBm."""
        return [self.launch_power_dbm + span.power_offset_db for span in link.fibres]

    def rows(self) -> list[tuple[str, str, str, str, str]]:
        """Return a table with the columns `HEADINGS`."""
        stated, fitted = self.dispersions(self.stated), self.dispersions(self.link)
        columns = (
            [f"{value:z,.0f}" for value in stated],
            [
                f"{a:z,.0f} ± {max(b, 1):,.0f}"
                for a, b in zip(fitted, self.dispersion_deviation_ps_per_nm, strict=True)
            ],
            [f"{value:z.2f}" for value in self.powers(self.stated)],
            [
                f"{a:z.2f} ± {b:.2f}"
                for a, b in zip(self.powers(self.link), self.power_deviation_db, strict=True)
            ],
        )
        rows = [(str(number), *row) for number, row in enumerate(zip_longest(*columns, fillvalue=""), 1)]
        return [*rows, ("total", f"{sum(stated):,.0f}", f"{sum(fitted):,.0f}", "", "")]

    @property
    def verdict(self) -> str:
        if self.adopted:
            return f"The filters are designed for the fitted link, which gains {self.gain_db:.1f} dB."
        return "The capture agrees with the stated link, so the filters are designed for that."

    @property
    def warnings(self) -> list[str]:
        if self.link.spans == self.stated.spans:
            return []
        return [
            f"The capture shows {self.link.spans} span(s) and a total dispersion of "
            f"{sum(self.dispersions(self.link)):.0f} ps/nm. The configuration states {self.stated.spans} and "
            f"{sum(self.dispersions(self.stated)):.0f}. The filters follow the capture; check [link]."
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return what `fxdsp train --json` prints as `fitted_link`."""
        return {
            "dispersion_ps_per_nm": self.dispersions(self.link),
            "dispersion_deviation_ps_per_nm": self.dispersion_deviation_ps_per_nm,
            "launch_power_dbm": self.powers(self.link),
            "launch_power_deviation_db": self.power_deviation_db,
            "span_length_km": [span.span_length_km for span in self.link.fibres],
            "stated_dispersion_ps_per_nm": self.dispersions(self.stated),
            "stated_launch_power_dbm": self.powers(self.stated),
            "gain_db": self.gain_db,
            "adopted": self.adopted,
        }


HEADINGS = ("span", "stated ps/nm", "fitted ps/nm", "stated dBm", "fitted dBm")


class Addition(_Record):
    """One way in which the model was widened: the setting that does the same, and what it gains and costs."""

    setting: str
    purpose: str
    gain_db: float
    multiplications: int
    coefficients: int

    def __str__(self) -> str:
        return (
            f"Added {self.purpose} ({self.setting}). It gains {self.gain_db:.2f} dB on validation data, for "
            f"{self.multiplications} more real multiplications a sample and "
            f"{self.coefficients} more coefficients."
        )


class Findings(_Record):
    """`stated` is the configuration as it was given, if the model's own differs from it."""

    stated: Config | None = None
    link_fit: LinkFit | None = None
    additions: tuple[Addition, ...] = ()
    warnings: tuple[str, ...] = ()
