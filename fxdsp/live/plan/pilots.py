"""All that a frame adds to the receiver's design."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fxdsp.capture.frame import Frame
from fxdsp.capture.meter import noise_over_signal
from fxdsp.chain.model import Model
from fxdsp.config.frame import to_text
from fxdsp.live import formats
from fxdsp.live.parts import Pilots
from fxdsp.live.plan.alphabet import Alphabet
from fxdsp.live.plan.band_edges import SYMBOL_RATE, CoarseSearch, coarse_search
from fxdsp.live.plan.carrier import CarrierPlanner
from fxdsp.live.plan.frame_search import PilotGrid, Segment, pilot_grid, searched_segment
from fxdsp.live.plan.frame_stages import FrameStagePlanner
from fxdsp.live.plan.spectrum import Spectrum
from fxdsp.live.plan.stages import Durations
from fxdsp.live.plan.timing import TimingPlanner
from fxdsp.live.settings import FrameSettings
from fxdsp.support.arrays import to_components
from fxdsp.support.errors import FxdspError

PAYLOAD_MSE_SYMBOLS = 2048
LOCK_MSE = 0.36
LOSE_MSE = 0.5
"""The pilots' MSE over their power. Unrelated symbols give 0.6 or more."""
_MSE_PILOTS = 96
_OWN_PHASE_SHARE = 0.75
_SHRINK_PER_NOISE = 7 / 8
"""The MMSE solution with a phase for each pilot shrinks the symbols by so much of their relative noise."""
_SEARCH_RMS_COUNTS = 2.2
_RESEARCH_SYMBOLS = 0.4
"""The timing loop follows a hand-over that moves the signal by less."""
_PAYLOAD_MARGIN = 0.08
_LEAST_PAYLOAD_LIMIT = 0.28
"""With the points 2 apart. A constellation that spins has at least 0.4."""


@dataclass(frozen=True)
class FramePlanner:
    model: Model
    frame: Frame
    """At the scale of a payload of unit power, and upright as the alphabet's points are."""
    alphabet: Alphabet
    timing: TimingPlanner
    durations: Durations
    input_spectrum: Spectrum
    """In the counts of the coarse CFO's detector."""
    slicer_mse_shift: int

    @cached_property
    def grid(self) -> PilotGrid:
        return pilot_grid(self.frame, self.durations.word_symbols)

    @cached_property
    def _segment(self) -> Segment:
        return searched_segment(self.grid)

    @cached_property
    def _coarse(self) -> CoarseSearch:
        return coarse_search(
            self.model.config, self.input_spectrum, self.timing.resampling.lanes, self.grid.spacing
        )

    @property
    def _noise(self) -> float:
        return min(noise_over_signal(self.model.esnr_db), 1)

    @property
    def fine_neighbours(self) -> int:
        return CarrierPlanner(self.model.config, self._noise).fine_neighbours(self.alphabet)

    @property
    def _symbol_rms(self) -> float:
        """In counts."""
        return self.alphabet.point_unit * math.sqrt(self.alphabet.power)

    @property
    def _pilots_a_word(self) -> float:
        """In one that has any."""
        return max(self.durations.word_symbols / self.grid.spacing, 1)

    @property
    def _mse_shift(self) -> int:
        return max(round(math.log2(_MSE_PILOTS / self._pilots_a_word)), 2)

    @property
    def _averaged_pilots(self) -> float:
        return float(self._pilots_a_word * 2**self._mse_shift)

    @property
    def _averaged_symbols(self) -> int:
        return int(self.durations.word_symbols * 2**self.slicer_mse_shift)

    @property
    def mse_of_pilot_power(self) -> float:
        """What the pilots' MSE register would read if their errors were as strong as they are."""
        return float(np.mean(abs(self.grid.values) ** 2)) * self._symbol_rms**2 * self._averaged_pilots

    @property
    def _payload_shift(self) -> int:
        """So that about half of the noise is allowed on top of the limit."""
        ratio = self._averaged_symbols / (_OWN_PHASE_SHARE * self._averaged_pilots)
        return min(max(round(math.log2(ratio / 2)), 0), 4)

    def pilots(self) -> Pilots:
        config = self.model.config
        counts = np.round(to_components(self.grid.values * self._symbol_rms)).astype(int)
        if abs(counts).max() >= 2 ** (formats.SIGNAL_BITS - 2):
            raise FxdspError(
                "The frame's pilots are more than twice as large as the payload's outermost points."
            )
        shrink = 2**formats.FRACTION_BITS * _SHRINK_PER_NOISE / (_OWN_PHASE_SHARE * self.mse_of_pilot_power)
        shrink_shift = math.floor(math.log2(2 ** (formats.SHRINK_GAIN_BITS - 2) / shrink))
        spread_symbols = max(config.spread_symbols(config.link.total_beta2_ps2), 1e-3)
        alias = 1 / self.grid.spacing
        return Pilots(
            frame=to_text(self.frame.symbols * self._symbol_rms),
            spacing=self.grid.spacing,
            offset=self.grid.offset,
            values=tuple(map(tuple, counts.T.tolist())),
            search_weights=tuple((int(weight.real), int(weight.imag)) for weight in self._segment.weights),
            last_searched=self._segment.last_pilot,
            search_shift=max(round(math.log2(self._symbol_rms / math.sqrt(2) / _SEARCH_RMS_COUNTS)), 0),
            mse_shift=self._mse_shift,
            shrink_gain=round(shrink * 2**shrink_shift),
            shrink_shift=shrink_shift,
            payload_shift=self._payload_shift,
            smoothing=CarrierPlanner(config, self._noise).smoothing(self.grid),
            research_cfo=round(SYMBOL_RATE * min(_RESEARCH_SYMBOLS / spread_symbols, alias)),
            band_edges=self._coarse.band_edges,
        )

    def settings(self) -> FrameSettings:
        return FrameSettings(
            coarse_beats=self._coarse.first_gear_beats,
            coarse_mu_shift=self._coarse.first_mu_shift,
            peak_above=round(self._segment.threshold),
            payload_below=round(self._payload_limit * self.alphabet.point_unit**2 * self._averaged_symbols),
        )

    @property
    def _payload_limit(self) -> float:
        """What the slicer's MSE stays below at any SNR, beside its allowance, even over a preamble."""
        alphabet = self.alphabet
        allowed_share = (
            2**self._payload_shift * _OWN_PHASE_SHARE * self._averaged_pilots / self._averaged_symbols
        )
        noises = np.geomspace(1e-3, LOCK_MSE, 24)
        # As the noise nears the signal, the pilots' MSE grows more slowly than it.
        excess = max(
            alphabet.slicer_mse(noise) - allowed_share * alphabet.power * noise / (1 + noise)
            for noise in noises
        )
        known = self.frame.symbols * math.sqrt(alphabet.power)
        misses = (abs(known - alphabet.nearest(known)) ** 2 * (known != 0)).max(0)
        window = np.exp(-np.arange(self.frame.length) / self._averaged_symbols)
        worst_miss = np.fft.irfft(np.fft.rfft(misses) * np.fft.rfft(window / window.sum()), len(misses)).max()
        unit = alphabet.least_distance**2 / 4
        return float(max(excess + _PAYLOAD_MARGIN * unit, _LEAST_PAYLOAD_LIMIT * unit) + worst_miss)

    @cached_property
    def stage_planner(self) -> FrameStagePlanner:
        resampling = self.timing.resampling
        return FrameStagePlanner(
            alphabet=self.alphabet,
            grid=self.grid,
            timing=self.timing,
            durations=self.durations,
            coarse_symbols=float(self._coarse.beats * resampling.lanes / resampling.oversampling),
            segment=self._segment,
            noise=self._noise,
            symbol_rate_hz=1e9 * self.model.config.signal.symbol_rate_gbaud,
        )
