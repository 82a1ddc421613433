"""The choices for a design, with their defaults and limits. Imports nothing heavy, so a refusal is quick."""

import math
from enum import StrEnum

from fxdsp.support.errors import FxdspError

MIN_BITS = 4
MAX_BITS = 18
MAX_GUARD_BITS = 6
DEFAULT_BITS = 10
DEFAULT_GUARD_BITS = 3


class Rounding(StrEnum):
    """What requantizing does with the bits that it drops."""

    HALF_UP = "half-up"
    """To the nearest value, ties towards +∞: one constant added."""
    HALF_EVEN = "half-even"
    """To the nearest value, ties to the even one."""
    FLOOR = "floor"
    """Towards −∞: the bits are just dropped."""
    SHAPED = "shaped"
    """Half up, and between steps the next samples take up each error, so that it leaves the signal's band."""


DEFAULT_ROUNDING = Rounding.SHAPED


class CdFilters(StrEnum):
    """How the CD filters are computed."""

    AUTO = "auto"
    """Each in the form that the cost model finds cheaper at line rate."""
    DIRECT = "direct"
    """As sums of products with the taps."""
    FFT = "fft"
    """By overlap-save."""


class Objective(StrEnum):
    """What a search minimizes."""

    BALANCED = "balanced"
    BIT_OPERATIONS = "bit-operations"
    MULTIPLICATIONS = "multiplications"
    AREA = "area"


def check_choice(value: str, choices: type[StrEnum]) -> None:
    if value not in list(choices):
        name = "form of CD filter" if choices is CdFilters else choices.__name__.lower()
        raise FxdspError(f"Unknown {name} {value!r}. Choose one of {', '.join(choices)}.")


def check_budget(
    max_penalty_db: float | None, min_esnr_db: float | None, objective: str, max_multiplications: float | None
) -> None:
    check_choice(objective, Objective)
    budgets = (max_penalty_db is not None) + (min_esnr_db is not None)
    if budgets > 1 or not (budgets or max_multiplications is not None):
        raise FxdspError(
            "Give one budget: --max-penalty-db or --min-esnr-db. --max-multiplications may join it, or stand "
            "alone."
        )
    if max_multiplications is not None and not 0 < max_multiplications < math.inf:
        raise FxdspError("The budget --max-multiplications must be a number above 0.")
    if not (0 <= (max_penalty_db or 0) <= 100 and 0 <= (min_esnr_db or 0) <= 100):
        raise FxdspError("A budget must be a number of dB from 0 to 100.")


def check_bits(*widths: int | None, guard_bits: int = 0) -> None:
    """Refuse word lengths outside the supported range."""
    for bits in widths:
        if bits is not None and bits not in range(MIN_BITS, MAX_BITS + 1):
            raise FxdspError(
                f"A word length of {bits} bits is not supported. Choose {MIN_BITS} to {MAX_BITS} bits."
            )
    if guard_bits not in range(MAX_GUARD_BITS + 1):
        raise FxdspError(f"{guard_bits} guard bits are not supported. Choose 0 to {MAX_GUARD_BITS}.")
