"""What one lane of a design costs, counted from the structure that the templates build.

A bit operation is one full adder's worth: an a×b multiplier counts a·b, and an adder its result's width.
"""

from dataclasses import dataclass

from fxdsp.config.export_options import Constants, Pipeline
from fxdsp.fixed.design import FRACTION_BITS, MAX_SHAPING_TAP, SHAPING_ORDER, FixedBlock, FixedChain, Kerr
from fxdsp.fixed.grid import tap_factors
from fxdsp.hardware.rtl.adder_graph import signed_bits
from fxdsp.hardware.rtl.blocks import is_quaternion, waiting_clocks
from fxdsp.hardware.rtl.cd_sums import SHARING_LANES, CdSums, cd_sums
from fxdsp.hardware.rtl.staging import Staging


@dataclass(frozen=True)
class Gates:
    """Gate equivalents for one bit of each thing. benchmarks/area.py compares their sum with synthesis."""

    flip_flop: float = 6.5
    hold: float = 3.7
    """What keeps and resets a bit of a filter's memory."""
    spelt_hold: float = 2.4
    """The same with `booth`."""
    stall: float = 2.5
    """What keeps any other register during backpressure."""
    adder: float = 6.6
    tree: float = 7.5
    """An adder in a sum of products, which synthesis builds as carry-save."""
    rounding: float = 6.0
    product: float = 8.2
    """One of the a·b partial products of an a×b multiplier."""
    booth_row: float = 9.8
    table: float = 0.13
    """A stored bit of a Kerr table."""
    coefficient: float = 24.0
    """A bit of a coefficient bank, with its shadow copy."""
    counter: float = 520.0
    """A whole saturation counter, with its share of the step's reply."""


GATES = Gates()


@dataclass(frozen=True)
class Cost:
    """The hardware for one dual-polarization sample a clock, so for one lane.

    All figures are whole numbers, unless four lanes share their products.

    Attributes:
        real_multiplications: Every product with a variable or a non-zero constant, even one built from
            adders.
        multipliers: Only those products that are built as multipliers.
        adders: Two-input adders and subtractors, with those that round.
        register_bits: Flip-flops, without tables, tags and coefficient registers.
        table_bits: The contents of the Kerr tables.
        bit_operations: Full adders' worth of logic: a·b for an a×b multiplier, and its width for an adder.
        gate_equivalents: The estimated cell area of a free-running export, with its saturation counters and
            coefficient banks, in NAND2 gates.
    """

    real_multiplications: float = 0
    multipliers: float = 0
    adders: float = 0
    register_bits: float = 0
    table_bits: float = 0
    bit_operations: float = 0
    gate_equivalents: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __mul__(self, count: float) -> "Cost":
        return Cost(*(count * value for value in vars(self).values()))


def design_cost(
    design: FixedChain,
    constants: Constants = Constants.ADDERS,
    pipeline: Pipeline = Pipeline.BALANCED,
    booth: bool = False,
    lanes: int = 1,
) -> Cost:
    """Return the cost of all blocks, and of each step's output register with its spare."""
    bits = sum(4 * step[-1].output.bits for step in design.steps)
    outputs = _registers(bits) + Cost(register_bits=bits)
    return sum((block_cost(block, constants, pipeline, booth, lanes) for block in design.blocks), outputs)


def lanes_sharing(
    block: FixedBlock, constants: Constants, pipeline: Pipeline, booth: bool, lanes: int
) -> int:
    """Return how many lanes share a filter's products, as a fast FIR.

    That trades multipliers for adders. So it is no gain for constants that are built from adders, and Booth
    rows share only if the area falls.
    """
    if block.length == 1 or block.kerr:
        return 1
    if block.traits.hard_wired:
        return SHARING_LANES if constants is Constants.MULTIPLIERS and lanes % SHARING_LANES == 0 else 1
    if lanes % 2:
        return 1
    if not booth:
        return 2
    build = _Build(Staging.of(pipeline), booth)
    single = build.sum_of_products(block.input_bits, _term_widths(block))
    return 2 if build.fast_fir(block).gate_equivalents < 2 * single.gate_equivalents else 1


def real_multiplications(block: FixedBlock, sharing: int = 1) -> float:
    """Return a block's real products a sample. Coefficients that can be rewritten count even when zero."""
    if sharing > 1 and block.traits.hard_wired:
        return 2 * cd_sums(block, Constants.MULTIPLIERS, shared=True).products / sharing
    if sharing > 1:
        # In each of four components, two lanes save one product for each two taps of each source.
        sources = block.terms // block.length
        return 4 * block.terms - 2 * (block.length // 2) * sources
    if block.kerr:
        # Four squares, four products with the sine, and unless it is linear four with the cosine.
        return (8 if block.kerr.linear else 12) + block.terms
    if not block.traits.hard_wired:
        return block.traits.products_a_term * block.terms
    taps = zip(block.coefficients[0::2], block.coefficients[1::2], strict=True)
    return 2 * sum(factor != 0 for re, im in taps for factor in tap_factors(re, im, block.three_multipliers))


def block_cost(
    block: FixedBlock,
    constants: Constants = Constants.ADDERS,
    pipeline: Pipeline = Pipeline.BALANCED,
    booth: bool = False,
    lanes: int = 1,
) -> Cost:
    """Return one lane's share of a block's cost, in a design of `lanes` lanes."""
    build = _Build(Staging.of(pipeline), booth)
    sharing = lanes_sharing(block, constants, pipeline, booth, lanes)
    if block.kerr:
        cost = build.kerr(block, block.kerr)
    elif block.traits.hard_wired:
        graphs_a_lane = 2 if sharing == 1 else 2 / sharing  # a graph serves one polarization
        cost = build.cd_sums(cd_sums(block, constants, shared=sharing > 1)) * graphs_a_lane
    elif is_quaternion(block):
        cost = build.quaternion(block)
    elif sharing > 1:
        cost = build.fast_fir(block) * 2
    else:
        cost = build.sum_of_products(block.input_bits, _term_widths(block)) * 4
    rounding = build.shaper if block.output.shaped else build.requantize
    cost += rounding(block.output.bits) * 4
    cost += _registers(4 * block.input_bits) + memory_cost(block, booth) + _area(register_area(block))
    return cost + Cost(real_multiplications=real_multiplications(block, sharing))


def memory_cost(block: FixedBlock, booth: bool) -> Cost:
    """Return the cost of the samples that a block remembers. All lanes share them."""
    bits = 4 * block.input_bits * (block.length // 2 if block.kerr else block.length - 1)
    return _registers(bits) + _area(bits * (GATES.spelt_hold if booth else GATES.hold))


def register_area(block: FixedBlock) -> int:
    """Return the gate equivalents of a block's saturation counter and coefficient bank."""
    bank_bits = sum(block.coef_widths) if block.is_rewritable else 0
    return round(GATES.counter + GATES.coefficient * bank_bits)


def _area(gates: float) -> Cost:
    return Cost(gate_equivalents=round(gates))


def _adder(bits: int, gates_a_bit: float) -> Cost:
    return Cost(adders=1, bit_operations=bits) + _area(bits * gates_a_bit)


def _registers(bits: float) -> Cost:
    return Cost(register_bits=bits) + _area(bits * GATES.flip_flop)


def _term_widths(block: FixedBlock) -> list[int]:
    """Return the coefficient widths in one sum. Where the sums differ, each term has the widest."""
    return [max(block.coef_widths[term :: block.terms]) for term in range(block.terms)]


def _tap_widths(block: FixedBlock) -> list[int]:
    """Return the widest coefficient at each of a filter's taps."""
    parts = block.traits.parts
    widths = list(enumerate(block.coef_widths))
    return [
        max(bits for k, bits in widths if k // parts % block.length == tap) for tap in range(block.length)
    ]


@dataclass(frozen=True)
class _Build:
    """The parts whose cost depends on how the export builds them."""

    staging: Staging
    booth: bool

    def multiplier(self, a_bits: int, b_bits: int, operand_clocks: int, square: bool = False) -> Cost:
        gates = GATES.product * a_bits * b_bits
        if self.booth:
            # Radix 4 halves the rows. A square needs each pair of bits only once, and counts as half again.
            rows = a_bits / 4 if square else (b_bits + 1) // 2
            gates = GATES.booth_row * ((a_bits + 1) * rows)
        registers = _registers((a_bits + b_bits) * (operand_clocks + self.staging.product_clocks))
        return Cost(multipliers=1, bit_operations=a_bits * b_bits) + registers + _area(gates)

    def requantize(self, bits: int) -> Cost:
        """Rounding is an adder as wide as the bits that are kept."""
        return _adder(bits, GATES.rounding) + _registers(bits * self.staging.round_clocks)

    def shaper(self, bits: int) -> Cost:
        """One lane's cell weighs three errors by the taps of its phase, corrects the sum, and rounds it."""
        fine = bits + FRACTION_BITS + 1
        tap_bits = signed_bits(-MAX_SHAPING_TAP, MAX_SHAPING_TAP - 1)
        products = FRACTION_BITS * tap_bits * SHAPING_ORDER
        weighing = Cost(bit_operations=products) + _area(products * GATES.product)
        weighing += _adder(FRACTION_BITS + tap_bits + 1, GATES.tree) * (SHAPING_ORDER - 1)
        held = (
            fine * (1 + self.staging.product_clocks + self.staging.round_clocks)
            + SHAPING_ORDER * FRACTION_BITS
        )
        return weighing + _adder(fine, GATES.adder) + _registers(held) + self.requantize(bits)

    def sum_of_products(self, a_bits: int, b_widths: list[int], squares: bool = False) -> Cost:
        products = (self.multiplier(a_bits, bits, self.staging.operand_clocks, squares) for bits in b_widths)
        return sum(products, self.tree([a_bits + bits for bits in b_widths]))

    def tree(self, widths: list[int], levels: int = 0) -> Cost:
        """Return the adders and registers that sum products of these widths, in at least so many levels."""
        cost = Cost()
        level = 0
        while len(widths) > 1 or level < levels:
            level += 1
            pairs = [widths[k : k + 2] for k in range(0, len(widths), 2)]
            widths = [max(pair) + 1 for pair in pairs]
            cost += sum((_adder(max(pair) + 1, GATES.tree) for pair in pairs if len(pair) == 2), Cost())
            cost += _registers(sum(widths) * self.staging.clocks_after(level))
        return cost

    def fast_fir(self, block: FixedBlock) -> Cost:
        """Return one component of two lanes. Neighbouring lanes have their differences in common."""
        bits = block.input_bits
        staging = self.staging
        sources = block.terms // block.length
        widest = _tap_widths(block)
        first = widest[:-1:2] * sources
        second = widest[1::2] * sources
        shared = [max(pair) + 1 for pair in zip(first, second, strict=True)]
        levels = (block.terms - 1).bit_length()
        cost = (_adder(bits + 1, GATES.adder) + _registers((2 * bits + 1) * staging.pairing_clocks)) * 2
        for lane_widths in (first, second):
            products = [(bits + 1, width) for width in lane_widths] + [(bits, widest[-1])] * sources
            cost += sum((self.multiplier(a, b, staging.operand_clocks) for a, b in products), Cost())
            cost += self.tree([a + b for a, b in products]) + _adder(block.sum_bits, GATES.tree)
            cost += _registers(block.sum_bits * staging.clocks_after(levels))
        cost += sum((self.multiplier(bits, width, staging.operand_clocks) for width in shared), Cost())
        return cost + self.tree([bits + width for width in shared], levels - 1)

    def quaternion(self, block: FixedBlock) -> Cost:
        """Each product has an adder before each factor. Four half sums and four sums of three follow."""
        a_bits = block.input_bits + 1
        b_bits = block.coef_bits + 1
        bits = block.sum_bits
        staging = self.staging
        factors = _adder(a_bits, GATES.adder) + _adder(b_bits, GATES.adder)
        product = factors + self.multiplier(a_bits, b_bits, staging.product_clocks)
        products = product * real_multiplications(block)
        held = bits * (2 * staging.clocks_after(1) + staging.product_clocks)
        return products + (_adder(bits, GATES.tree) * 3 + _registers(held)) * 4

    def cd_sums(self, sums: CdSums) -> Cost:
        signals = sums.graph.registers
        cuts = sums.cuts(self.staging)
        adders = [signal.bits for signal in signals if signal.is_adder]
        products = [s.terms[0].signal.bits * signed_bits(s.factor, s.factor) for s in signals if s.factor]
        cost = Cost(multipliers=len(products), adders=len(adders), bit_operations=sum(adders) + sum(products))
        # A product with a constant is taken as half the area of a multiplier.
        cost += _area(sum(adders) * GATES.adder + sum(products) * GATES.product / 2)
        return cost + _registers(sum(signal.bits for signal in signals if signal.stage in cuts))

    def kerr(self, block: FixedBlock, kerr: Kerr) -> Cost:
        """Return the power, its filter, the table, and the rotation of the field by the table's phasor."""
        narrow = kerr.narrow.bits
        staging = self.staging
        cost = (_adder(narrow, GATES.rounding) + _registers(narrow * staging.narrow_clocks(narrow))) * 4
        cost += self.sum_of_products(narrow, [narrow] * 4, squares=True) + self.requantize(kerr.power.bits)
        if kerr.smoothed:
            cost += (_adder(block.operand_bits, GATES.adder) + _registers(block.operand_bits)) * block.terms
            cost += self.sum_of_products(block.operand_bits, [block.coef_bits] * block.terms)
            cost += self.requantize(kerr.smoothed.bits) + _registers(block.length * kerr.power.bits)
        entry_bits = kerr.table_bits * (1 if kerr.linear else 2)
        table_bits = entry_bits * len(kerr.table)
        waiting = waiting_clocks(block, kerr, staging)
        cost += Cost(table_bits=table_bits) + _area(table_bits * GATES.table)
        cost += _registers(waiting * 4 * block.input_bits + kerr.address.bits + entry_bits)
        bypass_bits = block.input_bits * (staging.operand_clocks + staging.product_clocks)
        held = _registers(bypass_bits + block.accumulator_bits * staging.clocks_after(1))
        term = self.multiplier(block.input_bits, kerr.table_bits, staging.operand_clocks)
        term += _adder(block.accumulator_bits, GATES.tree)
        return cost + (term * (1 if kerr.linear else 2) + held) * 4
