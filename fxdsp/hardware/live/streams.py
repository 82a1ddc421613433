"""The receiver's tests, each as a script.

`cosim` makes an export's scripts again, so one may change only with the version of the receiver's format.
A new one may be added at any time, since an export lists the tests that it has.
"""

import math
from collections.abc import Callable

import numpy as np

from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.live import correction_streams, frame_streams
from fxdsp.hardware.live.presets import (
    MAX_AGC_SCALE,
    MAX_THRESHOLD,
    STAGE_WORDS,
    held_loops,
    locking,
    short_stages,
    words_to_lock,
)
from fxdsp.hardware.live.script import Script
from fxdsp.hardware.stimuli.vectors import hard_stimulus
from fxdsp.live import formats, latencies, sop_program
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import Commit, LiveEngine
from fxdsp.live.plan.receiver import agc_scale
from fxdsp.live.settings import FrameStage, MonitorSettings, StageSettings
from fxdsp.support.arrays import ComplexArray, IntArray

PROBING = ("receiver_counters", "receiver_lap")
"""The tests that reach into the design."""
_SNAPSHOT_WORDS = 5
_MAX_SLEW_EPOCHS = 12
_MSE_SETTLING_WORDS = 200


def stream_names(design: LiveDesign) -> list[str]:
    return [name for name in STREAMS if design.pilots or name != "receiver_frame"]


def make_script(design: LiveDesign, name: str, source: IntArray) -> Script:
    script = Script(design, source, LiveEngine(design))
    STREAMS[name](script)
    return script


def _link(script: Script) -> None:
    _plain_stream(script, 4)


def _after_reset(script: Script) -> None:
    _plain_stream(script, 1)


def _plain_stream(script: Script, stretches: int) -> None:
    """Send until the first symbols have come out, and then so many stretches of 256 more."""
    size = script.design.word_symbols
    script.send(script.design.delay // size + 1 + stretches * max(256 // size, 16))
    script.expect_state()


def all_stages(script: Script) -> None:
    """Shorten the stages, and set the thresholds so that every way through them is taken."""
    rng = np.random.default_rng(0)
    if script.design.pilots:
        frame_streams.every_way_to_a_lock(script)
    else:
        _search_both_ways(script)
    _commit_and_snapshot(script, rng)
    if script.design.tracks_sop:
        _sop_tracker_off_and_on(script)
    _extremes(script, rng)


def _search_both_ways(script: Script) -> None:
    """With the CFO held, a search skips the hand-over. With it shaken, the next takes it, and locks."""
    design = script.design
    script.set(
        short_stages(design, lock_below=0, lose_above=MAX_THRESHOLD, cfo_mu_shift=formats.MU_SHIFT_OFF)
    )
    script.send(5 * STAGE_WORDS)
    script.expect_state()
    script.set(short_stages(design, lock_below=0, lose_above=MAX_THRESHOLD, cfo_mu_shift=3))
    script.send(4 * STAGE_WORDS)
    script.set(short_stages(design, lock_below=MAX_THRESHOLD, lose_above=MAX_THRESHOLD))
    script.send(design.epoch_words + 4 * STAGE_WORDS + 2)
    script.expect_state()


def _commit_and_snapshot(script: Script, rng: np.random.Generator) -> None:
    design = script.design
    tap_change = _random_tap_change(design, 2000, rng)
    script.command("COMMIT")
    script.command("CANCEL")
    script.commit(Commit(_nudged(design.chain, rng), tap_change, (1200, -900, 700, -1100)), 3)
    script.send(2)
    script.expect_state("BUSY")
    script.send(design.words_in(design.tap_change_ticks))
    script.snapshot(min(_SNAPSHOT_WORDS, design.snapshot_words))
    script.send(design.epoch_words)
    script.expect_state("SNAPSHOT_READY")


def _sop_tracker_off_and_on(script: Script) -> None:
    """Two runs of its program, until the front end has the result; then off, and on with extreme settings."""
    design = script.design
    locked = short_stages(design, lock_below=MAX_THRESHOLD, lose_above=MAX_THRESHOLD)
    script.send(_sop_words(design, runs=2))
    script.set(locked.model_copy(update={"sop": (0, *locked.sop[1:])}))
    script.send(design.epoch_words)
    top = 2 ** (formats.SOP_BITS - 1)
    extremes = (top - 1, -top) * (sop_program.SETTING_COUNT // 2) + (1,)
    script.set(locked.model_copy(update={"sop": extremes}))
    script.send(_sop_words(design, runs=1))


def _extremes(script: Script, rng: np.random.Generator) -> None:
    """Every loop at its largest step size, on a signal that drives each sum to its limit; then on silence."""
    design = script.design
    script.set(short_stages(design, lock_below=0, lose_above=0, **dict.fromkeys(formats.MU_SHIFT_NAMES, 0)))
    hard = hard_stimulus(design.chain.input.bits, rng)
    script.send(max(hard.shape[1] // design.word_samples, 5 * STAGE_WORDS), hard)
    script.expect_state("SNAPSHOT_READY")
    script.send(5 * STAGE_WORDS, np.zeros((4, 1), np.int64))
    script.expect_state("SNAPSHOT_READY")


def _limits(script: Script) -> None:
    _agc_limits(script)
    _slew_limits(script)
    _every_step_size(script)


def _agc_limits(script: Script) -> None:
    """A steady level takes the AGC through all its step sizes. Then its gain is driven to each end."""
    design = script.design
    signs = np.where(script.source < 0, -1, 1)
    full_scale = 2 ** (design.chain.input.bits - 1)

    def hold(*, amplitude: int, scale: int, measured_beats: int, blocks: int) -> None:
        beats = latencies.AGC_SETTLING + measured_beats
        smallest_step = 2**formats.AGC_MU_SHIFT_BITS - 1
        script.set(locking(design, agc_last_beat=beats - 1, agc_scale=scale, agc_max_mu_shift=smallest_step))
        script.send(design.words_in(blocks * beats // design.tick_beats), signs * amplitude)
        script.expect_state()

    steady_square = (0.75 * 2 ** (design.agc_sample_bits - 1)) ** 2
    steady_scale = min(agc_scale(5 * design.lanes, steady_square), MAX_AGC_SCALE)
    hold(amplitude=3 * full_scale // 4, scale=steady_scale, measured_beats=5, blocks=124)
    # What is left of a DC can hold the gain down at many lanes, unless the scale is 0.
    hold(amplitude=0, scale=0 if design.corrections else MAX_AGC_SCALE, measured_beats=5, blocks=9)
    hold(amplitude=full_scale - 1, scale=MAX_AGC_SCALE, measured_beats=64, blocks=7)


def _slew_limits(script: Script) -> None:
    """Go on until the NCO's frequency has followed as fast as it may, both up and down."""
    design = script.design
    moves = set()
    script.set(locking(design))
    for _ in range(_MAX_SLEW_EPOCHS):
        before = script.engine.status().front_frequency
        script.send(design.epoch_words)
        after = script.engine.status().front_frequency
        script.expect("FRONT_FREQUENCY", after)
        moves.add(after - before)
        if moves >= {design.cfo_slew, -design.cfo_slew}:
            break


def _every_step_size(script: Script) -> None:
    """Give each loop each step size, in short stages. A threshold lies between the two MSEs, or beyond."""
    rng = np.random.default_rng(1)
    count = formats.MU_SHIFT_OFF + 1
    orders = {name: rng.permutation(count).tolist() for name in formats.MU_SHIFT_NAMES}
    for number in range(count):
        mu_shifts = {name: order[number] for name, order in orders.items()}
        last_words = rng.integers(0, 3, len(script.design.stages)).tolist()
        if script.design.pilots:
            last_words[FrameStage.FRAME_SEARCH] = STAGE_WORDS
        stages = tuple(StageSettings(last_word=last_word, **mu_shifts) for last_word in last_words)
        between = _between_the_mses(script)
        thresholds = [
            {"lock_below": between, "lose_above": 0},
            {"lock_below": MAX_THRESHOLD, "lose_above": between},
            {"lock_below": MAX_THRESHOLD, "lose_above": MAX_THRESHOLD},
            {"lock_below": between, "lose_above": between},
        ]
        script.set(locking(script.design, stages=stages, **thresholds[number % 4]))
        script.send(8)
        if number % 4 == 3:
            script.expect_state()


def _polarizations(script: Script) -> None:
    """With every loop held, darken each polarization in turn. Its MSE alone must end the lock, and bar it."""
    design = script.design
    stages = held_loops(design)
    settling_words = design.delay // design.word_symbols + _MSE_SETTLING_WORDS
    for lit in ([1, 1, 0, 0], [0, 0, 1, 1]):
        samples = script.source * np.array(lit)[:, None]
        script.set(locking(design, stages=stages))
        script.send(settling_words, samples)
        script.expect_state()
        between = _between_the_mses(script)
        script.set(locking(design, stages=stages, lock_below=between, lose_above=between))
        script.send(2 * words_to_lock(design), samples)
        script.expect_state()


def _monitor(script: Script) -> None:
    """With every loop held and any MSE allowed, only the signal monitor decides on the lock."""
    design = script.design
    two_blocks = design.delay // design.word_symbols + 2 * design.monitor_words + latencies.LOSS_OF_SIGNAL
    script.set(locking(design, stages=held_loops(design), monitor=design.settings.monitor))
    script.send(two_blocks + words_to_lock(design))
    script.expect_state()

    for excess in (0, 1):
        status = script.engine.monitor_status()
        _set_monitor(script, int(status.level) + excess, 0)
        script.send(1)
        counts = script.engine.monitor_status().counts
        _set_monitor(script, 0, int(counts.min()) + excess if counts.size else 0)
        script.send(1)
        script.expect_state()
        _set_monitor(script, 0, 0)
        script.send(latencies.LOSS_OF_SIGNAL + 2 * words_to_lock(design))

    script.set(locking(design, stages=held_loops(design), monitor=design.settings.monitor))
    for constant in (design.chain.input.limits[0], 0):
        script.send(two_blocks, np.full((4, 1), constant))
        script.expect_state()


def _set_monitor(script: Script, los_below: int, min_count: int) -> None:
    monitor = MonitorSettings(los_below=los_below, min_count=min_count)
    script.set(locking(script.design, stages=held_loops(script.design), monitor=monitor))


def _each_class(script: Script) -> None:
    """Each class alone falls one short of a minimum that needs every bit."""
    largest = 2**formats.CLASS_COUNT_BITS - 1
    _set_monitor(script, 0, largest)
    full = np.full_like(script.engine.monitor_status().counts, largest)
    for missing in (0, *np.eye(full.size, dtype=int).reshape(-1, *full.shape)):
        script.preset_class_counts(full - missing)
        script.expect_flags("SNAPSHOT_READY")


def _between_the_mses(script: Script) -> int:
    """Return the mean of the two that the lock is judged by."""
    loops = script.engine.status().loops
    return min(int(sum(loops.frame.pilot_mse if loops.frame else loops.slicer_mse) / 2), MAX_THRESHOLD)


def _counters(script: Script) -> None:
    _full_counters(script)
    correction_streams.dc_step_sizes(script)
    if script.design.tracks_sop:
        _sop_both_ways(script)
    if script.design.pilots:
        frame_streams.frame_starts(script)
    elif script.design.monitors_signal:
        _each_class(script)


def _full_counters(script: Script) -> None:
    """The longest stage ends, and the beats wrap round while a commit and a snapshot are on their way."""
    design = script.design
    longest_stage = 2**formats.STAGE_TIMER_BITS - 1
    wrap = 2**formats.REGISTER_BITS
    commit_word = design.delay // design.word_symbols + 8
    script.preset(
        beat=wrap - math.ceil((commit_word + 2) * design.ticks_a_word) * design.tick_beats,
        timer=longest_stage - 3,
        losses=wrap - 2,
    )
    first, *others = locking(design).stages
    stages = (first.model_copy(update={"last_word": longest_stage}), *others)
    script.set(locking(design, stages=stages, lose_above=0))
    script.send(2)
    script.expect_state()
    tap_change = _random_tap_change(design, 2 ** (formats.TAP_CHANGE_BITS - 1), np.random.default_rng(2))
    script.commit(Commit(design.chain, tap_change, (-2048, 2047, -1, 1365)), commit_word - script.words)
    script.snapshot(min(_SNAPSHOT_WORDS, design.snapshot_words))
    script.expect_state("SNAPSHOT_READY")


def _lap(script: Script) -> None:
    """A commit and a snapshot each happen once, and not again when the beat counters have gone round."""
    design = script.design
    script.send(design.delay // design.word_symbols + 1)
    first_word = script.words
    first_beat = script.engine.beats
    tap_change = _random_tap_change(design, 2000, np.random.default_rng(4))
    script.commit(Commit(design.chain, tap_change, (1200, -900, 700, -1100)), 1)
    script.send(design.words_in(design.tap_change_ticks) + 2)
    script.snapshot(min(_SNAPSHOT_WORDS, design.snapshot_words))
    script.rewind_beats(script.engine.beats - first_beat)
    script.send(script.words - first_word)
    script.expect_state("SNAPSHOT_READY")
    script.expect_snapshot()


def _sop_both_ways(script: Script) -> None:
    """Random weights rotate the input one way, and after a restart the other, whatever the link."""
    design = script.design
    weights = np.random.default_rng(3).integers(-(2**18), 2**18, len(sop_program.WEIGHTS))
    for sign in (1, -1):
        script.set(locking(design, sop=(2**19, 2**16, *(sign * weights).tolist())))
        script.send(_sop_words(design, runs=2))
        script.expect_sop_variables()
        script.set(locking(design, sop=(0,) * sop_program.SETTING_COUNT))
        script.send(1)


def _sop_words(design: LiveDesign, runs: int) -> int:
    """Return how long so many runs of the SOP tracker's program take to reach the front end."""
    return (
        design.words_in(runs * len(sop_program.sop_program(design.equalizer_taps).instructions))
        + 2 * design.epoch_words
    )


def _random_tap_change(design: LiveDesign, limit: int, rng: np.random.Generator) -> ComplexArray:
    return rng.integers(-limit, limit, (2, 2, design.equalizer_taps, 2)) @ np.array([1, 1j])


def _nudged(chain: FixedChain, rng: np.random.Generator) -> FixedChain:
    """Return the chain with each rewritable coefficient a little nearer to zero."""
    blocks = []
    for block in chain.blocks:
        if block.is_rewritable:
            coefficients = tuple(int(value * rng.uniform(0.97, 1)) for value in block.coefficients)
            block = block.model_copy(update={"coefficients": coefficients})
        blocks.append(block)
    return chain.model_copy(update={"blocks": tuple(blocks)})


STREAMS: dict[str, Callable[[Script], None]] = {
    "receiver_link": _link,
    "receiver_stages": all_stages,
    "receiver_limits": _limits,
    "receiver_polarizations": _polarizations,
    "receiver_monitor": _monitor,
    "receiver_counters": _counters,
    "receiver_lap": _lap,
    "receiver_reset": _after_reset,
    "receiver_converters": correction_streams.converters,
    "receiver_clock": correction_streams.clock,
    "receiver_frame": frame_streams.searches,
}
