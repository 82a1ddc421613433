"""Where the pipeline's registers go. Delays are counted in levels: one level is one adder."""

from collections.abc import Sequence
from dataclasses import dataclass

from fxdsp.config.export_options import Pipeline

_MULTIPLIER_LEVELS = 4
_ROUNDING_LEVELS = 2
_SHORT_SQUARE_BITS = 7
"""Up to this width, rounding a value and squaring it share a clock."""


@dataclass(frozen=True)
class Staging:
    """Every block starts with a register. These numbers place the others."""

    levels: int
    """The levels of a sum of products that share a clock."""
    cd_levels: int
    """The same in a CD filter, where adders with shifted operands overlap less."""
    shaping_passes: int
    """The passes of shaped rounding that share a clock."""
    operand_clocks: int = 0
    """1 gives each multiplier its own operand registers."""
    round_clocks: int = 0
    """1 gives rounding and saturation a clock of their own."""

    @classmethod
    def of(cls, pipeline: Pipeline) -> "Staging":
        return _STAGINGS[pipeline]

    @property
    def product_levels(self) -> int:
        """A multiplier is never cut, so it takes one clock at most."""
        return min(_MULTIPLIER_LEVELS, self.levels)

    @property
    def product_clocks(self) -> int:
        """1 if a register follows a multiplier, and whatever else takes as long."""
        return self.product_levels // self.levels

    @property
    def pairing_clocks(self) -> int:
        """1 if a fast FIR's differences need a register in front of multipliers that otherwise have none."""
        return self.product_clocks - self.operand_clocks

    def clocks_after(self, level: int) -> int:
        """Return 1 if a register follows this level of a sum of products. Level 0 is the products."""
        return 1 if (self.product_levels + level) % self.levels == 0 else 0

    def sum_clocks(self, terms: int) -> int:
        """Return the latency of a rounded sum of `terms` products."""
        tree = (self.product_levels + (terms - 1).bit_length()) // self.levels
        return self.operand_clocks + tree + self.round_clocks

    def narrow_clocks(self, bits: int) -> int:
        """Return 1 if a Kerr block's narrow copy is registered. Short squares leave time to round it."""
        too_slow = self.product_clocks and bits > _SHORT_SQUARE_BITS
        return 1 if self.round_clocks or too_slow else 0

    def cd_cuts(self, multiplies: Sequence[bool]) -> list[int]:
        """Return the levels, from 1, that end in registers in a CD filter. Rounding follows the last."""
        delays = [min(_MULTIPLIER_LEVELS, self.cd_levels) if product else 1 for product in multiplies]
        cuts = []
        used = 0
        for level, delay in enumerate([*delays, min(_ROUNDING_LEVELS, self.cd_levels)]):
            if used + delay > self.cd_levels:
                cuts.append(level)
                used = 0
            used += delay
        return cuts

    def shaping_stages(self, lanes: int, period: int) -> int:
        """Return the registers that a sum passes while shaped rounding corrects it."""
        return 1 if lanes <= self.shaping_passes else -(-(period - 1) // self.shaping_passes)


_STAGINGS = {
    Pipeline.DEEP: Staging(levels=1, cd_levels=1, shaping_passes=1, operand_clocks=1, round_clocks=1),
    Pipeline.BALANCED: Staging(levels=4, cd_levels=3, shaping_passes=2),
    Pipeline.SHALLOW: Staging(levels=8, cd_levels=8, shaping_passes=4),
}
