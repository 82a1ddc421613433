"""Where samples and pilots lie in a clock's word, once the converters' clock runs free.

A beat has a fixed number of samples, and so a number of symbols that is neither whole nor known. A word has a
whole number of symbols, and a little more than any beat can bring. So words follow most beats, but not all,
whichever clock is faster.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from fxdsp.live import formats
from fxdsp.live.parts import Pilots

_ONE_SAMPLE = 2**formats.POSITION_FRACTION_BITS
_MOST_TIMING_STEP = 2 ** (formats.TIMING_STEP_BITS - 1)


@dataclass(frozen=True)
class Resampling:
    """From `lanes` samples a beat at the chain's rate to words at two samples a symbol.

    Positions and steps count the matched filter's output samples, in units of 2^−POSITION_FRACTION_BITS.
    """

    lanes: int
    oversampling: Fraction

    @property
    def upsampling(self) -> int:
        """The matched filter doubles a rate below two samples a symbol, so that a short interpolator does."""
        return 1 if self.oversampling >= 2 else 2

    @property
    def matched_oversampling(self) -> Fraction:
        return self.upsampling * self.oversampling

    @property
    def beat_samples(self) -> int:
        """Behind the matched filter."""
        return self.upsampling * self.lanes

    @property
    def nominal_step(self) -> int:
        """Half a symbol."""
        return round(self.matched_oversampling / 2 * _ONE_SAMPLE)

    @property
    def step_bits(self) -> int:
        """They hold the step with a sign, and that of an output's place among its choices."""
        whole_bits = max(
            (self.nominal_step + formats.STEP_RANGE) // _ONE_SAMPLE, self.sample_choices
        ).bit_length()
        return formats.POSITION_FRACTION_BITS + whole_bits + 1

    @property
    def word_symbols(self) -> int:
        """The fewest that take up a whole beat, even with the shortest step and the largest correction."""
        shortest_symbol = 2 * (self.nominal_step - formats.STEP_RANGE)
        return math.ceil(Fraction(self.beat_samples * _ONE_SAMPLE + _MOST_TIMING_STEP, shortest_symbol))

    @property
    def beats_a_word(self) -> Fraction:
        """On average, at the nominal clock."""
        return self.word_symbols * self.oversampling / self.lanes

    def earliest_sample(self, output: int) -> int:
        """Return the lowest whole part of an output's position, counted from that of the word's first."""
        return output * (self.nominal_step - formats.STEP_RANGE) // _ONE_SAMPLE

    def latest_sample(self, output: int) -> int:
        return (output * (self.nominal_step + formats.STEP_RANGE) + _ONE_SAMPLE - 1) // _ONE_SAMPLE

    @property
    def sample_choices(self) -> int:
        """The most whole parts that one output's position can have."""
        outputs = range(2 * self.word_symbols)
        return 1 + max(self.latest_sample(output) - self.earliest_sample(output) for output in outputs)

    def span(self, taps: int) -> int:
        """Return the samples under a word's taps, for any choice."""
        return self.earliest_sample(2 * self.word_symbols - 1) + self.sample_choices - 1 + taps

    def window(self, taps: int) -> int:
        """Return the samples that the interpolator keeps. A word starts at one of the first beat's worth."""
        return self.beat_samples + self.span(taps)

    @property
    def position_bits(self) -> int:
        """The position stays below that of a word that is due, plus that word and a half-symbol move."""
        longest_step = self.nominal_step + formats.STEP_RANGE
        highest = self.due_below + (2 * self.word_symbols + 2) * longest_step
        return max(highest.bit_length(), self.step_bits + 1)

    @property
    def due_below(self) -> int:
        """A word is made once its position is below this."""
        return (self.beat_samples + 1) * _ONE_SAMPLE


class FramePlace(NamedTuple):
    """The frame counter's registers."""

    pilot_age: int
    """The symbols that follow the newest pilot, up to the end of the word under the equalizer's taps."""
    pilot: int
    """That pilot's number."""
    position: int
    """The place in the frame of the output word's first symbol."""


@dataclass(frozen=True)
class PilotSlots:
    """A word's pilots, which lie `spacing` lanes apart, the newest first. The last slot may be empty."""

    pilots: Pilots
    word_symbols: int

    @property
    def slots(self) -> int:
        return math.ceil(self.word_symbols / self.pilots.spacing)

    @property
    def last_slot_below(self) -> int:
        """The last slot has a pilot if the newest one's age is below this."""
        return self.word_symbols - (self.slots - 1) * self.pilots.spacing

    @property
    def mean_count(self) -> float:
        """The pilots in a word that has any."""
        return max(self.word_symbols / self.pilots.spacing, 1)

    @property
    def intervals(self) -> int:
        """Those between two pilots that a word may reach into."""
        return math.ceil((self.word_symbols - 1) / self.pilots.spacing) + 1

    @property
    def oldest_end(self) -> int:
        """The age of the pilot that starts the oldest interval. The newest end needs its neighbours."""
        return len(self.pilots.smoothing) + self.intervals

    @property
    def step_history(self) -> int:
        """The steps from pilot to pilot that the smoothing needs."""
        return self.oldest_end + len(self.pilots.smoothing)

    @property
    def cfo_history(self) -> int:
        """The pilots whose phases the CFO and the phase noise need."""
        return 1 + max(self.slots, 2 * formats.PHASE_NOISE_PILOTS)

    @property
    def angle_history(self) -> int:
        return max(self.oldest_end + 1, self.cfo_history)

    @property
    def spacing_reciprocal(self) -> int:
        one = 2 ** (formats.INTERVAL_FRACTION_BITS + formats.SPACING_RECIPROCAL_BITS)
        return one // self.pilots.spacing

    def in_intervals(self, symbols: int) -> int:
        """Return so many symbols in pilot spacings, with INTERVAL_FRACTION_BITS."""
        whole, rest = divmod(symbols, self.pilots.spacing)
        fraction = rest * self.spacing_reciprocal >> formats.SPACING_RECIPROCAL_BITS
        return (whole << formats.INTERVAL_FRACTION_BITS) + fraction

    def lane_place(self, lane: int) -> int:
        """Return how far a lane lies behind the oldest interval's start, if the word ends on a pilot."""
        return self.in_intervals((self.intervals - 1) * self.pilots.spacing - (self.word_symbols - 1 - lane))

    def frame_place(self, place: int, output_lag: int) -> FramePlace:
        """Return the registers for a word that starts at this place in the frame."""
        pilots = self.pilots
        pilot, age = divmod(place + self.word_symbols - 1 - pilots.offset, pilots.spacing)
        return FramePlace(age, pilot % len(pilots.values), (place - output_lag) % pilots.frame_symbols)
