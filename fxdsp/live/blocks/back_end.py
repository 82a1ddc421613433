"""The back end, behind the chain: from the matched filter to the decisions, and what controls its loops."""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live.blocks.acquisition import (
    Acquisition,
    AcquisitionSettings,
    LockEvidence,
    acquisition,
    acquisition_settings,
    controls_of,
    epoch_ends,
    reset_acquisition,
)
from fxdsp.live.blocks.carrier_recovery import CarrierRecovery, carrier_recovery, reset_carrier_recovery
from fxdsp.live.blocks.decisions import Decisions, decisions, reset_decisions
from fxdsp.live.blocks.equalizer import Equalizer, equalizer, reset_equalizer
from fxdsp.live.blocks.lms_update import LmsUpdate, commit_tap_change, lms_update, reset_lms_update
from fxdsp.live.blocks.matched_filter import MatchedFilter, matched_filter, reset_matched_filter
from fxdsp.live.blocks.signal_monitor import (
    MonitorThresholds,
    SignalMonitor,
    covered,
    loss_of_signal,
    reset_signal_monitor,
    signal_monitor,
)
from fxdsp.live.blocks.signals import Clock, read, rows
from fxdsp.live.blocks.sop_tracker import SopTracker, reset_sop_tracker, sop_tracker
from fxdsp.live.design import Handover, LiveDesign, MonitorStatus, Settings, Stage
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.simd import inlined, leaf_kernel


class _State(NamedTuple):
    matched_filter: MatchedFilter
    equalizer: Equalizer
    lms_update: LmsUpdate
    carrier_recovery: CarrierRecovery
    decisions: Decisions
    acquisition: Acquisition
    monitors_signal: bool
    signal_monitor: SignalMonitor
    tracks_sop: bool
    sop_tracker: SopTracker
    tap_registers: FloatArray
    """The equalizer's taps once more, as a flat view of their real and imaginary parts."""


class _Inputs(NamedTuple):
    words: ComplexArray
    """[word, sample, polarization]."""
    settings: AcquisitionSettings
    thresholds: MonitorThresholds
    commits: bool
    """Whether `tap_change` comes with the first word."""
    tap_change: ComplexArray


class BackEndOutput(NamedTuple):
    """The symbols in counts, (n, 2), and the stage and the loss of signal in each word."""

    symbols: ComplexArray
    stages: IntArray
    signal_lost: Any


class BackEnd:
    """Takes the chain's output, (2n, 2), in whole words."""

    def __init__(self, design: LiveDesign, exact: bool) -> None:
        update = reset_lms_update(design, exact)
        self.state = _State(
            matched_filter=reset_matched_filter(design, exact),
            equalizer=reset_equalizer(design, exact),
            lms_update=update,
            carrier_recovery=reset_carrier_recovery(design, exact),
            decisions=reset_decisions(design, exact),
            acquisition=reset_acquisition(design),
            monitors_signal=design.monitors_signal,
            signal_monitor=reset_signal_monitor(design, exact),
            tracks_sop=design.tracks_sop,
            sop_tracker=reset_sop_tracker(design, exact),
            tap_registers=update.taps.reshape(-1).view(float),
        )
        self._clock = Clock(0, design.word_symbols)
        self._no_tap_change = np.zeros_like(update.taps)

    @property
    def handover(self) -> Handover:
        tracker = self.state.sop_tracker
        rotation = tuple(tracker.pending_rotation) if tracker.registers["has_pending_rotation"] else None
        return Handover(self.state.acquisition.registers["pending_cfo"], rotation)

    @property
    def monitor_status(self) -> MonitorStatus:
        monitor = self.state.signal_monitor
        return MonitorStatus(
            level=monitor.registers["level"],
            counts=monitor.counts.copy(),
            loss_of_signal=not monitor.signal_present[self._clock.now % len(monitor.signal_present)],
        )

    def __call__(
        self, samples: ComplexArray, settings: Settings, tap_change: ComplexArray | None = None
    ) -> BackEndOutput:
        """`tap_change` takes the place of the taps' update from the first word."""
        size = self._clock.size
        self.state.sop_tracker.settings[: len(settings.sop)] = settings.sop
        monitor = settings.monitor or MonitorThresholds(0, 0)
        inputs = _Inputs(
            words=samples.reshape(-1, 2 * size, 2),
            settings=acquisition_settings(settings),
            thresholds=MonitorThresholds(monitor.los_below, monitor.min_count),
            commits=tap_change is not None,
            tap_change=self._no_tap_change
            if tap_change is None
            else np.ascontiguousarray(tap_change, complex),
        )
        count = len(inputs.words)
        out = BackEndOutput(
            np.empty((count * size, 2), complex), np.empty(count, np.int8), np.empty(count, bool)
        )
        _run(self.state, self._clock, inputs, out)
        self._clock = Clock(self._clock.now + count, size)
        return out


@inlined
def back_end(state: _State, clock: Clock, word: ComplexArray, inputs: _Inputs) -> None:
    # What the modules hand each other is read first, as in hardware, where all registers change at once.
    controls = controls_of(state.acquisition)
    locked = state.acquisition.registers.stage == Stage.LOCKED
    applied_cfo = state.acquisition.registers.applied_cfo
    cfo = state.carrier_recovery.registers.cfo
    evidence = LockEvidence(
        mse=max(state.decisions.mse[0], state.decisions.mse[1]),
        has_data=_has_data(state, clock, inputs.thresholds),
    )
    matched = state.matched_filter.out
    detector = state.carrier_recovery.error_detector

    if state.tracks_sop:
        sop_tracker(state.sop_tracker, state.tap_registers, locked, epoch_ends(state.acquisition, clock))
    matched_filter(state.matched_filter, Clock(clock.now, 2 * clock.size), word)
    equalizer(state.equalizer, clock, matched, state.lms_update.taps)
    carrier_recovery(state.carrier_recovery, clock, state.equalizer.out, controls, applied_cfo)
    decisions(state.decisions, clock, detector.derotated, detector.phase_error)
    if state.monitors_signal:
        signal_monitor(state.signal_monitor, clock, matched, state.decisions.out, inputs.thresholds)
    acquisition(state.acquisition, clock, inputs.settings, cfo, evidence)
    # Last, because the SOP tracker and the equalizer read the taps.
    lms_update(state.lms_update, clock, matched, detector.equalizer_error, controls)


@inlined
def _has_data(state: _State, clock: Clock, thresholds: MonitorThresholds) -> bool:
    monitor = state.signal_monitor
    is_good = covered(monitor, thresholds.min_count) and not loss_of_signal(monitor, clock)
    return is_good or not state.monitors_signal


@leaf_kernel
def _run(state: _State, first: Clock, inputs: _Inputs, out: BackEndOutput) -> None:
    for k in range(len(inputs.words)):
        clock = Clock(first.now + k, first.size)
        out.stages[k] = state.acquisition.registers.stage
        out.signal_lost[k] = state.monitors_signal and loss_of_signal(state.signal_monitor, clock)
        back_end(state, clock, inputs.words[k], inputs)
        if k == 0 and inputs.commits:
            commit_tap_change(state.lms_update, inputs.tap_change)
        for place, symbol in enumerate(rows(clock)):
            for p in range(2):
                out.symbols[k * clock.size + place, p] = read(state.decisions.out, symbol, p)
