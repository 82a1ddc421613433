"""What training learned besides the coefficients: the link, what the model lacked, and what is wrong."""

from collections.abc import Sequence
from itertools import zip_longest
from statistics import fmean
from typing import Any

from pydantic import BaseModel, ConfigDict

from fxdsp.chain.error_shares import ErrorBudget
from fxdsp.config.link import Fibre, Link, ps_per_nm
from fxdsp.config.schema import Config

_MOST_STRETCH = 1.4


def profile_stretch(stated: Sequence[Fibre], fitted: Sequence[Fibre]) -> float:
    """Return the fitted |β₂| over the stated one. The fit sets it by how far the Kerr effect reaches."""
    before, after = (fmean(abs(span.beta2_ps2_per_km) for span in spans) for spans in (stated, fitted))
    return after / before if before else 1.0


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class LinkFit(_Record):
    """The link that a capture shows, beside the stated one.

    Attributes:
        stated: The link as the configuration gave it.
        link: The fitted link, with each span's length, β₂ and power offset.
        launch_power_dbm: The stated launch power, from which the spans' offsets count.
        dispersion_deviation_ps_per_nm: One standard deviation of each span's fitted dispersion D·L.
        power_deviation_db: One standard deviation of each span's fitted launch power.
        gain_db: The eSNR that backpropagation gains by the fitted link.
        adopted: Whether the filters are designed for it. If not, the stated link was as good.
        resolves_spans: Whether a span has enough dispersion for the power profile within it to show.
    """

    stated: Link
    link: Link
    launch_power_dbm: float
    dispersion_deviation_ps_per_nm: tuple[float, ...]
    power_deviation_db: tuple[float, ...]
    gain_db: float
    adopted: bool
    resolves_spans: bool = False

    def dispersions(self, link: Link) -> list[float]:
        """Return each span's D·L in ps/nm.

        Args:
            link: `stated`, `link`, or any other.
        """
        return [ps_per_nm(span.beta2_ps2, link.wavelength_nm) for span in link.fibres]

    def powers(self, link: Link) -> list[float]:
        """Return each span's launch power in dBm.

        Args:
            link: `stated`, `link`, or any other.
        """
        return [self.launch_power_dbm + span.power_offset_db for span in link.fibres]

    def rows(self) -> list[tuple[str, str, str, str, str]]:
        """Return a table of text with the columns `HEADINGS`: a row for each span, and one for the total."""
        stated = self.dispersions(self.stated)
        fitted = self.dispersions(self.link)
        dispersions = zip(fitted, self.dispersion_deviation_ps_per_nm, strict=True)
        powers = zip(self.powers(self.link), self.power_deviation_db, strict=True)
        columns = (
            [f"{value:z,.0f}" for value in stated],
            [f"{value:z,.0f} ± {max(deviation, 1):,.0f}" for value, deviation in dispersions],
            [f"{value:z.2f}" for value in self.powers(self.stated)],
            [f"{value:z.2f} ± {deviation:.2f}" for value, deviation in powers],
        )
        rows = [(str(number), *row) for number, row in enumerate(zip_longest(*columns, fillvalue=""), 1)]
        return [*rows, ("total", f"{sum(stated):,.0f}", f"{sum(fitted):,.0f}", "", "")]

    @property
    def verdict(self) -> str:
        """A sentence on which link the filters are designed for."""
        if self.adopted:
            return f"The filters are designed for the fitted link, which gains {self.gain_db:.1f} dB."
        return "The capture agrees with the stated link, so the filters are designed for that."

    @property
    def warnings(self) -> list[str]:
        """A warning if the capture shows another number of spans or another power profile than stated."""
        warnings = []
        if self.link.spans != self.stated.spans:
            warnings.append(
                f"The capture shows {self.link.spans} span(s) and a total dispersion of "
                f"{sum(self.dispersions(self.link)):.0f} ps/nm. The configuration states {self.stated.spans} "
                f"and {sum(self.dispersions(self.stated)):.0f}. The filters follow the capture; check [link]."
            )
        gains_db = [span.raman_gain_db for span in self.link.fibres]
        if any(gains_db) and not any(span.raman_gain_db for span in self.stated.fibres):
            warnings.append(
                "The power profile is not that of lumped amplifiers: it rises towards the spans' ends, as "
                f"with about {sum(gains_db) / len(gains_db):.0f} dB of backward Raman gain. The fit includes "
                "that. State link.raman_gain_db."
            )
        stretch = profile_stretch(self.stated.fibres, self.link.fibres)
        if self.resolves_spans and not 1 / _MOST_STRETCH < stretch < _MOST_STRETCH:
            warnings.append(
                "The power profile is not that of the stated fibre with lumped amplifiers: along a span, the "
                f"power lasts over {stretch:.1f} times the dispersion. So the fitted spans may be further "
                "off than their ± says. Likely causes: Raman amplification, or another kind of fibre."
            )
        return warnings

    def to_dict(self) -> dict[str, Any]:
        """Return what `fxdsp train --json` prints as `fitted_link`."""
        return {
            "dispersion_ps_per_nm": self.dispersions(self.link),
            "dispersion_deviation_ps_per_nm": self.dispersion_deviation_ps_per_nm,
            "launch_power_dbm": self.powers(self.link),
            "launch_power_deviation_db": self.power_deviation_db,
            "span_length_km": [span.span_length_km for span in self.link.fibres],
            "raman_gain_db": [span.raman_gain_db for span in self.link.fibres],
            "stated_dispersion_ps_per_nm": self.dispersions(self.stated),
            "stated_launch_power_dbm": self.powers(self.stated),
            "gain_db": self.gain_db,
            "adopted": self.adopted,
        }


HEADINGS = ("span", "stated ps/nm", "fitted ps/nm", "stated dBm", "fitted dBm")


class Addition(_Record):
    """One way in which training widened the model, or could have, because the data called for it.

    Attributes:
        setting: The configuration key that does the same, such as `model.iq_taps=7`.
        purpose: What was added, and what it undoes, in words.
        gain_db: The eSNR that it gains on validation data.
        multiplications: The real multiplications a sample that it adds.
        coefficients: The real coefficients that it adds.
    """

    setting: str
    purpose: str
    gain_db: float
    multiplications: int
    coefficients: int

    @property
    def offer(self) -> str:
        """A sentence for a block that was not worth its cost."""
        return (
            f"Not added: {self.purpose}. It would gain {self.gain_db:.2f} dB, which is little for "
            f"{self.multiplications} more real multiplications a sample. To have it, set {self.setting}."
        )

    def __str__(self) -> str:
        return (
            f"Added {self.purpose} ({self.setting}). It gains {self.gain_db:.2f} dB on validation data, for "
            f"{self.multiplications} more real multiplications a sample and "
            f"{self.coefficients} more coefficients."
        )


class Findings(_Record):
    """What training learned besides the coefficients.

    Attributes:
        stated: The configuration as it was given. None in a model of format version 1.
        link_fit: The link that the capture showed. None if none was fitted. Retraining keeps it.
        additions: How the model was widened. Retraining keeps them.
        offers: The blocks that would gain, but too little for their cost, and were left out.
        warnings: Each way in which the model falls short, with its likely cause.
        notes: What training chose for the user, and what another choice would save.
        error_budget: Where the error comes from. None in a model of format version 3 or earlier.
    """

    stated: Config | None = None
    link_fit: LinkFit | None = None
    additions: tuple[Addition, ...] = ()
    offers: tuple[Addition, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    error_budget: ErrorBudget | None = None
