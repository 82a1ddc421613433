"""The cost of multipliers, sums and the blocks made of them, as an export's options build them."""

from dataclasses import dataclass

from fxdsp.fixed.design import FRACTION_BITS, MAX_SHAPING_TAP, SHAPING_ORDER, FixedBlock, Kerr
from fxdsp.hardware.rtl.adder_graph import signed_bits
from fxdsp.hardware.rtl.blocks import waiting_clocks
from fxdsp.hardware.rtl.cd_sums import CdSums
from fxdsp.hardware.rtl.gates import GATES, Cost, adder, area, registers
from fxdsp.hardware.rtl.shift_add import csd_digits
from fxdsp.hardware.rtl.staging import Staging


def term_widths(block: FixedBlock) -> list[int]:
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
class Build:
    """The parts whose cost depends on how the export builds them."""

    staging: Staging
    booth: bool

    def multiplier(self, a_bits: int, b_bits: int, operand_clocks: int, square: bool = False) -> Cost:
        gates = GATES.product * a_bits * b_bits
        if self.booth:
            # Radix 4 halves the rows. A square needs each pair of bits only once, and counts as half again.
            rows = a_bits / 4 if square else (b_bits + 1) // 2
            gates = GATES.booth_row * ((a_bits + 1) * rows)
        held = registers((a_bits + b_bits) * (operand_clocks + self.staging.product_clocks))
        return Cost(multipliers=1, bit_operations=a_bits * b_bits) + held + area(gates)

    def requantize(self, bits: int) -> Cost:
        """Rounding is an adder as wide as the bits that are kept."""
        return adder(bits, GATES.rounding) + registers(bits * self.staging.round_clocks)

    def shaper(self, bits: int) -> Cost:
        """One lane's cell weighs three errors by the taps of its phase, corrects the sum, and rounds it."""
        fine = bits + FRACTION_BITS + 1
        tap_bits = signed_bits(-MAX_SHAPING_TAP, MAX_SHAPING_TAP - 1)
        products = FRACTION_BITS * tap_bits * SHAPING_ORDER
        weighing = Cost(bit_operations=products) + area(products * GATES.product)
        weighing += adder(FRACTION_BITS + tap_bits + 1, GATES.tree) * (SHAPING_ORDER - 1)
        held = (
            fine * (1 + self.staging.product_clocks + self.staging.round_clocks)
            + SHAPING_ORDER * FRACTION_BITS
        )
        return weighing + adder(fine, GATES.adder) + registers(held) + self.requantize(bits)

    def sum_of_products(self, a_bits: int, b_widths: list[int], squares: bool = False) -> Cost:
        products = (self.multiplier(a_bits, bits, self.staging.operand_clocks, squares) for bits in b_widths)
        return sum(products, self.tree([a_bits + bits for bits in b_widths]))

    def sum_of_constant_products(self, bits: int, constants: list[int]) -> Cost:
        """Multipliers by constants, of which synthesis keeps a row for each one bit, or each Booth digit."""
        widths = [bits + signed_bits(constant, constant) for constant in constants]
        cost = self.tree(widths)
        for constant, width in zip(constants, widths, strict=True):
            rows = len(csd_digits(constant)) if self.booth else (constant % (1 << width - bits)).bit_count()
            cost += Cost(multipliers=1, bit_operations=bits * (width - bits)) + area(
                GATES.product * bits * (rows - 1)
            )
            cost += registers(bits * self.staging.operand_clocks + width * self.staging.product_clocks)
        return cost

    def complex_product(self, bits: int, factor_bits: int) -> Cost:
        """Return a product in three, with the registers of its sample."""
        operand_clocks = self.staging.operand_clocks
        cost = (
            adder(bits + 1, GATES.adder)
            + registers(3 * bits + 1)
            + adder(bits + factor_bits + 1, GATES.tree) * 2
        )
        cost += self.multiplier(bits + 1, factor_bits, operand_clocks)
        return cost + self.multiplier(bits, factor_bits, operand_clocks) * 2

    def tree(self, widths: list[int], levels: int = 0) -> Cost:
        """Return the adders and registers that sum products of these widths, in at least so many levels."""
        cost = Cost()
        level = 0
        while len(widths) > 1 or level < levels:
            level += 1
            pairs = [widths[k : k + 2] for k in range(0, len(widths), 2)]
            widths = [max(pair) + 1 for pair in pairs]
            cost += sum((adder(max(pair) + 1, GATES.tree) for pair in pairs if len(pair) == 2), Cost())
            cost += registers(sum(widths) * self.staging.clocks_after(level))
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
        cost = (adder(bits + 1, GATES.adder) + registers((2 * bits + 1) * staging.pairing_clocks)) * 2
        for lane_widths in (first, second):
            products = [(bits + 1, width) for width in lane_widths] + [(bits, widest[-1])] * sources
            cost += sum((self.multiplier(a, b, staging.operand_clocks) for a, b in products), Cost())
            cost += self.tree([a + b for a, b in products]) + adder(block.sum_bits, GATES.tree)
            cost += registers(block.sum_bits * staging.clocks_after(levels))
        cost += sum((self.multiplier(bits, width, staging.operand_clocks) for width in shared), Cost())
        return cost + self.tree([bits + width for width in shared], levels - 1)

    def quaternion(self, block: FixedBlock) -> Cost:
        """Each product has an adder before each factor. Four half sums and four sums of three follow."""
        a_bits = block.input_bits + 1
        b_bits = block.coef_bits + 1
        bits = block.sum_bits
        staging = self.staging
        factors = adder(a_bits, GATES.adder) + adder(b_bits, GATES.adder)
        product = factors + self.multiplier(a_bits, b_bits, staging.product_clocks)
        products = product * (block.traits.products_a_term * block.terms)
        held = bits * (2 * staging.clocks_after(1) + staging.product_clocks)
        return products + (adder(bits, GATES.tree) * 3 + registers(held)) * 4

    def cd_sums(self, sums: CdSums) -> Cost:
        signals = sums.graph.registers
        cuts = sums.cuts(self.staging)
        adders = [signal.bits for signal in signals if signal.is_adder]
        products = [s.terms[0].signal.bits * signed_bits(s.factor, s.factor) for s in signals if s.factor]
        cost = Cost(multipliers=len(products), adders=len(adders), bit_operations=sum(adders) + sum(products))
        # A product with a constant is taken as half the area of a multiplier.
        cost += area(sum(adders) * GATES.adder + sum(products) * GATES.product / 2)
        return cost + registers(sum(signal.bits for signal in signals if signal.stage in cuts))

    def kerr(self, block: FixedBlock, kerr: Kerr) -> Cost:
        """Return the power, its filter, the table, and the rotation of the field by the table's phasor."""
        narrow = kerr.narrow.bits
        staging = self.staging
        cost = (adder(narrow, GATES.rounding) + registers(narrow * staging.narrow_clocks(narrow))) * 4
        cost += self.sum_of_products(narrow, [narrow] * 4, squares=True) + self.requantize(kerr.power.bits)
        if kerr.smoothed:
            cost += (adder(block.operand_bits, GATES.adder) + registers(block.operand_bits)) * block.terms
            cost += self.sum_of_products(block.operand_bits, [block.coef_bits] * block.terms)
            cost += self.requantize(kerr.smoothed.bits) + registers(block.length * kerr.power.bits)
        entry_bits = kerr.table_bits * (1 if kerr.linear else 2)
        table_bits = entry_bits * len(kerr.table)
        waiting = waiting_clocks(block, kerr, staging)
        cost += Cost(table_bits=table_bits) + area(table_bits * GATES.table)
        cost += registers(waiting * 4 * block.input_bits + kerr.address.bits + entry_bits)
        bypass_bits = block.input_bits * (staging.operand_clocks + staging.product_clocks)
        held = registers(bypass_bits + block.accumulator_bits * staging.clocks_after(1))
        term = self.multiplier(block.input_bits, kerr.table_bits, staging.operand_clocks)
        term += adder(block.accumulator_bits, GATES.tree)
        return cost + (term * (1 if kerr.linear else 2) + held) * 4
