"""What the Verilog makes of an overlap-save filter at a number of lanes: its engine, stages and buffers.

The engine is a pipelined FFT that takes `width` samples a clock, a power of two. Its stages are the design's,
so the bits do not depend on that. A rotator whose factors repeat within a beat has constants, not a table.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from fxdsp.config.export_options import Constants
from fxdsp.fixed.design import FixedBlock
from fxdsp.fixed.overlap_save import Butterflies, OverlapSave, Rotator
from fxdsp.hardware.rtl.shift_add import csd_digits
from fxdsp.hardware.rtl.staging import Staging
from fxdsp.support.arrays import IntArray

MOST_DELAY_REGISTERS = 4
"""A longer delay line is a RAM."""
READ_CLOCKS = 2
"""Those of a sample buffer."""


class Widths(NamedTuple):
    """How many engines take a filter's blocks in turn, and each one's samples a clock."""

    engines: int
    width: int

    @classmethod
    def of(cls, size: int, hop: int, lanes: int) -> "Widths":
        """Return the narrowest that finishes a block before the next one is complete."""
        count = math.ceil(lanes / hop)
        return cls(count, 1 << (math.ceil(size * lanes / (count * hop)) - 1).bit_length())


def busy_share(fft: OverlapSave, lanes: int) -> float:
    """Return the share of the clocks in which an engine works, at full rate."""
    count, width = Widths.of(fft.size, fft.hop, lanes)
    return lanes * fft.size / (fft.hop * count * width)


def product_factors(factors: IntArray) -> IntArray:
    """Return (c, c + s, s − c) for each row (c, s): what a complex product in three multiplies by."""
    cos, sin = factors.T
    return np.column_stack([cos, cos + sin, sin - cos])


def real_products(rotator: Rotator, fft: OverlapSave) -> float:
    """Return a rotator's real multiplications for one value: three, and none by 0, ±1 or ±j."""
    factors = rotator.factors
    on_an_axis = (factors == 0).any(1)
    is_trivial = on_an_axis & (abs(factors).sum(1) == 1 << fft.fraction_bits) & (not rotator.is_response)
    return float(np.count_nonzero(product_factors(factors[~is_trivial]))) / len(factors)


@dataclass(frozen=True)
class ButterflyStage:
    form: ClassVar = "butterflies"
    in_bits: int
    distance: int
    turned: int
    turn: int
    delay: int
    """The clocks that the earlier sample waits: 0 if both are in one beat."""
    latency: int


@dataclass(frozen=True, eq=False)
class _RotatorStage:
    holds: str
    in_bits: int
    out_bits: int
    factor_bits: int
    shift: int
    factors: IntArray
    latency: int

    @property
    def sum_bits(self) -> int:
        return self.in_bits + self.factor_bits + 1

    def _digest(self, *more: int) -> str:
        """Equal stages of different steps get one name, and so one module."""
        return hashlib.sha256(repr((more, self.factors.tolist())).encode()).hexdigest()[:8]


@dataclass(frozen=True, eq=False)
class TableStage(_RotatorStage):
    """A rotator with multipliers. Its table has a row of `width` factors for each beat."""

    form: ClassVar = "table"
    width: int

    @cached_property
    def module(self) -> str:
        return f"fft_table_{len(self.factors)}_{self._digest(self.width, self.factor_bits)}"

    @property
    def rows(self) -> int:
        return max(len(self.factors) // self.width, 1)

    @property
    def address_bits(self) -> int:
        return (self.rows - 1).bit_length()

    @property
    def entry_bits(self) -> int:
        return 3 * self.factor_bits * self.width

    @cached_property
    def words(self) -> list[int]:
        """Each row as one unsigned number."""
        fields = np.resize(product_factors(self.factors), (self.rows, 3 * self.width)) % (
            1 << self.factor_bits
        )
        return [sum(field << k * self.factor_bits for k, field in enumerate(row)) for row in fields.tolist()]


class ConstantProduct(NamedTuple):
    """A complex product with the constant cos + j·sin."""

    cos: int
    sin: int

    @property
    def terms(self) -> dict[str, list[tuple[str, int]]]:
        """Its three products, as operands with their constants. re is common + to_re, and im likewise."""
        cos, sin = self
        if not (cos and sin):  # on an axis nothing is common
            return {"common": [], "to_re": [("i", cos), ("q", -sin)], "to_im": [("q", cos), ("i", sin)]}
        return {"common": [("sum", cos)], "to_re": [("q", -cos - sin)], "to_im": [("i", sin - cos)]}

    @property
    def expressions(self) -> dict[str, str]:
        """The same in Verilog, with each constant in canonical signed digits.

        The offset HALF, which rounds, is one more term of `common`. It would otherwise need an adder.
        """
        expressions = {}
        for name, terms in self.terms.items():
            rows = [(digit, operand) for operand, constant in terms for digit in csd_digits(constant)[::-1]]
            rows.sort(key=lambda row: row[0].sign < 0)  # a sum that starts with a plus needs no negation
            text = " ".join(
                ("+ " if digit.sign > 0 else "- ")
                + (f"({operand} <<< {digit.shift})" if digit.shift else operand)
                for digit, operand in rows
            )
            if name == "common":
                text += " + HALF"
            expressions[name] = text.strip().removeprefix("+ ") or "0"
        return expressions


@dataclass(frozen=True, eq=False)
class ConstantStage(_RotatorStage):
    """A rotator built from adders."""

    form: ClassVar = "constants"

    @property
    def sum_bits(self) -> int:
        """There is room for the offset that rounds, too."""
        return max(super().sum_bits, self.shift + 1)

    @cached_property
    def module(self) -> str:
        digest = self._digest(self.in_bits, self.out_bits, self.sum_bits, self.shift)
        return f"fft_constants_{len(self.factors)}_{digest}"

    @cached_property
    def products(self) -> list[ConstantProduct]:
        return [ConstantProduct(cos, sin) for cos, sin in self.factors.tolist()]


EngineStage = ButterflyStage | TableStage | ConstantStage


@dataclass(frozen=True, eq=False)
class FftEngine:
    """An overlap-save filter as the templates build it. `count` such engines take its blocks in turn."""

    fft: OverlapSave
    lanes: int
    count: int
    width: int
    stages: tuple[EngineStage, ...]
    result_bits: int

    @property
    def count_bits(self) -> int:
        """The width of a beat's number in its block."""
        return max((self.fft.size // self.width - 1).bit_length(), 1)

    @property
    def transform_clocks(self) -> int:
        return sum(stage.latency for stage in self.stages)

    @property
    def _margin_clocks(self) -> int:
        """How much later than a block's first result its first kept one can be, rounded up, and one more."""
        return math.ceil(self.fft.margin / self.width) + 1

    @property
    def wait_clocks(self) -> int:
        """The clocks from an input beat until its outputs can be read.

        A block is read from two clocks after its last beat. Its results are rounded, and then written.
        """
        return 2 + READ_CLOCKS + self.transform_clocks + 2 + self._margin_clocks

    @property
    def latency(self) -> int:
        return self.wait_clocks + READ_CLOCKS

    @property
    def banks(self) -> int:
        return max(1 << (max(self.lanes, self.width) - 1).bit_length(), 2)

    @property
    def in_rows(self) -> int:
        """It holds a block, the rest of its last beat, and the beat that comes as it is first read."""
        return max(math.ceil((self.fft.size + 2 * self.lanes) / self.banks), 2)

    @property
    def out_rows(self) -> int:
        """The buffer holds a hop, and those outputs before it that are still to be read."""
        return max(math.ceil((self.fft.hop + (self._margin_clocks + 2) * self.lanes) / self.banks), 2)


@lru_cache(maxsize=512)
def fft_engine(block: FixedBlock, lanes: int, staging: Staging, constants: Constants) -> FftEngine:
    fft = block.fft
    assert fft
    count, width = Widths.of(fft.size, fft.hop, lanes)
    bits = block.input_bits
    stages: list[EngineStage] = []
    is_inverse = False
    for stage in fft.stages():
        if isinstance(stage, Butterflies):
            delay = stage.distance // width
            stages.append(ButterflyStage(bits, *stage, delay, delay + staging.round_clocks))
            bits += 1
            continue
        is_inverse |= stage.is_response
        holds = f"The {'conjugate ' * is_inverse}twiddles for transforms of {len(stage.factors)} points"
        if stage.is_response:
            holds = "A CD filter's response, in bit-reversed order"
        formats = (holds, bits, fft.word_bits, fft.factor_bits, stage.shift, stage.factors)
        latency = 2 + staging.round_clocks
        if len(stage.factors) <= width and constants is Constants.ADDERS:
            stages.append(ConstantStage(*formats, latency + staging.operand_clocks))
        else:
            stages.append(
                TableStage(*formats, latency + staging.operand_clocks + staging.product_clocks, width)
            )
        bits = fft.word_bits
    return FftEngine(fft, lanes, count, width, tuple(stages), bits)
