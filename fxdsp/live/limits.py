"""What a receiver's design tolerates at its input, for its datasheet and for the export's warnings."""

import math
from dataclasses import dataclass

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign
from fxdsp.live.plan.stages import pll_lag_symbols
from fxdsp.live.settings import FrameStage, Stage

SEARCHED_GHZ = 3.6
"""The CFO that a receiver with a frame searches for, to each side."""
LOS_LEVEL_DB = -6.0
"""Behind the AGC, against the level of training."""
AGC_RANGE_DB = 20 * math.log10(formats.MAX_GAIN / 2**formats.GAIN_FRACTION_BITS)
_LEAST_PILOT_SNR_DB = 5.5
_SEARCHED_SHARE = 1 / 16
"""Of the symbol rate. The CFO's register reaches twice as far, but there a search fails."""
_CORNER_VARIANCE = 0.075
"""How far phase noise may move a corner's I or Q, squared, where 1 would reach the next point's region."""
_MOST_PHASE_VARIANCE = 0.045
"""In rad². With more, QPSK's MSE crosses the threshold that ends a lock."""


@dataclass(frozen=True)
class Limits:
    design: LiveDesign

    @property
    def offset_ghz(self) -> float:
        """The carrier frequency offset that a search finds, to each side."""
        if self.design.pilots:
            return 1e-9 * self.design.pilots.band_edges.cfo_limit * self.design.hertz_per_count
        return _SEARCHED_SHARE * self.design.symbol_rate_gbaud

    @property
    def linewidth_khz(self) -> float:
        """Of each laser, without a frame. Two of them add a variance of 4π·Δν·τ in the PLL's lag τ."""
        lag_seconds = pll_lag_symbols(self.design.word_symbols) / (1e9 * self.design.symbol_rate_gbaud)
        variance = min(_CORNER_VARIANCE / self.design.outer_level**2, _MOST_PHASE_VARIANCE)
        return 1e-3 * variance / (4 * math.pi * lag_seconds)

    @property
    def least_snr_db(self) -> float:
        """Blind, the SNR by the decisions at the lock's threshold. With a frame, what the pilots need."""
        pilots = self.design.pilots
        if pilots:
            pilot_power = np.mean(np.square(pilots.values)) * 2 / self.design.point_unit**2
            return _LEAST_PILOT_SNR_DB - 10 * math.log10(pilot_power / self.design.symbol_power)
        return 10 * math.log10(self.design.mse_at_0_db / self.design.settings.lock_below)

    @property
    def warm_start_symbols(self) -> int:
        """The shortest way from reset to a lock."""
        if self.design.pilots:
            skipped = (FrameStage.FRAME_SEARCH, FrameStage.CFO_HANDOVER, FrameStage.RESTART)
            return self._symbols(*(stage for stage in FrameStage if stage not in skipped))
        return self._symbols(Stage.WARM_START)

    @property
    def search_symbols(self) -> int:
        """The longest way from reset to a lock in one search."""
        pilots = self.design.pilots
        if pilots:
            again = (FrameStage.CFO_HANDOVER, FrameStage.FILL, FrameStage.PEAK_HOLD, FrameStage.PULL_IN)
            return self.warm_start_symbols + self._symbols(*again) + 2 * pilots.frame_symbols
        return self._symbols(*Stage, Stage.CMA_PLL, Stage.DD_LMS)

    @property
    def level_settling_symbols(self) -> int:
        """After so many from reset, a signal that the AGC can reach no longer counts as lost."""
        if self.design.pilots:
            return self._symbols(FrameStage.COARSE_CFO, FrameStage.FILL)
        return self.warm_start_symbols

    @property
    def unlock_symbols(self) -> int:
        """The most that stay marked as locked once the data has gone: two blocks, and the flag's way out."""
        words = 2 * self.design.monitor_words + latencies.ADDER_TREE + latencies.REGISTER
        return words * self.design.word_symbols + int(
            self.design.filter_delay / self.design.chain.oversampling
        )

    def _symbols(self, *stages: Stage | FrameStage) -> int:
        settings = self.design.settings.stages
        return self.design.word_symbols * sum(settings[stage].last_word + 1 for stage in stages)
