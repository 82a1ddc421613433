"""Each stage's length, and its loops' step sizes.

A loop's gain is the share of an error that it corrects per symbol. The register holds

    mu_shift = log₂(the gain at a shift of 0 / the wanted gain)

A loop with a delay of D symbols is stable up to a gain of about 1 / D, so many lanes lower the gains. The
wanted gains and the lengths were found by experiment, on cold starts.
"""

import math
from dataclasses import dataclass

from fxdsp.live import formats, latencies
from fxdsp.live.plan.alphabet import Alphabet
from fxdsp.live.plan.timing import TimingPlanner, mu_shift
from fxdsp.live.settings import Stage, StageSettings, TimingGear

COUNTS_PER_RADIAN = 2**formats.PHASE_BITS / (2 * math.pi)
_CARRIER_LOOP_WORDS = latencies.CARRIER_LOOP + 0.5
"""A word's errors are summed, which is half a word more on average."""
_MAX_LAST_WORD = 2**formats.STAGE_TIMER_BITS - 1
_CLOCK_MARGIN = 1e-3
_TIMING_LOOP_WORDS = (
    latencies.INTERPOLATION
    + latencies.SHIFT_REGISTER
    + latencies.WINDOW_TO_ERROR
    + latencies.LONG_MAC
    + latencies.TIMING_ERROR
    + latencies.TIMING_FILTER
)
_SIGN_GAIN = 1.6
"""(4/π)²: the signs of a phasor's parts have a fundamental of 4/π, and the CFO detector multiplies two."""


def pll_gain(word_symbols: int) -> float:
    """Return the PLL's proportional gain."""
    return float(min(2**-6.5, 0.5 / (word_symbols * _CARRIER_LOOP_WORDS)))


def pll_lag_symbols(word_symbols: int) -> float:
    """Return how old the phase is that the PLL applies: its delay, and half its time constant."""
    return word_symbols * _CARRIER_LOOP_WORDS + 1 / (2 * pll_gain(word_symbols))


def lms_gain(alphabet: Alphabet, mu_shift: int) -> float:
    """The LMS's gain is μ·P, with the symbols' power P in counts, and all the update's shifts in μ."""
    power = alphabet.power * alphabet.point_unit**2
    gained_bits = formats.TAP_HEADROOM - mu_shift + formats.WHITENING_FRACTION_BITS - formats.COARSE_SHIFT
    return float(power * 2.0**gained_bits / formats.TAP_ONE)


def lms_mu_shift(alphabet: Alphabet, gain: float) -> int:
    return mu_shift(lms_gain(alphabet, 0), gain)


@dataclass(frozen=True)
class Durations:
    word_symbols: int
    epoch_symbols: float
    memory_symbols: float
    """Until a change at the front end has reached the output."""

    @property
    def handover_symbols(self) -> float:
        return 2 * self.epoch_symbols * (1 + _CLOCK_MARGIN) + self.memory_symbols

    def last_word(self, symbols: float) -> int:
        return min(math.ceil(symbols / self.word_symbols), _MAX_LAST_WORD)


@dataclass(frozen=True)
class _CarrierShifts:
    phase: int = formats.MU_SHIFT_OFF
    cfo: int = formats.MU_SHIFT_OFF


@dataclass(frozen=True)
class StagePlanner:
    alphabet: Alphabet
    timing: TimingPlanner
    durations: Durations
    mse_words: int
    """The time constant of the slicer's MSE."""

    @property
    def word_symbols(self) -> int:
        return self.durations.word_symbols

    @property
    def whitening_floor(self) -> float:
        return 0.1

    @property
    def whitening_scale(self) -> float:
        return 1.0

    def timing_gears(self) -> tuple[TimingGear, ...]:
        """The CMA sees intersymbol interference only through the kurtosis's distance from a Gaussian's."""
        power = self.alphabet.power * self.alphabet.point_unit**2
        cma_share = (2 - self.alphabet.kurtosis) * power / 2 ** (formats.POWER_SHIFT + formats.FRACTION_BITS)
        stable = 0.45 / (self.word_symbols * _TIMING_LOOP_WORDS)
        searching = self.timing.gear(min(2**-10, stable), damping=1.0, anchor=0.5, weaker=cma_share)
        pulling_in = self.timing.gear(min(2**-8, stable), damping=1.0, anchor=0.5)
        gears = dict.fromkeys(Stage, searching) | {
            Stage.WARM_START: pulling_in,
            Stage.DD_LMS: pulling_in,
            Stage.LOCKED: self.timing.gear(min(2**-11, stable), damping=1.0, anchor=0.5),
        }
        return tuple(gears.values())

    def stages(self) -> tuple[StageSettings, ...]:
        """Return the settings, in the order of `Stage`."""
        stable = 1 / (self.word_symbols * latencies.EQUALIZER_LOOP)
        constrained_gain = min(2**-8, stable / 5)
        cma_gain = min(2**-9.5, stable / 5)
        trial_gain = min(2**-8, stable / 3)
        tracking_gain = min(2**-10, stable / 3)

        on_decisions = self._pll(self.alphabet.point_unit * self.alphabet.power)
        on_corners = self._pll(self._corner_slope())
        # A half-closed eye shows a large CFO only faintly, so the first search pulls it hard, also while the
        # free taps open the eye. The second then settles it finely enough for the PLL to pull in.
        fast_search = self._search(max(75, 16 * self.word_symbols))
        slow_search = self._search(max(400, 32 * self.word_symbols))
        finest_search = self._search(max(1500, 100 * self.word_symbols))

        pull_in_words = self._words(max(2500, 16 / pll_gain(self.word_symbols)))
        trial_words = self._words(max(2500, 3 / tracking_gain))
        constrained_words = self._words(max(5500, 9 / constrained_gain))
        cma_words = self._words(max(12000, 10 / cma_gain))
        second_cma_words = self._words(max(6000, 5 / cma_gain))
        handover_words = self._words(self.durations.handover_symbols)
        settings = {
            Stage.WARM_START: self._stage(
                self._words(self.durations.memory_symbols) + 4 * self.mse_words, tracking_gain, on_decisions
            ),
            Stage.CMA_PLL: self._stage(pull_in_words, cma_gain / 2, on_corners),
            Stage.DD_LMS: self._stage(trial_words, trial_gain, on_decisions),
            Stage.CONSTRAINED_CMA: self._stage(constrained_words, constrained_gain / 2, fast_search),
            Stage.CMA: self._stage(cma_words, cma_gain, fast_search),
            Stage.CFO_HANDOVER: self._stage(handover_words, cma_gain, _CarrierShifts()),
            Stage.SECOND_CONSTRAINED_CMA: self._stage(constrained_words, constrained_gain / 2, slow_search),
            Stage.SECOND_CMA: self._stage(second_cma_words, cma_gain, finest_search),
            Stage.LOCKED: self._stage(0, tracking_gain, on_decisions),
        }
        return tuple(settings[stage] for stage in Stage)

    def _words(self, symbols: float) -> int:
        return self.durations.last_word(symbols)

    def _stage(self, last_word: int, equalizer_gain: float, carrier: _CarrierShifts) -> StageSettings:
        return StageSettings(
            last_word=last_word,
            equalizer_mu_shift=lms_mu_shift(self.alphabet, equalizer_gain),
            phase_mu_shift=carrier.phase,
            cfo_mu_shift=carrier.cfo,
        )

    def _corner_slope(self) -> float:
        """Against the corner L·(±1 ± j), a point a rotated by θ has the error L·(|Re a| + |Im a|)·θ."""
        alphabet = self.alphabet
        weights = alphabet.point_unit * alphabet.outer_level * alphabet.corner_probabilities
        return float(weights @ (2 * abs(alphabet.points.real)))

    def _pll(self, detector_slope: float) -> _CarrierShifts:
        """For a detector of so many counts a radian. The integral gain is K² / 8, for a damping of √2."""
        gain = pll_gain(self.word_symbols)
        weight = formats.SAME_POLARIZATION_WEIGHT + formats.OTHER_POLARIZATION_WEIGHT
        phase_gain = detector_slope * weight * 2**formats.PHASE_HEADROOM / COUNTS_PER_RADIAN
        cfo_gain = self._cfo_gain(2 * detector_slope)
        return _CarrierShifts(phase=mu_shift(phase_gain, gain), cfo=mu_shift(cfo_gain, gain**2 / 8))

    def _search(self, settling_symbols: float) -> _CarrierShifts:
        """At ω radians a symbol, each polarization's CFO error averages (4/π)²·c²·4ω·Σ l·(L + 1 − l).

        c = |E[(a / |a|)⁴]|, with 0 for all but the corners, is what modulation leaves of the fourth power.
        """
        points = self.alphabet.points
        coherent_share = float(abs(self.alphabet.corner_probabilities @ (points / abs(points)) ** 4))
        lag_weights = sum(lag * (formats.CFO_LAGS + 1 - lag) for lag in range(1, formats.CFO_LAGS + 1))
        slope = _SIGN_GAIN * coherent_share**2 * 4 * lag_weights
        return _CarrierShifts(cfo=mu_shift(self._cfo_gain(2 * slope), 1 / settling_symbols))

    @staticmethod
    def _cfo_gain(slope_of_both_polarizations: float) -> float:
        """Return the CFO loop's gain at a shift of 0. The CFO is a sample's, and a symbol has two."""
        return slope_of_both_polarizations * 2 * 2**formats.CFO_HEADROOM / COUNTS_PER_RADIAN
