"""The tests that only a receiver with a frame has."""

import numpy as np

from fxdsp.hardware.live.presets import (
    MAX_THRESHOLD,
    STAGE_WORDS,
    any_frame,
    locking,
    short_stages,
    words_to_lock,
)
from fxdsp.hardware.live.script import Script
from fxdsp.live import formats, latencies
from fxdsp.live.settings import FrameStage, StageSettings

_MAX_PEAK = 2**formats.PEAK_BITS - 1
_LONGEST_STAGE = 2**formats.STAGE_TIMER_BITS - 1
_BRIEF_WORDS = 3
_MOST_TRIES = 200
_SHAKEN_PILOTS = 8
_MARKED_LANES = 5


def _with_lengths(stages: tuple[StageSettings, ...], **last_words: int) -> tuple[StageSettings, ...]:
    return tuple(
        settings.model_copy(update={"last_word": last_words.get(stage.name, settings.last_word)})
        for stage, settings in zip(FrameStage, stages, strict=True)
    )


def _until(script: Script, stage: FrameStage) -> None:
    """Send a few words at a time, until the receiver has been in this stage."""
    for _ in range(_MOST_TRIES):
        first = script.words
        script.send(max(2 * _BRIEF_WORDS, script.design.epoch_words // 8))
        if stage in script.output.stages[first:]:
            break
    script.expect_state()


def every_way_to_a_lock(script: Script) -> None:
    """No peak; pilots that do not fit; every alias on a payload that does not; a hand-over; and a lock."""
    design = script.design
    lenient = short_stages(
        design, lock_below=MAX_THRESHOLD, lose_above=MAX_THRESHOLD, cfo_mu_shift=formats.MU_SHIFT_OFF
    )
    brief = dict.fromkeys(("COARSE_CFO", "FILL", "CONVERGE", "SETTLE", "RESTART"), _BRIEF_WORDS)
    stages = list(_with_lengths(lenient.stages, CFO_HANDOVER=2 * design.epoch_words + _BRIEF_WORDS, **brief))
    script.set(
        lenient.model_copy(update={"stages": tuple(stages), "frame": any_frame(design, peak_above=_MAX_PEAK)})
    )
    _until(script, FrameStage.RESTART)
    script.change(frame=any_frame(design), lock_below=0)
    _until(script, FrameStage.CONVERGE)
    _until(script, FrameStage.RESTART)
    script.change(frame=any_frame(design, payload_below=0), lock_below=MAX_THRESHOLD)
    _until(script, FrameStage.CFO_HANDOVER)
    _until(script, FrameStage.RESTART)

    # Each lock ends at once, so the CFO walks on until it is worth a hand-over.
    shaken_words = STAGE_WORDS + _SHAKEN_PILOTS * design.required_pilots.spacing // design.word_symbols
    shaken = {"cfo_mu_shift": 0, "last_word": shaken_words}
    stages[FrameStage.PULL_IN] = stages[FrameStage.PULL_IN].model_copy(update=shaken)
    script.change(stages=tuple(stages), frame=any_frame(design), lose_above=0)
    _until(script, FrameStage.CFO_HANDOVER)
    script.set(lenient)
    _until(script, FrameStage.LOCKED)


def searches(script: Script) -> None:
    _coarse_limits(script)
    _whole_correlator(script)


def _coarse_limits(script: Script) -> None:
    """A tone on one of the band's edges drives the coarse CFO that way. The smallest step leaves it at 0."""
    design = script.design
    angles = np.pi * np.arange(2 * design.chain.oversampling.numerator) / design.chain.samples_per_symbol
    amplitude = design.chain.input.limits[1] / 4
    at_once = _with_lengths(design.settings.stages, **dict.fromkeys(FrameStage.__members__, 0))
    window_beats = (
        len(design.required_pilots.band_edges.cosine) // design.lanes + latencies.EDGE_ERROR + STAGE_WORDS
    )
    for sign, mu_shift in ((1, 0), (-1, 2), (1, formats.MU_SHIFT_OFF)):
        tone = np.round(amplitude * np.array([np.cos(angles), sign * np.sin(angles)] * 2)).astype(int)
        frame = any_frame(
            design, coarse_beats=window_beats // 2, coarse_mu_shift=mu_shift, peak_above=_MAX_PEAK
        )
        script.change(stages=_with_lengths(at_once, RESTART=_LONGEST_STAGE), frame=frame)
        for _ in range(8):
            script.send(design.words_in((design.epoch_beats + window_beats) // 4) + 1, tone)
            script.expect("FRONT_FREQUENCY", script.engine.status().front_frequency)
        script.change(stages=_with_lengths(at_once, COARSE_CFO=_LONGEST_STAGE))
        script.send(2, tone)


def _whole_correlator(script: Script) -> None:
    """Search on until every place of the correlator has had data."""
    design = script.design
    pilots = design.required_pilots
    filled_words = (
        len(pilots.search_weights) + 2
    ) * pilots.spacing // design.word_symbols + latencies.FRAME_SEARCH
    script.set(locking(design, stages=_with_lengths(locking(design).stages, PEAK_HOLD=filled_words)))
    for _ in range(4):
        script.send((filled_words + words_to_lock(design)) // 4 + 1)
        script.expect_state()


def frame_starts(script: Script) -> None:
    """Reach in and put the frame's end just ahead, so that its start falls on several lanes."""
    design = script.design
    script.set(locking(design))
    script.send(2 * words_to_lock(design))
    for lane in np.unique(np.linspace(0, design.word_symbols - 1, _MARKED_LANES).astype(int)).tolist():
        script.preset_frame_position((-design.word_symbols - lane) % design.required_pilots.frame_symbols)
        script.send(3)
    script.expect_state("SNAPSHOT_READY")
