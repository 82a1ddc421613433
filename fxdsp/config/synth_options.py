"""The choices for a synthesis. Imports nothing heavy."""

from enum import StrEnum


class Target(StrEnum):
    """What to synthesize for."""

    XILINX = "xilinx"
    ECP5 = "ecp5"
    GATES = "gates"
