"""A block's price before it is quantized, for ranking moves: the cost model's figure for a stand-in."""

from functools import lru_cache
from typing import NamedTuple

from fxdsp.chain.chain import Block
from fxdsp.chain.kinds import Kind
from fxdsp.fixed.design import FixedBlock, Kerr
from fxdsp.fixed.grid import Prices
from fxdsp.fixed.node import Node
from fxdsp.fixed.scaling import LEAST_TAP_BITS
from fxdsp.fixed.widths import BlockWidths
from fxdsp.hardware.rtl.cost import block_cost
from fxdsp.hardware.rtl.gates import Cost

_ADDERS_PER_DIGIT = 0.75
"""The share of CSD digits that still need an adder once subexpressions are shared."""
_BITS_FEWER_A_TAP = 1.5
"""How much narrower a rewritable filter's taps typically get with each sample from the centre."""


class TableSize(NamedTuple):
    """The shift and the address bits of a Kerr step's table. Other blocks have none."""

    shift: int = 0
    address_bits: int = 0


class _Shape(NamedTuple):
    """All of a block but its values."""

    kind: Kind
    value_count: int
    linear: bool


def block_price(
    block: Block, input_bits: int, widths: BlockWidths, prices: Prices, table: TableSize
) -> float:
    """Return a block's estimated price."""
    count = len(block.values)
    cost = _stand_in_cost(_Shape(block.kind, count, block.linear), input_bits, widths, table)
    price = (
        prices.multiplication * cost.real_multiplications
        + prices.bit_operation * cost.bit_operations
        + prices.gate * cost.gate_equivalents
    )
    if not block.traits.hard_wired:
        return price
    # Finding a filter's adders would take too long, so its stand-in has hardly any, and they are added here.
    # A complex tap has two values, and three products on each polarization. A third of CSD digits are not 0.
    products = 3 * count
    adders = products * (1 + _ADDERS_PER_DIGIT * max(widths.coef / 3 - 0.5, 1))
    adder_bits = input_bits + widths.coef / 3 + 1
    return price + prices.multiplication * products + prices.adder_bit * adders * adder_bits


@lru_cache(2**16)
def _stand_in_cost(shape: _Shape, input_bits: int, widths: BlockWidths, table: TableSize) -> Cost:
    """Return the cost of a block of this shape, whose first coefficient is 1 and whose others are 0."""
    traits = shape.kind.traits
    coefficients = (1,) + (0,) * (shape.value_count - 1)
    kerr = None
    tap_bits: tuple[int, ...] = ()
    if traits.nonlinear:
        has_power_filter = shape.value_count > 1
        address = Node(bits=table.address_bits, signed=False, lsb=1)
        narrow_bits = min(widths.narrow, input_bits)
        kerr = Kerr.model_construct(
            narrow=Node(bits=narrow_bits, shift=input_bits - narrow_bits, lsb=1),
            power=address,
            smoothed=address if has_power_filter else None,
            rad_per_count=0.0,
            linear=shape.linear,
            table_bits=widths.table,
            table_shift=max(table.shift, 0),
            table=((0, 0),) * 2**table.address_bits,
        )
        if not has_power_filter:
            coefficients = ()
    elif traits.rewritable:
        lags = traits.lags(shape.value_count).tolist()
        tap_bits = tuple(max(round(widths.coef - _BITS_FEWER_A_TAP * lag), LEAST_TAP_BITS) for lag in lags)
    block = FixedBlock.model_construct(
        step=0,
        kind=shape.kind,
        input_bits=input_bits,
        coef_bits=widths.coef,
        coefficients=coefficients,
        output=Node(bits=widths.output, shift=widths.coef, lsb=1, shaped=widths.shaped),
        kerr=kerr,
        tap_bits=tap_bits,
    )
    return block_cost(block, booth=True)
