"""What each kind of block is in the Verilog: its module, parameters, table and latency.

This is the hardware layer's one home for kinds. A rewritable filter needs just a template with its kind's
name, and a line in `COEFFICIENT_ORDER`.
"""

from dataclasses import dataclass
from typing import NamedTuple

from fxdsp.chain.kinds import Kind
from fxdsp.config.design_options import Rounding
from fxdsp.config.export_options import Constants
from fxdsp.fixed.design import FRACTION_BITS, FixedBlock, FixedChain, Kerr
from fxdsp.fixed.stokes_branch import StokesBranch
from fxdsp.hardware.rtl.cd_sums import CdSums, cd_sums
from fxdsp.hardware.rtl.fft_engine import FftEngine, TableStage, fft_engine
from fxdsp.hardware.rtl.staging import Staging

COEFFICIENT_ORDER = {
    Kind.CD_FILTER: "(re, im) from the centre tap outwards; or for an overlap-save filter, in `_response`, "
    "(re, im) of each bin from frequency 0 up",
    Kind.DGD_FILTER: "the taps for x, newest sample first; y gets them reversed",
    Kind.ROTATION: r"(re, im) of a, then of b, for [[a, b], [−b\*, a\*]]",
    Kind.MIMO_FILTER: "[output][input][tap] of (re, im), newest sample first",
    Kind.IQ_FILTER: "[polarization][output: I, Q][input: I, Q][tap], newest sample first",
    Kind.KERR: "the power filter, if there is one, from the centre tap outwards; and in `_table`, (re, im) "
    "of (exp(jφ) − 1)·2^`table_shift` for each address, or of jφ in a linear step",
    Kind.STOKES_KERR: "the power's filter from the centre tap outwards, then the other Stokes parameters'",
}
TABLE_CLOCKS = 2
"""A Kerr table registers its address and its entry."""
# The values of requantize.v's parameter ROUNDING.
_ROUNDING_CODES = {Rounding.FLOOR: 0, Rounding.HALF_UP: 1, Rounding.SHAPED: 1, Rounding.HALF_EVEN: 2}
_FOR_SHAPING = 3


class TableField(NamedTuple):
    value: int
    bits: int


@dataclass(frozen=True)
class Table:
    """A Kerr block's ROM. A row has its fields with the highest first."""

    module: str
    holds: str
    rows: list[tuple[TableField, ...]]

    @classmethod
    def of(cls, step: int, kerr: Kerr) -> "Table":
        module = f"kerr_table_{step:02}"
        bits = kerr.table_bits
        if kerr.linear:
            return cls(module, "sin", [(TableField(im, bits),) for _, im in kerr.table])
        rows = [(TableField(im, bits), TableField(re, bits)) for re, im in kerr.table]
        return cls(module, "{sin, cos - 1}", list(rows))

    @property
    def address_bits(self) -> int:
        return (len(self.rows) - 1).bit_length()

    @property
    def entry_bits(self) -> int:
        return sum(field.bits for field in self.rows[0])

    @property
    def words(self) -> list[int]:
        """Each entry as one unsigned number."""
        return [int("".join(f"{value % 2**bits:0{bits}b}" for value, bits in row), 2) for row in self.rows]

    @property
    def lines(self) -> list[str]:
        """The items of its case statement, each with its signed values in a comment."""
        lines = []
        for address, (word, row) in enumerate(zip(self.words, self.rows, strict=True)):
            values = ", ".join(str(field.value) for field in row)
            lines.append(f"{self.address_bits}'d{address}: entry = {self.entry_bits}'h{word:x};  // {values}")
        return lines


@dataclass(frozen=True)
class Part:
    """A block of a design, as the templates build it."""

    block: FixedBlock
    design: FixedChain
    staging: Staging
    constants: Constants
    lanes: int
    sharing: int = 1
    """The lanes that share their products, as a fast FIR."""

    @property
    def paired(self) -> bool:
        return self.sharing == 2

    @property
    def sums(self) -> CdSums:
        """A hard-wired filter's adder graph."""
        return cd_sums(self.block, self.constants, self.sharing > 1)

    @property
    def engine(self) -> FftEngine:
        """An overlap-save filter's engine."""
        return fft_engine(self.block, self.lanes, self.staging, self.constants)

    @property
    def name(self) -> str:
        """The instance's name, and that of its template."""
        return self.block.kind.value

    @property
    def module(self) -> str:
        """A hard-wired filter has a module for its step. The others share one for each kind."""
        return f"{self.name}_{self.block.step:02}" if self.block.traits.hard_wired else self.name

    @property
    def shared_modules(self) -> list[str]:
        """The modules that it needs and that are the same in every step, each after those that it uses.

        Each is named by its template, whose folder is no part of the module's name.
        """
        if self.block.fft:
            return self._fft_modules()
        modules = []
        if not self.block.traits.one_tap:
            modules.append("sample_window")
        if self.block.stokes:
            modules += ["multiplier", "dot_product", "complex_product"]
            modules += [
                f"stokes/{name}"
                for name in ("group_place", "stokes_lane", "stokes_filter", "stokes_rotator", self.name)
            ]
        elif not self.block.traits.hard_wired:
            modules.append("multiplier")
            modules.append("rotation_lane" if is_quaternion(self.block) else "dot_product")
            if self.block.kerr:
                modules += ["power_filter", "kerr_lane"]
            if self.paired:
                modules.append("fast_fir")
            modules.append(self.name)
        if self.shaped:
            modules.append("noise_shaper")
        return modules

    def _fft_modules(self) -> list[str]:
        modules = ["fft/sample_buffer", "fft/overlap_save", "fft/fft_butterflies"]
        if self.engine.width < self.engine.fft.size:
            modules.insert(0, "fft/ram_delay")
        if any(isinstance(stage, TableStage) for stage in self.engine.stages):
            modules += ["multiplier", "complex_product", "fft/fft_product", "fft/fft_rotator"]
        return modules

    @property
    def constant(self) -> str | None:
        """The name of its coefficients in the step's file, if they stand there."""
        listed = self.block.coefficients and not self.block.traits.hard_wired
        return f"{self.name.upper()}_COEFS" if listed else None

    @property
    def table(self) -> Table | None:
        return Table.of(self.block.step, self.block.kerr) if self.block.kerr else None

    @property
    def shaped(self) -> bool:
        return self.block.output.shaped

    @property
    def result_bits(self) -> int:
        """The width that its module puts out. For the shaper that is a fraction more, and one bit on top."""
        bits = self.block.output.bits
        return max(bits, FRACTION_BITS) + FRACTION_BITS + 1 if self.shaped else bits

    @property
    def parameters(self) -> dict[str, int | str]:
        """Those of its module, but for LANES."""
        block = self.block
        rounding = _ROUNDING_CODES[self.design.rounding]
        values: dict[str, int | str] = {
            "IN_WIDTH": block.input_bits,
            "OUT_WIDTH": self.result_bits,
            "SHIFT": block.output.shift - FRACTION_BITS if self.shaped else block.output.shift,
            "ROUNDING": _FOR_SHAPING if self.shaped else rounding,
        }
        if block.traits.hard_wired:
            return values
        values["SUM_WIDTH"] = block.accumulator_bits
        if block.stokes:
            return values | self._stokes_parameters(block.stokes)
        if not block.traits.one_tap:
            values["TAPS"] = block.length
        if self.paired:
            values["PAIRED"] = 1
        if block.coefficients:
            values["COEF_WIDTH"] = block.coef_bits
        if block.kerr:
            values |= self._kerr_parameters(block.kerr, rounding)
        return values

    def _kerr_parameters(self, kerr: Kerr, rounding: int) -> dict[str, int | str]:
        values: dict[str, int | str] = {
            "POWER_ROUNDING": rounding,
            "NARROW_WIDTH": kerr.narrow.bits,
            "NARROW_SHIFT": kerr.narrow.shift,
            "NARROW_CLOCKS": self.staging.narrow_clocks(kerr.narrow.bits),
            "SQUARE_SUM_WIDTH": kerr.square_sum_bits,
            "POWER_WIDTH": kerr.power.bits,
            "POWER_SHIFT": kerr.power.shift,
            "LINEAR": int(kerr.linear),
            "ADDRESS_WIDTH": kerr.address.bits,
            "TABLE_SHIFT": kerr.table_shift,
            "TABLE_WIDTH": kerr.table_bits,
            "ENTRY_WIDTH": kerr.table_bits * (1 if kerr.linear else 2),
        }
        if kerr.smoothed and self.constant:
            values["SMOOTHED_SUM_WIDTH"] = self.block.sum_bits
            values["SMOOTHED_SHIFT"] = kerr.smoothed.shift
            values["COEFS"] = self.constant
        return values

    def _stokes_parameters(self, branch: StokesBranch) -> dict[str, int | str]:
        power_taps, stokes_taps = stokes_filters(self.block)
        return {
            "NARROW_WIDTH": branch.narrow.bits,
            "NARROW_SHIFT": branch.narrow.shift,
            "DECIMATION": branch.decimation,
            "FIRST_PLACE": branch.first_phase,
            "SUMS_WIDTH": branch.sums.bits,
            "SUMS_SHIFT": branch.sums.shift,
            "MEAN": branch.mean,
            "CENTRE": self.block.terms - 1,
            "POWER_REACH": len(power_taps) - 1,
            "STOKES_REACH": len(stokes_taps) - 1,
            "COEF_WIDTH": self.block.coef_bits,
            "COEFS": str(self.constant),
            "PHASE_WIDTH": branch.phase.bits,
            "PHASE_SHIFT": branch.phase.shift,
            "FRACTION": branch.phase_shift,
        }

    @property
    def latency(self) -> int:
        """Return the clocks from its input to its node: the input register, then the arithmetic."""
        if self.block.fft:
            return self.engine.latency
        staging = self.staging
        clocks = 1 + self._arithmetic_clocks()
        if self.shaped:
            clocks += staging.shaping_stages(self.lanes, self.design.shaping_period)
            clocks += staging.product_clocks + staging.round_clocks
        return clocks

    def _arithmetic_clocks(self) -> int:
        block = self.block
        staging = self.staging
        if block.traits.hard_wired:
            return len(self.sums.cuts(staging)) + staging.round_clocks
        if block.stokes:
            rotating = 1 + staging.operand_clocks + staging.product_clocks + 2 * staging.round_clocks
            return stokes_waiting_clocks(block, staging) + rotating
        if block.kerr:
            return waiting_clocks(block, block.kerr, staging) + staging.sum_clocks(2)
        if is_quaternion(block):
            # The factors, the products and the totals take as long as a product each. Half sums lie between.
            return 3 * staging.product_clocks + staging.clocks_after(1) + staging.round_clocks
        pairing = staging.pairing_clocks if self.paired else 0
        return staging.sum_clocks(block.terms) + pairing


def is_quaternion(block: FixedBlock) -> bool:
    """Tell whether a block is built as a product of quaternions: 8 multiplications, each of two sums."""
    return block.kind is Kind.ROTATION


def waiting_clocks(block: FixedBlock, kerr: Kerr, staging: Staging) -> int:
    """Return how long a Kerr block's field waits for its phasor. A power filter has a window and a fold."""
    filtering = 2 + staging.sum_clocks(block.terms) if kerr.smoothed else 0
    return staging.narrow_clocks(kerr.narrow.bits) + staging.sum_clocks(4) + filtering + TABLE_CLOCKS


def stokes_filters(block: FixedBlock) -> list[tuple[int, ...]]:
    """Return a Stokes Kerr block's two filters from the centre outwards, without the zeros at their ends."""
    filters = []
    for taps in (block.coefficients[: block.terms], block.coefficients[block.terms :]):
        reach = max((lag for lag, tap in enumerate(taps) if tap), default=0)
        filters.append(taps[: reach + 1])
    return filters


def stokes_waiting_clocks(block: FixedBlock, staging: Staging) -> int:
    """Return how long its field waits for the phases.

    Beside its sum, a filter has a window, the groups' sums, their history, a fold and the held phases.
    """
    return 1 + staging.operand_clocks + staging.product_clocks + 5 + staging.sum_clocks(block.terms)
