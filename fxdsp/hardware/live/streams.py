"""The receiver's tests, each as a script.

`cosim` makes an export's scripts again, so one may change only with the version of the receiver's format.
"""

import numpy as np

from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.live.registers import COMMAND_BITS
from fxdsp.hardware.live.script import Script
from fxdsp.hardware.stimuli.vectors import hard_stimulus
from fxdsp.live import design as d
from fxdsp.live.design import Gears, LiveDesign, Settings, Stage
from fxdsp.live.engine import Commit, LiveEngine
from fxdsp.live.steering import GAINS, program
from fxdsp.support.arrays import IntArray

PROBING = "receiver_counters"
"""The one test that reaches into the design."""
_STAGE_WORDS, _SNAPSHOT_WORDS, _LEVEL_BEATS = 24, 5, 23
_OFF, _NEVER = 31, 2**31 - 1
_STEADY_BLOCKS, _STEADY_BEATS, _LOUD_BEATS, _MOST_EPOCHS = 124, 5, 64, 12


def stream_names(design: LiveDesign) -> list[str]:
    since_version_3 = ["receiver_limits", PROBING] * design.spare
    return ["receiver_link", "receiver_stages", *since_version_3, "receiver_reset"]


def make_script(design: LiveDesign, name: str, source: IntArray) -> Script:
    script = Script(design, source, LiveEngine(design))
    if name == "receiver_stages":
        all_stages(script)
    elif name == "receiver_limits":
        for part in (_level_limits, _slew_limits, _every_gear):
            part(script)
    elif name == PROBING:
        _full_counters(script)
        if design.steers:
            _steering_both_ways(script)
    else:
        settling = design.delay // design.symbols + 1
        script.send(settling + max(256 // design.symbols, 16) * (4 if name == "receiver_link" else 1))
        script.expect_state()
    return script


def all_stages(script: Script) -> None:
    """Shorten the stages, and set the thresholds so that every way through them is taken."""
    design, own = script.design, script.design.settings
    epoch, stage = design.epoch // design.beats, _STAGE_WORDS
    skipped = d.settling_beats(design.spare)
    scale = own.level_scale * (own.level_beats + 1 - skipped) // (_LEVEL_BEATS + 1 - skipped)
    level = {"level_beats": _LEVEL_BEATS, "level_scale": min(scale, 2**20 - 1), "level_gear": 3}

    def settings(
        lock_below: int, lose_above: int, steering: tuple[int, ...] = own.steering, **gears: int
    ) -> Settings:
        stages = [Gears(**dict(old) | {"words": stage - 1} | gears) for old in own.stages]
        stages[Stage.JUMP] = own.stages[Stage.JUMP].model_copy(update={"words": epoch})
        return Settings(
            **level, lock_below=lock_below, lose_above=lose_above, stages=tuple(stages), steering=steering
        )

    # With the frequency held, the search skips the jump. With it shaken hard, the search takes it.
    script.set(settings(0, _NEVER, frequency=_OFF))
    script.send(5 * stage)
    script.expect_state()
    script.set(settings(0, _NEVER, frequency=3))
    script.send(4 * stage)
    script.set(settings(_NEVER, _NEVER))
    script.send(epoch + 4 * stage + 2)
    script.expect_state()

    rng = np.random.default_rng(0)
    change = rng.integers(-2000, 2000, (2, 2, design.taps, 2)) @ np.array([1, 1j])
    script.write("CONTROL", 1 << COMMAND_BITS["COMMIT"])
    script.write("CONTROL", 1 << COMMAND_BITS["CANCEL"])
    script.commit(Commit(_nudged(design.chain, rng), change, (1200, -900, 700, -1100)), 3)
    script.send(2)
    script.expect_state("BUSY")
    script.send(design.change_words)
    script.snapshot(min(_SNAPSHOT_WORDS, design.snapshot_words))
    script.send(epoch)
    script.expect_state("SNAPSHOT_READY")

    if design.steers:  # two runs of its program, until the front end has the result; then off and on again
        script.send(2 * len(program(design.taps, design.spare).steps) + 2 * epoch)
        script.set(settings(_NEVER, _NEVER, (0, *own.steering[1:])))
        script.send(epoch)
        script.set(settings(_NEVER, _NEVER, (2**23 - 1, -(2**23)) * 11 + (1,)))
        script.send(len(program(design.taps, design.spare).steps) + 2 * epoch)

    # Every loop at its highest gain, on a signal that drives each sum to its limit; then none at all.
    script.set(settings(0, 0, equalizer=0, phase=0, frequency=0))
    hard = hard_stimulus(design.chain.input.bits, rng)
    script.send(max(hard.shape[1] // (2 * design.symbols), 5 * stage), hard)
    script.expect_state("SNAPSHOT_READY")
    script.send(5 * stage, np.zeros((4, 1), np.int64))
    script.expect_state("SNAPSHOT_READY")


def _locking(design: LiveDesign, **changes: object) -> Settings:
    """Return settings that lock at once and for good, and shake the frequency."""
    stages = tuple(own.model_copy(update={"words": 0, "frequency": 6}) for own in design.settings.stages)
    thresholds = {"lock_below": _NEVER, "lose_above": _NEVER}
    return design.settings.model_copy(update={"stages": stages} | thresholds | changes)


def _level_limits(script: Script) -> None:
    """A steady level takes the averaging through all its gears. Then the gain is driven to each end."""
    design, skipped = script.design, d.settling_beats(script.design.spare)
    signs, top = np.where(script.source < 0, -1, 1), 2 ** (design.chain.input.bits - 1)
    square = (0.75 * 2 ** (design.level_bits - 1)) ** 2
    scale = round(2 ** (d.LEVEL_FRACTION + d.LEVEL_SHIFT) / (4 * design.lanes * _STEADY_BEATS * square))
    for beats, own_scale, blocks, size in (
        (_STEADY_BEATS, min(scale, 2**20 - 1), _STEADY_BLOCKS, 3 * top // 4),
        (_STEADY_BEATS, 2**20 - 1, 9, 0),
        (_LOUD_BEATS, 2**20 - 1, 7, top - 1),
    ):
        script.set(_locking(design, level_beats=skipped + beats - 1, level_scale=own_scale, level_gear=7))
        script.send(blocks * (skipped + beats) // design.beats, signs * size)
        script.expect_state()


def _slew_limits(script: Script) -> None:
    """Go on until the front end's frequency has followed as fast as it may, both up and down."""
    design, moves = script.design, set[float]()
    script.set(_locking(design))
    for _ in range(_MOST_EPOCHS):
        before = script.engine.registers()["FRONT_FREQUENCY"]
        script.send(design.epoch // design.beats)
        script.expect("FRONT_FREQUENCY", after := script.engine.registers()["FRONT_FREQUENCY"])
        moves.add(after - before)
        if moves >= {design.slew, -design.slew}:
            break


def _every_gear(script: Script) -> None:
    """Give each loop each gear, in short stages. A threshold lies between the two errors, or beyond."""
    design, rng = script.design, np.random.default_rng(1)
    gears = np.array([rng.permutation(_OFF + 1) for _ in range(3)]).T.tolist()
    for number, (equalizer, phase, frequency) in enumerate(gears):
        stages = tuple(
            Gears(words=words, equalizer=equalizer, phase=phase, frequency=frequency)
            for words in rng.integers(0, 3, len(Stage)).tolist()
        )
        between = min(int(script.engine.back.errors.mean()), _NEVER)
        below, above = ((between, 0), (_NEVER, between), (_NEVER, _NEVER), (between, between))[number % 4]
        script.set(_locking(design, stages=stages, lock_below=below, lose_above=above))
        script.send(8)
        if number % 4 == 3:
            script.expect_state()


def _full_counters(script: Script) -> None:
    """The longest stage ends, and the beats wrap round while a commit and a snapshot are on their way."""
    design, rng = script.design, np.random.default_rng(2)
    before = design.delay // design.symbols + 8
    script.preset(2**32 - (before + 2) * design.beats, 2**16 - 4, 2**32 - 2)
    stages = _locking(design).stages
    stages = (stages[0].model_copy(update={"words": 2**16 - 1}), *stages[1:])
    script.set(_locking(design, stages=stages, lose_above=0))
    script.send(2)
    script.expect_state()
    change = rng.integers(-(2**15), 2**15, (2, 2, design.taps, 2)) @ np.array([1, 1j])
    script.commit(Commit(design.chain, change, (-2048, 2047, -1, 1365)), before - 2)
    script.snapshot(min(_SNAPSHOT_WORDS, design.snapshot_words))
    script.expect_state("SNAPSHOT_READY")


def _steering_both_ways(script: Script) -> None:
    """Weights of its own turn the rotation one way, and after a restart the other, whatever the link."""
    design, count = script.design, len(script.design.settings.steering)
    weights = np.random.default_rng(3).integers(-(2**18), 2**18, count - GAINS)
    for sign in (1, -1):
        script.set(_locking(design, steering=(2**19, 2**16, *(sign * weights).tolist())))
        script.send(2 * len(program(design.taps, design.spare).steps) + 2 * design.epoch // design.beats)
        script.expect_steering()
        script.set(_locking(design, steering=(0,) * count))
        script.send(1)


def _nudged(chain: FixedChain, rng: np.random.Generator) -> FixedChain:
    """Return the chain with each rewritable coefficient a little nearer to zero."""
    blocks = [
        block.model_copy(
            update={"coefficients": tuple(int(v * rng.uniform(0.97, 1)) for v in block.coefficients)}
        )
        if block.is_rewritable
        else block
        for block in chain.blocks
    ]
    return chain.model_copy(update={"blocks": tuple(blocks)})
