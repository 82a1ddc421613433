"""The specification of the signal monitor."""

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.coverage import class_members, decision_classes
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import MonitorSettings, MonitorStatus
from fxdsp.live.specification.arithmetic import Delay, truncate
from fxdsp.support.arrays import IntArray, to_field


class SignalMonitor:
    def __init__(self, design: LiveDesign) -> None:
        shape = (2, len(decision_classes(design)))
        self._design = design
        self._word = 0
        self._word_energy = Delay(latencies.LONG_MAC)
        self._energy = 0
        self._level = 0
        self._signal_present = Delay(latencies.LOSS_OF_SIGNAL)
        self._last_labels = np.zeros((4, 1), np.int64)
        self._word_counts = Delay(latencies.ADDER_TREE, shape)
        self._running_counts = np.zeros(shape, np.int64)
        self._counts = np.zeros(shape, np.int64)

    @property
    def status(self) -> MonitorStatus:
        return MonitorStatus(self._level, self._counts, not self._signal_present.out)

    def step(self, matched: IntArray, symbols: IntArray, settings: MonitorSettings) -> None:
        self._signal_present.step(self._level >= settings.los_below)
        first_samples = truncate(matched[:, 0::2], formats.COARSE_SHIFT)
        self._energy += self._word_energy.step((first_samples**2).sum())

        if self._counts.size:
            labels = np.hstack([self._last_labels, self._design.labels(to_field(symbols))])
            self._last_labels = labels[:, -1:]
            word_counts = self._word_counts.step(class_members(self._design, labels).sum(-1))
            self._running_counts = self._running_counts + word_counts

        self._word += 1
        if self._word % self._design.monitor_words == 0:
            self._level = self._energy
            self._counts = self._running_counts
            self._energy = 0
            self._running_counts = np.zeros_like(self._counts)
