"""What the front end and the back end add, counted from their templates as `hardware.cost` counts the chain.

An adder among the constants counts as wide as its whole sum. A shift by a gear, which is five rows of
multiplexers, counts as two adders.
"""

from fxdsp.hardware.live.constants import adders, matched_bits, whitened_bits, whitening_halves
from fxdsp.live import design as d
from fxdsp.live import steering
from fxdsp.live.design import LiveDesign

_SHIFTER = 2


def _sum(terms: int, bits: int, out: int) -> int:
    """A tree whose adders grow by a bit at each level, and the rounding."""
    total = out
    while terms > 1:
        bits += 1
        total, terms = total + terms // 2 * bits, terms - terms // 2
    return total


def _dot(terms: int, a: int, b: int, out: int) -> int:
    return terms * a * b + _sum(terms, a + b, out)


def added_bit_operations(live: LiveDesign) -> dict[str, int]:
    """Return each block's bit operations, for all lanes."""
    bits, size, width, taps = live.chain.input.bits, live.symbols, d.WIDTH, 8 * live.taps
    fine, pair, coarse = bits + d.GUARD_BITS, live.chain.output.bits + 1, d.COARSE_BITS
    oscillator, turn = 2 * d.PHASE_BITS + 2 * width, 2 * _dot(2, width, width, width)
    lane = 4 * _dot(4, bits, width + 2, fine) + 4 * _dot(2, fine, width, bits) + oscillator
    level = _dot(4 * live.lanes, live.level_bits, live.level_bits, 0) + 4 * width * d.GAIN_BITS
    level += d.LEVEL_TOTAL_BITS * 22 + d.GAIN_BITS * (d.LEVEL_FRACTION + 2) + 38 * (_SHIFTER + 3)
    matched = pair * (len(live.matched) - 1) + adders(live.matched) * matched_bits(live) + width
    update = _dot(2 * size, d.ERROR_BITS, coarse, 0) + (whitened_bits(live) + d.TAP_HEADROOM + 3) * (
        3 + _SHIFTER
    )
    whitening = (
        8
        * whitened_bits(live)
        * (sum(adders(row) for half in whitening_halves(live) for row in half) + 4 * (live.taps // 2))
    )
    detector = 2 * turn + _dot(2, width, width, width) + _dot(2, width, 5, 0) + 14 * (width + 5)
    detector += _sum(d.LAGS, 6, 0)
    loops = 2 * _sum(size, width + 5, 0) + _sum(2 * size, 9, 0) + 3 * 44 * (_SHIFTER + 4) + 8 * 32
    refining = _sum(2 * d.NEIGHBOURS, width + 6, 0) + 23 * 16 + 4 * _dot(1, width, d.FRACTION, 2 * width)
    word = steering.WORD_BITS
    return ({"steering": word * word + 2 * (2 * word + 5)} if live.steers else {}) | {
        "front_end": live.lanes * lane + level,
        "matched_filter": 8 * size * matched,
        "equalizer": 4 * size * (_dot(taps // 2, width, width, width) + 2 * width * live.dithers)
        + taps * update
        + whitening,
        "carrier_recovery": 2 * size * (oscillator + detector) + loops,
        "decisions": size * (refining + 8 * width) + 2 * _dot(2 * size, d.ERROR_BITS, d.ERROR_BITS, 64),
    }


def snapshot_bits(live: LiveDesign) -> int:
    return live.snapshot_words * live.symbols * 4 * (2 * live.chain.input.bits + live.label_bits)
