"""The live receiver's design: the only source of its widths, delays, tables and register values.

The front end advances once a beat, and the back end once a word of `symbols` symbols. Neither moves between
beats, so every delay here counts beats or words, and no bit depends on gaps or backpressure.
"""

import hashlib
from enum import IntEnum
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from fxdsp.config.export_options import MAX_LANES
from fxdsp.fixed.design import FixedChain, Value
from fxdsp.live.steering import SETTINGS as STEERING_SETTINGS
from fxdsp.support.arrays import IntArray
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Format

LIVE_FORMAT = Format("fxdsp-receiver", 3)
"""Version 2 adds steering and cross QAM, and 3 `dithers` and `spare`. The defaults describe version 1."""

WIDTH = 12
"""Bits of the back end's signals, of a phasor's parts, and of the taps that multiply."""
FRACTION = 10
"""Fraction bits of a phasor, an equalizer tap and the fine phase."""
REACH = 512
"""The counts from the constellation's centre to its edge, half a spacing beyond the outer points."""
PHASE_BITS, TABLE_BITS, FREQUENCY_BITS = 32, 10, 29
"""A turn is 2^32 counts of phase, and a frequency is the counts from one sample to the next."""
TAP_BITS, TAP_SHIFT = 32, 20
"""An equalizer tap keeps 20 more fraction bits than it multiplies with."""
ERROR_BITS, COARSE_SHIFT, POWER_SHIFT = 10, 5, 7
COARSE_BITS = WIDTH - COARSE_SHIFT
"""What the gradient keeps of a sample."""
WHITENING_FRACTION, LEAKLESS_GEAR = 2, 16
"""From that gear on the equalizer all but stands still, and so has no leak."""
TAP_HEADROOM, PHASE_HEADROOM, LOOP_HEADROOM = 10, 13, 16
"""A loop adds its detector's sum times 2^(headroom − gear)."""
LAGS = 15
"""The earlier symbols that the frequency detector compares with."""
NEIGHBOURS, FINE_SHIFT = 16, 16
"""The fine phase comes from this many symbols on each side."""
ROTATION_FRACTION, GAIN_FRACTION, GAIN_BITS, GUARD_BITS = 11, 18, 20, 2
LEVEL_FRACTION, LEVEL_SHIFT, LEVEL_TOTAL_BITS, LEVEL_JUMP = 15, 20, 27, 2**12
LEAST_GAIN, FIRST_LEVEL_COUNT = 2**16, 7
CHANGE_BITS, CHANGE_SHIFT = 16, 16
"""A commit adds a register of so many bits to each tap, shifted left."""
FRONT_BEATS = 5
LONGEST_INPUT_BITS = 16
NO_ROTATION = (2**ROTATION_FRACTION - 1, 0, 0, 0)


class Stage(IntEnum):
    """What the back end is doing. docs/receiver.md has the order."""

    TRY = 0
    PULL = 1
    DECIDE = 2
    TIED = 3
    FREE = 4
    JUMP = 5
    TIED_AGAIN = 6
    FREE_AGAIN = 7
    LOCKED = 8


Gear = Annotated[int, Field(ge=0, le=31)]


class Gears(Value):
    """A stage lasts `words` + 1 words. One more gear halves a loop's gain."""

    words: int = Field(ge=0, lt=2**16)
    equalizer: Gear
    phase: Gear
    frequency: Gear

    @property
    def packed(self) -> int:
        return self.words | self.equalizer << 16 | self.phase << 21 | self.frequency << 26


class Settings(Value):
    """The registers that steer the loops."""

    level_beats: int = Field(ge=0, lt=2**12)
    level_scale: int = Field(ge=0, lt=2**20)
    level_gear: int = Field(ge=0, lt=8)
    lock_below: int = Field(ge=0, lt=2**31)
    lose_above: int = Field(ge=0, lt=2**31)
    stages: tuple[Gears, ...] = Field(min_length=len(Stage), max_length=len(Stage))
    steering: tuple[Annotated[int, Field(ge=-(2**23), lt=2**23)], ...] = ()
    """Empty if the receiver has no steering; see `live.steering`."""


class LiveDesign(Value):
    """A chain with its front end and back end, for QAM on a grid of `side` levels each way.

    One count of a symbol is worth `tx_per_count`, as (re, im). `epoch` is the beats between two hand-overs of
    the frequency to the front end; it is more than the chain can hold.
    """

    chain: FixedChain
    lanes: int = Field(ge=1, le=MAX_LANES)
    side: int = Field(ge=2, le=16)
    unused: int = Field(default=0, ge=0, le=1)
    """The levels at each end that a cross leaves out. Its decisions are on the square round it."""
    tx_per_count: tuple[float, float]
    symbol_rate_gbaud: float = Field(gt=0)
    power: float = Field(gt=0)
    """The symbols' mean power, with the points at odd whole numbers."""
    trained_esnr_db: float
    rolloff: float = Field(ge=0, le=1)
    edge: int = Field(ge=0)
    """The symbols at each end of a snapshot that lack their neighbours."""
    matched: tuple[Annotated[int, Field(ge=-(2**11), lt=2**11)], ...] = Field(min_length=2)
    """The matched filter, from its centre outwards."""
    matched_shift: int = Field(ge=1, le=30)
    whitening: tuple[tuple[Annotated[int, Field(ge=-127, le=127)], ...], ...] = Field(
        min_length=3, max_length=31
    )
    """The matrix, in quarters, through which each filter's gradient goes. It has a row for each tap."""
    modulus: int = Field(gt=0, lt=2**12)
    outer_power: int = Field(ge=0, lt=2**12)
    corner_limit: int = Field(default=2**12 - 1, ge=0, lt=2**12)
    """A symbol counts as a corner if its power is above `outer_power`, and not above this."""
    fine_gain: int = Field(gt=0, lt=2**15)
    first_phase: int = Field(ge=0, lt=2**PHASE_BITS)
    epoch: int = Field(ge=2)
    far: int = Field(gt=0, lt=2**28)
    slew: int = Field(gt=0, lt=2**28)
    average_shift: int = Field(ge=0, le=12)
    leak_shift: int = Field(ge=1, le=31)
    """Each word takes 2^−this off every tap, so that none can wander outside the band."""
    dithers: bool = False
    """Whether the gradient's samples are dithered before they lose their low bits.

    A plain cut errs in step with the decisions, and that drives the taps away where the signal has no power.
    """
    spare: int = Field(default=0, ge=0, le=1)
    """The steps that each long sum takes more, so that no path is much longer than a multiplier.

    Only an export before version 3 has 0. The models know both, and the templates 1 alone.
    """
    snapshot_words: int = Field(ge=2)
    settings: Settings

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.side.bit_count() != 1 or self.epoch % 2 or self.taps % 2 == 0:
            raise ValueError("side must be a power of two, epoch even, and taps odd")
        if len(self.settings.steering) not in (0, STEERING_SETTINGS):
            raise ValueError(f"steering needs {STEERING_SETTINGS} values, or none")
        matrix = np.array(self.whitening)
        if (
            matrix.shape != (self.taps,) * 2
            or (matrix != matrix[::-1, ::-1]).any()
            or ((matrix + matrix[::-1]) % 2).any()
        ):
            raise ValueError("whitening must be square, and made of a whole even and a whole odd part")
        return self

    @property
    def taps(self) -> int:
        return len(self.whitening)

    @property
    def steers(self) -> bool:
        return bool(self.settings.steering)

    @property
    def beats(self) -> int:
        """The beats in a word. An odd number of lanes takes two to make whole symbols."""
        return 1 + self.lanes % 2

    @property
    def symbols(self) -> int:
        """The symbols in a word."""
        return self.lanes * self.beats // 2

    @property
    def unit(self) -> int:
        """The points lie at odd multiples of this many counts."""
        return REACH // self.side

    @property
    def outer(self) -> int:
        """The highest level, as an odd number."""
        return self.side - 1 - 2 * self.unused

    @property
    def order(self) -> int:
        return self.side**2 // (2 if self.unused else 1)

    @property
    def hertz_per_count(self) -> float:
        return float(2e9 * self.symbol_rate_gbaud / 2**PHASE_BITS)

    @property
    def error_at_0_db(self) -> float:
        """What an error register would read if the errors were as strong as the symbols."""
        return float(self.power * self.unit**2 * self.symbols * 2**self.average_shift)

    @property
    def label_bits(self) -> int:
        """The bits of a decision on one real component."""
        return self.side.bit_length() - 1

    @property
    def level_bits(self) -> int:
        """The top bits of a sample from which the level is measured."""
        return min(7, self.chain.input.bits + GUARD_BITS)

    @property
    def matched_words(self) -> int:
        """From the chain's output into the equalizer's window."""
        return 4 + self.spare

    @property
    def gradient_words(self) -> int:
        """From the equalizer's window to the error that belongs to it."""
        return 7 + self.spare

    @property
    def filter_delay(self) -> int:
        """The samples from the chain's input to the equalizer's centre, without any pipeline."""
        return self.chain.delay + len(self.matched) - 1 + self.taps // 2

    @property
    def parity(self) -> int:
        """Which of each two samples is the newest that the equalizer uses."""
        return (FRONT_BEATS * self.lanes + self.filter_delay) % 2

    @property
    def delay(self) -> int:
        """Output symbol n + `delay` belongs to input sample 2n."""
        back = back_words(self.spare) * self.symbols + NEIGHBOURS
        return (FRONT_BEATS * self.lanes + self.filter_delay) // 2 + back

    @property
    def change_words(self) -> int:
        """The words from a commit to the equalizer's change: until half the chain's change has got there."""
        return (self.filter_delay - self.chain.delay // 2) // (2 * self.symbols) + 3

    @property
    def snapshot_lag(self) -> int:
        """The words by which a snapshot's decisions start after its samples."""
        return (2 * self.delay - FRONT_BEATS * self.lanes) // (2 * self.symbols)

    @property
    def snapshot_offset(self) -> int:
        """Decision n of a snapshot belongs to its sample 2n − `snapshot_offset`."""
        return 2 * self.delay - FRONT_BEATS * self.lanes - 2 * self.symbols * self.snapshot_lag

    def points(self, labels: IntArray) -> IntArray:
        """Return the counts of decisions, which number a component's levels from the lowest."""
        return (2 * labels + 1 - self.side) * self.unit

    def dither(self, words: IntArray | int) -> IntArray:
        """Return what is added to the samples that enter the equalizer in these words: a count, reversed."""
        places = np.arange(COARSE_SHIFT)
        return np.asarray((np.asarray(words)[..., None] >> places & self.dithers) @ (1 << places[::-1]))

    def identifier(self) -> str:
        computed = self.model_dump_json(exclude_defaults=True, exclude={"chain": {"budget"}})
        return hashlib.sha256(computed.encode()).hexdigest()[:16]

    def to_json(self) -> bytes:
        """Return all but the chain, which has a file of its own."""
        return LIVE_FORMAT.to_json(self.model_dump(mode="json", exclude={"chain"}))

    @classmethod
    def load(cls, path: Path, chain: FixedChain) -> "LiveDesign":
        try:
            return cls.model_validate(LIVE_FORMAT.read_json(path) | {"chain": chain})
        except ValidationError as error:
            problem = error.errors()[0]
            where = ".".join(map(str, problem["loc"]))
            raise FxdspError(f"{path} is damaged ({where}: {problem['msg']}). Export again.") from None


def back_words(spare: int) -> int:
    """Return the length of the back end's pipeline."""
    return 15 + 3 * spare


def settling_beats(spare: int) -> int:
    """Return the beats of each block that the level control leaves out, because they have the gain before."""
    return 8 + 3 * spare


def phasor_table() -> IntArray:
    """Return (cos, sin) at the middle of each step of a turn, so that one quarter gives the other three."""
    angles = 2 * np.pi * (np.arange(2**TABLE_BITS) + 0.5) / 2**TABLE_BITS
    return np.round(2**FRACTION * np.stack([np.cos(angles), np.sin(angles)], 1)).astype(np.int64)
