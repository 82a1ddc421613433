"""The choices for a synthesis. Imports nothing heavy."""

from enum import StrEnum

SPEED_GRADES = (6, 7, 8)
"""Of the ECP5, from the slowest to the fastest."""
DEFAULT_BITS_PER_SYMBOL = 4.0
"""What Gaussian symbols count as for the energy a bit: as much as 16-QAM."""


class Target(StrEnum):
    """What to synthesize for."""

    XILINX = "xilinx"
    ECP5 = "ecp5"
    GATES = "gates"
    ASIC = "asic"
