"""Register values for the receiver's tests, which cannot wait for its loops to do their real work."""

from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import FrameSettings, FrameStage, MonitorSettings, Settings, StageSettings

STAGE_WORDS = 24
MAX_THRESHOLD = 2**formats.THRESHOLD_BITS - 1
MAX_AGC_SCALE = 2**formats.AGC_SCALE_BITS - 1
_SHORT_AGC_LAST_BEAT = 23
_COARSE_BEATS = 6


def short_stages(design: LiveDesign, *, lock_below: int, lose_above: int, **mu_shifts: int) -> Settings:
    """Return the design's settings with short stages and AGC blocks, and these step sizes in every stage."""
    settings = design.settings
    stages = [
        stage.model_copy(update={"last_word": STAGE_WORDS - 1} | mu_shifts) for stage in settings.stages
    ]
    handover = design.stages.CFO_HANDOVER
    stages[handover] = settings.stages[handover].model_copy(update={"last_word": design.epoch_words})
    measured_beats = settings.agc_last_beat + 1 - latencies.AGC_SETTLING
    short_measured_beats = _SHORT_AGC_LAST_BEAT + 1 - latencies.AGC_SETTLING
    changes = {
        "agc_last_beat": _SHORT_AGC_LAST_BEAT,
        "agc_scale": min(settings.agc_scale * measured_beats // short_measured_beats, MAX_AGC_SCALE),
        "agc_max_mu_shift": 3,
        "lock_below": lock_below,
        "lose_above": lose_above,
        "stages": tuple(stages),
        "monitor": any_signal(design),
        "frame": any_frame(design),
    }
    return settings.model_copy(update=changes)


def any_frame(design: LiveDesign, **changes: int) -> FrameSettings | None:
    """Return the settings with a short coarse search, and for which any peak and any payload will do."""
    frame = design.settings.frame
    lenient = {"coarse_beats": _COARSE_BEATS, "peak_above": 0, "payload_below": MAX_THRESHOLD}
    return frame.model_copy(update=lenient | changes) if frame else None


def any_signal(design: LiveDesign) -> MonitorSettings | None:
    """Return the signal monitor's settings that leave the lock to the MSE alone."""
    return MonitorSettings(los_below=0, min_count=0) if design.monitors_signal else None


def locking(design: LiveDesign, **changes: object) -> Settings:
    """Return settings that lock at once and for good, and shake the CFO."""
    stages = [
        stage.model_copy(update={"last_word": 0, "cfo_mu_shift": 6}) for stage in design.settings.stages
    ]
    if design.pilots:
        stages = list(held_loops(design))
        stages[FrameStage.LOCKED] = design.settings.stages[FrameStage.LOCKED].model_copy(
            update={"cfo_mu_shift": 2}
        )
    thresholds = {"lock_below": MAX_THRESHOLD, "lose_above": MAX_THRESHOLD}
    lenient = {"stages": tuple(stages), "monitor": any_signal(design), "frame": any_frame(design)}
    return design.settings.model_copy(update=thresholds | lenient | changes)


def held_loops(design: LiveDesign) -> tuple[StageSettings, ...]:
    """Return stages that end at once, but for a frame search, which needs the time to find a peak."""
    held = StageSettings(last_word=0, **dict.fromkeys(formats.MU_SHIFT_NAMES, formats.MU_SHIFT_OFF))
    stages = [held] * len(design.stages)
    if design.pilots:
        stages[FrameStage.FRAME_SEARCH] = held.model_copy(update={"last_word": STAGE_WORDS})
    return tuple(stages)


def words_to_lock(design: LiveDesign) -> int:
    """Return a number of words in which those stages pass."""
    return len(design.stages) + (STAGE_WORDS if design.pilots else 0)
