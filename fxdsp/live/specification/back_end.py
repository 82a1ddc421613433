"""The specification of how the back end's modules are wired."""

from typing import NamedTuple

from fxdsp.live.design import Controls, Handover, LiveDesign, MonitorStatus, Settings, Stage
from fxdsp.live.specification.carrier import CarrierRecovery, Decisions
from fxdsp.live.specification.control import Acquisition, SopTracker
from fxdsp.live.specification.equalizer import Equalizer, LmsUpdate, MatchedFilter
from fxdsp.live.specification.signal_monitor import SignalMonitor
from fxdsp.support.arrays import IntArray


class Wires(NamedTuple):
    """What each module shows the others in one clock."""

    matched: IntArray
    equalized: IntArray
    taps: IntArray
    derotated: IntArray
    phase_error: IntArray
    equalizer_error: IntArray
    cfo: int
    symbols: IntArray
    mse: IntArray
    monitor: MonitorStatus
    stage: Stage
    losses: int
    controls: Controls
    epoch_ends: bool
    applied_cfo: int
    handover: Handover


class BackEnd:
    def __init__(self, design: LiveDesign) -> None:
        self._tracks_sop = design.tracks_sop
        self._matched_filter = MatchedFilter(design)
        self._equalizer = Equalizer(design)
        self._lms_update = LmsUpdate(design)
        self._carrier_recovery = CarrierRecovery(design)
        self._decisions = Decisions(design)
        self._signal_monitor = SignalMonitor(design)
        self._acquisition = Acquisition(design)
        self._sop_tracker = SopTracker(design)

    @property
    def wires(self) -> Wires:
        detector = self._carrier_recovery.error_detector
        return Wires(
            matched=self._matched_filter.filtered.out,
            equalized=self._equalizer.equalized.out,
            taps=self._lms_update.taps,
            derotated=detector.derotated.out,
            phase_error=detector.phase_error.out,
            equalizer_error=detector.equalizer_error.out,
            cfo=self._carrier_recovery.cfo,
            symbols=self._decisions.symbols.out,
            mse=self._decisions.mse,
            monitor=self._signal_monitor.status,
            stage=self._acquisition.stage,
            losses=self._acquisition.losses,
            controls=self._acquisition.controls,
            epoch_ends=self._acquisition.epoch_ends,
            applied_cfo=self._acquisition.applied_cfo,
            handover=Handover(self._acquisition.pending_cfo, self._sop_tracker.pending_rotation),
        )

    def step(self, word: IntArray, settings: Settings, tap_change: IntArray | None) -> Wires:
        """Take a word, and return the wires as they stood in the same clock."""
        wires = self.wires
        self._matched_filter.step(word)
        self._equalizer.step(wires.matched, wires.taps)
        self._lms_update.step(wires.matched, wires.equalizer_error, wires.controls, tap_change)
        self._carrier_recovery.step(wires.equalized, wires.controls, wires.applied_cfo)
        self._decisions.step(wires.derotated, wires.phase_error)
        if settings.monitor:
            self._signal_monitor.step(wires.matched, wires.symbols, settings.monitor)
        self._acquisition.step(settings, wires.cfo, wires.mse, wires.monitor.has_data(settings.monitor))
        if self._tracks_sop:
            self._sop_tracker.step(wires.taps, settings.sop, wires.stage is Stage.LOCKED, wires.epoch_ends)
        return wires
