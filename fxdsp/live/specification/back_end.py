"""The specification of how the back end's modules are wired.

In hardware all modules advance at once. Here each comes before those whose outputs it takes.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.live import latencies
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import (
    FrameStage,
    FrameStatus,
    Handover,
    LmsControls,
    LoopStatus,
    Offer,
    Settings,
    Stage,
)
from fxdsp.live.specification.carrier import CarrierRecovery, Decisions, PhaseNoise
from fxdsp.live.specification.control import Acquisition, HandoverRegisters, SopTracker
from fxdsp.live.specification.equalizer import Equalizer, LmsUpdate, MatchedFilter
from fxdsp.live.specification.frame import Evidence, FrameAcquisition, FrameCounter, FrameSearch
from fxdsp.live.specification.pilots import PilotCarrier, PilotCfo, PilotDetector
from fxdsp.live.specification.signal_monitor import SignalMonitor
from fxdsp.live.specification.timing import Interpolator, TimingRecovery
from fxdsp.support.arrays import IntArray


class Word(NamedTuple):
    """What stands at the output."""

    symbols: IntArray
    stage: int
    signal_lost: bool
    tick: int
    start: float
    frame_position: int


class BlindCarrier:
    """The modules that only a blind receiver has."""

    def __init__(self, design: LiveDesign) -> None:
        self.carrier_recovery = CarrierRecovery(design)
        self.acquisition = Acquisition(design)
        self.phase_noise = PhaseNoise()


class FramedCarrier:
    """Those of a receiver with a frame."""

    def __init__(self, design: LiveDesign) -> None:
        self.frame_search = FrameSearch(design)
        self.frame_counter = FrameCounter(design)
        self.pilot_detector = PilotDetector(design)
        self.pilot_carrier = PilotCarrier(design)
        self.pilot_cfo = PilotCfo(design)
        self.acquisition = FrameAcquisition(design)


class BackEnd:
    def __init__(self, design: LiveDesign) -> None:
        self.design = design
        self.matched_filter = MatchedFilter(design)
        self.interpolator = Interpolator(design, design.timing) if design.timing else None
        self.timing_recovery = TimingRecovery(design, design.timing) if design.timing else None
        self.equalizer = Equalizer(design)
        self.lms_update = LmsUpdate(design)
        self.carrier = FramedCarrier(design) if design.pilots else BlindCarrier(design)
        self.decisions = Decisions(design)
        self.signal_monitor = SignalMonitor(design)
        self.handover_registers = HandoverRegisters(design)
        self.sop_tracker = SopTracker(design)
        self.tap_change: IntArray | None = None
        """What the next word owes the taps."""
        self._ticks = 0

    @property
    def has_word(self) -> bool:
        return self.interpolator is None or bool(self.interpolator.has_word.out)

    @property
    def samples(self) -> IntArray:
        """What the equalizer takes."""
        return np.asarray(
            self.interpolator.word.out if self.interpolator else self.matched_filter.filtered.out
        )

    @property
    def handover(self) -> Handover:
        pending = self.handover_registers
        return Handover(pending.pending_cfo, self.sop_tracker.pending_rotation, pending.pending_toggle)

    @property
    def status(self) -> LoopStatus:
        carrier = self.carrier
        frame = None
        if isinstance(carrier, FramedCarrier):
            cfo = carrier.pilot_cfo.cfo
            phase_noise = carrier.pilot_cfo.phase_noise.average
            frame = FrameStatus(
                position=carrier.frame_counter.place.position,
                peak=carrier.frame_counter.peak,
                pilot_mse=tuple(carrier.pilot_detector.mse),
                payload_fits=carrier.acquisition.findings.payload_fits,
            )
        else:
            cfo = carrier.carrier_recovery.cfo
            phase_noise = carrier.phase_noise.average
        return LoopStatus(
            stage=carrier.acquisition.stage,
            losses=carrier.acquisition.losses,
            cfo=cfo,
            slicer_mse=tuple(self.decisions.mse),
            clock_offset=self.timing_recovery.clock_offset if self.timing_recovery else 0,
            phase_noise=phase_noise,
            frame=frame,
        )

    @property
    def offer(self) -> Offer:
        acquisition = self.carrier.acquisition
        at_once = (
            (FrameStage.CFO_HANDOVER, FrameStage.RESTART) if self.design.pilots else (Stage.CFO_HANDOVER,)
        )
        return Offer(
            cfo=self.status.cfo,
            at_once=acquisition.stage in at_once,
            slowly=acquisition.stage == Stage.LOCKED,
            search_toggle=isinstance(acquisition, FrameAcquisition) and acquisition.search_toggle,
        )

    def step(self, tick: IntArray, settings: Settings) -> Word | None:
        """Take a tick's samples, and return the word that comes out in the same clock, if any."""
        offer = self.offer
        applied_cfo = self.handover_registers.applied_cfo
        samples = self.samples
        word = self._word if self.has_word else None
        if self.design.tracks_sop:
            self.sop_tracker.step(
                self.lms_update.taps, settings.sop, offer.slowly, self.handover_registers.epoch_ends
            )
        self.handover_registers.step(offer)
        if self.interpolator and self.timing_recovery:
            timing = self.timing_recovery
            self.interpolator.step(
                self.matched_filter.filtered.out, int(timing.sample_step.out), int(timing.correction.out)
            )
        self.matched_filter.step(tick)
        if word and isinstance(self.carrier, FramedCarrier):
            self._framed_word(self.carrier, samples, settings, applied_cfo)
        elif word and isinstance(self.carrier, BlindCarrier):
            self._blind_word(self.carrier, samples, settings, applied_cfo)
        self._ticks += 1
        return word

    @property
    def _word(self) -> Word:
        status = self.status
        return Word(
            symbols=self.decisions.symbols.out,
            stage=status.stage,
            signal_lost=self.design.monitors_signal and self.signal_monitor.status.loss_of_signal,
            tick=self._ticks,
            start=self.interpolator.start if self.interpolator else 0.0,
            frame_position=status.frame.position if status.frame else 0,
        )

    def _blind_word(
        self, carrier: BlindCarrier, samples: IntArray, settings: Settings, applied_cfo: int
    ) -> None:
        detector = carrier.carrier_recovery.error_detector
        stage = carrier.acquisition.stage
        controls = carrier.acquisition.controls
        equalized = self.equalizer.equalized.out
        error = detector.equalizer_error.out
        has_data = self.signal_monitor.status.has_data(settings.monitor)
        carrier.acquisition.step(
            settings, carrier.carrier_recovery.cfo - applied_cfo, self.decisions.mse, has_data
        )
        if self.timing_recovery:
            fine_phase = self.decisions.fine_phase.out[0]
            carrier.phase_noise.step(fine_phase, fine_phase, True)
            gradient = self.lms_update.gradient.out
            self.timing_recovery.step(
                gradient,
                self.lms_update.taps,
                settings,
                stage=stage,
                clears=controls.reset_cfo,
                half_symbol_later=False,
            )
        self._decide(samples, settings, detector.derotated.out, detector.phase_error.out)
        carrier.carrier_recovery.step(equalized, controls, applied_cfo)
        self._equalize(
            samples,
            error,
            LmsControls(controls.equalizer_mu_shift, controls.constrained, controls.search_starts),
        )

    def _framed_word(
        self, carrier: FramedCarrier, samples: IntArray, settings: Settings, applied_cfo: int
    ) -> None:
        if not (settings.frame and self.timing_recovery):
            raise ValueError("a receiver with a frame has its settings, and timing recovery")
        counter = carrier.frame_counter
        detector = carrier.pilot_detector
        phases = carrier.pilot_carrier
        stage = carrier.acquisition.stage
        controls = carrier.acquisition.controls
        equalized = self.equalizer.equalized.out
        error = detector.error.out
        pilot_age, pilot, _ = counter.place
        valid = counter.valid

        carrier.acquisition.step(settings, settings.frame, self.evidence(carrier))
        self.timing_recovery.step(
            self.lms_update.gradient.out,
            self.lms_update.taps,
            settings,
            stage=stage,
            clears=controls.clears,
            half_symbol_later=controls.half_symbol_later,
        )
        self._decide(samples, settings, phases.derotated.out, phases.phase_error.out)
        carrier.pilot_cfo.step(phases.angles.kept, phases.valid.out, controls, applied_cfo)
        phases.step(
            equalized,
            detector.angles.out,
            detector.valid_after(latencies.PILOT_ANGLE),
            detector.pilot_age.out,
        )
        detector.step(equalized, pilot_age, pilot, valid, controls.is_settled)
        counter.step(carrier.frame_search.peak.out, controls, settings.frame)
        carrier.frame_search.step(samples, controls)
        self._equalize(
            samples,
            error,
            LmsControls(controls.equalizer_mu_shift, False, controls.fills),
            (pilot_age, valid),
        )

    def evidence(self, carrier: FramedCarrier) -> Evidence:
        return Evidence(
            pilot_mse=carrier.pilot_detector.mse,
            slicer_mse=self.decisions.mse,
            has_signal=not self.signal_monitor.status.loss_of_signal,
            has_peak=carrier.frame_counter.peak != 0,
            peak_is_late=carrier.frame_counter.is_late,
            residual_cfo=int(carrier.pilot_cfo.residual_cfo.out),
        )

    def _decide(
        self, samples: IntArray, settings: Settings, derotated: IntArray, phase_error: IntArray
    ) -> None:
        if settings.monitor:
            self.signal_monitor.step(samples, self.decisions.symbols.out, settings.monitor)
        self.decisions.step(derotated, phase_error)

    def _equalize(
        self,
        samples: IntArray,
        error: IntArray,
        controls: LmsControls,
        pilots: tuple[int, IntArray] | None = None,
    ) -> None:
        self.equalizer.step(samples, self.lms_update.taps)
        self.lms_update.step(samples, error, controls, self.tap_change, pilots)
        self.tap_change = None
