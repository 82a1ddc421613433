"""The parts of a receiver's design that a stored one may lack: corrections, timing recovery and a frame."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fxdsp.capture.converters import Converters
from fxdsp.capture.frame import Frame
from fxdsp.config.frame import from_text
from fxdsp.live import formats
from fxdsp.live.settings import Stored, within_bits

MAX_IQ_TAPS = 95
MAX_CHANNEL_DELAY = 1024
MAX_INTERPOLATOR_TAPS = 16
INTERPOLATOR_PHASE_BITS = range(6, 10)
PILOT_SPACINGS = range(8, 129)
MAX_PILOTS = 2**13
MAX_SEARCH_PILOTS = 128
MAX_SMOOTHING_PILOTS = 8
MAX_EDGE_SAMPLES = 256

SignalValue = Annotated[int, within_bits(formats.SIGNAL_BITS)]
_Sign = Annotated[int, Field(ge=-1, le=1)]
_EdgeWeight = Annotated[int, within_bits(formats.EDGE_WEIGHT_BITS)]
_MomentWeight = Annotated[int, within_bits(formats.MOMENT_WEIGHT_BITS)]
_Cfo = Annotated[int, Field(ge=0, lt=2 ** (formats.PHASE_BITS - 2))]


class Recording(Stored):
    """The converters whose raw samples the receiver takes."""

    converters: Converters
    scale: float = Field(gt=0)
    """The input counts for a recorded value of 1."""


class Corrections(Stored):
    """The shape of the blocks that undo the converters. Their coefficients are `CorrectionSettings`."""

    order: tuple[int, ...]
    """The input channels that are XI, XQ, YI and YQ."""
    delays: tuple[Annotated[int, Field(ge=0, le=MAX_CHANNEL_DELAY)], ...] = Field(min_length=4, max_length=4)
    """The whole samples by which each of those four is delayed, on top of its filter."""
    straight_taps: int = Field(ge=1, le=MAX_IQ_TAPS)
    cross_taps: int = Field(ge=1, le=MAX_IQ_TAPS)
    """Of the filter on an output's own channel, and of that on its partner."""
    group_delay: int = Field(ge=0, le=MAX_CHANNEL_DELAY + MAX_IQ_TAPS)
    """In samples, of the signal as a whole."""
    dc_first_mu_shift: int = Field(ge=0, le=formats.DC_FRACTION_BITS)
    """After reset, the DC's registers count as the mean of 2^this samples."""
    recording: Recording | None = None
    """That which the model was imported from, if it was."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sorted(self.order) != [0, 1, 2, 3]:
            raise ValueError("order must name each of the four channels once")
        if self.cross_taps > self.straight_taps or self.cross_taps * self.straight_taps % 2 == 0:
            raise ValueError("the taps must be odd, and the cross filter no longer than the straight one")
        return self

    @property
    def output_taps(self) -> int:
        return self.straight_taps + self.cross_taps

    def sources(self, output: int) -> list[tuple[int, int]]:
        """Return the input channel and the age of the sample that each of an output's taps meets."""
        partner = output ^ 1
        first_cross_age = self.delays[partner] + (self.straight_taps - self.cross_taps) // 2
        straight = [(self.order[output], self.delays[output] + k) for k in range(self.straight_taps)]
        return straight + [(self.order[partner], first_cross_age + k) for k in range(self.cross_taps)]

    @property
    def oldest_age(self) -> int:
        return max(self.delays) + self.straight_taps - 1


class Timing(Stored):
    """The interpolator, which takes the converters' clock to the symbols', and its loop's constants."""

    interpolator: tuple[tuple[SignalValue, ...], ...]
    """The taps for each fraction of a sample, the oldest sample's first."""
    gain_weights: tuple[_MomentWeight, ...]
    moment_weights: tuple[_MomentWeight, ...]
    """On the equalizer's taps, for its group delay: a window, and that window times the tap's place."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        lengths = {len(taps) for taps in self.interpolator}
        is_whole = len(self.interpolator) == 2**self.phase_bits and len(lengths) == 1
        has_taps = is_whole and self.taps in range(2, MAX_INTERPOLATOR_TAPS + 1, 2)
        if not has_taps or self.phase_bits not in INTERPOLATOR_PHASE_BITS:
            raise ValueError(
                "interpolator needs a power of two of phases, each with the same even number of taps"
            )
        return self

    @property
    def taps(self) -> int:
        return len(self.interpolator[0])

    @property
    def phase_bits(self) -> int:
        return len(self.interpolator).bit_length() - 1


class BandEdges(Stored):
    """The detector of the coarse CFO: a windowed cosine and sine at half the symbol rate."""

    cosine: tuple[_EdgeWeight, ...] = Field(min_length=2, max_length=MAX_EDGE_SAMPLES)
    sine: tuple[_EdgeWeight, ...]
    """The oldest sample's weights come first."""
    shift: int = Field(ge=0, le=16)
    cfo_limit: _Cfo
    dead_zone: _Cfo
    """A smaller result is within its own noise, and becomes 0."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.sine) != len(self.cosine):
            raise ValueError("cosine and sine must be equally long")
        return self


class Pilots(Stored):
    """The frame, and the pilots that the hardware uses: the known symbols on an even grid through it."""

    frame: str
    """All known symbols in counts, as `config.frame.to_text` gives them. Only a host uses these."""
    spacing: int = Field(ge=PILOT_SPACINGS[0], le=PILOT_SPACINGS[-1])
    offset: int = Field(ge=0)
    """The first one's place in the frame."""
    values: tuple[tuple[SignalValue, SignalValue, SignalValue, SignalValue], ...] = Field(
        min_length=2, max_length=MAX_PILOTS
    )
    """XI, XQ, YI and YQ of each, in counts."""
    search_weights: tuple[tuple[_Sign, _Sign], ...] = Field(min_length=2, max_length=MAX_SEARCH_PILOTS)
    """The signs of the products that the frame search expects, as (re, im), the oldest first."""
    last_searched: int = Field(ge=0)
    """The pilot on which that segment ends."""
    search_shift: int = Field(ge=0, le=formats.SIGNAL_BITS)
    """What a sample loses for the search."""
    mse_shift: int = Field(ge=0, le=12)
    """Their MSE is averaged over 2^this words that have any."""
    shrink_gain: int = Field(gt=0, lt=2 ** (formats.SHRINK_GAIN_BITS - 1))
    shrink_shift: int = Field(ge=0, le=31)
    """Both turn that MSE into the share by which the MMSE solution shrinks the symbols."""
    payload_shift: int = Field(ge=0, le=4)
    """Turns it into what it allows the slicer's MSE in addition."""
    smoothing: tuple[Annotated[int, Field(ge=0, lt=2 ** (formats.SMOOTHING_FRACTION_BITS - 1))], ...] = Field(
        min_length=1, max_length=MAX_SMOOTHING_PILOTS
    )
    """The weights of the phase steps to each side, the nearest first."""
    research_cfo: _Cfo
    """A larger hand-over moves the frame so far that it is searched for again."""
    band_edges: BandEdges

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.offset >= self.spacing or self.last_searched >= len(self.values):
            raise ValueError("offset must be less than spacing, and last_searched one of the pilots")
        if self.whole_frame.length != self.frame_symbols:
            raise ValueError("frame must be as long as the pilots' grid")
        return self

    @property
    def whole_frame(self) -> Frame:
        return Frame(from_text(self.frame))

    @property
    def frame_symbols(self) -> int:
        return self.spacing * len(self.values)

    @property
    def alias_cfo(self) -> int:
        """A CFO of one turn from pilot to pilot, which they cannot see."""
        return round(2 ** (formats.PHASE_BITS - 1) / self.spacing)

    @property
    def lookahead_symbols(self) -> int:
        """By which a symbol waits for the pilots behind it."""
        return (formats.COHERENT_PILOTS + len(self.smoothing) + 1) * self.spacing
