"""Quick estimates of a block's cost, for ranking moves. What is reported comes from `hardware.cost`."""

from fxdsp.fixed.grid import Prices
from fxdsp.fixed.widths import BlockWidths
from fxdsp.receiver.chain import Block

_ADDERS_PER_DIGIT = 0.75
"""The share of signed digits that still need an adder once subexpressions are shared."""
_SHAPING_OPERATIONS = 80


def block_price(
    block: Block, input_bits: int, own: BlockWidths, prices: Prices, table_shift: int = 0
) -> float:
    """Return a block's estimated cost. A Kerr step's depends on the `table_shift` that its table gets."""
    count = len(block.values)

    def products(number: float, bits: float, other_bits: float) -> float:
        return number * (bits * other_bits + bits + other_bits)

    if block.traits.hard_wired:
        multiplications = 3 * count
        adders = multiplications * (1 + _ADDERS_PER_DIGIT * max(own.coef / 3 - 0.5, 1))
        operations = adders * (input_bits + own.coef / 3 + 1)
    elif block.traits.nonlinear:
        taps = count if count > 1 else 0
        multiplications = (8 if block.linear else 12) + taps
        turning = (
            products(4, input_bits, own.table)
            if block.linear
            else products(8, input_bits, max(table_shift, own.table) + 2)
        )
        operations = products(4, own.narrow, own.narrow) + products(taps, 10, own.coef) + turning
    else:
        multiplications = block.products
        operations = products(multiplications, input_bits, own.coef)
    operations += 4 * (own.output + _SHAPING_OPERATIONS * own.shaped)
    return prices.multiplication * multiplications + prices.bit_operation * operations
