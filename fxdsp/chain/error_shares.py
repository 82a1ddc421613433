"""The error budget as a model stores it. `fxdsp.error_budget` works it out."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

BUDGET_HEADINGS = ("source of error", "share", "power (dB)", "cost (dB)", "")
_ALL = 0.995
"""A source with this share leaves too little to tell its cost by."""


class ErrorShare(BaseModel):
    """One source of a model's error.

    Attributes:
        cause: Its key, such as "amplifier_noise" or "echo". docs/error-budget.md lists them.
        name: The same in words.
        kind: "expected" for what the stated link must have, "identified" for a cause that was found in the
            error, or "rest".
        share: Its part of the error's power, from 0 to 1.
        power_db: Its power over the signal's.
        cost_db: The eSNR that is gained if it alone is taken away, up to 30 dB.
        detail: What was measured of it, in words.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    cause: str
    name: str
    kind: Literal["expected", "identified", "rest"]
    share: float
    power_db: float
    cost_db: float
    detail: str = ""


class ErrorBudget(BaseModel):
    """Where a model's error on held-out data comes from. All powers are over the signal's, in dB.

    Attributes:
        shares: The sources, whose shares add up to 1.
        frequency_ghz: The middles of equal bands across the symbol rate.
        spectrum_db: The error in each band, as if it were that high in all.
        unexplained_spectrum_db: The same without the identified causes.
        symbol: Places in the data, from the start of the training part. Blocks count as consecutive.
        course_db: The error at each place.
        first_held_out_symbol: Where the held-out part starts.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    shares: tuple[ErrorShare, ...]
    frequency_ghz: tuple[float, ...]
    spectrum_db: tuple[float, ...]
    unexplained_spectrum_db: tuple[float, ...]
    symbol: tuple[int, ...]
    course_db: tuple[float, ...]
    first_held_out_symbol: int

    def rows(self) -> list[tuple[str, str, str, str, str]]:
        """Return a table of text, with a row for each source: its name, share, power, cost and detail."""
        return [
            (
                source.name,
                f"{100 * source.share:.0f} %",
                f"{source.power_db:.1f}" if source.share > 0 else "",
                f"{source.cost_db:z.2f}" if source.share < _ALL else "",
                source.detail,
            )
            for source in self.shares
        ]
