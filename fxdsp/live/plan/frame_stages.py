"""Each stage's length and step sizes in a receiver with a frame. `stages` says what a gain is.

Few lanes converge as fast as the pilots come, and many as fast as the loops' delay allows.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.plan.alphabet import Alphabet
from fxdsp.live.plan.frame_search import PilotGrid, Segment
from fxdsp.live.plan.stages import Durations, lms_gain, lms_mu_shift
from fxdsp.live.plan.timing import STOPPED, TimingPlanner, mu_shift
from fxdsp.live.settings import FrameStage, StageSettings, TimingGear

_TIMING_LOOP_WORDS = (
    latencies.INTERPOLATION
    + latencies.SHIFT_REGISTER
    + latencies.WINDOW_TO_PILOT_ERROR
    + latencies.LONG_MAC
    + latencies.TIMING_ERROR
    + latencies.TIMING_FILTER
)
_FOLLOWED_RAD_S = 12e3
"""The locked equalizer's step size is the best for a polarization that rotates so fast."""
_MISADJUSTMENT = 12.0
"""The equalizer's noise over the pilots', per unit of its gain a pilot."""
_WHITENING_SCALE = 8
"""Pilots are few, so each must move the taps further. A larger matrix is also a finer one."""
_LEAST_TRACKING_GAIN = 1 / 1024
_SEARCHED_FRAMES = 3
_PEAK_SYMBOLS = 512
"""Where y is a delayed copy of x, as in many laboratories, half a peak comes before the whole one."""
_LOWEST_SNR_NOISE = 0.025
"""The gains suit ten times this noise. A model with less takes higher ones, and so locks sooner."""
_MOST_SPEED = 2.5


class _Gains(NamedTuple):
    """Per symbol. A loop with a gain of 0 stands still."""

    equalizer: float = 0.0
    timing: float = 0.0
    damping: float = 1.0
    anchor: float = 1.0
    cfo: float = 0.0


@dataclass(frozen=True)
class FrameStagePlanner:
    alphabet: Alphabet
    grid: PilotGrid
    timing: TimingPlanner
    durations: Durations
    coarse_symbols: float
    segment: Segment
    noise: float
    symbol_rate_hz: float

    @property
    def _word_symbols(self) -> int:
        return self.durations.word_symbols

    @property
    def _pilot_power(self) -> float:
        return float(np.mean(abs(self.grid.values) ** 2))

    @property
    def _speed(self) -> float:
        return min(max(_LOWEST_SNR_NOISE / self.noise, 1), _MOST_SPEED)

    @cached_property
    def _gains(self) -> dict[FrameStage, _Gains]:
        """Each is the lower of what the pilots' noise and the loop's delay allow. Found on cold starts."""
        a_pilot = 1 / self.grid.spacing
        fast = self._speed * a_pilot
        equalizer_delay = self._word_symbols * latencies.PILOT_EQUALIZER_LOOP * max(self._pilot_power, 1)
        fastest_timing = 0.4 / (self._word_symbols * _TIMING_LOOP_WORDS)
        pull_in = _Gains(
            equalizer=min(math.sqrt(self._speed) * a_pilot / 64, 0.42 / equalizer_delay),
            timing=min(fast / 96, fastest_timing),
            damping=0.65,
            cfo=min(fast, 1 / self._word_symbols) / 64,
        )
        converge = _Gains(
            equalizer=pull_in.equalizer / 2,
            timing=min(fast / 128, fastest_timing),
            damping=0.75,
            cfo=pull_in.cfo / 2,
        )
        settle = _Gains(
            equalizer=min(max(fast / 512, self._tracking_gain), converge.equalizer),
            timing=min(a_pilot / 192, fastest_timing),
            damping=1.1,
            cfo=pull_in.cfo / 4,
        )
        locked = _Gains(
            equalizer=min(self._tracking_gain, settle.equalizer),
            timing=min(a_pilot / 384, fastest_timing),
            anchor=0.5,
            cfo=a_pilot / 2048,
        )
        return {
            FrameStage.PULL_IN: pull_in,
            FrameStage.CFO_HANDOVER: converge._replace(cfo=0.0),
            FrameStage.CONVERGE: converge,
            FrameStage.SETTLE: settle,
            FrameStage.LOCKED: locked,
        }

    @property
    def _tracking_gain(self) -> float:
        """With a gain g a pilot, the noise grows by misadjustment·g, and a rotation adds (lag / g)²."""
        lag = _FOLLOWED_RAD_S * self.grid.spacing / self.symbol_rate_hz / 4
        best = (2 * lag**2 / (_MISADJUSTMENT * self.noise)) ** (1 / 3)
        return float(max(best, _LEAST_TRACKING_GAIN) / self.grid.spacing)

    def _symbols(self, stage: FrameStage) -> float:
        spacing = self.grid.spacing
        frame_symbols = spacing * self.grid.values.shape[1]
        gains = self._gains
        converge = gains[FrameStage.CONVERGE]
        return {
            FrameStage.COARSE_CFO: self.coarse_symbols + self.durations.memory_symbols,
            FrameStage.FILL: (len(self.segment.weights) + 1) * spacing
            + latencies.FRAME_SEARCH * self._word_symbols,
            FrameStage.FRAME_SEARCH: _SEARCHED_FRAMES * frame_symbols
            + 2 * latencies.FRAME_SEARCH * self._word_symbols,
            FrameStage.PEAK_HOLD: frame_symbols if self.segment.needs_whole_frame else _PEAK_SYMBOLS,
            FrameStage.PULL_IN: 4 / converge.timing,
            FrameStage.CONVERGE: 4.5 / converge.timing,
            FrameStage.CFO_HANDOVER: self.durations.handover_symbols,
            FrameStage.SETTLE: 2 / gains[FrameStage.SETTLE].equalizer,
            FrameStage.RESTART: self.durations.handover_symbols,
            FrameStage.LOCKED: 0,
        }[stage]

    @property
    def whitening_floor(self) -> float:
        """A cold start leaves much in the weak modes at the band's edges, and pilots wear that off slowly."""
        return 0.05

    @property
    def whitening_scale(self) -> float:
        """Step sizes are powers of two. This factor in the gradient makes the largest just what is wanted."""
        gain = self._gains[FrameStage.PULL_IN].equalizer * self.grid.spacing
        mu_shift = lms_mu_shift(self.alphabet, gain / _WHITENING_SCALE)
        return gain / lms_gain(self.alphabet, mu_shift)

    def stages(self) -> tuple[StageSettings, ...]:
        return tuple(self._stage(stage, self._gains.get(stage, _Gains())) for stage in FrameStage)

    def timing_gears(self) -> tuple[TimingGear, ...]:
        gears = {
            stage: self.timing.gear(gains.timing, gains.damping, gains.anchor)
            for stage, gains in self._gains.items()
        }
        return tuple(gears.get(stage, STOPPED) for stage in FrameStage)

    def _stage(self, stage: FrameStage, gains: _Gains) -> StageSettings:
        spacing = self.grid.spacing
        # A count of the CFO moves the step between two pilots by this many counts of an angle.
        step_per_count = 2 * spacing * 2.0 ** (formats.ANGLE_BITS - formats.PHASE_BITS)
        return StageSettings(
            last_word=self.durations.last_word(self._symbols(stage)),
            equalizer_mu_shift=lms_mu_shift(self.alphabet, gains.equalizer * spacing / self.whitening_scale),
            phase_mu_shift=formats.MU_SHIFT_OFF,
            cfo_mu_shift=mu_shift(step_per_count * 2**formats.PILOT_CFO_HEADROOM, gains.cfo * spacing),
        )
