"""The tests of what undoes the converters: DC removal, the I/Q correction, and timing recovery."""

import math

import numpy as np

from fxdsp.hardware.live.presets import locking
from fxdsp.hardware.live.script import Script
from fxdsp.live import formats
from fxdsp.live.settings import TimingGear
from fxdsp.support.arrays import IntArray

_WORDS_A_SETTING = 8
_MAX_CLOCK_LIMIT = 2 ** (formats.CLOCK_BITS - 1) - 1
_FEW_CLOCK_COUNTS = 12345


def converters(script: Script) -> None:
    """Random taps, then the largest; each step size of the DC's loop; a DC beyond its range both ways."""
    design = script.design
    planned = design.settings.corrections
    if planned is None:
        return
    rng = np.random.default_rng(5)
    count = len(planned.iq_taps)
    largest_tap = 2 ** (formats.IQ_TAP_BITS - 1)
    largest_dc = 2 ** (design.chain.input.bits + formats.GUARD_BITS - 1)

    def run(words: int, samples: IntArray | None = None, **changes: object) -> None:
        script.change(corrections=planned.model_copy(update=changes))
        script.send(words, samples)
        script.expect("DC", script.engine.status().dc)

    whole_way = design.delay // design.word_symbols + _WORDS_A_SETTING
    small_tap = round(largest_tap / math.sqrt(count))
    small_dc = tuple(rng.integers(-largest_dc // 8, largest_dc // 8, 4).tolist())
    run(whole_way, iq_taps=tuple(rng.integers(-small_tap, small_tap, count).tolist()), dc=small_dc)
    run(_WORDS_A_SETTING, iq_taps=tuple(rng.choice([-largest_tap, largest_tap - 1], count).tolist()))
    for mu_shift in reversed(range(formats.DC_FRACTION_BITS + 2)):
        run(3, dc_max_mu_shift=mu_shift)
    fastest_stable = (4 * design.lanes).bit_length()
    for sample, known_dc in zip(design.chain.input.limits, (largest_dc - 1, -largest_dc), strict=True):
        run(8 * _WORDS_A_SETTING, np.full((4, 1), sample), dc=(known_dc,) * 4, dc_max_mu_shift=fastest_stable)
    run(whole_way)
    script.expect_state()


def dc_step_sizes(script: Script) -> None:
    """The DC loop's count of samples passes each power of two, up to one beyond the last that counts."""
    corrections = script.design.corrections
    if corrections is None:
        return
    for mu_shift in range(corrections.dc_first_mu_shift, formats.DC_FRACTION_BITS + 1):
        script.preset_dc_samples(2 << mu_shift)
        script.send(1)
        script.expect_dc_mu_shift()


def clock(script: Script) -> None:
    """Each step size of the timing loop, between narrow limits and wide ones. The largest shake it hard."""
    design = script.design
    rng = np.random.default_rng(6)
    count = formats.MU_SHIFT_OFF + 1
    orders = {name: rng.permutation(count).tolist() for name in formats.TIMING_FIELDS}
    adapting = tuple(stage.model_copy(update={"equalizer_mu_shift": 4}) for stage in locking(design).stages)
    script.set(locking(design, stages=adapting))
    script.send(design.delay // design.word_symbols)
    for number in range(count):
        gear = TimingGear(**{name: order[number] for name, order in orders.items()})
        limit = _FEW_CLOCK_COUNTS if number % 8 == 0 else _MAX_CLOCK_LIMIT
        script.change(timing_gears=(gear,) * len(design.stages), clock_limit=limit)
        script.send(_WORDS_A_SETTING)
        script.expect("CLOCK_OFFSET", script.engine.status().loops.clock_offset)
    for anchor_shift in (0, formats.MU_SHIFT_OFF):
        hardest = TimingGear(timing_mu_shift=0, clock_mu_shift=0, anchor_shift=anchor_shift)
        script.change(timing_gears=(hardest,) * len(design.stages))
        script.send(16 * _WORDS_A_SETTING)
        script.expect_state()
