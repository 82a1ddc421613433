"""Exports of format version 1. They keep their own Verilog and testbench; here is what those assume."""

from dataclasses import dataclass

from fxdsp.config.export_options import Pipeline
from fxdsp.fixed.design import FixedBlock, FixedChain
from fxdsp.hardware.rtl.cd_sums import cd_sums
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.hardware.stimuli.cases import Case, Commit, design_under_test, mixed_frames
from fxdsp.support.arrays import IntArray

_KERR_CLOCKS = 10
"""A Kerr block's latency without a power filter."""
IMPLIED_OPTIONS = {
    "pipeline": Pipeline.DEEP,
    "free_running": False,
    "flush": False,
    "bus_clock_mhz": None,
    "active_low_reset": False,
    "booth": False,
}
"""What an export has where its manifest is older than the option. It is independent of any default."""


@dataclass(frozen=True)
class Version1Layout(Layout):
    """It has a register after every adder, and none in front of a multiplier."""

    @property
    def sharing_lanes(self) -> int:
        return 1

    def block_latency(self, block: FixedBlock) -> int:
        if block.traits.hard_wired:
            return max(cd_sums(block, self.constants).stages, 1) + 2
        # A tree of adders, with a clock for the products and one for the rounding.
        summing = (block.terms - 1).bit_length() + 2
        if block.kerr:
            filtering = 2 + summing if block.kerr.smoothed else 0
            return _KERR_CLOCKS + filtering
        return summing + 1


def make_case(layout: Layout, name: str, counts: IntArray) -> Case:
    """Return the case that the vectors of this name hold. "update" has one commit, half-way."""
    design = design_under_test(layout.design, name)
    commits = [Commit((design.delay + counts.shape[1]) // 2 // layout.lanes, _scrambled(design))]
    frames = mixed_frames(counts.shape[1] // layout.lanes)
    return Case(name, design, counts, layout.framing, frames, commits if name == "update" else ())


def _scrambled(design: FixedChain) -> FixedChain:
    """Invert every bit of each bank and reverse its order."""
    blocks = [
        b.model_copy(update={"coefficients": tuple(~v for v in b.coefficients[::-1])})
        if b.is_rewritable
        else b
        for b in design.blocks
    ]
    return design.model_copy(update={"blocks": tuple(blocks)})
