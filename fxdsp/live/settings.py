"""The stages of acquisition, the registers that tune the loops, and what the blocks tell each other."""

from enum import IntEnum
from typing import Annotated, Any, NamedTuple

from pydantic import ConfigDict, Field

from fxdsp.fixed.node import Value
from fxdsp.live import formats
from fxdsp.support.arrays import IntArray


class Stage(IntEnum):
    """The state of acquisition, as the register STAGE shows it. docs/receiver.md has the state diagram."""

    WARM_START = 0
    """After reset every loop is decision-directed. A fibre that is as in training needs no more."""
    CMA_PLL = 1
    """The constant-modulus algorithm (CMA) holds the equalizer, while the PLL pulls in on the corners."""
    DD_LMS = 2
    """Every loop is decision-directed, on trial."""
    CONSTRAINED_CMA = 3
    """A search starts from a centre tap, with orthogonal outputs. The CFO follows the fourth powers."""
    CMA = 4
    """The same, with every tap free."""
    CFO_HANDOVER = 5
    """The NCO takes the CFO that was found. Through the dispersion, that moves the timing."""
    SECOND_CONSTRAINED_CMA = 6
    SECOND_CMA = 7
    """So the search runs again, with smaller step sizes for the CFO."""
    LOCKED = 8


class FrameStage(IntEnum):
    """The same for a receiver with a frame."""

    COARSE_CFO = 0
    """The front end steers the NCO until the band's two edges are equally strong."""
    FILL = 1
    """The frame search takes in as many pilots as it correlates."""
    FRAME_SEARCH = 2
    PEAK_HOLD = 3
    """The correlation has crossed its threshold, and a higher peak may yet follow."""
    PULL_IN = 4
    """The equalizer, the timing and the CFO converge on the pilots, with large step sizes."""
    CFO_HANDOVER = 5
    """The NCO takes the CFO that the pilots show. Through the dispersion, that moves the timing."""
    CONVERGE = 6
    SETTLE = 7
    """The step sizes fall in two stages."""
    LOCKED = 8
    RESTART = 9
    """The loops are cleared, and the front end is told to search again."""


class Controls(NamedTuple):
    """What acquisition tells the loops, one word behind its stage."""

    equalizer_mu_shift: int = 0
    phase_mu_shift: int = 0
    cfo_mu_shift: int = 0
    cma: bool = False
    """The equalizer's error is the CMA's, and only the corners give a phase error."""
    searching: bool = False
    """The CFO follows the CFO detector, and not the PLL."""
    constrained: bool = False
    search_starts: bool = False
    """The taps go back to a centre tap, and the phases to zero."""
    reset_cfo: bool = False
    """The CFO and the clock offset go back to zero."""


class FrameControls(NamedTuple):
    """The same for a receiver with a frame."""

    equalizer_mu_shift: int = 0
    cfo_mu_shift: int = 0
    fills: bool = False
    """The frame search takes samples in, and the equalizer is held at its centre tap."""
    correlates: bool = False
    half_symbol_later: bool = False
    """For one word: the frame was found between two symbols, so the interpolator moves there."""
    clears: bool = False
    """The CFO and the clock offset go back to zero."""
    aliases: int = 0
    """For one word: the CFO moves by so many turns a pilot spacing."""
    is_settled: bool = False


class LmsControls(NamedTuple):
    mu_shift: int
    constrained: bool
    resets: bool
    """The taps go back to a centre tap."""


class Offer(NamedTuple):
    """What the back end has for the front end."""

    cfo: float
    at_once: bool
    """The NCO takes the whole CFO."""
    slowly: bool
    """It moves towards it by at most the slew."""
    search_toggle: bool


class Handover(NamedTuple):
    """What the back end leaves for the front end at the end of an epoch. Only the SOP tracker rotates."""

    cfo: float = 0
    rotation: tuple[Any, ...] | None = None
    search_toggle: bool = False
    """Each change starts the search for the coarse CFO anew."""


class FrameStatus(NamedTuple):
    position: int
    peak: int
    pilot_mse: tuple[float, ...]
    payload_fits: bool


class LoopStatus(NamedTuple):
    """The back end's state, in the counts of its registers. Each MSE is of x and y."""

    stage: int
    losses: int
    cfo: float
    slicer_mse: tuple[float, ...]
    clock_offset: float
    phase_noise: float
    frame: FrameStatus | None = None


class MonitorStatus(NamedTuple):
    """The signal monitor's last block: its level, and its counts, (polarizations, classes)."""

    level: float
    counts: IntArray
    loss_of_signal: bool

    def covered(self, settings: "MonitorSettings") -> bool:
        return bool((self.counts >= settings.min_count).all())

    def has_data(self, settings: "MonitorSettings | None") -> bool:
        """Without a monitor, nothing says otherwise."""
        return settings is None or (self.covered(settings) and not self.loss_of_signal)


def stored_as(key: str, **limits: Any) -> Any:
    """Declare a field that has the name `key` in receiver.json."""
    return Field(validation_alias=key, serialization_alias=key, **limits)


class Stored(Value):
    model_config = ConfigDict(populate_by_name=True)


class StageSettings(Stored):
    """A stage lasts from its word 0 to `last_word`, with these step sizes for the loops."""

    last_word: int = stored_as("words", ge=0, lt=2**formats.STAGE_TIMER_BITS)
    equalizer_mu_shift: int = stored_as("equalizer", ge=0, le=formats.MU_SHIFT_OFF)
    phase_mu_shift: int = stored_as("phase", ge=0, le=formats.MU_SHIFT_OFF)
    cfo_mu_shift: int = stored_as("frequency", ge=0, le=formats.MU_SHIFT_OFF)

    @property
    def packed(self) -> int:
        """Its register in GEARS."""
        return sum(getattr(self, name) << field.low for name, field in formats.STAGE_FIELDS.items())


def within_bits(bits: int) -> Any:
    """Declare a signed whole number."""
    return Field(ge=-(2 ** (bits - 1)), lt=2 ** (bits - 1))


_MuShift = Annotated[int, Field(ge=0, le=formats.MU_SHIFT_OFF)]


class TimingGear(Stored):
    """The timing loop's step sizes in one stage: proportional, integral, and the group delay's weight."""

    timing_mu_shift: _MuShift
    clock_mu_shift: _MuShift
    anchor_shift: _MuShift

    @property
    def packed(self) -> int:
        """Its register in TIMING_GEARS."""
        return sum(getattr(self, name) << field.low for name, field in formats.TIMING_FIELDS.items())


class CorrectionSettings(Stored):
    """The converters' DC and their correction, as the import or the training measured them."""

    dc: tuple[Annotated[int, within_bits(formats.MAX_INPUT_BITS + formats.GUARD_BITS)], ...] = Field(
        min_length=4, max_length=4
    )
    """Of each input channel, with the guard bits. The loop adds what it finds."""
    dc_max_mu_shift: _MuShift
    iq_taps: tuple[Annotated[int, within_bits(formats.IQ_TAP_BITS)], ...]
    """For each of XI, XQ, YI and YQ: the filter on its own channel, then that on its partner."""


class FrameSettings(Stored):
    coarse_beats: int = Field(ge=0, lt=2**formats.COARSE_TIMER_BITS)
    coarse_mu_shift: _MuShift
    """Both of the coarse CFO's first gear."""
    peak_above: int = Field(ge=0, lt=2**formats.PEAK_BITS)
    """A higher correlation shows the frame."""
    payload_below: int = Field(ge=0, lt=2**formats.THRESHOLD_BITS)
    """The payload fits the constellation if its MSE is below this plus a share of the pilots'."""


class MonitorSettings(Stored):
    """A block with less level has lost the signal. One with fewer decisions in a class is no data."""

    los_below: int = Field(ge=0, lt=2**formats.LEVEL_BITS)
    min_count: int = Field(ge=0, lt=2**formats.CLASS_COUNT_BITS)


class Settings(Stored):
    """The registers through which a host tunes the loops."""

    agc_last_beat: int = stored_as("level_beats", ge=0, lt=2**formats.AGC_TIMER_BITS)
    """Of each block over which the AGC measures the power."""
    agc_scale: int = stored_as("level_scale", ge=0, lt=2**formats.AGC_SCALE_BITS)
    """The reciprocal of a block's energy at the wanted level."""
    agc_max_mu_shift: int = stored_as("level_gear", ge=0, lt=2**formats.AGC_MU_SHIFT_BITS)
    lock_below: int = Field(ge=0, lt=2**formats.THRESHOLD_BITS)
    lose_above: int = Field(ge=0, lt=2**formats.THRESHOLD_BITS)
    """The thresholds on the mean squared error (MSE): the slicer's, or with a frame the pilots'."""
    stages: tuple[StageSettings, ...]
    sop: tuple[Annotated[int, within_bits(formats.SOP_BITS)], ...] = stored_as("steering", default=())
    """The SOP tracker's gains and weights. Empty if the receiver has none."""
    monitor: MonitorSettings | None = None
    """None in a receiver of version 3, which has no signal monitor and judges its lock by the MSE alone."""
    corrections: CorrectionSettings | None = None
    timing_gears: tuple[TimingGear, ...] = ()
    """One for each stage. A receiver of version 3 has neither these nor the corrections."""
    clock_limit: int = Field(default=0, ge=0, lt=2 ** (formats.CLOCK_BITS - 1))
    """The timing loop's integrator stays within this to each side, so that it cannot wind up."""
    frame: FrameSettings | None = None
