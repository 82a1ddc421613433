"""From a trained model and its integer chain to the design of the live receiver round it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fxdsp.capture.dataset import head
from fxdsp.capture.meter import Meter, edge_symbols
from fxdsp.chain.model import Model
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.follow import float_chain
from fxdsp.live import formats, latencies
from fxdsp.live.coverage import min_class_count
from fxdsp.live.design import (
    MAX_EQUALIZER_TAPS,
    MAX_POWER,
    LiveDesign,
    MonitorSettings,
    Settings,
    Stage,
    StageSettings,
    agc_sample_bits,
    monitor_words,
    word_beats,
    word_symbols,
)
from fxdsp.live.limits import LOS_LEVEL_DB
from fxdsp.live.plan.alphabet import LOCK_SHARE, LOSE_SHARE, Alphabet
from fxdsp.live.plan.filters import matched_filter_taps, whitening_matrix
from fxdsp.live.plan.limits import check_chain, warn_of_limits
from fxdsp.live.plan.sop_settings import sop_gains, sop_weights
from fxdsp.live.plan.stages import COUNTS_PER_RADIAN, StagePlanner
from fxdsp.live.sop_program import sop_program
from fxdsp.support.arrays import FloatArray, rms

_AGC_BLOCK_SYMBOLS = 1024
_MSE_SYMBOLS = 384
_SNAPSHOT_SYMBOLS = 8192
_PROBE_SYMBOLS = 8192
_LEAK_SHIFT = 16
"""Added to the locked mu_shift, this makes the leak about a thousandth of the LMS's gain."""
_LMS_SETTLING_SHIFT = 5
"""The LMS settles in about 2^(mu_shift + this) symbols."""
_HANDOVER_DELAY_SYMBOLS = 0.1
_SLEW_RADIANS = 0.002


def design_receiver(
    model: Model, chain: FixedChain, lanes: int, capacity: int, steer: bool = False
) -> LiveDesign:
    """Return the receiver round `chain`, which holds up to `capacity` beats. Only training data is used.

    With `steer` it has an SOP tracker.
    """
    check_chain(chain)
    alphabet = Alphabet.of(model.calibration.tx)
    epoch_beats = capacity + 2 - capacity % 2
    design = _Planner(model, chain, alphabet, lanes, epoch_beats).design(steer)
    warn_of_limits(design, alphabet, model)
    return design


class _ChainOutput(NamedTuple):
    """The chain's symbols: their RMS in counts, and their phase against the sent ones."""

    rms: float
    phase: float


@dataclass(frozen=True)
class _Planner:
    model: Model
    chain: FixedChain
    alphabet: Alphabet
    lanes: int
    epoch_beats: int

    def design(self, tracks_sop: bool) -> LiveDesign:
        config = self.model.config
        alphabet = self.alphabet
        unit = alphabet.point_unit
        corners = alphabet.corner_powers
        largest_tap = 2 ** (formats.SIGNAL_BITS - 1) - 1
        matched_shift = math.floor(math.log2(largest_tap / self._matched_taps[0]))
        first_phase = (self._chain_output.phase + np.angle(alphabet.tx_scale)) * COUNTS_PER_RADIAN
        snapshot_symbols = max(_SNAPSHOT_SYMBOLS, 24 * edge_symbols(config))
        return LiveDesign(
            chain=self.chain,
            lanes=self.lanes,
            grid_levels=alphabet.grid_levels,
            unused_levels=alphabet.unused_levels,
            tx_per_count=(alphabet.tx_scale.real / unit, alphabet.tx_scale.imag / unit),
            symbol_rate_gbaud=config.signal.symbol_rate_gbaud,
            symbol_power=alphabet.power,
            trained_esnr_db=self.model.esnr_db,
            rolloff=config.signal.rolloff,
            edge_symbols=edge_symbols(config),
            matched_taps=tuple(np.round(self._matched_taps * 2**matched_shift).astype(int).tolist()),
            matched_shift=matched_shift,
            whitening=tuple(
                map(tuple, whitening_matrix(self._equalizer_taps, config.signal.rolloff).tolist())
            ),
            cma_modulus=round(alphabet.cma_modulus * unit**2) >> formats.POWER_SHIFT,
            corner_above=round(corners.above * unit**2) >> formats.POWER_SHIFT,
            corner_up_to=round(min(corners.below * unit**2 / 2**formats.POWER_SHIFT, MAX_POWER)),
            fine_gain=self._fine_gain,
            first_phase=round(first_phase) % 2**formats.PHASE_BITS,
            epoch_beats=self.epoch_beats,
            handover_cfo=self._handover_cfo,
            cfo_slew=self._cfo_slew,
            mse_shift=self._mse_shift,
            leak_shift=_LEAK_SHIFT + self._locked_mu_shift - (self._word_symbols - 1).bit_length(),
            snapshot_words=math.ceil(snapshot_symbols / self._word_symbols),
            settings=self._settings(tracks_sop),
        )

    def _settings(self, tracks_sop: bool) -> Settings:
        mse_counts = self.alphabet.point_unit**2 * self._word_symbols * 2**self._mse_shift
        lock_mse = self.alphabet.lock_mse * mse_counts
        measured_beats = 2 ** max(round(math.log2(2 * _AGC_BLOCK_SYMBOLS / self.lanes)), 5)
        return Settings(
            agc_last_beat=latencies.AGC_SETTLING + measured_beats - 1,
            agc_scale=agc_scale(self.lanes * measured_beats, self._agc_mean_square),
            # A high eSNR needs a steadier gain.
            agc_max_mu_shift=5 if self.model.esnr_db > 30 else 4,
            lock_below=round(lock_mse),
            lose_above=round(lock_mse * LOSE_SHARE / LOCK_SHARE),
            stages=self._stages,
            sop=self._sop_settings() if tracks_sop else (),
            monitor=self._monitor_settings,
        )

    @property
    def _monitor_settings(self) -> MonitorSettings:
        """Truncation adds a third of a count squared to each of a symbol's four components."""
        symbols = monitor_words(self.lanes) * self._word_symbols
        coarse_unit = self.alphabet.point_unit / 2**formats.COARSE_SHIFT
        least_mean_square = 10 ** (LOS_LEVEL_DB / 10) * self.alphabet.power / 2 * coarse_unit**2
        los_below = round(4 * symbols * (least_mean_square + 1 / 3))
        return MonitorSettings(los_below=los_below, min_count=min_class_count(symbols))

    @property
    def _word_symbols(self) -> int:
        return word_symbols(self.lanes)

    @property
    def _epoch_words(self) -> int:
        return self.epoch_beats // word_beats(self.lanes)

    @property
    def _memory_symbols(self) -> int:
        """Until a change at the front end has reached the output, generously."""
        return self.chain.delay // 2 + len(self._matched_taps) + 2 * latencies.BACK_END * self._word_symbols

    @property
    def _mse_shift(self) -> int:
        return max(round(math.log2(_MSE_SYMBOLS / self._word_symbols)), 2)

    @property
    def _equalizer_taps(self) -> int:
        """Five, and to each side the samples of twice the link's mean DGD, but at least one."""
        config = self.model.config
        reach = math.ceil(4 * config.link.mean_dgd_ps * config.signal.symbol_rate_thz + 1e-3)
        return min(5 + 2 * reach, MAX_EQUALIZER_TAPS)

    @cached_property
    def _chain_output(self) -> _ChainOutput:
        config = self.model.config
        probe = head(self.model.calibration, max(_PROBE_SYMBOLS, 8 * edge_symbols(config)))
        meter = Meter.of(config, probe)
        count = self.chain.output.lsb * self.chain.output_scale
        detected = meter.detect(run_fixed(self.chain, probe).out) / count
        return _ChainOutput(rms(detected), float(np.angle(np.vdot(meter.inner(probe.tx), detected))))

    @cached_property
    def _matched_taps(self) -> FloatArray:
        """Scaled so that the symbols come out on the slicer's grid."""
        taps = matched_filter_taps(self.model.config.signal.rolloff, self.model.esnr_db)
        return taps * self.alphabet.point_unit * math.sqrt(self.alphabet.power) / self._chain_output.rms

    @cached_property
    def _stages(self) -> tuple[StageSettings, ...]:
        return StagePlanner(
            alphabet=self.alphabet,
            word_symbols=self._word_symbols,
            epoch_words=self._epoch_words,
            memory_words=self._memory_symbols // self._word_symbols,
            mse_words=2**self._mse_shift,
        ).stages()

    @property
    def _locked_mu_shift(self) -> int:
        return self._stages[Stage.LOCKED].equalizer_mu_shift

    @property
    def _agc_mean_square(self) -> float:
        """Of a real part's top bits, at the level of training. Truncation adds a third of a count squared."""
        chain = self.chain
        counts = rms(self.model.calibration.rx) / math.sqrt(2) * chain.input_scale / chain.input.lsb
        return (counts * 2.0 ** (agc_sample_bits(chain.input.bits) - chain.input.bits)) ** 2 + 1 / 3

    @property
    def _fine_gain(self) -> int:
        """A phase error averages unit·E|a|²·θ, and the neighbours on both sides of x and y are summed."""
        summed = 4 * formats.FINE_NEIGHBOURS
        one_radian = 2 ** (formats.FRACTION_BITS + formats.FINE_SHIFT)
        return round(one_radian / (summed * self.alphabet.point_unit * self.alphabet.power))

    @property
    def _handover_cfo(self) -> int:
        """Through the dispersion, a CFO of one symbol rate is a delay of the link's whole spread."""
        config = self.model.config
        symbol_rate = 2 ** (formats.PHASE_BITS - 1)
        spread_symbols = max(config.spread_symbols(config.link.total_beta2_ps2), 25)
        return round(symbol_rate * _HANDOVER_DELAY_SYMBOLS / spread_symbols)

    @property
    def _cfo_slew(self) -> int:
        """Until a step of the NCO's frequency has reached the PLL, the phase between them runs off."""
        return round(_SLEW_RADIANS * COUNTS_PER_RADIAN / (2 * self._memory_symbols))

    def _sop_settings(self) -> tuple[int, ...]:
        """The loop's delay is the equalizer's settling, and 2.5 epochs for the hand-over and the chain."""
        taps = self._equalizer_taps
        settling_words = 2 ** (self._locked_mu_shift + _LMS_SETTLING_SHIFT) / self._word_symbols
        gains = sop_gains(len(sop_program(taps).instructions), 2.5 * self._epoch_words + settling_words)
        return gains + sop_weights(float_chain(self.chain), self.model.calibration_blocks(), taps)


def agc_scale(samples: int, mean_square: float) -> int:
    """Return the register at which the AGC holds so many samples' real parts at this mean square."""
    return round(
        2 ** (formats.AGC_ERROR_FRACTION_BITS + formats.AGC_SCALE_SHIFT) / (4 * samples * mean_square)
    )
