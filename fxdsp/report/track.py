"""A moving fibre through the integer receiver and its slow loop, beside two simpler receivers."""

import logging
import math
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.labelling import relabelled
from fxdsp.capture.meter import Meter, measurement
from fxdsp.chain.model import Model
from fxdsp.config.motion import Motion
from fxdsp.fixed.engine import run_fixed
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.link.moving import drift_borders, simulate_stream
from fxdsp.live.design import LiveDesign, Stage
from fxdsp.live.engine import LiveEngine, Output, joined, snapshot_of
from fxdsp.live.reception import Reception, received
from fxdsp.live.slow_loop import refreshed
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import CheckFailed, FxdspError

_LEAST_SYMBOLS, _SETTLING_SYMBOLS, _POINTS, _LEAST_WINDOW = 2**18, 4096, 128, 2048
_TOLERATED_DB = 3.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Course:
    """One receiver's eSNR in each window, and over all symbols from `locked_at` on; None if it never locked.

    A receiver without loops is judged over the same symbols as the live one.
    """

    windows_db: list[float]
    esnr_db: float | None
    ci95_db: float | None
    locked_at: int | None = None
    losses: int = 0


@dataclass(frozen=True)
class Tracking:
    """`live` is the integer receiver, `frozen` its chain alone, and `ldbp` float LDBP inside its loops.

    `commits` has the symbol at which each round of the slow loop took effect, and `round_seconds` its time.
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


def track(
    model: Model,
    export: str | Path,
    motion: Motion | None = None,
    *,
    symbols: int | None = None,
    slow_loop: bool = True,
    seed: int = 0,
) -> Tracking:
    """Simulate the model's fibre as it moves, and follow it with the receiver of `export`.

    The slow loop runs once after each step of drift. Time stands still while the host works, as it nearly
    does for a fibre that drifts over minutes.
    """
    motion, live, origin = (
        motion or Motion(),
        ExportFolder.open(export).required_receiver(),
        model.held_out.simulated_with,
    )
    if live.chain.model_id != model.chain.identifier():
        raise FxdspError(
            f"The export in {export} is not from this model. Run `fxdsp export --receiver` again."
        )
    if origin is None:
        raise FxdspError(
            "The model was trained on a capture whose fibre fxdsp does not know, so it cannot move it. "
            "Train on a simulation of the link, or run a long capture through `fxdsp apply --engine fixed`."
        )
    least = (motion.drift_steps + 1) * state_symbols(live)
    if symbols is not None and symbols < least:
        raise FxdspError(f"{symbols:,} symbols are too few for this motion. Give at least {least:,}.")
    stream = simulate_stream(origin, symbols or max(_LEAST_SYMBOLS, least), motion, seed=seed)
    result = tracked(model, live, stream, motion, slow_loop)
    _warn_of_trouble(result.live, model)
    return result


def state_symbols(live: LiveDesign) -> int:
    """Return how long a drifting fibre keeps a state: to settle, for a snapshot, and as long again."""
    return 2 * (_SETTLING_SYMBOLS + live.snapshot_words * live.symbols + live.delay)


def tracked(model: Model, live: LiveDesign, stream: Capture, motion: Motion, slow_loop: bool) -> Tracking:
    window = max(_LEAST_WINDOW, stream.symbols // _POINTS)
    host = Host(live, drift_borders(stream.symbols, motion)[1:-1] if slow_loop else [])
    own = course_of(received(live, stream, lambda: host), stream, live.edge, window)
    scales = {"input_scale": model.chain.input_scale, "output_scale": model.chain.output_scale}
    ldbp = received(live, stream, lambda: LiveEngine(live, replace(model.pmd_free, **scales)))  # type: ignore[arg-type]
    with progress.task("Running the frozen chain"):
        meter = Meter(live.rolloff, 0, Meter.of(model.config, stream).phase_window)
        estimates = meter.estimates(run_fixed(live.chain, stream).out, stream.tx)[0][0]
    frozen = _course(estimates, stream.tx[0], own.locked_at or live.edge, live.edge, window)
    others = frozen, course_of(ldbp, stream, live.edge, window)
    return Tracking(
        motion, stream.symbols, window, live.symbol_rate_gbaud, own, *others, host.commits, host.seconds
    )


@dataclass
class Host:
    """The integer receiver with a host that starts a round soon after each of the symbols `changes`."""

    design: LiveDesign
    changes: list[int]
    commits: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        design = self.design
        self._engine, self._chain = LiveEngine(design), design.chain
        self._length = design.snapshot_words + design.snapshot_lag
        self._due = [(start + _SETTLING_SYMBOLS) // design.symbols + self._length for start in self.changes]
        self._recent: list[Output] = []

    def __call__(self, samples: ComplexArray) -> Output:
        design, parts = self.design, list[Output]()
        while samples.shape[1]:
            word = self._engine.beats // design.beats
            count = 2 * design.symbols * (self._due[0] - word) if self._due else samples.shape[1]
            parts.append(self._engine(samples[:, :count]))
            self._recent += parts[-1:] if self._due else []
            if self._due and count <= samples.shape[1]:
                self._round(self._due.pop(0))
            samples = samples[:, count:]
        return joined(parts)

    def _round(self, word: int) -> None:
        design, recent, self._recent = self.design, joined(self._recent), []
        if (recent.stages[-self._length :] != Stage.LOCKED).any():
            return
        snapshot = snapshot_of(design, recent, len(recent.stages) - self._length, design.snapshot_words)
        start = time.perf_counter()
        try:
            commit = refreshed(design, self._chain, snapshot, self._engine.taps).commit
        except CheckFailed as error:
            log.warning("The slow loop left out a round. %s", error)
            return
        self.seconds.append(time.perf_counter() - start)
        self.commits.append(word * design.symbols)
        self._engine.commit(commit)
        self._chain = commit.chain


def course_of(reception: Reception, stream: Capture, edge: int, window: int) -> Course:
    """Name the polarizations and their quarter turns once for each lock, as a framer would. Nothing else."""
    symbols, sent, locked = reception.symbols[0].copy(), stream.tx[0], reception.locked[0]
    starts = np.flatnonzero(np.diff(locked.astype(int), prepend=0) > 0).tolist()
    for number, start in enumerate(starts):
        part = slice(start * bool(number), starts[number + 1] if number + 1 < len(starts) else None)
        symbols[:, part] = relabelled(symbols, sent, slice(start, start + _LEAST_WINDOW))[:, part]
    first = starts[0] if starts and starts[0] < stream.symbols - edge - _LEAST_WINDOW else None
    return replace(_course(symbols, sent, first, edge, window), locked_at=first, losses=reception.losses)


def _course(estimates: ComplexArray, sent: ComplexArray, start: int | None, edge: int, window: int) -> Course:
    stop = sent.shape[-1] - edge
    parts = (slice(first, first + window) for first in range(0, stop - window + 1, window))
    windows = [measurement(estimates[None, :, part], sent[None, :, part]).esnr_db for part in parts]
    if start is None:
        return Course(windows, None, None)
    whole = measurement(estimates[None, :, start:stop], sent[None, :, start:stop])
    return Course(windows, whole.esnr_db, whole.ci95_db)


def _warn_of_trouble(course: Course, model: Model) -> None:
    if course.esnr_db is None:
        log.warning("The receiver never locked. Give it more symbols, or a gentler motion.")
    elif course.losses:
        log.warning(
            "The receiver lost its lock %d time(s). Its eSNR includes those stretches.", course.losses
        )
    elif not math.isfinite(course.esnr_db) or course.esnr_db < model.esnr_db - _TOLERATED_DB:
        log.warning(
            "The receiver has only %.1f dB, and the model %.1f dB on the still fibre.",
            course.esnr_db,
            model.esnr_db,
        )
