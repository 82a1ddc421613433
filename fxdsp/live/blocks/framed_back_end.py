"""The back end of a receiver with a frame: its pilots drive the equalizer, the timing and the carrier."""

from typing import NamedTuple

from fxdsp.live import latencies
from fxdsp.live.blocks.back_end import (
    BackEnd,
    Inputs,
    Shared,
    Words,
    back_end,
    end_word,
    record_word,
    word_clock,
)
from fxdsp.live.blocks.decisions import decisions
from fxdsp.live.blocks.equalizer import equalizer
from fxdsp.live.blocks.frame_acquisition import (
    FrameAcquisition,
    FrameEvidence,
    frame_acquisition,
    frame_controls_of,
    reset_frame_acquisition,
)
from fxdsp.live.blocks.frame_counter import FrameCounter, frame_counter, reset_frame_counter
from fxdsp.live.blocks.frame_search import FrameSearch, frame_search, peak_of, reset_frame_search
from fxdsp.live.blocks.lms_update import correlate_pilots, lms_update
from fxdsp.live.blocks.pilot_carrier import PilotCarrier, pilot_carrier, reset_pilot_carrier
from fxdsp.live.blocks.pilot_cfo import CfoControls, NewPilots, PilotCfo, pilot_cfo, reset_pilot_cfo
from fxdsp.live.blocks.pilot_detector import PilotDetector, count_after, pilot_detector, reset_pilot_detector
from fxdsp.live.blocks.pilot_samples import PilotSamples, pilot_samples, reset_pilot_samples
from fxdsp.live.blocks.signal_monitor import loss_of_signal, signal_monitor
from fxdsp.live.blocks.signals import Clock, Registers, slot
from fxdsp.live.blocks.timing_recovery import TimingControls, timing_recovery
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import FrameStage, FrameStatus, LmsControls, LoopStatus, Offer
from fxdsp.support.simd import inlined, leaf_kernel


class _Framed(NamedTuple):
    frame_search: FrameSearch
    frame_counter: FrameCounter
    pilot_detector: PilotDetector
    pilot_samples: PilotSamples
    pilot_carrier: PilotCarrier
    pilot_cfo: PilotCfo
    acquisition: FrameAcquisition


class FramedBackEnd(BackEnd):
    def __init__(self, design: LiveDesign, exact: bool) -> None:
        super().__init__(design, exact)
        self._framed = _Framed(
            frame_search=reset_frame_search(design, exact),
            frame_counter=reset_frame_counter(design),
            pilot_detector=reset_pilot_detector(design, exact),
            pilot_samples=reset_pilot_samples(design),
            pilot_carrier=reset_pilot_carrier(design, exact),
            pilot_cfo=reset_pilot_cfo(design, exact),
            acquisition=reset_frame_acquisition(design),
        )

    @property
    def acquisition(self) -> Registers:
        return self._framed.acquisition.registers

    @property
    def frame_counter(self) -> Registers:
        return self._framed.frame_counter.registers

    @property
    def status(self) -> LoopStatus:
        framed = self._framed
        return LoopStatus(
            stage=self.acquisition["stage"],
            losses=self.acquisition["losses"],
            cfo=framed.pilot_cfo.registers["cfo"],
            slicer_mse=tuple(self.shared.decisions.mse),
            clock_offset=self.shared.timing_recovery.registers["clock"],
            phase_noise=framed.pilot_cfo.phase_noise.registers["average"],
            frame=FrameStatus(
                position=framed.frame_counter.registers["position"],
                peak=framed.frame_counter.registers["peak"],
                pilot_mse=tuple(framed.pilot_detector.mse),
                payload_fits=bool(framed.acquisition.findings["payload_fits"]),
            ),
        )

    def _run(self, inputs: Inputs, out: Words) -> int:
        return _run(self.shared, self._framed, inputs, out)


@inlined
def framed_back_end(state: Shared, framed: _Framed, inputs: Inputs, applied_cfo: float) -> None:
    """In hardware all registers change at once. Here a module comes before those that it reads."""
    clock = word_clock(state)
    controls = frame_controls_of(framed.acquisition)
    stage = framed.acquisition.registers.stage
    frame = framed.frame_counter
    detector = framed.pilot_detector
    carrier = framed.pilot_carrier
    taps = state.lms_update.taps

    evidence = FrameEvidence(
        pilot_mse=detector.mse,
        slicer_mse=state.decisions.mse,
        payload_below=inputs.payload_below,
        has_signal=not loss_of_signal(state.signal_monitor, clock),
        has_peak=frame.registers.peak != 0,
        peak_is_late=frame.registers.is_late,
        residual_cfo=framed.pilot_cfo.registers.residual_cfo,
    )
    frame_acquisition(framed.acquisition, inputs.settings, evidence)
    new_pilots = count_after(frame, clock, latencies.PILOT_ANGLE + latencies.PILOT_HISTORY)
    cfo_controls = CfoControls(controls.cfo_mu_shift, controls.clears, controls.aliases)
    pilot_cfo(
        framed.pilot_cfo,
        clock,
        NewPilots(carrier.angles, new_pilots, controls.is_settled),
        cfo_controls,
        applied_cfo,
    )

    equalizer(state.equalizer, clock, state.samples, taps)
    pilot_detector(detector, clock, state.equalizer.out, frame, controls.is_settled)
    pilot_samples(framed.pilot_samples, clock, state.lms_update.coarse_samples, frame)
    pilot_carrier(carrier, clock, state.equalizer.out, detector.angles, frame)
    decisions(state.decisions, clock, carrier.derotated, carrier.phase_error)
    signal_monitor(state.signal_monitor, clock, state.samples, state.decisions.out, inputs.thresholds)

    forgets_peak = controls.fills and not controls.correlates
    frame_counter(frame, clock, peak_of(framed.frame_search, clock), forgets_peak, inputs.peak_above)
    frame_search(
        framed.frame_search,
        Clock(clock.now, 2 * clock.size),
        state.samples,
        controls.fills,
        controls.correlates,
    )

    gradient = state.lms_update.gradient[slot(clock, 0)]
    timing_controls = TimingControls(
        inputs.timing_gears[stage], inputs.clock_limit, controls.clears, controls.half_symbol_later
    )
    timing_recovery(state.timing_recovery, clock, gradient, taps, timing_controls)
    lms_controls = LmsControls(controls.equalizer_mu_shift, False, controls.fills)
    now = slot(clock, 0)
    correlate_pilots(state.lms_update, clock, detector.error[now], framed.pilot_samples.out[now])
    lms_update(state.lms_update, clock, state.samples, lms_controls)


@leaf_kernel
def _run(state: Shared, framed: _Framed, inputs: Inputs, out: Words) -> int:
    words = 0
    for tick in range(len(inputs.ticks)):
        registers = framed.acquisition.registers
        stage = registers.stage
        applied_cfo = state.handover.registers.applied_cfo
        offer = Offer(
            cfo=framed.pilot_cfo.registers.cfo,
            at_once=stage == FrameStage.CFO_HANDOVER or stage == FrameStage.RESTART,
            slowly=stage == FrameStage.LOCKED,
            search_toggle=registers.search_toggle,
        )
        if back_end(state, inputs.ticks[tick], offer):
            record_word(state, out, words, stage)
            out.frame_positions[words] = framed.frame_counter.registers.position
            framed_back_end(state, framed, inputs, applied_cfo)
            end_word(state)
            words += 1
    return words
