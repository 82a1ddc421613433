"""What the front end and the back end add, counted from their templates as `rtl.cost` counts the chain.

The unit is a bit operation: a bit of an adder, or a pair of bits in a multiplier. An adder among the
constants counts as wide as its whole sum. A loop's few wide adders count at one width for any lanes.
"""

import math

from fxdsp.hardware.live import arithmetic, modules
from fxdsp.hardware.live.registers import snapshot_buffers
from fxdsp.live import formats
from fxdsp.live.coverage import decision_classes
from fxdsp.live.design import LiveDesign
from fxdsp.live.formats import SIGNAL_BITS

_SHIFTER_ADDERS = 2
"""A shift by a step size, which is five rows of multiplexers, counts as so many adders."""
_AGC_LOOP_BITS = 38
_CARRIER_LOOP_BITS = 44
_SINCOS = 2 * formats.PHASE_BITS + 2 * SIGNAL_BITS
"""A lane's phase, and the signs of its table's values."""


def added_bit_operations(live: LiveDesign) -> dict[str, int]:
    """Return each block's bit operations, for all lanes."""
    costs = {
        modules.SOP_TRACKER: formats.SOP_BITS**2 + 2 * formats.SOP_SUM_BITS,
        modules.FRONT_END: _front_end(live),
        modules.MATCHED_FILTER: _matched_filter(live),
        modules.EQUALIZER: _equalizer(live),
        modules.CARRIER_RECOVERY: _carrier_recovery(live),
        modules.DECISIONS: _decisions(live),
        modules.SIGNAL_MONITOR: _signal_monitor(live),
    }
    return {block.name: cost for block, cost in costs.items() if block in modules.blocks_of(live)}


def snapshot_bits(live: LiveDesign) -> int:
    """Return the memory for each symbol's two samples and its decisions."""
    return sum(map(math.prod, snapshot_buffers(live).values()))


def _adder_tree(terms: int, bits: int, rounded_bits: int = 0) -> int:
    """Its adders grow by a bit at each level."""
    total = rounded_bits
    while terms > 1:
        bits += 1
        total += terms // 2 * bits
        terms -= terms // 2
    return total


def _mac(terms: int, a_bits: int, b_bits: int, rounded_bits: int = 0) -> int:
    return terms * a_bits * b_bits + _adder_tree(terms, a_bits + b_bits, rounded_bits)


def _front_end(live: LiveDesign) -> int:
    input_bits = live.chain.input.bits
    rotated_bits = input_bits + formats.GUARD_BITS
    rotator = 4 * _mac(4, input_bits, formats.SCALED_ROTATION_BITS, rotated_bits)
    nco = 4 * _mac(2, rotated_bits, SIGNAL_BITS, input_bits) + _SINCOS
    scaled_rotation = 4 * SIGNAL_BITS * formats.GAIN_BITS
    power = _mac(4 * live.lanes, live.agc_sample_bits, live.agc_sample_bits)
    error = formats.AGC_ENERGY_BITS * (formats.AGC_SCALE_BITS + 2)
    gain = formats.GAIN_BITS * formats.AGC_ERROR_BITS + _AGC_LOOP_BITS * (_SHIFTER_ADDERS + 3)
    return live.lanes * (rotator + nco) + scaled_rotation + power + error + gain


def _matched_filter(live: LiveDesign) -> int:
    pairs = (len(live.matched_taps) - 1) * (live.chain.output.bits + 1)
    weighting = arithmetic.csd_adders(live.matched_taps) * arithmetic.matched_sum_bits(live)
    return 4 * live.word_samples * (pairs + weighting + SIGNAL_BITS)


def _equalizer(live: LiveDesign) -> int:
    butterfly = 4 * live.word_symbols * _mac(4 * live.equalizer_taps, SIGNAL_BITS, SIGNAL_BITS, SIGNAL_BITS)
    dither = 4 * live.word_samples * SIGNAL_BITS
    gradient = _mac(2 * live.word_symbols, formats.ERROR_BITS, formats.COARSE_BITS)
    update = (arithmetic.lms_step_bits(live) + 2) * (3 + _SHIFTER_ADDERS)
    halves = arithmetic.whitening_halves(live)
    weighting_adders = sum(map(arithmetic.csd_adders, halves.even + halves.odd))
    folding_adders = 4 * (live.equalizer_taps // 2)
    whitening = 8 * arithmetic.whitened_bits(live) * (weighting_adders + folding_adders)
    return butterfly + dither + live.tap_registers * (gradient + update) + whitening


def _carrier_recovery(live: LiveDesign) -> int:
    size = live.word_symbols
    real_product_pair = _mac(2, SIGNAL_BITS, SIGNAL_BITS, SIGNAL_BITS)
    derotation_and_error = 4 * real_product_pair
    power = real_product_pair
    phase_error = _mac(2, SIGNAL_BITS, formats.POINT_BITS)
    slicers_and_comparisons = 14 * formats.PHASE_ERROR_BITS
    cfo_detector = _adder_tree(formats.CFO_LAGS, 6)
    symbol = _SINCOS + derotation_and_error + power + phase_error + slicers_and_comparisons + cfo_detector
    sums = 2 * _adder_tree(size, formats.PHASE_ERROR_BITS) + _adder_tree(2 * size, formats.CFO_ERROR_BITS)
    loop_filters = 3 * _CARRIER_LOOP_BITS * (_SHIFTER_ADDERS + 4) + 8 * formats.PHASE_BITS
    return 2 * size * symbol + sums + loop_filters


def _decisions(live: LiveDesign) -> int:
    neighbours = _adder_tree(2 * formats.FINE_NEIGHBOURS, formats.PHASE_ERROR_BITS + 1)
    fine_phase = neighbours + formats.FINE_SUM_BITS * formats.FINE_GAIN_BITS
    derotation = 4 * _mac(1, SIGNAL_BITS, formats.FRACTION_BITS, 2 * SIGNAL_BITS)
    slicers = 8 * SIGNAL_BITS
    mse = 2 * _mac(2 * live.word_symbols, formats.ERROR_BITS, formats.ERROR_BITS, 2 * formats.MSE_BITS)
    return live.word_symbols * (fine_phase + derotation + slicers) + mse


def _signal_monitor(live: LiveDesign) -> int:
    level = _mac(4 * live.word_symbols, formats.COARSE_BITS, formats.COARSE_BITS, 2 * formats.LEVEL_BITS)
    counter = _adder_tree(live.word_symbols, 1, 2 * formats.CLASS_COUNT_BITS)
    return level + 2 * len(decision_classes(live)) * counter
