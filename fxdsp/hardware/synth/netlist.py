"""Reading a Yosys netlist: resources, and the longest path between registers."""

import graphlib
import re
from dataclasses import dataclass
from typing import Any

# The LUTs in one cell. A carry cell of the ECP5 holds two; a shift register of Xilinx takes one.
_LUTS = {r"LUT\d|SRLC?\d+E|INV": 1, r"CCU2C": 2}
_FLIP_FLOP = r"FD[RSCP]E|TRELLIS_FF|\$_(S?DFF|DLATCH).*"
_DSP = r"DSP48E\d|MULT18X18D"
_MEMORY = r"RAMB\d+E\d|DP16KD|PDPW16KD"
_CARRY = r"CARRY\d|CCU2C"


@dataclass(frozen=True)
class Resources:
    """`logic` is LUTs on an FPGA, and two-input gates otherwise."""

    logic: int
    flip_flops: int
    dsps: int
    block_rams: int
    logic_depth: int


def read_resources(module: dict[str, Any]) -> Resources:
    """Count the cells of a flattened module from `write_json`."""
    kinds = [cell["type"] for cell in module["cells"].values()]

    def count(pattern: str) -> int:
        return sum(bool(re.fullmatch(pattern, kind)) for kind in kinds)

    gates = count(r"\$_.*") - count(r"\$_(S?DFF|DLATCH).*")
    logic = gates + sum(size * count(pattern) for pattern, size in _LUTS.items())
    return Resources(
        logic=logic,
        flip_flops=count(_FLIP_FLOP),
        dsps=count(_DSP),
        block_rams=count(_MEMORY),
        logic_depth=max(depths(module).values(), default=0),
    )


def depths(module: dict[str, Any]) -> dict[int, int]:
    """Return the cells between each combinational net and the registers or ports before it.

    A whole carry chain counts as one cell.
    """
    drivers: dict[int, str] = {}
    inputs: dict[str, list[int]] = {}
    cells = module["cells"]
    for name, cell in cells.items():
        if not re.fullmatch(rf"{_FLIP_FLOP}|{_MEMORY}|SRL.*|\$scopeinfo", cell["type"]):
            inputs[name] = []
            for port, bits in cell["connections"].items():
                if cell["port_directions"][port] == "output":
                    drivers |= dict.fromkeys(bits, name)
                else:
                    inputs[name] += bits
    before = {name: {drivers[bit] for bit in bits if bit in drivers} for name, bits in inputs.items()}
    is_carry = {name: bool(re.fullmatch(_CARRY, cells[name]["type"])) for name in before}
    level: dict[str, int] = {}
    for name in graphlib.TopologicalSorter(before).static_order():
        through = (level[k] if is_carry[name] and is_carry[k] else level[k] + 1 for k in before[name])
        level[name] = max(through, default=1)
    return {bit: level[name] for bit, name in drivers.items()}
