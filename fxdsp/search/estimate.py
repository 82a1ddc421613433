"""A block's price before it is quantized, for ranking moves: the cost model's figure for a stand-in."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fxdsp.chain.chain import Block
from fxdsp.chain.kinds import Kind
from fxdsp.fixed.design import FixedBlock, Kerr
from fxdsp.fixed.grid import Prices
from fxdsp.fixed.node import Node
from fxdsp.fixed.scaling import LEAST_TAP_BITS
from fxdsp.fixed.stokes_branch import stokes_formats
from fxdsp.fixed.widths import BlockWidths
from fxdsp.hardware.rtl.cost import block_cost, lane_share
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.long_steps.split_steps import FilterShape

_ADDERS_PER_DIGIT = 0.75
"""The share of CSD digits that still need an adder once subexpressions are shared."""
_BITS_FEWER_A_TAP = 1.5
"""How much narrower a rewritable filter's taps typically get with each sample from the centre."""


class TableSize(NamedTuple):
    """The shift and the address bits of a Kerr step's table. Other blocks have none."""

    shift: int = 0
    address_bits: int = 0


TYPICAL = BlockWidths(coef=8, output=12, narrow=6, table=8, shaped=False)
TYPICAL_TABLE = TableSize(shift=TYPICAL.table + 1, address_bits=7)
_TYPICAL_SIGNAL = Node(bits=11, lsb=2**-8)
_TYPICAL_FIRST_TAP_RAD = 0.01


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


def typical_cost(block: Block, lanes: int) -> Cost:
    """Return one lane's share of a Kerr step or a rewritable filter, at typical word lengths."""
    if block.traits.stokes:
        power_reach, stokes_reach = (
            len(np.trim_zeros(taps, "b")) - 1 for taps in block.values.reshape(2, -1)
        )
        return kerr_step_cost(FilterShape(block.decimation, max(power_reach, 0), max(stokes_reach, 0)), lanes)
    shape = _Shape(block.kind, len(block.values), block.linear)
    return lane_share(_stand_in(shape, TYPICAL.output, TYPICAL, TYPICAL_TABLE), lanes)


@lru_cache(2**12)
def kerr_step_cost(shape: FilterShape, lanes: int) -> Cost:
    """Return one lane's share of a long step's Kerr step, whose taps fall away from the centre."""
    if shape.stokes_reach is None:
        return typical_cost(Block(0, shape.kind, np.ones(shape.power_reach + 1), shape.linear), lanes)
    lags = np.arange(max(shape.reaches) + 1)
    values = np.concatenate(
        [(lags <= reach) * _TYPICAL_FIRST_TAP_RAD / np.sqrt(1 + lags) for reach in shape.reaches]
    )
    bits = _TYPICAL_SIGNAL.bits
    widths = BlockWidths(coef=bits, output=bits, narrow=bits, table=bits)
    block = Block(0, shape.kind, values, decimation=shape.decimation)
    branch, coef_lsb = stokes_formats(block, _TYPICAL_SIGNAL, widths, delay=0)
    stand_in = FixedBlock(
        step=0,
        kind=shape.kind,
        input_bits=bits,
        coef_bits=bits,
        coefficients=tuple(np.ceil(values / coef_lsb).astype(int).tolist()),
        output=Node(bits=bits, shift=branch.phase_shift, lsb=1),
        stokes=branch,
    )
    return lane_share(stand_in, lanes)


@lru_cache(2**16)
def _stand_in_cost(shape: _Shape, input_bits: int, widths: BlockWidths, table: TableSize) -> Cost:
    return block_cost(_stand_in(shape, input_bits, widths, table), booth=True)


def _stand_in(shape: _Shape, input_bits: int, widths: BlockWidths, table: TableSize) -> FixedBlock:
    """Return a block of this shape, whose first coefficient is 1 and whose others are 0."""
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
    return FixedBlock.model_construct(
        step=0,
        kind=shape.kind,
        input_bits=input_bits,
        coef_bits=widths.coef,
        coefficients=coefficients,
        output=Node(bits=widths.output, shift=widths.coef, lsb=1, shaped=widths.shaped),
        kerr=kerr,
        tap_bits=tap_bits,
    )
