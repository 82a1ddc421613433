"""From a trained model and its integer chain to the design of the live receiver round it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import head
from fxdsp.capture.frame import Frame
from fxdsp.capture.meter import Meter, edge_symbols, energy
from fxdsp.capture.payload import payload_mask
from fxdsp.chain.model import Model
from fxdsp.chain.pilot_esnr import pilot_esnr
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.follow import float_chain
from fxdsp.fixed.input_filter import behind_filter
from fxdsp.live import formats, latencies
from fxdsp.live.coverage import min_class_count
from fxdsp.live.design import MAX_EQUALIZER_TAPS, MAX_POWER, LiveDesign, agc_sample_bits, monitor_words
from fxdsp.live.geometry import Resampling
from fxdsp.live.limits import LOS_LEVEL_DB
from fxdsp.live.plan.alphabet import LOCK_SHARE, LOSE_SHARE, Alphabet
from fxdsp.live.plan.band_edges import SYMBOL_RATE
from fxdsp.live.plan.corrections import with_corrections
from fxdsp.live.plan.filters import interpolator_table, matched_filter_taps, whitening_matrix
from fxdsp.live.plan.frame_search import pilot_grid
from fxdsp.live.plan.frame_stages import FrameStagePlanner
from fxdsp.live.plan.limits import check_chain, warn_of_limits
from fxdsp.live.plan.pilots import LOCK_MSE, LOSE_MSE, PAYLOAD_MSE_SYMBOLS, FramePlanner
from fxdsp.live.plan.sop_settings import sop_gains, sop_weights
from fxdsp.live.plan.spectrum import Spectrum
from fxdsp.live.plan.stages import COUNTS_PER_RADIAN, Durations, StagePlanner, lms_gain
from fxdsp.live.plan.timing import TimingPlanner
from fxdsp.live.settings import CorrectionSettings, MonitorSettings, Settings, Stage, StageSettings
from fxdsp.live.sop_program import sop_program
from fxdsp.support.arrays import FloatArray, rms

_AGC_BLOCK_SYMBOLS = 1024
_MSE_SYMBOLS = 384
_SNAPSHOT_SYMBOLS = 8192
_PROBE_SYMBOLS = 8192
_PIPELINE_WORDS = 36
"""From the NCO to the output, generously."""
_LEAK_SHIFT = 10
"""The leak is 2^−this of the locked LMS's gain."""
_HANDOVER_DELAY_SYMBOLS = 0.1
_FRAMED_HANDOVER_DELAY_SYMBOLS = 0.25
_COHERENT_PILOT_SHARE = 0.95
"""Of a pilot's error, what its phase leaves during pull-in."""
_HANDOVER_MARGIN_DB = 23.0
_SLEW_RADIANS = 0.002
_SLEW_DELAY_SYMBOLS = 0.002
_MOST_PLANNED_ESNR_DB = 40.0
"""Beyond this, longer filters gain nothing over their own rounding. And without any noise to hold it, a
least-squares matched filter strays so far from the pulse that the equalizer's loop turns unstable."""


def design_receiver(
    model: Model, chain: FixedChain, lanes: int, capacity: int, steer: bool = False
) -> LiveDesign:
    """Return the receiver round `chain`, which holds up to `capacity` beats. Only training data is used.

    With `steer` it has an SOP tracker. If the model has a frame, the receiver works from its pilots.
    """
    check_chain(chain)
    model = _with_true_esnr(model)
    sent = model.calibration.tx
    frame = Frame.of(model.config)
    is_payload = payload_mask(sent, model.config)
    alphabet = Alphabet.of(sent[is_payload], has_frame=frame is not None)
    epoch_beats = capacity + 2 - capacity % 2
    planned_for = replace(model, esnr_db=min(model.esnr_db, _MOST_PLANNED_ESNR_DB))
    design = _Planner(planned_for, chain, alphabet, frame, lanes, epoch_beats).design(steer, model.esnr_db)
    warn_of_limits(design, alphabet, model, pilot_share=1 - is_payload.mean())
    return design


def _with_true_esnr(model: Model) -> Model:
    """Wrong decisions flatter the eSNR, which the loops' step sizes and the filters are chosen for."""
    on_pilots = pilot_esnr(model, model.calibration) if model.calibration.decided else None
    if on_pilots and on_pilots.esnr_db + on_pilots.ci95_db < model.esnr_db:
        return replace(model, esnr_db=on_pilots.esnr_db)
    return model


class _ChainOutput(NamedTuple):
    """What 1 among the sent symbols is in counts behind an ideal matched filter, and the spectrum."""

    gain: complex
    spectrum: Spectrum


@dataclass(frozen=True)
class _Planner:
    model: Model
    chain: FixedChain
    alphabet: Alphabet
    frame: Frame | None
    lanes: int
    epoch_beats: int

    def design(self, tracks_sop: bool, trained_esnr_db: float) -> LiveDesign:
        config = self.model.config
        alphabet = self.alphabet
        unit = alphabet.point_unit
        corners = alphabet.corner_powers
        largest_tap = 2 ** (formats.SIGNAL_BITS - 1) - 1
        matched_shift = math.floor(math.log2(largest_tap / abs(self._matched_taps).max()))
        first_phase = np.angle(self._chain_output.gain * alphabet.tx_scale) * COUNTS_PER_RADIAN
        corrections, correction_settings = with_corrections(self.model, self.chain, self.lanes)
        rolloff = config.signal.rolloff
        interpolator = interpolator_table(
            rolloff, self.model.esnr_db, float(self._resampling.matched_oversampling)
        )
        return LiveDesign(
            chain=self.chain,
            lanes=self.lanes,
            grid_levels=alphabet.grid_levels,
            unused_levels=alphabet.unused_levels,
            table_points=alphabet.table_points,
            tx_per_count=(alphabet.tx_scale.real / unit, alphabet.tx_scale.imag / unit),
            symbol_rate_gbaud=config.signal.symbol_rate_gbaud,
            symbol_power=alphabet.power,
            trained_esnr_db=trained_esnr_db,
            rolloff=rolloff,
            edge_symbols=edge_symbols(config),
            corrections=corrections,
            matched_taps=tuple(np.round(self._matched_taps * 2**matched_shift).astype(int).tolist()),
            matched_shift=matched_shift,
            timing=self._timing_planner.timing(interpolator, self._equalizer_taps),
            whitening=self._whitening,
            pilots=self._framed.pilots() if self._framed else None,
            cma_modulus=round(alphabet.cma_modulus * unit**2) >> formats.POWER_SHIFT,
            corner_above=round(corners.above * unit**2) >> formats.POWER_SHIFT,
            corner_up_to=round(min(corners.below * unit**2 / 2**formats.POWER_SHIFT, MAX_POWER)),
            fine_neighbours=self._fine_neighbours,
            fine_gain=self._fine_gain,
            first_phase=round(first_phase) % 2**formats.PHASE_BITS,
            epoch_beats=self.epoch_beats,
            handover_cfo=self._handover_cfo,
            cfo_slew=self._cfo_slew,
            mse_shift=self._mse_shift,
            leak_shift=self._leak_shift,
            snapshot_words=self._snapshot_words,
            settings=self._settings(tracks_sop, correction_settings),
        )

    def _settings(self, tracks_sop: bool, corrections: CorrectionSettings) -> Settings:
        block_beats = _AGC_BLOCK_SYMBOLS * self.chain.samples_per_symbol / self.lanes
        measured_beats = 2 ** min(max(round(math.log2(block_beats)), 5), formats.AGC_TIMER_BITS - 1)
        lock_below, lose_above = self._mse_thresholds
        return Settings(
            agc_last_beat=latencies.AGC_SETTLING + measured_beats - 1,
            agc_scale=agc_scale(self.lanes * measured_beats, self._agc_mean_square),
            # A high eSNR needs a steadier gain.
            agc_max_mu_shift=5 if self.model.esnr_db > 30 else 4,
            lock_below=round(lock_below),
            lose_above=round(lose_above),
            stages=self._stages,
            sop=self._sop_settings() if tracks_sop else (),
            monitor=self._monitor_settings,
            corrections=corrections,
            timing_gears=self._stage_planner.timing_gears(),
            clock_limit=self._timing_planner.clock_limit,
            frame=self._framed.settings() if self._framed else None,
        )

    @property
    def _whitening(self) -> tuple[tuple[int, ...], ...]:
        planner = self._stage_planner
        rolloff = self.model.config.signal.rolloff
        matrix = whitening_matrix(
            self._equalizer_taps, rolloff, planner.whitening_floor, planner.whitening_scale
        )
        return tuple(map(tuple, matrix.tolist()))

    @cached_property
    def _behind_front_end(self) -> Model:
        """With the data that the chain gets."""
        return behind_filter(self.model, self.chain.input_filter) if self.chain.input_filter else self.model

    @property
    def _mse_thresholds(self) -> tuple[float, float]:
        if self._framed:
            return LOCK_MSE * self._framed.mse_of_pilot_power, LOSE_MSE * self._framed.mse_of_pilot_power
        mse_counts = self.alphabet.point_unit**2 * self._word_symbols * 2**self._mse_shift
        lock_mse = self.alphabet.lock_mse * mse_counts
        return lock_mse, lock_mse * LOSE_SHARE / LOCK_SHARE

    @property
    def _monitor_settings(self) -> MonitorSettings:
        """Truncation adds a third of a count squared to each of a symbol's four components."""
        symbols = monitor_words(self._word_symbols) * self._word_symbols
        coarse_unit = self.alphabet.point_unit / 2**formats.COARSE_SHIFT
        least_mean_square = 10 ** (LOS_LEVEL_DB / 10) * self.alphabet.power / 2 * coarse_unit**2
        los_below = round(4 * symbols * (least_mean_square + 1 / 3))
        return MonitorSettings(los_below=los_below, min_count=0 if self.frame else min_class_count(symbols))

    @cached_property
    def _framed(self) -> FramePlanner | None:
        if self.frame is None:
            return None
        sent = self.frame.as_in(self.model.calibration.tx)
        payload_rms = abs(self.alphabet.tx_scale) * math.sqrt(self.alphabet.power)
        scale = 1 if sent is self.frame else 1 / payload_rms
        upright = sent.symbols * scale * np.exp(-1j * np.angle(self.alphabet.tx_scale))
        dropped_bits = self.chain.input.bits - min(formats.EDGE_SAMPLE_BITS, self.chain.input.bits)
        probe = head(self._behind_front_end.calibration, self._probe.blocks * self._probe.symbols)
        counts = probe.rx * (self.chain.input_scale / self.chain.input.lsb / 2**dropped_bits)
        return FramePlanner(
            model=self.model,
            frame=Frame(upright),
            alphabet=self.alphabet,
            timing=self._timing_planner,
            durations=self._durations,
            input_spectrum=Spectrum.of(counts, self.chain.samples_per_symbol),
            slicer_mse_shift=self._mse_shift,
        )

    @property
    def _resampling(self) -> Resampling:
        return Resampling(self.lanes, self.chain.oversampling)

    @property
    def _word_symbols(self) -> int:
        return self._resampling.word_symbols

    @property
    def _timing_planner(self) -> TimingPlanner:
        share = (
            _COHERENT_PILOT_SHARE / pilot_grid(self.frame, self._word_symbols).spacing if self.frame else 1.0
        )
        return TimingPlanner(self._resampling, self.alphabet.power * self.alphabet.point_unit**2, share)

    @cached_property
    def _durations(self) -> Durations:
        oversampling = self.chain.samples_per_symbol
        filters = (
            self.chain.delay / oversampling
            + 2 * len(self._matched_taps) / self._resampling.matched_oversampling
        )
        return Durations(
            word_symbols=self._word_symbols,
            epoch_symbols=self.epoch_beats * self.lanes / oversampling,
            memory_symbols=filters + _PIPELINE_WORDS * self._word_symbols,
        )

    @property
    def _mse_shift(self) -> int:
        symbols = PAYLOAD_MSE_SYMBOLS if self.frame else _MSE_SYMBOLS
        return max(round(math.log2(symbols / self._word_symbols)), 2)

    @property
    def _snapshot_words(self) -> int:
        beats = (
            max(_SNAPSHOT_SYMBOLS, 24 * edge_symbols(self.model.config))
            * self.chain.oversampling
            / self.lanes
        )
        return math.ceil(beats / math.floor(self._resampling.beats_a_word))

    @property
    def _equalizer_taps(self) -> int:
        """Five, and to each side the samples of twice the link's mean DGD, but at least one."""
        config = self.model.config
        reach = math.ceil(4 * config.link.mean_dgd_ps * config.signal.symbol_rate_thz + 1e-3)
        return min(5 + 2 * reach, MAX_EQUALIZER_TAPS)

    @cached_property
    def _probe(self) -> Capture:
        config = self.model.config
        return head(self.model.calibration, max(_PROBE_SYMBOLS, 8 * edge_symbols(config)))

    @cached_property
    def _chain_output(self) -> _ChainOutput:
        meter = Meter.of(self.model.config, self._probe)
        out = run_fixed(self.chain, self._probe).out / (self.chain.output.lsb * self.chain.output_scale)
        estimate, sent = meter.estimates(out, self._probe.tx)
        phase = np.angle(np.vdot(sent, meter.detect(out)))
        gain = np.vdot(sent, estimate).real / energy(sent) * np.exp(1j * phase)
        return _ChainOutput(complex(gain), Spectrum.of(out, self.chain.samples_per_symbol))

    @cached_property
    def _matched_taps(self) -> FloatArray:
        """Scaled so that the symbols come out on the slicer's grid."""
        rolloff = self.model.config.signal.rolloff
        esnr_db = self.model.esnr_db
        interference = partial(
            self._chain_output.spectrum.interference, rolloff=rolloff, noise=10 ** (-esnr_db / 10)
        )
        taps = matched_filter_taps(
            rolloff, esnr_db, float(self._resampling.matched_oversampling), interference
        )
        counts_per_point = abs(self._chain_output.gain * self.alphabet.tx_scale)
        return taps * self._resampling.upsampling * self.alphabet.point_unit / counts_per_point

    @cached_property
    def _stage_planner(self) -> StagePlanner | FrameStagePlanner:
        if self._framed:
            return self._framed.stage_planner
        return StagePlanner(
            self.alphabet, self._timing_planner, self._durations, mse_words=2**self._mse_shift
        )

    @cached_property
    def _stages(self) -> tuple[StageSettings, ...]:
        return self._stage_planner.stages()

    @property
    def _settling_words_shift(self) -> float:
        """log₂ of the words in which the locked equalizer settles."""
        symbols_an_update = self._framed.grid.spacing if self._framed else 1
        gain = (
            lms_gain(self.alphabet, self._stages[Stage.LOCKED].equalizer_mu_shift)
            * self._stage_planner.whitening_scale
        )
        return math.log2(symbols_an_update / gain / self._word_symbols)

    @property
    def _leak_shift(self) -> int:
        return min(round(self._settling_words_shift) + _LEAK_SHIFT, formats.TAP_BITS - 1)

    @property
    def _agc_mean_square(self) -> float:
        """Of a real part's top bits, at the level of training. Truncation adds a third of a count squared."""
        chain = self.chain
        counts = (
            rms(self._behind_front_end.calibration.rx) / math.sqrt(2) * chain.input_scale / chain.input.lsb
        )
        return (counts * 2.0 ** (agc_sample_bits(chain.input.bits) - chain.input.bits)) ** 2 + 1 / 3

    @cached_property
    def _fine_neighbours(self) -> int:
        return self._framed.fine_neighbours if self._framed else formats.FINE_NEIGHBOURS

    @property
    def _fine_gain(self) -> int:
        """A phase error averages unit·E|a|²·θ, and the neighbours on both sides of x and y are summed."""
        summed = 4 * self._fine_neighbours
        one_radian = 2 ** (formats.FRACTION_BITS + formats.FINE_SHIFT)
        return round(one_radian / (summed * self.alphabet.point_unit * self.alphabet.power))

    @property
    def _spread_symbols(self) -> float:
        """Through the dispersion, a CFO of one symbol rate is a delay of the link's whole spread."""
        config = self.model.config
        return float(max(config.spread_symbols(config.link.total_beta2_ps2), 25))

    @property
    def _handover_cfo(self) -> int:
        """Return the residual CFO that may stay: it delays the signal little, and fits the filters."""
        if not self.frame:
            return round(SYMBOL_RATE * _HANDOVER_DELAY_SYMBOLS / self._spread_symbols)
        # A matched filter that is δ off leaves an interference of about (π·δ)² / (4·roll-off).
        allowed = 10 ** (-(self.model.esnr_db + _HANDOVER_MARGIN_DB) / 10)
        by_edges = math.sqrt(4 * max(self.model.config.signal.rolloff, 0.01) * allowed) / math.pi
        return round(SYMBOL_RATE * min(by_edges, _FRAMED_HANDOVER_DELAY_SYMBOLS / self._spread_symbols))

    @property
    def _cfo_slew(self) -> int:
        """Until a step of the NCO's frequency has reached a PLL, the phase between them runs off.

        Pilots follow that, and only the timing must keep up.
        """
        if self.frame:
            return round(SYMBOL_RATE * _SLEW_DELAY_SYMBOLS / self._spread_symbols)
        return round(_SLEW_RADIANS * COUNTS_PER_RADIAN / (2 * self._durations.memory_symbols))

    def _sop_settings(self) -> tuple[int, ...]:
        """The loop's delay is the equalizer's settling, and 2.5 epochs for the hand-over and the chain."""
        taps = self._equalizer_taps
        settling_beats = 2**self._settling_words_shift * float(self._resampling.beats_a_word)
        gains = sop_gains(len(sop_program(taps).instructions), 2.5 * self.epoch_beats + settling_beats)
        return gains + sop_weights(float_chain(self.chain), self._behind_front_end.calibration_blocks(), taps)


def agc_scale(samples: int, mean_square: float) -> int:
    """Return the register at which the AGC holds so many samples' real parts at this mean square."""
    return round(
        2 ** (formats.AGC_ERROR_FRACTION_BITS + formats.AGC_SCALE_SHIFT) / (4 * samples * mean_square)
    )
