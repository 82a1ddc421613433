"""The signal monitor: it tells data from a dark input or a bare carrier, which must not count as a lock.

Over each block of words it sums the squares of the matched filter's output, for the loss of signal (LOS), and
counts the decisions in each class of `live.coverage`. With a frame there are none: the pilots show the data.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import power_of, truncate_complex
from fxdsp.live.blocks.signals import Clock, Registers, Signal, new_pipeline, new_registers, read, rows, slot
from fxdsp.live.blocks.slicer import Slicer, slicer, slicer_of
from fxdsp.live.coverage import decision_classes
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import IntArray
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype([("energy", float), ("level", float)])
_INNER = 3
_OUTER = 4
"""Their places among the classes. Each class before them has the place of its number of sign changes."""


class MonitorThresholds(NamedTuple):
    los_below: int
    min_count: int


class SignalMonitor(NamedTuple):
    exact: bool
    grid: Slicer
    block_words: int
    inner_level: float
    registers: Registers
    word_energy: Any
    signal_present: Any
    last_points: Any
    word_counts: IntArray
    running_counts: IntArray
    counts: IntArray
    """The last block's, (polarizations, classes)."""


def reset_signal_monitor(design: LiveDesign, exact: bool) -> SignalMonitor:
    shape = (2, len(decision_classes(design)))
    return SignalMonitor(
        exact=exact,
        grid=slicer_of(design),
        block_words=design.monitor_words,
        inner_level=float(design.inner_level),
        registers=new_registers(_REGISTERS),
        word_energy=new_pipeline(),
        signal_present=new_pipeline(dtype=bool),
        last_points=np.full(2, -1 - 1j),
        word_counts=np.zeros(shape, np.int64),
        running_counts=np.zeros(shape, np.int64),
        counts=np.zeros(shape, np.int64),
    )


@inlined
def signal_monitor(
    state: SignalMonitor, clock: Clock, matched: Signal, symbols: Signal, thresholds: MonitorThresholds
) -> None:
    block_ends = clock.now % state.block_words == state.block_words - 1
    registers = state.registers
    state.signal_present[slot(clock, latencies.LOSS_OF_SIGNAL)] = registers.level >= thresholds.los_below
    state.word_energy[slot(clock, latencies.LONG_MAC)] = _word_energy(state, clock, matched)
    registers.energy += state.word_energy[slot(clock, 0)]
    if block_ends:
        registers.level = registers.energy
        registers.energy = 0.0

    for p in range(2):
        for k in range(state.counts.shape[1]):
            state.running_counts[p, k] += state.word_counts[p, k]
            state.word_counts[p, k] = 0
            if block_ends:
                state.counts[p, k] = state.running_counts[p, k]
                state.running_counts[p, k] = 0
        if state.counts.size:
            for symbol in rows(clock):
                _count(state, p, slicer(state.grid, read(symbols, symbol, p)))


@inlined
def loss_of_signal(state: SignalMonitor, clock: Clock) -> bool:
    return not state.signal_present[slot(clock, 0)]


@inlined
def covered(state: SignalMonitor, min_count: int) -> bool:
    least = min_count
    for p in range(2):
        for k in range(state.counts.shape[1]):
            least = min(least, state.counts[p, k])
    return least == min_count


@inlined
def _word_energy(state: SignalMonitor, clock: Clock, matched: Signal) -> float:
    """Of the top bits of each symbol's first sample."""
    total = 0.0
    for symbol in rows(clock):
        for p in range(2):
            total += power_of(
                truncate_complex(read(matched, 2 * symbol, p), formats.COARSE_SHIFT, state.exact)
            )
    return total


@inlined
def _count(state: SignalMonitor, p: int, point: complex) -> None:
    last = state.last_points[p]
    sign_changes = int(point.real * last.real < 0) + int(point.imag * last.imag < 0)
    state.word_counts[p, sign_changes] += 1
    state.last_points[p] = point
    if state.inner_level:
        is_inner = max(abs(point.real), abs(point.imag)) <= state.inner_level
        state.word_counts[p, _INNER if is_inner else _OUTER] += 1
