"""The back end, behind the chain: what a blind receiver and one with a frame share, and how either is run.

The matched filter, the interpolator, the hand-over and the SOP tracker advance with each tick. All that lies
behind the interpolator advances with each word that it makes.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live.blocks.acquisition import AcquisitionSettings, acquisition_settings
from fxdsp.live.blocks.decisions import Decisions, reset_decisions
from fxdsp.live.blocks.equalizer import Equalizer, reset_equalizer
from fxdsp.live.blocks.handover import HandoverState, epoch_ends, handover, reset_handover
from fxdsp.live.blocks.interpolator import Interpolator, has_word, interpolator, reset_interpolator
from fxdsp.live.blocks.lms_update import LmsUpdate, commit_tap_change, reset_lms_update
from fxdsp.live.blocks.matched_filter import MatchedFilter, matched_filter, reset_matched_filter
from fxdsp.live.blocks.signal_monitor import (
    MonitorThresholds,
    SignalMonitor,
    loss_of_signal,
    reset_signal_monitor,
)
from fxdsp.live.blocks.signals import Clock, Registers, Signal, new_registers, read, rows, slot
from fxdsp.live.blocks.sop_tracker import SopTracker, reset_sop_tracker, sop_tracker
from fxdsp.live.blocks.timing_recovery import TimingRecovery, reset_timing_recovery, timing_gears
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import Handover, LoopStatus, MonitorStatus, Offer, Settings
from fxdsp.support.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from fxdsp.support.simd import inlined

_COUNTERS = np.dtype([("ticks", int), ("words", int), ("owes_tap_change", bool)])


class Shared(NamedTuple):
    counters: Registers
    word_symbols: int
    matched_filter: MatchedFilter
    has_timing: bool
    interpolator: Interpolator
    samples: Signal
    """What the equalizer takes: the interpolator's output, or without one the matched filter's."""
    equalizer: Equalizer
    lms_update: LmsUpdate
    timing_recovery: TimingRecovery
    decisions: Decisions
    monitors_signal: bool
    signal_monitor: SignalMonitor
    handover: HandoverState
    tracks_sop: bool
    sop_tracker: SopTracker
    tap_registers: FloatArray
    """The equalizer's taps once more, as a flat view of their real and imaginary parts."""
    tap_change: ComplexArray
    """What the next word owes them."""


class Inputs(NamedTuple):
    ticks: ComplexArray
    """[tick, sample, polarization]."""
    settings: AcquisitionSettings
    thresholds: MonitorThresholds
    timing_gears: Any
    clock_limit: int
    peak_above: int
    payload_below: int


class Words(NamedTuple):
    """The symbols in counts, (n, 2), and a value for each word in all else."""

    symbols: ComplexArray
    stages: IntArray
    signal_lost: BoolArray
    ticks: IntArray
    """With which it came out."""
    starts: FloatArray
    """Where the interpolator took the word that it gave in that tick, in its input samples."""
    frame_positions: IntArray

    @classmethod
    def empty(cls, count: int, word_symbols: int) -> "Words":
        return cls(
            symbols=np.empty((count * word_symbols, 2), complex),
            stages=np.empty(count, np.int8),
            signal_lost=np.empty(count, bool),
            ticks=np.empty(count, np.int64),
            starts=np.empty(count),
            frame_positions=np.zeros(count, np.int64),
        )

    def first(self, count: int, word_symbols: int) -> "Words":
        return Words._make([self.symbols[: count * word_symbols], *(values[:count] for values in self[1:])])


class BackEnd:
    """Takes the chain's output, (n, 2), in whole ticks. A subclass adds carrier recovery and acquisition."""

    def __init__(self, design: LiveDesign, exact: bool) -> None:
        update = reset_lms_update(design, exact)
        matched = reset_matched_filter(design, exact)
        resampler = reset_interpolator(design, exact)
        self._design = design
        self.shared = Shared(
            counters=new_registers(_COUNTERS),
            word_symbols=design.word_symbols,
            matched_filter=matched,
            has_timing=design.timing is not None,
            interpolator=resampler,
            samples=resampler.out if design.timing else matched.out,
            equalizer=reset_equalizer(design, exact),
            lms_update=update,
            timing_recovery=reset_timing_recovery(design, exact),
            decisions=reset_decisions(design, exact),
            monitors_signal=design.monitors_signal,
            signal_monitor=reset_signal_monitor(design, exact),
            handover=reset_handover(design),
            tracks_sop=design.tracks_sop,
            sop_tracker=reset_sop_tracker(design, exact),
            tap_registers=update.taps.reshape(-1).view(float),
            tap_change=np.zeros_like(update.taps),
        )

    @property
    def acquisition(self) -> Registers:
        """The state machine's stage, timer and losses."""
        raise NotImplementedError

    @property
    def status(self) -> LoopStatus:
        raise NotImplementedError

    def _run(self, inputs: Inputs, out: Words) -> int:
        """Return the number of words that came out."""
        raise NotImplementedError

    @property
    def handover(self) -> Handover:
        tracker = self.shared.sop_tracker
        rotation = tuple(tracker.pending_rotation) if tracker.registers["has_pending_rotation"] else None
        pending = self.shared.handover.registers
        return Handover(pending["pending_cfo"], rotation, bool(pending["pending_toggle"]))

    @property
    def monitor_status(self) -> MonitorStatus:
        monitor = self.shared.signal_monitor
        is_present = monitor.signal_present[self.shared.counters["words"] % len(monitor.signal_present)]
        return MonitorStatus(monitor.registers["level"], monitor.counts.copy(), not is_present)

    def __call__(
        self, samples: ComplexArray, settings: Settings, tap_change: ComplexArray | None = None
    ) -> Words:
        """`tap_change` takes the place of the taps' update from the next word."""
        design = self._design
        self.shared.sop_tracker.settings[: len(settings.sop)] = settings.sop
        if tap_change is not None:
            self.shared.tap_change[:] = tap_change
            self.shared.counters["owes_tap_change"] = True
        monitor = settings.monitor or MonitorThresholds(0, 0)
        inputs = Inputs(
            ticks=samples.reshape(-1, design.tick_samples, 2),
            settings=acquisition_settings(settings),
            thresholds=MonitorThresholds(monitor.los_below, monitor.min_count),
            timing_gears=timing_gears(settings),
            clock_limit=settings.clock_limit,
            peak_above=settings.frame.peak_above if settings.frame else 0,
            payload_below=settings.frame.payload_below if settings.frame else 0,
        )
        out = Words.empty(len(inputs.ticks), design.word_symbols)
        return out.first(self._run(inputs, out), design.word_symbols)


@inlined
def back_end(state: Shared, samples: ComplexArray, offer: Offer) -> bool:
    """Do the blocks that advance with each tick, and tell whether a word comes with it."""
    clock = Clock(state.counters.ticks, state.matched_filter.upsampling * len(samples))
    if state.tracks_sop:
        sop_tracker(state.sop_tracker, state.tap_registers, offer.slowly, epoch_ends(state.handover, clock))
    handover(state.handover, clock, offer)
    matched_filter(state.matched_filter, clock, samples)
    if state.has_timing:
        timing = state.timing_recovery.registers
        interpolator(state.interpolator, clock, state.matched_filter.out, timing.step, timing.correction)
    state.counters.ticks += 1
    return has_word(state.interpolator, clock) or not state.has_timing


@inlined
def word_clock(state: Shared) -> Clock:
    return Clock(state.counters.words, state.word_symbols)


@inlined
def record_word(state: Shared, out: Words, number: int, stage: int) -> None:
    """Note what stands at the output, before the word's blocks advance."""
    clock = word_clock(state)
    tick = Clock(state.counters.ticks - 1, 1)
    out.stages[number] = stage
    out.signal_lost[number] = state.monitors_signal and loss_of_signal(state.signal_monitor, clock)
    out.ticks[number] = tick.now
    out.starts[number] = state.interpolator.word_start[slot(tick, 0)]
    for place, symbol in enumerate(rows(clock)):
        for p in range(2):
            out.symbols[number * clock.size + place, p] = read(state.decisions.out, symbol, p)


@inlined
def end_word(state: Shared) -> None:
    if state.counters.owes_tap_change:
        commit_tap_change(state.lms_update, state.tap_change)
    state.counters.owes_tap_change = False
    state.counters.words += 1
