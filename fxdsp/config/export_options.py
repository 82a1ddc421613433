"""The choices for an export, with their defaults and limits. Imports nothing heavy."""

import re
from enum import StrEnum

from fxdsp.support.errors import FxdspError

MAX_LANES = 256
DEFAULT_CLOCK_MHZ = 400.0


class Constants(StrEnum):
    """How the Verilog multiplies by the CD filters' taps."""

    ADDERS = "adders"
    """With shifts and shared adders."""
    MULTIPLIERS = "multipliers"
    """With `*`, for an FPGA that has DSP blocks to spare."""


class Pipeline(StrEnum):
    """How much logic lies between two registers."""

    DEEP = "deep"
    """One adder, or one multiplier with registers on both sides: for an FPGA at its highest clock."""
    BALANCED = "balanced"
    """One multiplier, or as many adders as take the same time."""
    SHALLOW = "shallow"
    """A whole sum of products: the fewest registers, at about half the clock."""


def check_layout(lanes: int = 1, prefix: str = "fxdsp", clock_mhz: float = DEFAULT_CLOCK_MHZ) -> None:
    check_clock(clock_mhz)
    if lanes not in range(1, MAX_LANES + 1):
        raise FxdspError(f"{lanes} lanes are not supported. Choose 1 to {MAX_LANES}.")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise FxdspError(
            f"The prefix {prefix!r} is no name. Use a letter, then up to 39 letters, digits or _."
        )


def check_clock(mhz: float | None) -> None:
    if mhz is not None and not 1 <= mhz <= 100_000:
        raise FxdspError(f"A clock of {mhz} MHz is not plausible. Give 1 to 100000.")


def check_combination(static: bool, free_running: bool, flush: bool, bus_clock: bool) -> None:
    """Refuse options that exclude each other."""
    if free_running and flush:
        raise FxdspError(
            "--flush holds the input back after each frame, and --free-running has no tready to do that. "
            "Leave out one of them."
        )
    if static and bus_clock:
        raise FxdspError("--static has no register bus for --bus-clock-mhz to clock. Leave out one of them.")


def check_receiver(receiver: bool, steer: bool, static: bool, flush: bool, bus_clock: bool) -> None:
    """Refuse what --receiver cannot be combined with."""
    if steer and not receiver:
        raise FxdspError("--steer turns the rotation in front of a live receiver. Add --receiver.")
    for chosen, reason in (
        (static, "needs the registers that --static leaves out"),
        (flush, "holds an endless stream, and --flush would empty it after each frame"),
        (bus_clock, "has its registers on the stream's clock, so it cannot take --bus-clock-mhz"),
    ):
        if receiver and chosen:
            raise FxdspError(f"--receiver {reason}. Leave out one of them.")
