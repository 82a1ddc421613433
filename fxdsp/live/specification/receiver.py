"""The specification of the whole receiver: both ends round the chain's own specification."""

import numpy as np

from fxdsp.fixed.reference import trace
from fxdsp.fixed.update import changes_over
from fxdsp.live import formats
from fxdsp.live.design import Handover, LiveDesign, MonitorStatus
from fxdsp.live.engine import HANDOVER_EPOCHS, Commit, Output, Status, tap_parts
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
        return np.asarray(self._back_end.wires.taps @ [1, 1j])

    def status(self) -> Status:
        wires = self._back_end.wires
        return Status(
            stage=wires.stage,
            losses=wires.losses,
            gain=self._front_end.agc.gain,
            frequency=wires.cfo,
            front_frequency=self._handover.cfo,
            error_x=wires.mse[0],
            error_y=wires.mse[1],
        )

    def monitor_status(self) -> MonitorStatus:
        return self._back_end.wires.monitor

    @property
    def _handover(self) -> Handover:
        return self._handovers[self.beats // self.design.epoch_beats]

    def _within_epoch(self, counts: IntArray) -> Output:
        design = self.design
        rotation = self._handover.rotation or self._rotation
        cfo = int(self._handover.cfo)
        beats = np.hsplit(counts, counts.shape[1] // design.lanes)
        chain_input = np.hstack([self._front_end.step(beat, rotation, cfo, self.settings) for beat in beats])

        clocks = []
        for word in np.hsplit(self._run_chain(chain_input), len(beats) // design.word_beats):
            commit = self._commits.get(self.beats - design.tap_change_words * design.word_beats)
            tap_change = tap_parts(commit.tap_change) if commit else None
            clocks.append(self._back_end.step(word, self.settings, tap_change))
            self.beats += design.word_beats
        if self.beats % design.epoch_beats == 0:
            self._handovers.append(self._back_end.wires.handover)
        return Output(
            symbols=to_field(np.hstack([wires.symbols for wires in clocks])),
            stages=np.array([wires.stage for wires in clocks]),
            signal_lost=np.array(
                [design.monitors_signal and wires.monitor.loss_of_signal for wires in clocks]
            ),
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
