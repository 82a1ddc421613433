"""The choices for a design, with their defaults and limits. Imports nothing heavy, so a refusal is quick."""

import re
from enum import StrEnum

from fxdsp.errors import FxdspError

MIN_BITS, MAX_BITS = 4, 18
MAX_GUARD_BITS = 6
DEFAULT_BITS, DEFAULT_GUARD_BITS = 10, 3
MAX_LANES = 128
DEFAULT_CLOCK_MHZ = 400.0


class Rounding(StrEnum):
    """What requantizing does with the bits that it drops."""

    HALF_UP = "half-up"
    """To the nearest value, ties towards +∞: one constant added."""
    HALF_EVEN = "half-even"
    """To the nearest value, ties to the even one."""
    FLOOR = "floor"
    """Towards −∞: the bits are just dropped."""


class Constants(StrEnum):
    """How the Verilog multiplies by the CD filters' taps."""

    ADDERS = "adders"
    """With shifts and shared adders."""
    MULTIPLIERS = "multipliers"
    """With `*`, for an FPGA that has DSP blocks to spare."""


class Target(StrEnum):
    """What to synthesize for."""

    XILINX = "xilinx"
    ECP5 = "ecp5"
    GATES = "gates"


class Objective(StrEnum):
    """What a search minimizes."""

    BALANCED = "balanced"
    BIT_OPERATIONS = "bit-operations"
    MULTIPLICATIONS = "multiplications"


def check_choice(value: str, choices: type[StrEnum]) -> None:
    if value not in list(choices):
        raise FxdspError(f"Unknown {choices.__name__.lower()} {value!r}. Choose one of {', '.join(choices)}.")


def check_budget(max_penalty_db: float | None, min_esnr_db: float | None, objective: str) -> None:
    check_choice(objective, Objective)
    if (max_penalty_db is None) == (min_esnr_db is None):
        raise FxdspError("Give one budget: --max-penalty-db or --min-esnr-db.")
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


def check_layout(lanes: int = 1, prefix: str = "fxdsp", clock_mhz: float = DEFAULT_CLOCK_MHZ) -> None:
    if not 1 <= clock_mhz <= 100_000:
        raise FxdspError(f"A clock of {clock_mhz} MHz is not plausible. Give 1 to 100000.")
    if lanes not in range(1, MAX_LANES + 1):
        raise FxdspError(f"{lanes} lanes are not supported. Choose 1 to {MAX_LANES}.")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise FxdspError(
            f"The prefix {prefix!r} is no name. Use a letter, then up to 39 letters, digits or _."
        )
