"""A moving fibre through the integer receiver and its slow loop, beside two simpler receivers."""

import logging
import math
import time
from dataclasses import dataclass, replace

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.labelling import relabelled
from fxdsp.capture.meter import Meter, measurement
from fxdsp.chain.model import Model
from fxdsp.config.motion import Motion
from fxdsp.fixed.engine import run_fixed
from fxdsp.link.moving import drift_borders
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import LiveEngine, Output, snapshot_buffer
from fxdsp.live.reception import Reception, received
from fxdsp.live.slow_loop import refreshed
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import CheckFailed

_SETTLING_SYMBOLS = 4096
"""The equalizer's time to follow a step of drift, before the host takes its snapshot."""
_CLOCK_MARGIN = 1e-3
_WINDOWS = 128
_MIN_WINDOW_SYMBOLS = 2048

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Course:
    """One receiver's eSNR along a stream, against the sent symbols.

    Attributes:
        windows_db: The eSNR in each window of `Tracking.window_symbols`.
        esnr_db: The eSNR from the first lock to the stream's end, or None if it never locked. A receiver
            without loops is judged over the same symbols as the live one.
        ci95_db: Half the width of that figure's 95 % interval, or None.
        locked_at: The first symbol of the first lock; None without one, or without loops.
        losses: How often the lock was lost.
    """

    windows_db: list[float]
    esnr_db: float | None
    ci95_db: float | None
    locked_at: int | None = None
    losses: int = 0


@dataclass(frozen=True)
class Tracking:
    """How three receivers followed a moving fibre.

    Attributes:
        motion: How the fibre moved.
        symbols: The stream's length.
        window_symbols: The length of each window in which the eSNR was measured.
        symbol_rate_gbaud: The symbol rate, which turns symbols into time.
        live: The live receiver's integer model.
        frozen: Its chain alone, with the carrier's phase from the sent symbols.
        ldbp: LDBP without PMD sections, in float, inside the same loops.
        commits: The symbol at which each round of the slow loop took effect.
        round_seconds: The time that the host took for each round.
    """

    motion: Motion
    symbols: int
    window_symbols: int
    symbol_rate_gbaud: float
    live: Course
    frozen: Course
    ldbp: Course
    commits: list[int]
    round_seconds: list[float]


def state_symbols(live: LiveDesign) -> int:
    """Return how long a drifting fibre keeps a state: to settle, for a snapshot, and as long again."""
    return 2 * (_SETTLING_SYMBOLS + live.snapshot_symbols + live.delay)


def tracked(
    model: Model, live: LiveDesign, stream: Capture, motion: Motion, slow_loop: bool
) -> tuple[Tracking, Reception]:
    """Also return the live receiver's output."""
    window = max(_MIN_WINDOW_SYMBOLS, stream.symbols // _WINDOWS)
    edge = live.edge_symbols
    host = Host(live, drift_borders(stream.symbols, motion)[1:-1] if slow_loop else [])
    reception = received(live, stream, lambda: host)
    live_course = course_of(reception, stream, edge, window)

    ldbp = replace(model.pmd_free, input_scale=model.chain.input_scale, output_scale=model.chain.output_scale)
    ldbp_course = course_of(received(live, stream, lambda: LiveEngine(live, ldbp)), stream, edge, window)

    with progress.task("Running the frozen chain"):
        meter = Meter(live.rolloff, 0, Meter.of(model.config, stream).phase_window, stream.oversampling)
        estimates, _ = meter.estimates(run_fixed(live.chain, stream).out, stream.tx)
    tracking = Tracking(
        motion=motion,
        symbols=stream.symbols,
        window_symbols=window,
        symbol_rate_gbaud=live.symbol_rate_gbaud,
        live=live_course,
        frozen=_course(estimates[0], stream.tx[0], live_course.locked_at or edge, edge, window),
        ldbp=ldbp_course,
        commits=host.commits,
        round_seconds=host.round_seconds,
    )
    return tracking, reception


class Host:
    """The integer receiver, with a host that starts a round soon after each of the symbols `changes`."""

    def __init__(self, design: LiveDesign, changes: list[int]) -> None:
        self._design = design
        self._engine = LiveEngine(design)
        self._chain = design.chain
        snapshot_ticks = math.ceil((design.snapshot_words + 2) * design.ticks_a_word * (1 + _CLOCK_MARGIN))
        self._snapshot_span = snapshot_ticks + design.snapshot_lag_ticks
        self._round_ticks = [
            int((symbol + _SETTLING_SYMBOLS) * design.chain.oversampling / design.tick_samples)
            + self._snapshot_span
            for symbol in changes
        ]
        self._recent: list[Output] = []
        self.commits: list[int] = []
        self.round_seconds: list[float] = []

    def __call__(self, samples: ComplexArray) -> Output:
        parts = []
        while samples.shape[1] and self._round_ticks:
            until_round = (self._round_ticks[0] - self._tick) * self._design.tick_samples
            parts.append(self._engine(samples[:, :until_round]))
            self._recent.append(parts[-1])
            samples = samples[:, until_round:]
            if self._tick == self._round_ticks[0]:
                self._round_ticks.pop(0)
                self._round()
        if samples.shape[1]:
            parts.append(self._engine(samples))
        return Output.joined(parts)

    @property
    def _tick(self) -> int:
        return self._engine.beats // self._design.tick_beats

    def _round(self) -> None:
        design = self._design
        recent = Output.joined(self._recent)
        self._recent = []
        first_tick = self._tick - self._snapshot_span
        ticks_before = self._tick - recent.chain_input.shape[1] // design.tick_samples
        if first_tick < ticks_before or not recent.locked[recent.ticks >= first_tick].all():
            return
        snapshot = snapshot_buffer(design, recent, first_tick, design.snapshot_words, ticks_before)
        start = time.perf_counter()
        try:
            commit = refreshed(design, self._chain, snapshot, self._engine.taps).commit
        except CheckFailed as error:
            log.warning("The slow loop left out a round. %s", error)
            return
        self.round_seconds.append(time.perf_counter() - start)
        self.commits.append(int(self._tick * design.tick_samples / design.chain.oversampling))
        self._engine.commit(commit)
        self._chain = commit.chain


def course_of(reception: Reception, stream: Capture, edge: int, window: int) -> Course:
    """Resolve the polarizations and their multiples of 90° once for each lock, as a framer would. No more.

    A receiver with a frame has done that itself, and gets no help. Where the samples end before the sent
    symbols do, so does the judgement.
    """
    symbols = reception.symbols[0].copy()
    sent = stream.tx[0]
    edge = max(edge, stream.symbols - reception.judged_symbols[0])
    locks = np.flatnonzero(np.diff(reception.locked[0].astype(int), prepend=0) > 0).tolist()
    borders = [0, *locks[1:], stream.symbols]
    for number, start in enumerate(locks if reception.frame_start is None else []):
        part = slice(borders[number], borders[number + 1])
        symbols[:, part] = relabelled(symbols, sent, slice(start, start + _MIN_WINDOW_SYMBOLS))[:, part]
    locked_in_time = locks and locks[0] < stream.symbols - edge - _MIN_WINDOW_SYMBOLS
    locked_at = locks[0] if locked_in_time else None
    return replace(
        _course(symbols, sent, locked_at, edge, window), locked_at=locked_at, losses=reception.losses
    )


def _course(estimates: ComplexArray, sent: ComplexArray, start: int | None, edge: int, window: int) -> Course:
    stop = sent.shape[-1] - edge
    windows = (slice(first, first + window) for first in range(0, stop - window + 1, window))
    windows_db = [measurement(estimates[None, :, part], sent[None, :, part]).esnr_db for part in windows]
    if start is None:
        return Course(windows_db, None, None)
    whole = measurement(estimates[None, :, start:stop], sent[None, :, start:stop])
    return Course(windows_db, whole.esnr_db, whole.ci95_db)
