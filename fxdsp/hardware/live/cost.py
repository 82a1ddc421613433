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
    return {block.name: _COSTS[block](live) for block in modules.blocks_of(live) if block in _COSTS}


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
    rotator = 4 * _mac(
        4, rotated_bits if live.corrections else input_bits, formats.SCALED_ROTATION_BITS, rotated_bits
    )
    nco = 4 * _mac(2, rotated_bits, SIGNAL_BITS, input_bits) + _SINCOS
    scaled_rotation = 4 * SIGNAL_BITS * formats.GAIN_BITS
    power = _mac(4 * live.lanes, live.agc_sample_bits, live.agc_sample_bits)
    error = formats.AGC_ENERGY_BITS * (formats.AGC_SCALE_BITS + 2)
    gain = formats.GAIN_BITS * formats.AGC_ERROR_BITS + _AGC_LOOP_BITS * (_SHIFTER_ADDERS + 3)
    return (
        live.lanes * (rotator + nco)
        + scaled_rotation
        + power
        + error
        + gain
        + _corrections(live)
        + _coarse_cfo(live)
    )


def _corrections(live: LiveDesign) -> int:
    if not live.corrections:
        return 0
    bits = live.chain.input.bits + formats.GUARD_BITS
    dc_loop = (bits + formats.DC_FRACTION_BITS) * (_SHIFTER_ADDERS + 2)
    dc_remover = live.lanes * bits + _adder_tree(live.lanes, bits) + dc_loop
    iq_correction = live.lanes * _mac(live.corrections.output_taps, bits, formats.IQ_TAP_BITS, bits)
    return 4 * (dc_remover + iq_correction)


def _coarse_cfo(live: LiveDesign) -> int:
    if not live.pilots:
        return 0
    edges = live.pilots.band_edges
    adders = arithmetic.csd_adders(edges.cosine) + arithmetic.csd_adders(edges.sine)
    sums = 4 * adders * (live.edge_sample_bits + formats.EDGE_WEIGHT_BITS)
    loop = formats.PHASE_BITS * (2 * _SHIFTER_ADDERS + 4)
    return sums + _mac(4, formats.EDGE_SUM_BITS, formats.EDGE_SUM_BITS) + loop


def _matched_filter(live: LiveDesign) -> int:
    pairs = (len(live.matched_taps) - 1) * (live.chain.output.bits + 1)
    weighting = arithmetic.csd_adders(live.matched_taps) * arithmetic.matched_sum_bits(live)
    return 4 * (live.tick_samples * (pairs + weighting) + live.matched_samples * SIGNAL_BITS)


def _interpolator(live: LiveDesign) -> int:
    """Its multiplexers count half an operation a bit."""
    resampling = live.resampling
    taps = live.interpolator_taps
    filters = 4 * _mac(taps, SIGNAL_BITS, SIGNAL_BITS, SIGNAL_BITS)
    place = 3 * resampling.step_bits
    shifted = resampling.span(taps) * resampling.beat_samples.bit_length()
    chosen = live.word_samples * taps * (resampling.sample_choices - 1)
    return (
        live.word_samples * (filters + place)
        + 2 * SIGNAL_BITS * (shifted + chosen)
        + 3 * resampling.position_bits
    )


def _timing_recovery(live: LiveDesign) -> int:
    slopes = 8 * (live.equalizer_taps - 2)
    slope_bits = formats.TIMING_TAP_BITS + 1
    detector = slopes * slope_bits + _mac(slopes, arithmetic.gradient_bits(live), slope_bits)
    moments = 16 * 2 * live.equalizer_taps * formats.MOMENT_BITS
    group_delay = moments + _mac(8, formats.MOMENT_BITS, formats.MOMENT_BITS)
    return detector + group_delay + formats.CLOCK_BITS * (3 * _SHIFTER_ADDERS + 7)


def _phase_noise(_live: LiveDesign) -> int:
    return formats.PHASE_NOISE_FACTOR_BITS**2 + 2 * formats.REGISTER_BITS


def _frame_search(live: LiveDesign) -> int:
    products = 2 * _mac(4, formats.SEARCH_SAMPLE_BITS, formats.SEARCH_SAMPLE_BITS)
    signs = sum(abs(part) for weight in live.required_pilots.search_weights for part in weight)
    return live.word_samples * (4 * SIGNAL_BITS + products + 2 * signs + 7 * formats.PEAK_BITS)


def _pilot_detector(live: LiveDesign) -> int:
    products = 2 * _mac(4, SIGNAL_BITS, SIGNAL_BITS, formats.PILOT_PRODUCT_BITS)
    neighbours = 2 * _adder_tree(2 * formats.COHERENT_PILOTS + 1, formats.PILOT_PRODUCT_BITS)
    cordic = (formats.CORDIC_STEPS + 1) * (2 * formats.CORDIC_BITS + formats.ANGLE_BITS)
    errors = 4 * _mac(3, SIGNAL_BITS, SIGNAL_BITS, formats.ERROR_BITS)
    slots = live.pilot_slots.slots
    mse = 2 * _mac(2 * slots, formats.ERROR_BITS, formats.ERROR_BITS, 4 * formats.MSE_BITS)
    return slots * (products + neighbours + cordic + _SINCOS + errors) + mse


def _pilot_carrier(live: LiveDesign) -> int:
    slots = live.pilot_slots
    smoothing = _mac(2 * len(slots.pilots.smoothing), formats.ANGLE_BITS, formats.SMOOTHING_FRACTION_BITS)
    phase = formats.ANGLE_BITS * (formats.INTERVAL_FRACTION_BITS + 2) + 2 * SIGNAL_BITS
    derotation = 4 * _mac(2, SIGNAL_BITS, SIGNAL_BITS, SIGNAL_BITS)
    phase_errors = 2 * _mac(2, SIGNAL_BITS, formats.POINT_BITS)
    return (slots.intervals + 1) * smoothing + live.word_symbols * (phase + derotation + phase_errors)


def _pilot_cfo(live: LiveDesign) -> int:
    steps = 3 * (live.pilot_slots.slots + 2) * formats.ANGLE_BITS
    return steps + formats.PHASE_BITS * (_SHIFTER_ADDERS + 4) + _phase_noise(live)


def _sop_tracker(_live: LiveDesign) -> int:
    return formats.SOP_BITS**2 + 2 * formats.SOP_SUM_BITS


def _equalizer(live: LiveDesign) -> int:
    butterfly = 4 * live.word_symbols * _mac(4 * live.equalizer_taps, SIGNAL_BITS, SIGNAL_BITS, SIGNAL_BITS)
    dither = 4 * live.word_samples * SIGNAL_BITS
    gradient = _mac(2 * live.gradient_symbols, formats.ERROR_BITS, formats.COARSE_BITS)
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
    neighbours = _adder_tree(2 * live.fine_neighbours, formats.PHASE_ERROR_BITS + 1)
    fine_phase = neighbours + live.fine_sum_bits * formats.FINE_GAIN_BITS
    derotation = 4 * _mac(1, SIGNAL_BITS, formats.FRACTION_BITS, 2 * SIGNAL_BITS)
    slicers = 8 * SIGNAL_BITS
    mse = 2 * _mac(2 * live.word_symbols, formats.ERROR_BITS, formats.ERROR_BITS, 2 * formats.MSE_BITS)
    return live.word_symbols * (fine_phase + derotation + slicers) + mse


def _signal_monitor(live: LiveDesign) -> int:
    level = _mac(4 * live.word_symbols, formats.COARSE_BITS, formats.COARSE_BITS, 2 * formats.LEVEL_BITS)
    counter = _adder_tree(live.word_symbols, 1, 2 * formats.CLASS_COUNT_BITS)
    return level + 2 * len(decision_classes(live)) * counter


_COSTS = {
    modules.FRONT_END: _front_end,
    modules.MATCHED_FILTER: _matched_filter,
    modules.INTERPOLATOR: _interpolator,
    modules.EQUALIZER: _equalizer,
    modules.TIMING_RECOVERY: _timing_recovery,
    modules.CARRIER_RECOVERY: _carrier_recovery,
    modules.PHASE_NOISE: _phase_noise,
    modules.FRAME_SEARCH: _frame_search,
    modules.PILOT_DETECTOR: _pilot_detector,
    modules.PILOT_CARRIER: _pilot_carrier,
    modules.PILOT_CFO: _pilot_cfo,
    modules.DECISIONS: _decisions,
    modules.SIGNAL_MONITOR: _signal_monitor,
    modules.SOP_TRACKER: _sop_tracker,
}
"""The counters and the state machines are too small to count."""
