"""The fixed-point design: the only source of widths, shifts, coefficients and tables.

All values are two's-complement integers. A block sums exact products, then requantizes once:
shift right with rounding, and saturate.
"""

import hashlib
import math
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import Field, ValidationError, model_validator

from fxdsp.chain.kinds import Kind, Traits, held_length
from fxdsp.config.design_options import Rounding
from fxdsp.config.oversampling import as_fraction
from fxdsp.fixed.migration import migrated
from fxdsp.fixed.node import Bits, Node, Value, fit
from fxdsp.fixed.overlap_save import OverlapSave
from fxdsp.fixed.stokes_branch import StokesBranch
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Format

DESIGN_FORMAT = Format("fxdsp-design", 3)
"""`migration` says what the earlier versions lack."""
FRACTION_BITS = 4
"""The bits below one count that shaped rounding looks at."""
SHAPING_ORDER = 3
"""The earlier rounding errors that are fed back into a sample."""
SHAPING_TAP_SHIFT = 2
"""The fraction bits of a feedback tap, which so counts in quarters."""
MAX_SHAPING_TAP = 8


class Budget(Value):
    """The eSNR that an optimized design has to keep. Exactly one of the two fields is set.

    Attributes:
        max_penalty_db: The most eSNR that may be lost against the float model, in dB.
        min_esnr_db: The least eSNR, in dB.
    """

    max_penalty_db: float | None = None
    min_esnr_db: float | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.max_penalty_db is None) == (self.min_esnr_db is None):
            raise ValueError("a budget has either max_penalty_db or min_esnr_db")
        return self

    def least_db(self, float_db: float) -> float:
        """Return the least eSNR that meets the budget, in dB.

        Args:
            float_db: The float model's eSNR on the same data.
        """
        if self.min_esnr_db is not None:
            return self.min_esnr_db
        return float_db - (self.max_penalty_db or 0.0)


class NamedNode(NamedTuple):
    """A node in its block.

    Attributes:
        name: Its name in saturation counts and in the testbench, such as `step_03.kerr.power`.
        node: Its format.
        source_bits: The width of the exact value that it is requantized from.
    """

    name: str
    node: Node
    source_bits: int


class Shaping(Value):
    """Shaped rounding: noise shaping by error feedback, which moves rounding noise out of the signal's band.

    From reset on, each component's samples form groups of `period`.
    For sample n, with t = taps[n mod period] in quarters, and the exact value cut to 4 fraction bits:

        sum[n] = (exact[n] >> (shift − 4)) − ((t[0]·r[n−1] + t[1]·r[n−2] + t[2]·r[n−3]) >> 2)
        r[n]   = the low 4 bits of sum[n], signed: what rounding drops
        out[n] = (sum[n] + 8) >> 4, saturated

    No tap reaches into the group before, so nothing is recursive, and no sample waits for a later one.

    Attributes:
        taps: For each phase of a group, the weights of the up to three errors before it, in quarters.
    """

    taps: tuple[tuple[Annotated[int, Field(ge=-MAX_SHAPING_TAP, le=MAX_SHAPING_TAP)], ...], ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        lengths = [min(phase, SHAPING_ORDER) for phase in range(self.period)]
        if self.period not in (2, 4, 8) or list(map(len, self.taps)) != lengths:
            raise ValueError("shaping needs 2, 4 or 8 phases, and phase p needs min(p, 3) taps")
        return self

    @property
    def period(self) -> int:
        """The samples in a group."""
        return len(self.taps)


class Kerr(Value):
    """The Kerr step's power branch, which looks up the phasor that the field is multiplied by.

    Attributes:
        narrow: The format of a coarse copy of the input.
        power: The format of the sum of that copy's four squares.
        smoothed: The format of the power after the block's filter. None if the block has no coefficients.
        rad_per_count: The phase for one count of the table's address, in radians.
        linear: Whether the phasor is 1 + jφ instead of exp(jφ).
        table_bits: The signed width of each part of an entry.
        table_shift: The fraction bits of an entry.
        table: For each address a, (phasor − 1)·2^table_shift as (re, im), with φ = a·rad_per_count.
            The input is multiplied by that entry plus 2^table_shift.
    """

    narrow: Node
    power: Node
    smoothed: Node | None = None
    rad_per_count: float
    linear: bool = False
    table_bits: Bits
    table_shift: int = Field(ge=0, le=40)
    table: tuple[tuple[int, int], ...]

    @property
    def address(self) -> Node:
        """The format of the node that addresses the table."""
        return self.smoothed or self.power

    @property
    def square_sum_bits(self) -> int:
        """The exact width of the sum of four squares."""
        return 2 * self.narrow.bits + 2

    @property
    def phasor_bits(self) -> int:
        """The signed width of an entry plus 2^table_shift."""
        return max(self.table_shift + 2, self.table_bits + 1)


class FixedBlock(Value):
    """One block of a fixed-point design: a filter or a Kerr step, and the format of its output.

    Attributes:
        step: The number of the step that it belongs to, from 0.
        kind: What it computes.
        input_bits: The word length of its input.
        coef_bits: The signed width of its widest coefficient.
        coefficients: Integers, laid out as `Kind` says. A Kerr step without a power filter has none,
            and nor has an overlap-save filter.
        output: The format of its output.
        kerr: The power branch of a Kerr step. None for any other kind.
        three_multipliers: Whether a CD filter builds each complex product from three real ones.
            That changes no bit.
        tap_bits: A narrower width for each coefficient of a rewritable block, at the same scale.
            Empty if all have `coef_bits`.
        fft: How a CD filter is computed by overlap-save. None for a direct form, and for any other kind.
        stokes: The branch of a Stokes Kerr step. None for any other kind.
    """

    step: int = Field(ge=0)
    kind: Kind
    input_bits: Bits
    coef_bits: Bits
    coefficients: tuple[int, ...]
    output: Node
    kerr: Kerr | None = None
    three_multipliers: bool = False
    tap_bits: tuple[Bits, ...] = ()
    fft: OverlapSave | None = None
    stokes: StokesBranch | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        traits = self.traits
        if (traits.nonlinear and not traits.stokes) != (self.kerr is not None):
            raise ValueError("a Kerr block, and no other, has a power branch")
        if traits.stokes != (self.stokes is not None):
            raise ValueError("a Stokes Kerr block, and no other, has a Stokes branch")
        if self.fft and (not traits.hard_wired or self.output.shaped):
            raise ValueError("only a CD filter can be overlap-save, and its output is then not shaped")
        self._check_coefficients()
        if self.kerr:
            self._check_power_branch(self.kerr)
        return self

    def _check_coefficients(self) -> None:
        if self.fft or (self.kerr and self.kerr.smoothed is None):
            has_right_count = not self.coefficients
        else:
            has_right_count = self.traits.is_valid_size(len(self.coefficients))
        if not has_right_count:
            raise ValueError(f"{self.name} has a wrong number of coefficients")
        if self.tap_bits and (len(self.tap_bits) != len(self.coefficients) or not self.is_rewritable):
            raise ValueError(f"{self.name} can have tap_bits only if it is rewritable, and one a coefficient")
        if max(self.tap_bits, default=0) > self.coef_bits:
            raise ValueError(f"{self.name} has a tap that is wider than its coef_bits")
        if not fit(self.coefficients, self.coef_widths):
            raise ValueError(f"{self.name} has a value that does not fit its width")

    def _check_power_branch(self, kerr: Kerr) -> None:
        if not fit(kerr.table, kerr.table_bits):
            raise ValueError(f"{self.name} has a value that does not fit its width")
        if len(kerr.table) != 1 << kerr.address.bits or kerr.address.signed or kerr.power.signed:
            raise ValueError(f"{self.name} needs an unsigned address, and a table entry for each")
        if kerr.linear and any(re for re, _ in kerr.table):
            raise ValueError(f"{self.name} is linear, so its table can have no real parts")
        if kerr.narrow.shaped or kerr.power.shaped or kerr.address.shaped:
            raise ValueError(f"{self.name} cannot shape the rounding in its power branch")

    @property
    def traits(self) -> Traits:
        """What its kind is like."""
        return self.kind.traits

    @property
    def name(self) -> str:
        """Its name, such as `step_03.cd_filter`."""
        return f"step_{self.step:02}.{self.kind}"

    @property
    def length(self) -> int:
        """The number of samples that its filter spans."""
        count = len(self.fft.taps if self.fft else self.coefficients)
        return held_length(self.traits.length(max(count, 1)), self.stokes.decimation if self.stokes else 1)

    @property
    def delay(self) -> int:
        """Its group delay in samples. An overlap-save filter also waits for a block to fill."""
        return self.fft.hop + self.fft.margin if self.fft else self.length // 2

    @property
    def period(self) -> int:
        """It treats alike the samples that lie a multiple of this apart, shaped rounding aside."""
        if self.fft:
            return self.fft.hop
        return self.stokes.decimation if self.stokes else 1

    def oldest_input(self, output: int) -> int:
        """Return the number of the first input sample that an output may depend on.

        Args:
            output: The output sample's number, from reset.
        """
        if self.fft:
            return output - output % self.fft.hop - self.fft.size
        return output - (self.length - 1)

    @property
    def coef_widths(self) -> tuple[int, ...]:
        """Each coefficient's signed width."""
        return self.tap_bits or (self.coef_bits,) * len(self.coefficients)

    @property
    def is_rewritable(self) -> bool:
        """Whether its coefficients may sit in registers."""
        return self.traits.rewritable

    @property
    def terms(self) -> int:
        """The real products in each sum over the coefficients, with symmetric taps added first."""
        return self.traits.terms(len(self.coefficients))

    @property
    def operand_bits(self) -> int:
        """The signed width of what the coefficients multiply."""
        if self.kerr:
            return self.kerr.power.bits + 2
        if self.stokes:
            return self.stokes.sums.bits + 2
        if self.traits.symmetric:  # the two samples that share a tap are added first
            return self.input_bits + 1
        return self.input_bits

    @property
    def sum_bits(self) -> int:
        """A width in which the sum over the coefficients is exact, for any input and any coefficients."""
        return self.operand_bits + self.coef_bits + (self.terms - 1).bit_length()

    @property
    def accumulator_bits(self) -> int:
        """The exact width of what `output` is requantized from."""
        if self.fft:
            return self.fft.word_bits + 2
        if self.stokes:
            return self.input_bits + max(self.stokes.phase_shift, self.stokes.phase.bits + 1) + 2
        return self.input_bits + self.kerr.phasor_bits + 1 if self.kerr else self.sum_bits

    def nodes(self) -> Iterator[NamedNode]:
        """Yield each node in the order computed."""
        if self.kerr:
            yield NamedNode(f"{self.name}.narrow", self.kerr.narrow, self.input_bits)
            yield NamedNode(f"{self.name}.power", self.kerr.power, self.kerr.square_sum_bits)
            if self.kerr.smoothed:
                yield NamedNode(f"{self.name}.smoothed", self.kerr.smoothed, self.sum_bits)
        yield NamedNode(self.name, self.output, self.accumulator_bits)

    def inner_nodes(self) -> Iterator[NamedNode]:
        """Yield the nodes of an FFT or of a Stokes branch. They have no probes and no counters."""
        if fft := self.fft:
            source_bits = max(self.input_bits, fft.word_bits) + 2 + fft.factor_bits
            for number, shift in enumerate(fft.shifts):
                node = Node(bits=fft.word_bits, shift=shift, lsb=1)
                yield NamedNode(f"{self.name}.rotator_{number}", node, source_bits)
        if branch := self.stokes:
            yield NamedNode(f"{self.name}.narrow", branch.narrow, self.input_bits)
            yield NamedNode(f"{self.name}.sums", branch.sums, branch.group_sum_bits)
            yield NamedNode(f"{self.name}.phase", branch.phase, self.sum_bits)

    @property
    def widest_bits(self) -> int:
        """The widest signed value that requantizing passes through."""
        widths = []
        for _, node, source_bits in (*self.inner_nodes(), *self.nodes()):
            fraction_bits = FRACTION_BITS if node.shaped else 0
            shifted_source_bits = source_bits + max(fraction_bits - node.shift, 0)
            offset_bits = node.shift + 1
            result_bits = max(node.bits, fraction_bits) + fraction_bits + 1
            widths += [shifted_source_bits, offset_bits, result_bits]
        return max(widths) + 1


class FixedChain(Value):
    """A fixed-point design: the chain with every word length, shift, coefficient and table.

    It is all that the integer model and the Verilog need. Input counts are rx·input_scale/input.lsb, and the
    output is counts·output.lsb·output_scale.

    Attributes:
        model_id: The identifier of the float chain that it came from.
        static_id: The identifier of that chain's CD filters and Kerr factors, which are hardware constants.
        made_by: The command that would make it again.
        budget: What `optimize` held it to. An update keeps it. None for a design that was not optimized.
        input_scale: The factor that brings `rx` to unit power in each polarization.
        output_scale: The factor that brings the output to the scale of `tx`.
        samples_per_symbol: The rate of its input and output.
        rounding: How signals are rounded.
        shaping: The feedback taps of shaped rounding. None with any other rounding.
        input_filter: Training's I/Q filter, if a live receiver's front end has taken it over.
            On its own, the chain is then run behind this filter in floating point.
        input: The format of the input samples.
        blocks: The blocks, in the order that the signal passes them.
    """

    model_id: str = Field(pattern=r"^[0-9a-f]*$")
    static_id: str = ""
    made_by: str = ""
    budget: Budget | None = None
    input_scale: float = Field(gt=0)
    output_scale: float = Field(gt=0)
    samples_per_symbol: float = Field(default=2.0, ge=1, le=4)
    rounding: Rounding
    shaping: Shaping | None = None
    input_filter: tuple[float, ...] = ()
    input: Node
    blocks: tuple[FixedBlock, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        bits = self.input.bits
        for block in self.blocks:
            if block.input_bits != bits or not block.output.signed:
                raise ValueError(f"the format into or out of {block.name} does not match its neighbour")
            bits = block.output.bits
        names = [block.name for block in self.blocks]
        steps = [block.step for block in self.blocks]
        if len(set(names)) < len(names) or steps != sorted(steps) or len(set(steps)) != steps[-1] + 1:
            raise ValueError("steps must count up from 0, each with at most one block of a kind")
        if self.input_filter and len(self.input_filter) % 16 != 8:
            raise ValueError("input_filter needs eight filters of one odd length")
        if (self.rounding is Rounding.SHAPED) != (self.shaping is not None):
            raise ValueError("shaped rounding, and no other, has shaping taps")
        if self.input.shaped or (not self.shaping and any(block.output.shaped for block in self.blocks)):
            raise ValueError("only a block's output can be shaped, and only with shaped rounding")
        return self

    @property
    def output(self) -> Node:
        """The format of the output samples."""
        return self.blocks[-1].output

    @property
    def oversampling(self) -> Fraction:
        """`samples_per_symbol` as an exact fraction."""
        return as_fraction(self.samples_per_symbol)

    @property
    def reach(self) -> int:
        """The samples on each side that its filters look at."""
        return sum(block.length // 2 for block in self.blocks)

    @property
    def steps(self) -> list[list[FixedBlock]]:
        """The blocks of each step."""
        steps: list[list[FixedBlock]] = [[] for _ in range(self.blocks[-1].step + 1)]
        for block in self.blocks:
            steps[block.step].append(block)
        return steps

    @property
    def delay(self) -> int:
        """The group delay in samples."""
        return sum(block.delay for block in self.blocks)

    @property
    def has_ffts(self) -> bool:
        """Whether any CD filter is computed by overlap-save."""
        return any(block.fft for block in self.blocks)

    @property
    def shaping_period(self) -> int:
        """The samples in a group of shaped rounding, or 1 without it."""
        return self.shaping.period if self.shaping else 1

    @property
    def period(self) -> int:
        """Delaying the input by a multiple of this many samples just delays the output."""
        return math.lcm(self.shaping_period, *(block.period for block in self.blocks))

    @property
    def lead_in(self) -> int:
        """The samples before input 0 that its output, number `delay`, depends on, in whole periods."""
        return -self.start_for(self.delay)

    def start_for(self, output: int) -> int:
        """Return the latest input sample at which a reset changes no output from this one on.

        Args:
            output: The output sample's number, from reset.
        """
        first = output
        for block in reversed(self.blocks):
            if block.output.shaped:  # it depends on its group's earlier samples
                first -= first % self.shaping_period
            first = block.oldest_input(first)
        return first - first % self.period

    @property
    def coef_bits(self) -> int:
        """The width of the widest coefficient."""
        return max(block.coef_bits for block in self.blocks if block.coefficients or block.fft)

    @property
    def signal_bits(self) -> int:
        """The width of the widest signal between steps, the input included."""
        return max(self.input.bits, *(step[-1].output.bits for step in self.steps))

    def alone(self, block: FixedBlock) -> "FixedChain":
        """Return a design of just one block, with this design's rounding.

        Args:
            block: One of `blocks`.
        """
        return self.model_copy(update={"input": Node(bits=block.input_bits, lsb=1.0), "blocks": (block,)})

    def require_exact(self, engine: str, bits: int) -> None:
        """Refuse a design that an engine cannot compute exactly.

        Args:
            engine: The engine's name, for the message.
            bits: The widest signed value that it holds.

        Raises:
            FxdspError: A block needs more bits.
        """
        widest = max(self.blocks, key=lambda block: block.widest_bits)
        if widest.widest_bits > bits:
            raise FxdspError(
                f"{widest.name} needs {widest.widest_bits} bits, and the {engine} engine is exact "
                f"up to {bits}. Use fewer signal, guard or coefficient bits."
            )

    def identifier(self) -> str:
        """Return a hash of all that the design computes. How it was made is no part of that."""
        computed = self.model_dump_json(exclude_defaults=True, exclude={"made_by", "budget"})
        return hashlib.sha256(computed.encode()).hexdigest()[:16]

    def to_json(self) -> bytes:
        """Return the content of the file that `save` writes."""
        return DESIGN_FORMAT.to_json(self.model_dump(mode="json"))

    def save(self, path: str | Path) -> None:
        """Write a JSON file.

        Args:
            path: The file to write. Only an earlier design is replaced.

        Raises:
            FxdspError: Something else is at `path`.
        """
        DESIGN_FORMAT.write_json(Path(path), self.model_dump(mode="json"))

    @classmethod
    def load(cls, path: str | Path) -> "FixedChain":
        """Read a design of any format version so far.

        Args:
            path: A file that `save` wrote, or an export's design.json.

        Raises:
            FxdspError: The file is missing, damaged, or from a later release.
        """
        try:
            return cls.model_validate(migrated(DESIGN_FORMAT.read_json(Path(path))))
        except ValidationError as error:
            problem = error.errors()[0]
            where = ".".join(map(str, problem["loc"]))
            raise FxdspError(
                f"The design {path} is damaged ({where}: {problem['msg']}). Export again."
            ) from None
