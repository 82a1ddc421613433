"""The back end of a blind receiver: the CMA and the decisions drive the equalizer, the timing and a PLL."""

from typing import NamedTuple

from fxdsp.live.blocks.acquisition import (
    Acquisition,
    LockEvidence,
    acquisition,
    controls_of,
    reset_acquisition,
)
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
from fxdsp.live.blocks.carrier_recovery import CarrierRecovery, carrier_recovery, reset_carrier_recovery
from fxdsp.live.blocks.decisions import decisions, first_fine_phase
from fxdsp.live.blocks.equalizer import equalizer
from fxdsp.live.blocks.lms_update import correlate_symbols, lms_update
from fxdsp.live.blocks.phase_noise import PhaseNoise, phase_noise, reset_phase_noise
from fxdsp.live.blocks.signal_monitor import MonitorThresholds, covered, loss_of_signal, signal_monitor
from fxdsp.live.blocks.signals import Clock, Registers, slot
from fxdsp.live.blocks.timing_recovery import TimingControls, timing_recovery
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import LmsControls, LoopStatus, Offer, Stage
from fxdsp.support.simd import inlined, leaf_kernel


class _Blind(NamedTuple):
    carrier_recovery: CarrierRecovery
    acquisition: Acquisition
    phase_noise: PhaseNoise


class BlindBackEnd(BackEnd):
    def __init__(self, design: LiveDesign, exact: bool) -> None:
        super().__init__(design, exact)
        self._blind = _Blind(
            reset_carrier_recovery(design, exact), reset_acquisition(design), reset_phase_noise(exact)
        )

    @property
    def acquisition(self) -> Registers:
        return self._blind.acquisition.registers

    @property
    def status(self) -> LoopStatus:
        return LoopStatus(
            stage=self.acquisition["stage"],
            losses=self.acquisition["losses"],
            cfo=self._blind.carrier_recovery.registers["cfo"],
            slicer_mse=tuple(self.shared.decisions.mse),
            clock_offset=self.shared.timing_recovery.registers["clock"],
            phase_noise=self._blind.phase_noise.registers["average"],
        )

    def _run(self, inputs: Inputs, out: Words) -> int:
        return _run(self.shared, self._blind, inputs, out)


@inlined
def blind_back_end(state: Shared, blind: _Blind, inputs: Inputs, applied_cfo: float) -> None:
    # What the modules hand each other is read first, as in hardware, where all registers change at once.
    clock = word_clock(state)
    controls = controls_of(blind.acquisition)
    stage = blind.acquisition.registers.stage
    residual_cfo = blind.carrier_recovery.registers.cfo - applied_cfo
    evidence = LockEvidence(
        mse=max(state.decisions.mse[0], state.decisions.mse[1]),
        has_data=_has_data(state, clock, inputs.thresholds),
    )
    detector = blind.carrier_recovery.error_detector
    taps = state.lms_update.taps

    equalizer(state.equalizer, clock, state.samples, taps)
    carrier_recovery(blind.carrier_recovery, clock, state.equalizer.out, controls, applied_cfo)
    decisions(state.decisions, clock, detector.derotated, detector.phase_error)
    if state.monitors_signal:
        signal_monitor(state.signal_monitor, clock, state.samples, state.decisions.out, inputs.thresholds)
    if state.has_timing:
        gradient = state.lms_update.gradient[slot(clock, 0)]
        timing_controls = TimingControls(
            inputs.timing_gears[stage], inputs.clock_limit, controls.reset_cfo, False
        )
        timing_recovery(state.timing_recovery, clock, gradient, taps, timing_controls)
        fine_phase = first_fine_phase(state.decisions, clock)
        phase_noise(blind.phase_noise, clock, fine_phase * fine_phase, True)
    acquisition(blind.acquisition, inputs.settings, residual_cfo, evidence)
    # Last, because the others read the taps.
    lms_controls = LmsControls(controls.equalizer_mu_shift, controls.constrained, controls.search_starts)
    correlate_symbols(state.lms_update, clock, detector.equalizer_error)
    lms_update(state.lms_update, clock, state.samples, lms_controls)


@inlined
def _has_data(state: Shared, clock: Clock, thresholds: MonitorThresholds) -> bool:
    monitor = state.signal_monitor
    is_good = covered(monitor, thresholds.min_count) and not loss_of_signal(monitor, clock)
    return is_good or not state.monitors_signal


@leaf_kernel
def _run(state: Shared, blind: _Blind, inputs: Inputs, out: Words) -> int:
    words = 0
    for tick in range(len(inputs.ticks)):
        stage = blind.acquisition.registers.stage
        applied_cfo = state.handover.registers.applied_cfo
        cfo = blind.carrier_recovery.registers.cfo
        if back_end(
            state, inputs.ticks[tick], Offer(cfo, stage == Stage.CFO_HANDOVER, stage == Stage.LOCKED, False)
        ):
            record_word(state, out, words, stage)
            blind_back_end(state, blind, inputs, applied_cfo)
            end_word(state)
            words += 1
    return words
