"""What one lane of a design costs, counted from the structure that the templates build.

A bit operation is one full adder's worth: an a×b multiplier counts a·b, and an adder its result's width.
"""

from dataclasses import dataclass, replace

from fxdsp.config.export_options import Constants, Pipeline
from fxdsp.fixed.design import FRACTION_BITS, MAX_SHAPING_TAP, SHAPING_ORDER, FixedBlock, FixedChain, Kerr
from fxdsp.fixed.grid import tap_factors
from fxdsp.hardware.adder_graph import signed_bits
from fxdsp.hardware.blocks import is_quaternion, waiting_clocks
from fxdsp.hardware.cd_sums import cd_sums
from fxdsp.hardware.staging import Staging

_QUATERNION_PRODUCTS = 8


@dataclass(frozen=True)
class Cost:
    """For one dual-polarization sample.

    `real_multiplications` counts every product with a variable or a non-zero constant, even one built from
    adders. `multipliers` counts only those built as `*`. Tables, tags and coefficient registers are left out
    of `register_bits`; the tables' contents are `table_bits`.
    """

    real_multiplications: int = 0
    multipliers: int = 0
    adders: int = 0
    register_bits: int = 0
    table_bits: int = 0
    bit_operations: int = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __mul__(self, count: int) -> "Cost":
        return Cost(*(count * value for value in vars(self).values()))


def design_cost(
    design: FixedChain, constants: Constants = Constants.ADDERS, pipeline: Pipeline = Pipeline.BALANCED
) -> Cost:
    """Return the cost of all blocks, and of each step's two output registers."""
    outputs = Cost(register_bits=sum(2 * 4 * step[-1].output.bits for step in design.steps))
    return sum((block_cost(block, constants, pipeline) for block in design.blocks), outputs)


def real_multiplications(block: FixedBlock) -> int:
    """Return a block's real products a sample. Coefficients that can be rewritten count even when zero."""
    if is_quaternion(block):
        return _QUATERNION_PRODUCTS
    if not block.traits.hard_wired:
        return (8 if block.kerr.linear else 12) + block.terms if block.kerr else 4 * block.terms
    taps = zip(block.coefficients[0::2], block.coefficients[1::2], strict=True)
    return 2 * sum(factor != 0 for re, im in taps for factor in tap_factors(re, im, block.three_multipliers))


def block_cost(
    block: FixedBlock, constants: Constants = Constants.ADDERS, pipeline: Pipeline = Pipeline.BALANCED
) -> Cost:
    staging = Staging.of(pipeline)
    if block.kerr:
        cost = _kerr(block, block.kerr, staging)
    elif block.traits.hard_wired:
        cost = _cd_sums(block, constants, staging) * 2
    elif is_quaternion(block):
        cost = _quaternion(block, staging)
    else:
        cost = _sum_of_products(block.input_bits, _term_widths(block), staging) * 4
    rounding = (_shaper if block.output.shaped else _requantize)(block.output.bits, staging) * 4
    window = 4 * block.input_bits * (block.length // 2 + 1 if block.kerr else block.length)
    return cost + rounding + Cost(real_multiplications(block), register_bits=window)


def _adder(bits: int) -> Cost:
    return Cost(adders=1, bit_operations=bits)


def _registers(bits: int) -> Cost:
    return Cost(register_bits=bits)


def _multiplier(a_bits: int, b_bits: int, staging: Staging) -> Cost:
    registers = (a_bits + b_bits) * (staging.operand_clocks + staging.is_registered(0))
    return Cost(multipliers=1, register_bits=registers, bit_operations=a_bits * b_bits)


def _requantize(bits: int, staging: Staging) -> Cost:
    """Rounding is an adder as wide as the bits that are kept."""
    return _adder(bits) + _registers(bits * staging.round_clocks)


def _shaper(bits: int, staging: Staging) -> Cost:
    """One lane's cell weighs three errors by the taps of its phase, corrects the sum, and rounds it."""
    fine, tap_bits = bits + FRACTION_BITS + 1, signed_bits(-MAX_SHAPING_TAP, MAX_SHAPING_TAP - 1)
    weighing = Cost(bit_operations=FRACTION_BITS * tap_bits) * SHAPING_ORDER
    weighing += _adder(FRACTION_BITS + tap_bits + 1) * (SHAPING_ORDER - 1)
    held = fine * (1 + 2 * staging.round_clocks) + SHAPING_ORDER * FRACTION_BITS
    return weighing + _adder(fine) + _registers(held) + _requantize(bits, staging)


def _term_widths(block: FixedBlock) -> list[int]:
    """Return the coefficient widths in one sum. Where the sums differ, each term has the widest."""
    return [max(block.coef_widths[term :: block.terms]) for term in range(block.terms)]


def _sum_of_products(a_bits: int, b_widths: list[int], staging: Staging) -> Cost:
    cost = sum((_multiplier(a_bits, b_bits, staging) for b_bits in b_widths), Cost())
    widths, level = [a_bits + b_bits for b_bits in b_widths], 0
    while len(widths) > 1:
        pairs, level = [widths[k : k + 2] for k in range(0, len(widths), 2)], level + 1
        widths = [max(pair) + 1 for pair in pairs]
        cost += sum((_adder(max(pair) + 1) for pair in pairs if len(pair) == 2), Cost())
        cost += _registers(sum(widths) * staging.is_registered(level))
    return cost


def _quaternion(block: FixedBlock, staging: Staging) -> Cost:
    """Each product has an adder before each factor. Four half sums and four sums of three follow."""
    a_bits, b_bits, bits = block.input_bits + 1, block.coef_bits + 1, block.sum_bits
    multiplier = _multiplier(a_bits, b_bits, replace(staging, operand_clocks=staging.is_registered(0)))
    held = bits * (2 * staging.is_registered(1) + staging.is_registered(2))
    products = (_adder(a_bits) + _adder(b_bits) + multiplier) * _QUATERNION_PRODUCTS
    return products + (_adder(bits) * 3 + _registers(held)) * 4


def _cd_sums(block: FixedBlock, constants: Constants, staging: Staging) -> Cost:
    sums = cd_sums(block, constants)
    signals, cuts = sums.graph.registers, sums.cuts(staging)
    adders = [signal.bits for signal in signals if signal.is_adder]
    products = [s.terms[0].signal.bits * signed_bits(s.factor, s.factor) for s in signals if s.factor]
    return Cost(
        multipliers=len(products),
        adders=len(adders),
        register_bits=sum(signal.bits for signal in signals if signal.stage in cuts),
        bit_operations=sum(adders) + sum(products),
    )


def _kerr(block: FixedBlock, kerr: Kerr, staging: Staging) -> Cost:
    narrow = kerr.narrow.bits
    cost = (_adder(narrow) + _registers(narrow * staging.narrow_clocks(narrow))) * 4
    cost += _sum_of_products(narrow, [narrow] * 4, staging) + _requantize(kerr.power.bits, staging)
    if kerr.smoothed:
        cost += (_adder(block.operand_bits) + _registers(block.operand_bits)) * block.terms
        cost += _sum_of_products(block.operand_bits, [block.coef_bits] * block.terms, staging)
        cost += _requantize(kerr.smoothed.bits, staging) + _registers(block.length * kerr.power.bits)
    entry_bits = kerr.table_bits * (1 if kerr.linear else 2)
    waiting = waiting_clocks(block, kerr, staging) * 4 * block.input_bits
    cost += _registers(waiting + kerr.address.bits + entry_bits) + Cost(
        table_bits=entry_bits * len(kerr.table)
    )
    if not kerr.linear:
        return cost + _sum_of_products(block.input_bits, [kerr.phasor_bits] * 2, staging) * 4
    own = block.input_bits * (staging.operand_clocks + staging.is_registered(0))
    total = _adder(block.accumulator_bits) + _registers(
        own + block.accumulator_bits * staging.is_registered(1)
    )
    return cost + (_multiplier(block.input_bits, kerr.table_bits, staging) + total) * 4
