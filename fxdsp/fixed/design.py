"""The fixed-point design: the only source of widths, shifts, coefficients and tables.

All values are two's-complement integers. A block sums exact products, then requantizes once:
shift right with rounding, and saturate.
"""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from fxdsp.chain.kinds import Kind, Traits
from fxdsp.config.design_options import Rounding
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Format

DESIGN_FORMAT = Format("fxdsp-design", 2)
"""Version 2 adds shaped rounding and `tap_bits`. Its fields have defaults, so version 1 is read as it is."""
FRACTION_BITS = 4
"""The bits below one count that shaped rounding looks at."""
SHAPING_ORDER, SHAPING_TAP_SHIFT, MAX_SHAPING_TAP = 3, 2, 8
Bits = Annotated[int, Field(ge=1, le=32)]


class Value(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, protected_namespaces=())


class Node(Value):
    """A requantized signal: its source times 2^−shift, in `bits` bits. One count is worth `lsb`.

    A `shaped` node is rounded by the design's `Shaping`.
    """

    bits: Bits
    shift: int = Field(default=0, ge=-24, le=60)
    signed: bool = True
    lsb: float = Field(gt=0)
    shaped: bool = False

    @property
    def limits(self) -> tuple[int, int]:
        return (-(1 << self.bits - 1), (1 << self.bits - 1) - 1) if self.signed else (0, (1 << self.bits) - 1)


class Shaping(Value):
    """Shaped rounding. From reset on, each component's samples form groups of `period`.

    For sample n, with t = taps[n mod period] in quarters, and the exact value cut to 4 fraction bits:

        sum[n] = (exact[n] >> (shift − 4)) − ((t[0]·r[n−1] + t[1]·r[n−2] + t[2]·r[n−3]) >> 2)
        r[n]   = the low 4 bits of sum[n], signed: what rounding drops
        out[n] = (sum[n] + 8) >> 4, saturated

    No tap reaches into the group before, so nothing is recursive, and no sample waits for a later one.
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
        return len(self.taps)


class Kerr(Value):
    """The Kerr step's power branch.

    `narrow` is a coarse copy of the input, and `power` the sum of its four squares. If the block has
    coefficients, `smoothed` is the power filtered by them. The last of these addresses `table`, whose
    entry a is (exp(j·a·rad_per_count) − 1)·2^table_shift as (re, im). The input is multiplied by that
    entry plus 2^table_shift. If `linear`, the entries are j·a·rad_per_count·2^table_shift.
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
        return self.smoothed or self.power

    @property
    def square_sum_bits(self) -> int:
        return 2 * self.narrow.bits + 2

    @property
    def phasor_bits(self) -> int:
        return max(self.table_shift + 2, self.table_bits + 1)


class FixedBlock(Value):
    """One block. `coefficients` are laid out as `Kind` says; a plain Kerr step has none.

    With `three_multipliers`, a CD filter builds each complex product from three real ones. No bit changes.
    `tap_bits`, if given, has a narrower width for each coefficient of a rewritable block, at the same scale.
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        kerr = self.kerr
        if self.traits.nonlinear != (kerr is not None):
            raise ValueError("a Kerr block, and no other, has a power branch")
        plain_kerr = kerr is not None and kerr.smoothed is None
        if bool(self.coefficients) if plain_kerr else not self.traits.is_valid_size(len(self.coefficients)):
            raise ValueError(f"{self.name} has a wrong number of coefficients")
        if self.tap_bits and (len(self.tap_bits) != len(self.coefficients) or not self.is_rewritable):
            raise ValueError(f"{self.name} can have tap_bits only if it is rewritable, and one a coefficient")
        if max(self.tap_bits, default=0) > self.coef_bits:
            raise ValueError(f"{self.name} has a tap that is wider than its coef_bits")
        if not _fit(self.coefficients, self.coef_widths) or (kerr and not _fit(kerr.table, kerr.table_bits)):
            raise ValueError(f"{self.name} has a value that does not fit its width")
        if kerr and (len(kerr.table) != 1 << kerr.address.bits or kerr.address.signed or kerr.power.signed):
            raise ValueError(f"{self.name} needs an unsigned address, and a table entry for each")
        if kerr and kerr.linear and any(re for re, _ in kerr.table):
            raise ValueError(f"{self.name} is linear, so its table can have no real parts")
        if kerr and (kerr.narrow.shaped or kerr.power.shaped or kerr.address.shaped):
            raise ValueError(f"{self.name} cannot shape the rounding in its power branch")
        return self

    @property
    def traits(self) -> Traits:
        return self.kind.traits

    @property
    def name(self) -> str:
        return f"step_{self.step:02}.{self.kind}"

    @property
    def length(self) -> int:
        return self.traits.length(max(len(self.coefficients), 1))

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
        return self.input_bits + self.traits.symmetric

    @property
    def sum_bits(self) -> int:
        """A width in which the sum over the coefficients is exact, for any input and any coefficients."""
        return self.operand_bits + self.coef_bits + (self.terms - 1).bit_length()

    @property
    def accumulator_bits(self) -> int:
        """The exact width of what `output` is requantized from."""
        return self.input_bits + self.kerr.phasor_bits + 1 if self.kerr else self.sum_bits

    def nodes(self) -> Iterator[tuple[str, Node, int]]:
        """Yield each node in the order computed: its name, its format and the width of its source."""
        if self.kerr:
            yield f"{self.name}.narrow", self.kerr.narrow, self.input_bits
            yield f"{self.name}.power", self.kerr.power, self.kerr.square_sum_bits
            if self.kerr.smoothed:
                yield f"{self.name}.smoothed", self.kerr.smoothed, self.sum_bits
        yield self.name, self.output, self.accumulator_bits

    @property
    def widest_bits(self) -> int:
        """The widest signed value that requantizing passes through."""
        widths = []
        for _, node, source in self.nodes():
            kept = FRACTION_BITS * node.shaped
            widths += [source + max(kept - node.shift, 0), node.shift + 1, max(node.bits, kept) + kept + 1]
        return max(widths) + 1


class FixedChain(Value):
    """A quantized chain. Input counts are rx·input_scale/input.lsb; out is counts·output.lsb·output_scale.

    `model_id` names the float chain that it came from, and `static_id` its CD filters and Kerr factors.
    `made_by` is the command that would make it again.
    `coef_bits` and `signal_bits` are the widest coefficient and the widest signal between steps.
    """

    model_id: str = Field(pattern=r"^[0-9a-f]*$")
    static_id: str = ""
    made_by: str = ""
    input_scale: float = Field(gt=0)
    output_scale: float = Field(gt=0)
    rounding: Rounding
    shaping: Shaping | None = None
    input: Node
    blocks: tuple[FixedBlock, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        bits, names = self.input.bits, [block.name for block in self.blocks]
        for block in self.blocks:
            if block.input_bits != bits or not block.output.signed:
                raise ValueError(f"the format into or out of {block.name} does not match its neighbour")
            bits = block.output.bits
        steps = [block.step for block in self.blocks]
        if len(set(names)) < len(names) or steps != sorted(steps) or len(set(steps)) != steps[-1] + 1:
            raise ValueError("steps must count up from 0, each with at most one block of a kind")
        if (self.rounding is Rounding.SHAPED) != (self.shaping is not None):
            raise ValueError("shaped rounding, and no other, has shaping taps")
        if self.input.shaped or (not self.shaping and any(block.output.shaped for block in self.blocks)):
            raise ValueError("only a block's output can be shaped, and only with shaped rounding")
        return self

    @property
    def output(self) -> Node:
        return self.blocks[-1].output

    @property
    def steps(self) -> list[list[FixedBlock]]:
        steps: list[list[FixedBlock]] = [[] for _ in range(self.blocks[-1].step + 1)]
        for block in self.blocks:
            steps[block.step].append(block)
        return steps

    @property
    def delay(self) -> int:
        """The group delay in samples."""
        return sum(block.length // 2 for block in self.blocks)

    @property
    def period(self) -> int:
        """Delaying the input by a multiple of this many samples just delays the output."""
        return self.shaping.period if self.shaping else 1

    @property
    def lead_in(self) -> int:
        """The samples before input 0 that its output, number `delay`, depends on, in whole periods."""
        first = self.delay
        for block in reversed(self.blocks):
            first -= first % self.period * block.output.shaped + block.length - 1
        return first % self.period - first

    @property
    def coef_bits(self) -> int:
        return max(block.coef_bits for block in self.blocks if block.coefficients)

    @property
    def signal_bits(self) -> int:
        return max(self.input.bits, *(step[-1].output.bits for step in self.steps))

    def alone(self, block: FixedBlock) -> "FixedChain":
        """Return a design of just this block."""
        return self.model_copy(update={"input": Node(bits=block.input_bits, lsb=1.0), "blocks": (block,)})

    def require_exact(self, engine: str, bits: int) -> None:
        """Refuse a design that an engine with words of `bits` bits cannot hold."""
        widest = max(self.blocks, key=lambda block: block.widest_bits)
        if widest.widest_bits > bits:
            raise FxdspError(
                f"{widest.name} needs {widest.widest_bits} bits, and the {engine} engine is exact "
                f"up to {bits}. Use fewer signal, guard or coefficient bits."
            )

    def identifier(self) -> str:
        """Return a hash of all that the design computes."""
        return hashlib.sha256(
            self.model_dump_json(exclude_defaults=True, exclude={"made_by"}).encode()
        ).hexdigest()[:16]

    def to_json(self) -> bytes:
        return DESIGN_FORMAT.to_json(self.model_dump(mode="json"))

    def save(self, path: str | Path) -> None:
        """Write a JSON file."""
        DESIGN_FORMAT.write_json(Path(path), self.model_dump(mode="json"))

    @classmethod
    def load(cls, path: str | Path) -> "FixedChain":
        """Read a file that `save` wrote, or an export's design.json."""
        try:
            return cls.model_validate(DESIGN_FORMAT.read_json(Path(path)))
        except ValidationError as error:
            problem = error.errors()[0]
            where = ".".join(map(str, problem["loc"]))
            raise FxdspError(
                f"The design {path} is damaged ({where}: {problem['msg']}). Export again."
            ) from None


def _fit(values: tuple[object, ...], bits: int | tuple[int, ...]) -> bool:
    array, limit = np.array(values, float), 2.0 ** (np.array(bits) - 1)
    return bool(np.all((array >= -limit) & (array < limit)))
