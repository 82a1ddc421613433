"""The choices for an export, with their defaults and limits. Imports nothing heavy."""

import re
from enum import StrEnum

from fxdsp.support.errors import FxdspError

MAX_LANES = 128
DEFAULT_CLOCK_MHZ = 400.0


class Constants(StrEnum):
    """How the Verilog multiplies by the CD filters' taps."""

    ADDERS = "adders"
    """With shifts and shared adders."""
    MULTIPLIERS = "multipliers"
    """With `*`, for an FPGA that has DSP blocks to spare."""


def check_layout(lanes: int = 1, prefix: str = "fxdsp", clock_mhz: float = DEFAULT_CLOCK_MHZ) -> None:
    if not 1 <= clock_mhz <= 100_000:
        raise FxdspError(f"A clock of {clock_mhz} MHz is not plausible. Give 1 to 100000.")
    if lanes not in range(1, MAX_LANES + 1):
        raise FxdspError(f"{lanes} lanes are not supported. Choose 1 to {MAX_LANES}.")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise FxdspError(
            f"The prefix {prefix!r} is no name. Use a letter, then up to 39 letters, digits or _."
        )
