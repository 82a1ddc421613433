"""The choices for an export, with their defaults and limits. Imports nothing heavy."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any, TypeVar

from fxdsp.config.design_options import check_choice
from fxdsp.support.errors import FxdspError

MAX_LANES = 1024
"""Enough for 200 GBd at two samples a symbol and 400 MHz."""
MAX_RECEIVER_LANES = 512

Function = TypeVar("Function", bound=Callable[..., Any])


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


@dataclass(frozen=True, kw_only=True)
class ChainOptions:
    """The part of `ExportOptions` that shapes the chain's Verilog, and that an export's manifest records.

    None of them changes a bit of the output.

    Attributes:
        lanes: Samples a clock, 1 to 1024.
        prefix: Starts the name of every Verilog module.
        constants: What the CD filters are built from: "adders" or "multipliers".
        static: Make the PMD coefficients constants, and leave out the AXI4-Lite port.
        pipeline: How often registers cut the logic: "deep", "balanced" or "shallow".
        free_running: Leave out backpressure. The streams have no tready, and the design is smaller.
        flush: Push each frame out at its tlast, without the group delay, as a DMA engine needs.
        bus_clock_mhz: Give the AXI4-Lite port a separate clock, at this rate in MHz.
        active_low_reset: The reset port is rst_n instead of rst.
        booth: Spell the multipliers out as radix-4 Booth rows, which is smaller in a cell library but uses
            no DSP blocks. None stands for the value of `free_running`.
    """

    lanes: int = 1
    prefix: str = "fxdsp"
    constants: Constants = Constants.ADDERS
    static: bool = False
    pipeline: Pipeline = Pipeline.BALANCED
    free_running: bool = False
    flush: bool = False
    bus_clock_mhz: float | None = None
    active_low_reset: bool = False
    booth: bool | None = None

    def __post_init__(self) -> None:
        check_choice(self.constants, Constants)
        check_choice(self.pipeline, Pipeline)
        # A choice may come as a string, and `booth` as None. Both are settled here, once.
        object.__setattr__(self, "constants", Constants(self.constants))
        object.__setattr__(self, "pipeline", Pipeline(self.pipeline))
        if self.booth is None:
            object.__setattr__(self, "booth", self.free_running)
        self._check_ranges()
        self._check_combination()

    def _check_ranges(self) -> None:
        if self.lanes not in range(1, MAX_LANES + 1):
            raise FxdspError(f"{self.lanes} lanes are not supported. Choose 1 to {MAX_LANES}.")
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", self.prefix):
            raise FxdspError(
                f"The prefix {self.prefix!r} is no name. Use a letter, then up to 39 letters, digits or _."
            )
        _check_clock(self.bus_clock_mhz)

    def _check_combination(self) -> None:
        if self.free_running and self.flush:
            raise FxdspError(
                "--flush holds the input back after each frame, and --free-running has no tready to do that. "
                "Leave out one of them."
            )
        if self.static and self.bus_clock:
            raise FxdspError(
                "--static has no register bus for --bus-clock-mhz to clock. Leave out one of them."
            )

    @property
    def chain_options(self) -> dict[str, Any]:
        """The fields of `ChainOptions` by name, without those that a subclass adds."""
        return {field.name: getattr(self, field.name) for field in fields(ChainOptions)}

    @property
    def flags(self) -> str:
        """The same as options of `fxdsp export`."""
        flags = []
        for name, value in self.chain_options.items():
            if value is True:
                flags.append(flag_of(name))
            elif value:
                flags.append(f"{flag_of(name)} {value}")
        if self.free_running and not self.booth:
            flags.append("--no-booth")
        return " ".join(flags)

    @property
    def stalls(self) -> bool:
        """Whether the streams have tready, so that backpressure can stall them."""
        return not self.free_running

    @property
    def bus_clock(self) -> bool:
        """Whether the AXI4-Lite port has a separate clock."""
        return self.bus_clock_mhz is not None

    @property
    def reset(self) -> str:
        """The name of the reset port."""
        return "rst_n" if self.active_low_reset else "rst"


@dataclass(frozen=True, kw_only=True)
class ExportOptions(ChainOptions):
    """Every option of an export. Making one checks it, and raises `FxdspError` with the remedy.

    Attributes:
        clock_mhz: The stream's clock in MHz, for the timing constraint and the datasheet's rates.
        receiver: Put the live receiver round the chain: the loops that hold a fibre, and the decisions.
        steer: Give the live receiver SOP tracking, for a state of polarization that moves fast and far.
    """

    clock_mhz: float = 400.0
    receiver: bool = False
    steer: bool = False

    @property
    def needs_direct_forms(self) -> str | None:
        """The flag of an option that cannot yet be combined with overlap-save filters, if any is chosen."""
        return flag_of("flush") if self.flush else None

    def __post_init__(self) -> None:
        _check_clock(self.clock_mhz)
        super().__post_init__()
        if self.steer and not self.receiver:
            raise FxdspError("--steer adds SOP tracking to a live receiver. Add --receiver.")
        if self.receiver and self.lanes > MAX_RECEIVER_LANES:
            raise FxdspError(f"--receiver takes up to {MAX_RECEIVER_LANES} lanes, not {self.lanes}.")
        for chosen, reason in (
            (self.static, "needs the registers that --static leaves out"),
            (self.flush, "holds an endless stream, and --flush would empty it after each frame"),
            (self.bus_clock, "has its registers on the stream's clock, so it cannot take --bus-clock-mhz"),
        ):
            if self.receiver and chosen:
                raise FxdspError(f"--receiver {reason}. Leave out one of them.")


def flag_of(name: str) -> str:
    """Return the command line's spelling of a keyword."""
    return "--" + name.replace("_", "-")


def takes_export_options(function: Function) -> Function:
    """Put the fields of `ExportOptions` in place of `**options` in a function's signature and `Args:`."""
    signature = inspect.signature(function)
    named = [parameter for parameter in signature.parameters.values() if parameter.name != "options"]
    keywords = inspect.signature(ExportOptions).parameters.values()
    function.__signature__ = signature.replace(parameters=[*named, *keywords])  # type: ignore[attr-defined]
    entries = "\n".join(_attributes_section(options) for options in (ChainOptions, ExportOptions))
    function.__doc__ = re.sub(r"(?m)^ +\*\*options: .*", lambda _: entries, inspect.getdoc(function) or "")
    return function


def _attributes_section(documented: type) -> str:
    return (inspect.getdoc(documented) or "").partition("Attributes:\n")[2]


def _check_clock(mhz: float | None) -> None:
    if mhz is not None and not 1 <= mhz <= 100_000:
        raise FxdspError(f"A clock of {mhz} MHz is not plausible. Give 1 to 100000.")
