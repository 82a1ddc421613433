"""A block's price before it is quantized, for ranking moves: the cost model's figure for a stand-in."""

from functools import lru_cache

from fxdsp.chain.chain import Block
from fxdsp.chain.kinds import Kind
from fxdsp.fixed.design import FixedBlock, Kerr, Node
from fxdsp.fixed.grid import Prices
from fxdsp.fixed.widths import BlockWidths
from fxdsp.hardware.rtl.cost import Cost, block_cost

_ADDERS_PER_DIGIT = 0.75
"""The share of signed digits that still need an adder once subexpressions are shared."""
_BITS_FEWER_A_TAP = 1.5
"""How much narrower a rewritable filter's taps typically get with each sample from the centre."""


def block_price(
    block: Block,
    input_bits: int,
    own: BlockWidths,
    prices: Prices,
    table_shift: int = 0,
    address_bits: int = 0,
) -> float:
    """Return a block's estimated price. A Kerr step's depends on the shift and the size of its table."""
    count = len(block.values)
    cost = _stand_in_cost(block.kind, count, block.linear, input_bits, own, table_shift, address_bits)
    price = (
        prices.multiplication * cost.real_multiplications
        + prices.bit_operation * cost.bit_operations
        + prices.gate * cost.gate_equivalents
    )
    if not block.traits.hard_wired:
        return price
    # Finding a filter's adders would take too long, so its stand-in has hardly any, and they are added here.
    products = 3 * count
    adders = products * (1 + _ADDERS_PER_DIGIT * max(own.coef / 3 - 0.5, 1))
    return (
        price + prices.multiplication * products + prices.adder_bit * adders * (input_bits + own.coef / 3 + 1)
    )


@lru_cache(2**16)
def _stand_in_cost(
    kind: Kind,
    count: int,
    linear: bool,
    input_bits: int,
    own: BlockWidths,
    table_shift: int,
    address_bits: int,
) -> Cost:
    traits, kerr, tap_bits = kind.traits, None, tuple[int, ...]()
    if traits.nonlinear:
        address = Node(bits=address_bits, signed=False, lsb=1)
        kerr = Kerr.model_construct(
            narrow=Node(bits=min(own.narrow, input_bits), shift=max(input_bits - own.narrow, 0), lsb=1),
            power=address,
            smoothed=address if count > 1 else None,
            rad_per_count=0.0,
            linear=linear,
            table_bits=own.table,
            table_shift=max(table_shift, 0),
            table=((0, 0),) * 2**address_bits,
        )
        count *= count > 1
    elif traits.rewritable:
        tap_bits = tuple(
            max(round(own.coef - _BITS_FEWER_A_TAP * lag), 3) for lag in traits.lags(count).tolist()
        )
    block = FixedBlock.model_construct(
        step=0,
        kind=kind,
        input_bits=input_bits,
        coef_bits=own.coef,
        coefficients=((1,) + (0,) * count)[:count],
        output=Node(bits=own.output, shift=own.coef, lsb=1, shaped=own.shaped),
        kerr=kerr,
        tap_bits=tap_bits,
    )
    return block_cost(block, booth=True)
