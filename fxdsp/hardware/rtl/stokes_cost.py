"""What a Stokes Kerr step costs, counted from the structure that the templates build."""

import math

from fxdsp.chain.stokes import STOKES_PRODUCTS
from fxdsp.fixed.design import FixedBlock
from fxdsp.fixed.stokes_branch import StokesBranch
from fxdsp.hardware.rtl.blocks import stokes_filters, stokes_waiting_clocks
from fxdsp.hardware.rtl.gates import GATES, Cost, adder, area, multiplexers, registers
from fxdsp.hardware.rtl.part_costs import Build


def stokes_multiplications(block: FixedBlock, branch: StokesBranch) -> float:
    """Return the real multiplications a sample. A filter has one for each stored tap that is not zero."""
    power_taps, stokes_taps = (len(taps) - taps.count(0) for taps in stokes_filters(block))
    return STOKES_PRODUCTS + (power_taps + 3 * stokes_taps) / branch.decimation


def stokes_kerr_cost(block: FixedBlock, branch: StokesBranch, build: Build, lanes: int) -> Cost:
    """Return one lane's share, without the rounding of the output."""
    staging = build.staging
    narrow = branch.narrow.bits
    cost = (adder(narrow, GATES.rounding) + registers(narrow)) * 4
    cost += build.multiplier(narrow, narrow, staging.operand_clocks, square=True) * 4
    cost += (
        adder(narrow + 1, GATES.adder) + build.multiplier(narrow + 1, narrow, staging.operand_clocks)
    ) * 3
    cost += adder(branch.parameter_bits - 1, GATES.tree) * 6

    power_taps, stokes_taps = stokes_filters(block)
    filters = _filter(block, power_taps, build, lanes) + _filter(block, stokes_taps, build, lanes) * 3
    cost += filters * (1 / lanes) + registers(4 * block.input_bits * stokes_waiting_clocks(block, staging))

    factor_bits = branch.phase.bits + 1
    cost += adder(factor_bits, GATES.adder) * 4 + registers(5 * factor_bits)
    cost += build.complex_product(block.input_bits, factor_bits) * 2
    bypass_bits = block.input_bits * (staging.operand_clocks + staging.product_clocks)
    component = build.multiplier(block.input_bits, factor_bits, staging.operand_clocks)
    component += adder(block.accumulator_bits, GATES.tree) * 2
    return cost + (component + registers(bypass_bits + block.accumulator_bits * staging.round_clocks)) * 4


def _filter(block: FixedBlock, taps: tuple[int, ...], build: Build, lanes: int) -> Cost:
    """Return the filter of one Stokes parameter, for all lanes."""
    branch = block.stokes
    assert branch
    decimation = branch.decimation
    groups = math.ceil(lanes / decimation)
    window_bits = (lanes + decimation - 1) * branch.parameter_bits
    history_bits = (block.terms + len(taps) - 2) * branch.sums.bits
    # Where a beat is not whole groups, a shifter aligns them, with a level for each bit of the place that
    # moves.
    levels = (decimation // math.gcd(lanes, decimation)).bit_length() - 1
    cost = registers(window_bits + history_bits) + area((window_bits + history_bits) * GATES.hold)
    if levels:
        cost += multiplexers(levels * window_bits + history_bits + lanes * branch.phase.bits)
    cost += registers((lanes if levels else groups + 1) * branch.phase.bits)

    group = adder(branch.group_sum_bits - 1, GATES.tree) * (decimation - 1) + adder(
        branch.sums.bits, GATES.rounding
    )
    group += registers(2 * branch.sums.bits) + build.requantize(branch.phase.bits)
    used = [tap for tap in taps if tap]
    group += (adder(block.operand_bits, GATES.adder) + registers(block.operand_bits)) * len(used)
    return cost + (group + build.sum_of_constant_products(block.operand_bits, used)) * groups
