"""What one lane of a design costs, counted from the structure that the templates build.

A bit operation is one full adder's worth: an a×b multiplier counts a·b, and an adder its result's width.
"""

from dataclasses import dataclass

from fxdsp.config.export_options import Constants
from fxdsp.fixed.design import FixedBlock, FixedChain, Kerr
from fxdsp.fixed.grid import tap_factors
from fxdsp.hardware.adder_graph import signed_bits
from fxdsp.hardware.cd_sums import cd_sums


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


def design_cost(design: FixedChain, constants: Constants = Constants.ADDERS) -> Cost:
    """Return the cost of all blocks, and of each step's two output registers."""
    outputs = Cost(register_bits=sum(2 * 4 * step[-1].output.bits for step in design.steps))
    return sum((block_cost(block, constants) for block in design.blocks), outputs)


def real_multiplications(block: FixedBlock) -> int:
    """Return a block's real products a sample. Coefficients that can be rewritten count even when zero."""
    if not block.traits.hard_wired:
        return (8 if block.kerr.linear else 12) + block.terms if block.kerr else 4 * block.terms
    taps = zip(block.coefficients[0::2], block.coefficients[1::2], strict=True)
    return 2 * sum(factor != 0 for re, im in taps for factor in tap_factors(re, im, block.three_multipliers))


def block_cost(block: FixedBlock, constants: Constants = Constants.ADDERS) -> Cost:
    if block.kerr:
        cost = _kerr(block, block.kerr)
    elif block.traits.hard_wired:
        cost = _cd_sums(block, constants) * 2
    else:
        cost = _dot_product(block.terms, block.input_bits, block.coef_bits, block.output.bits) * 4
    window = 0 if block.kerr else 4 * block.length * block.input_bits
    return cost + Cost(real_multiplications(block), register_bits=window)


def _adder(bits: int) -> Cost:
    return Cost(adders=1, register_bits=bits, bit_operations=bits)


def _requantize(bits: int) -> Cost:
    """Rounding is an adder as wide as the bits that are kept."""
    return _adder(bits)


def _dot_product(terms: int, a_bits: int, b_bits: int, out_bits: int) -> Cost:
    bits = a_bits + b_bits
    cost = Cost(multipliers=1, register_bits=bits, bit_operations=a_bits * b_bits) * terms
    while terms > 1:
        bits += 1
        cost += _adder(bits) * (terms // 2) + Cost(register_bits=bits * (terms % 2))
        terms -= terms // 2
    return cost + _requantize(out_bits)


def _cd_sums(block: FixedBlock, constants: Constants) -> Cost:
    registers = cd_sums(block, constants).graph.registers
    adders = [signal.bits for signal in registers if signal.is_adder]
    products = [s.terms[0].signal.bits * signed_bits(s.factor, s.factor) for s in registers if s.factor]
    return _requantize(block.output.bits) * 2 + Cost(
        multipliers=len(products),
        adders=len(adders),
        register_bits=sum(signal.bits for signal in registers),
        bit_operations=sum(adders) + sum(products),
    )


def _kerr(block: FixedBlock, kerr: Kerr) -> Cost:
    cost = _requantize(kerr.narrow.bits) * 4 + _dot_product(
        4, kerr.narrow.bits, kerr.narrow.bits, kerr.power.bits
    )
    waiting = 7
    if kerr.smoothed:
        cost += _adder(block.operand_bits) * block.terms + Cost(register_bits=block.length * kerr.power.bits)
        cost += _dot_product(block.terms, block.operand_bits, block.coef_bits, kerr.smoothed.bits)
        waiting += block.length // 2 + (block.terms - 1).bit_length() + 4
    cost += Cost(register_bits=waiting * 4 * block.input_bits, table_bits=kerr.table_bits * len(kerr.table))
    if kerr.linear:
        cost += Cost(register_bits=2 * kerr.table_bits)
        held = Cost(register_bits=2 * block.input_bits + kerr.table_bits)
        product = Cost(multipliers=1, bit_operations=block.input_bits * kerr.table_bits)
        return cost + (held + product + _adder(block.accumulator_bits) + _requantize(block.output.bits)) * 4
    cost += Cost(register_bits=3 * kerr.table_bits, table_bits=kerr.table_bits * len(kerr.table))
    return (
        cost
        + _adder(kerr.phasor_bits)
        + _dot_product(2, block.input_bits, kerr.phasor_bits, block.output.bits) * 4
    )
