"""The specification of the whole receiver: both ends round the chain's own specification."""

import numpy as np

from fxdsp.fixed.reference import trace
from fxdsp.fixed.update import changes_over
from fxdsp.live import formats
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import HANDOVER_EPOCHS, Commit, Output, Status, tap_parts
from fxdsp.live.settings import Handover, MonitorStatus
from fxdsp.live.specification.back_end import BackEnd
from fxdsp.live.specification.front_end import FrontEnd
from fxdsp.support.arrays import ComplexArray, IntArray, to_components, to_field


class Specification:
    """The receiver from reset. It has the calls of `LiveEngine`."""

    def __init__(self, design: LiveDesign) -> None:
        self.design = design
        self.settings = design.settings
        self.beats = 0
        self._front_end = FrontEnd(design)
        self._back_end = BackEnd(design)
        self._chain_input = np.zeros((4, 0), np.int64)
        self._rotation: tuple[int, ...] = formats.NO_ROTATION
        self._commits: dict[int, Commit] = {}
        """By their beats."""
        self._handovers = [Handover()] * HANDOVER_EPOCHS
        """By the epoch in which the front end uses them."""

    def commit(self, commit: Commit) -> None:
        self._commits[self.beats] = commit
        self.settings = commit.applied_to(self.settings)
        self._rotation = commit.rotation or self._rotation

    def __call__(self, samples: ComplexArray) -> Output:
        design = self.design
        counts = to_components(samples).astype(np.int64)
        parts = []
        while counts.shape[1]:
            count = (design.epoch_beats - self.beats % design.epoch_beats) * design.lanes
            parts.append(self._within_epoch(counts[:, :count]))
            counts = counts[:, count:]
        return Output.joined(parts)

    @property
    def taps(self) -> ComplexArray:
        return np.asarray(self._back_end.lms_update.taps @ [1, 1j])

    def status(self) -> Status:
        front = self._front_end
        return Status(front.agc.gain, front.dc, front.coarse_cfo, self._handover.cfo, self._back_end.status)

    def monitor_status(self) -> MonitorStatus:
        return self._back_end.signal_monitor.status

    @property
    def _handover(self) -> Handover:
        return self._handovers[self.beats // self.design.epoch_beats]

    def _within_epoch(self, counts: IntArray) -> Output:
        design = self.design
        rotation = self._handover.rotation or self._rotation
        handover = self._handover
        beats = np.hsplit(counts, counts.shape[1] // design.lanes)
        chain_input = np.hstack(
            [self._front_end.step(beat, rotation, handover, self.settings) for beat in beats]
        )

        words = []
        for tick in np.hsplit(self._run_chain(chain_input), len(beats) // design.tick_beats):
            if commit := self._commits.get(self.beats - design.tap_change_ticks * design.tick_beats):
                self._back_end.tap_change = tap_parts(commit.tap_change)
            if word := self._back_end.step(tick, self.settings):
                words.append(word)
            self.beats += design.tick_beats
        if self.beats % design.epoch_beats == 0:
            self._handovers.append(self._back_end.handover)
        return Output(
            symbols=to_field(np.hstack([np.zeros((4, 0), int), *(word.symbols for word in words)])),
            stages=np.array([word.stage for word in words], int),
            signal_lost=np.array([word.signal_lost for word in words], bool),
            ticks=np.array([word.tick for word in words], int),
            starts=np.array([word.start for word in words], float),
            frame_positions=np.array([word.frame_position for word in words], int),
            chain_input=to_field(chain_input),
        )

    def _run_chain(self, samples: IntArray) -> IntArray:
        chain = self.design.chain
        start = max(self._chain_input.shape[1] - chain.lead_in - chain.delay, 0)
        start -= start % chain.period
        self._chain_input = np.hstack([self._chain_input, samples])
        source = self._chain_input[:, start:]
        commits = [
            (max(beat * self.design.lanes - start, 0), commit.chain) for beat, commit in self._commits.items()
        ]
        nodes = changes_over(chain, commits, source) if commits else trace(chain, source)
        return list(nodes)[-1].values[:, -samples.shape[1] :]
