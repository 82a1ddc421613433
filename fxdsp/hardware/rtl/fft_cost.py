"""What an overlap-save filter costs, counted from the structure that the templates build."""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fxdsp.fixed.design import FixedBlock
from fxdsp.fixed.overlap_save import OverlapSave, Rotator
from fxdsp.hardware.rtl.fft_engine import (
    MOST_DELAY_REGISTERS,
    ButterflyStage,
    ConstantProduct,
    ConstantStage,
    FftEngine,
    TableStage,
    product_factors,
    real_products,
)
from fxdsp.hardware.rtl.gates import GATES, Cost, adder, area, multiplexers, ram, registers
from fxdsp.hardware.rtl.part_costs import Build
from fxdsp.hardware.rtl.shift_add import csd_digits

_CONTROL_GATES = 2500
"""The counters and addresses round an engine."""
_TAG_BITS = 3


@lru_cache(maxsize=512)
def fft_multiplications(fft: OverlapSave) -> float:
    """Return the real multiplications for a new sample of both polarizations, with the overlap."""
    a_value = sum(real_products(stage, fft) for stage in fft.stages() if isinstance(stage, Rotator))
    return 2 * a_value * fft.size / fft.hop


def overlap_save_cost(block: FixedBlock, engine: FftEngine, build: Build) -> Cost:
    """Return the cost of the whole filter, for all its lanes."""
    values = 2 * engine.width
    cost = area(_CONTROL_GATES)
    for stage in engine.stages:
        if isinstance(stage, ButterflyStage):
            cost += _butterflies(stage, engine, build)
        elif isinstance(stage, TableStage):
            cost += _table_rotator(stage, build)
        else:
            alike = Counter(map(_rows_of, stage.products))
            lanes = (_constant_product(stage, rows, build) * count for rows, count in alike.items())
            cost += sum(lanes, Cost()) * (values // len(stage.products))

    in_sample = 4 * block.input_bits
    out_sample = 4 * block.output.bits + 1
    cost += registers(engine.lanes * in_sample) + _buffer(
        engine, in_sample, engine.in_rows, engine.lanes, engine.width
    )
    rounding = (
        adder(block.output.bits, GATES.rounding)
        if block.output.shift > 0
        else multiplexers(block.output.bits)
    )
    cost += (rounding * 4 + registers(out_sample)) * engine.width
    cost += _buffer(engine, out_sample, engine.out_rows, engine.width, engine.lanes)
    return cost * engine.count + registers(_TAG_BITS * engine.latency)


def _butterflies(stage: ButterflyStage, engine: FftEngine, build: Build) -> Cost:
    """Return a stage for all lanes. Across beats each value has a butterfly, and else each two."""
    bits = stage.in_bits + 1
    value_bits = 2 * bits + 1
    butterflies = 2 * engine.width if stage.delay else engine.width
    cost = adder(bits, GATES.adder) * 4 * butterflies
    if stage.turned >= engine.width:
        cost += multiplexers(6 * bits) * butterflies
    if stage.delay:
        waiting = registers(value_bits) + ram(value_bits * (stage.delay - 1))
        if stage.delay <= MOST_DELAY_REGISTERS:
            waiting = registers(value_bits * stage.delay)
        cost += (waiting + multiplexers(2 * value_bits)) * butterflies
    return cost + registers(2 * engine.width * value_bits * build.staging.round_clocks)


def _rounded(stage: TableStage | ConstantStage, build: Build) -> Cost:
    """Return what follows a product's two exact sums."""
    held = 2 * stage.sum_bits * build.staging.round_clocks + 2 * stage.out_bits + stage.latency
    return adder(stage.out_bits, GATES.rounding) * 2 + registers(held)


def _table_rotator(stage: TableStage, build: Build) -> Cost:
    """Return the table, and the products of both polarizations in all lanes."""
    table_bits = stage.rows * stage.entry_bits if stage.rows > 1 else 0
    cost = Cost(table_bits=table_bits) + area(table_bits * GATES.table)
    cost += registers(stage.entry_bits if stage.rows > MOST_DELAY_REGISTERS else 0)
    product = build.complex_product(stage.in_bits, stage.factor_bits) + _rounded(stage, build)
    return cost + (product + _spared_by_few_factors(stage, build) * -1) * (2 * stage.width)


def _spared_by_few_factors(stage: TableStage, build: Build) -> Cost:
    """Return what synthesis drops of a lane's three multipliers, where the table has few rows for that lane.

    A row of partial products goes if its digit is zero in all of the lane's factors, and needs no selection
    if the digit never changes. A product's low bits are zero up to its lowest digit.
    """
    factors = np.resize(product_factors(stage.factors), (stage.rows, 3 * stage.width))
    bits = (2 * factors[..., None]) >> np.arange(stage.factor_bits + 3) & 1  # with a zero below the lowest
    if build.booth:
        places = np.arange(0, stage.factor_bits, 2)
        digits = bits[..., places] + bits[..., places + 1] - 2 * bits[..., places + 2]
        row_gates = GATES.booth_row * (stage.in_bits + 1)
    else:
        places = np.arange(stage.factor_bits)
        digits = bits[..., places + 1]
        row_gates = GATES.product * stage.in_bits
    is_zero = ~digits.any(0)
    is_constant = (digits == digits[0]).all(0) & ~is_zero
    spared_gates = is_zero * row_gates + is_constant * (row_gates - GATES.constant_row * stage.in_bits)
    zero_bits = places[np.argmin(is_zero, axis=1)] * build.staging.product_clocks
    return area(spared_gates.sum() / stage.width) + registers(float(zero_bits.sum()) / stage.width)


class _Rows(NamedTuple):
    """One product with a constant: its CSD digits, and the place of the lowest."""

    digits: int
    lowest: int


@lru_cache(2**16)
def _rows_of(product: ConstantProduct) -> tuple[_Rows, ...]:
    """Return all that a complex product's cost depends on: the common part's rows, then the two others'."""
    shifts = [
        [digit.shift for _, constant in terms for digit in csd_digits(constant)]
        for terms in product.terms.values()
    ]
    common, *others = (_Rows(len(each), min(each, default=0)) for each in shifts)
    return (common, *(rows._replace(lowest=0) if common.digits else rows for rows in others))


def _constant_product(stage: ConstantStage, products: tuple[_Rows, ...], build: Build) -> Cost:
    """Each digit but the first of a sum is a row of full adders, about as wide as its operand."""
    common, *others = products
    cost = registers(2 * stage.in_bits) + _rounded(stage, build)
    cost += registers(stage.sum_bits * build.staging.operand_clocks) * sum(
        rows.digits > 0 for rows in products
    )
    if common.digits:
        cost += adder(stage.in_bits + 1, GATES.adder) + registers(stage.in_bits + 1)
        others = [rows._replace(digits=rows.digits + 1) for rows in others]  # the common part is one more row
    for digits, lowest in (common, *others):
        if digits > 1:
            cost += adder(stage.in_bits, GATES.constant_row) * (digits - 2)
            cost += adder(stage.sum_bits - lowest, GATES.tree)
    return cost


def _buffer(engine: FftEngine, bits: int, rows: int, in_lanes: int, out_lanes: int) -> Cost:
    """Return a sample buffer. A level of a barrel shifter is only as wide as the lanes it can reach."""
    banks = engine.banks
    levels = range(banks.bit_length() - 1)
    shifters = sum(
        min(lanes + (1 << level) - 1, banks) for lanes in (in_lanes, out_lanes) for level in levels
    )
    return ram(rows * banks * bits) + registers((banks + out_lanes) * bits) + multiplexers(shifters * bits)
