"""What a receiver's design tolerates at its input, for its datasheet and for the export's warnings."""

import math
from dataclasses import dataclass

from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign, Stage
from fxdsp.live.plan.stages import pll_lag_symbols

LOS_LEVEL_DB = -6.0
"""Behind the AGC, against the level of training."""
AGC_RANGE_DB = 20 * math.log10(formats.MAX_GAIN / 2**formats.GAIN_FRACTION_BITS)
DC_COST_DB = 0.1
_SEARCHED_SHARE = 1 / 16
"""Of the symbol rate. The CFO's register reaches twice as far, but there a search fails."""
_CORNER_VARIANCE = 0.075
"""How far phase noise may move a corner's I or Q, squared, where 1 would reach the next point's region."""


@dataclass(frozen=True)
class Limits:
    design: LiveDesign

    @property
    def offset_ghz(self) -> float:
        """The carrier frequency offset that a search finds, to each side."""
        return _SEARCHED_SHARE * self.design.symbol_rate_gbaud

    @property
    def linewidth_khz(self) -> float:
        """Of each laser. Two of linewidth Δν add a phase variance of 4π·Δν·τ in the PLL's lag τ."""
        lag_seconds = pll_lag_symbols(self.design.word_symbols) / (1e9 * self.design.symbol_rate_gbaud)
        return 1e-3 * _CORNER_VARIANCE / self.design.outer_level**2 / (4 * math.pi * lag_seconds)

    @property
    def least_snr_db(self) -> float:
        """The SNR by the decisions at the lock's threshold."""
        return 10 * math.log10(self.design.mse_at_0_db / self.design.settings.lock_below)

    def dc_loss_db(self, share: float) -> float:
        """Nothing removes DC, so this share of the signal's RMS adds to the error."""
        return 10 * math.log10(1 + share**2 * 10 ** (self.design.trained_esnr_db / 10))

    @property
    def dc_share(self) -> float:
        """The DC that costs DC_COST_DB."""
        return math.sqrt((10 ** (DC_COST_DB / 10) - 1) / 10 ** (self.design.trained_esnr_db / 10))

    @property
    def warm_start_symbols(self) -> int:
        return self._symbols(Stage.WARM_START)

    @property
    def search_symbols(self) -> int:
        """The longest way from reset to a lock in one search: every stage, and two of them twice."""
        return self._symbols(*Stage, Stage.CMA_PLL, Stage.DD_LMS)

    @property
    def unlock_symbols(self) -> int:
        """The most that stay marked as locked once the data has gone: two blocks, and the flag's way out."""
        words = 2 * self.design.monitor_words + latencies.ADDER_TREE + latencies.REGISTER
        return words * self.design.word_symbols + self.design.filter_delay // 2

    def _symbols(self, *stages: Stage) -> int:
        settings = self.design.settings.stages
        return self.design.word_symbols * sum(settings[stage].last_word + 1 for stage in stages)
