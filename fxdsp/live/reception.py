"""Running the receiver over a capture: each block from reset, with its symbols put where `tx` has them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fxdsp.chain.stream import Samples, framed
from fxdsp.config.oversampling import samples_in, whole_periods
from fxdsp.fixed.trace import input_counts
from fxdsp.live import latencies
from fxdsp.live.coverage import uncovered_symbols
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import Output
from fxdsp.live.placement import Placement
from fxdsp.support import progress
from fxdsp.support.arrays import BoolArray, ComplexArray, IntArray, to_field
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import pieces

Machine = Callable[[ComplexArray], Output]
"""A receiver after its reset. It takes input counts, (2, n), in whole ticks, and goes on where it stopped."""
Allocator = Callable[[str, tuple[int, ...], Any], Any]
"""Makes an array of zeros from its name, shape and type, in memory or on disk."""
PIECE_SYMBOLS = 2**16
_NO_FRAME = -1


@dataclass(frozen=True, eq=False)
class Reception:
    """What a live receiver made of a capture.

    `locked_from`, `losses`, `snr_db` and `falsely_locked` leave out the end of a block that does not wrap
    round, where the symbols lack their neighbours.

    Attributes:
        symbols: Complex, (blocks, 2, N), aligned with `tx` and at its scale, before the decisions. N is the
            samples over the nominal samples a symbol. Symbol 0 is the one on sample 0, and within a lock
            each symbol is there exactly once, whatever the clock.
        locked: Boolean, (blocks, N): whether the receiver was locked at each symbol.
        locked_from: Each block's first symbol of the lock that lasts to its end, or None.
        losses: How often a lock was lost.
        snr_db: The SNR of the locked payload against its decisions, or None if there is none. It flatters
            once decisions go wrong.
        signal_lost: Boolean, like `locked`: the loss-of-signal flag. It is also set just after the reset.
            A receiver of format version 3 has none, so there it is never set.
        falsely_locked: The symbols that such a receiver marked as locked, though their decisions do not cover
            the constellation. A later one ends such a lock by itself.
        frame_start: Boolean, like `locked`: true at each frame's first symbol while the receiver is locked.
            None without a frame.
        pilot_snr_db: The SNR that the errors of the locked known symbols show, against the payload's power.
            None without any.
        judged_symbols: How many of each block's first symbols have their samples and their neighbours.
        causes: If a lock failed or the SNR is short, what the input showed as the cause: "lasers", "clock",
            "offset", "DC", "SNR", "level", "converters", "polarization", "word lengths" or "signal".
    """

    symbols: ComplexArray
    locked: Any
    locked_from: list[int | None]
    losses: int
    snr_db: float | None
    signal_lost: Any = None
    falsely_locked: int = 0
    frame_start: Any = None
    pilot_snr_db: float | None = None
    judged_symbols: tuple[int, ...] = ()
    causes: tuple[str, ...] = ()


@dataclass
class _Energies:
    signal: float = 0.0
    error: float = 0.0

    @property
    def snr_db(self) -> float | None:
        return 10 * math.log10(self.signal / self.error) if self.error else None


class _Judge:
    """Follows the lock and the decisions' error through the blocks."""

    def __init__(self, design: LiveDesign) -> None:
        self._design = design
        self._frame = design.pilots.whole_frame if design.pilots else None
        self._locked_since = 0
        self._waiting_labels = np.zeros((4, 0), np.int64)
        self.payload = _Energies()
        self.pilots = _Energies()
        self.locked_from: list[int | None] = []
        self.losses = 0
        self.falsely_locked = 0

    def add(self, start: int, symbols: ComplexArray, locked: BoolArray, frame_places: IntArray) -> None:
        """Take the block's next symbols, in counts."""
        design = self._design
        was_locked = self._locked_since < start
        self.losses += int(np.sum(np.diff(locked.astype(int), prepend=was_locked) < 0))
        if not locked.all():
            self._locked_since = int(start + 1 + np.flatnonzero(~locked)[-1])
        symbols = symbols[:, locked]
        labels = design.labels(symbols)
        if not design.monitors_signal:
            self._count_false_lock(labels)
        known = self._frame.symbols[:, frame_places[locked]] if self._frame else np.zeros_like(symbols)
        is_payload = known == 0
        points = design.points(labels)
        self.payload.signal += (abs(points[is_payload]) ** 2).sum()
        self.payload.error += (abs(symbols - points)[is_payload] ** 2).sum()
        self.pilots.signal += np.count_nonzero(known) * design.symbol_power * design.point_unit**2
        self.pilots.error += (abs(symbols - known)[~is_payload] ** 2).sum()

    def _count_false_lock(self, labels: IntArray) -> None:
        """What does not fill a block of the judgement waits for the next piece."""
        labels = np.hstack([self._waiting_labels, labels])
        self.falsely_locked += uncovered_symbols(self._design, labels)
        size = self._design.monitor_symbols
        self._waiting_labels = labels[:, max(labels.shape[1] - 1, 0) // size * size :]

    def end_block(self, judged: int) -> None:
        self.locked_from.append(self._locked_since if self._locked_since < judged else None)
        self._locked_since = 0


class _Words:
    """One block's output as it came, before its symbols have their places."""

    def __init__(self, design: LiveDesign, most_words: int, allocate: Allocator) -> None:
        self._design = design
        self.count = 0
        self.symbols = allocate("word_symbols", (2, most_words * design.word_symbols), complex)
        self.locked = allocate("word_locked", (most_words,), bool)
        self.signal_lost = allocate("word_signal_lost", (most_words,), bool)
        self.starts = allocate("word_starts", (most_words,), float)
        self.frame_positions = allocate("word_frame_positions", (most_words,), np.int32)

    def add(self, output: Output) -> None:
        size = self._design.word_symbols
        words = slice(self.count, self.count + len(output.stages))
        self.symbols[:, words.start * size : words.stop * size] = output.symbols
        self.locked[words] = output.locked
        self.signal_lost[words] = output.signal_lost
        self.starts[words] = output.starts
        self.frame_positions[words] = output.frame_positions
        self.count = words.stop

    def placement(self, samples: int) -> Placement:
        return Placement.of(self._design, self.locked[: self.count], self.starts[: self.count], samples)

    def frame_places(self, symbols: IntArray) -> IntArray:
        if not self._design.pilots:
            return np.full(len(symbols), _NO_FRAME)
        words, lanes = np.divmod(symbols, self._design.word_symbols)
        return np.asarray((self.frame_positions[words] + lanes) % self._design.pilots.frame_symbols)


class _Result:
    def __init__(self, design: LiveDesign, blocks: int, count: int, allocate: Allocator) -> None:
        self._design = design
        self._count = count
        self._symbols = allocate("symbols", (blocks, 2, count), complex)
        self._locked = allocate("locked", (blocks, count), bool)
        self._signal_lost = allocate("signal_lost", (blocks, count), bool)
        self._frame_start = allocate("frame_start", (blocks, count), bool) if design.pilots else None
        self._judge = _Judge(design)
        self._judged: list[int] = []

    def add_block(self, block: int, words: _Words, placement: Placement, judged: int) -> None:
        size = self._design.word_symbols
        for part, delay in placement.parts(self._count, words.count * size):
            for piece in pieces(part.stop - part.start, PIECE_SYMBOLS):
                place = slice(part.start + piece.start, part.start + piece.stop)
                source = np.arange(place.start, place.stop) + delay
                counts = words.symbols[:, place.start + delay : place.stop + delay]
                locked = words.locked[source // size]
                frame_places = words.frame_places(source)
                self._symbols[block, :, place] = counts * complex(*self._design.tx_per_count)
                self._locked[block, place] = locked
                self._signal_lost[block, place] = words.signal_lost[source // size]
                if self._frame_start is not None:
                    self._frame_start[block, place] = locked & (frame_places == 0)
                kept = slice(max(judged - place.start, 0))
                self._judge.add(place.start, counts[:, kept], locked[kept], frame_places[kept])
        self._judge.end_block(judged)
        self._judged.append(max(judged, 0))

    def reception(self) -> Reception:
        return Reception(
            symbols=self._symbols,
            locked=self._locked,
            locked_from=self._judge.locked_from,
            losses=self._judge.losses,
            snr_db=self._judge.payload.snr_db,
            signal_lost=self._signal_lost,
            falsely_locked=self._judge.falsely_locked,
            frame_start=self._frame_start,
            pilot_snr_db=self._judge.pilots.snr_db,
            judged_symbols=tuple(self._judged),
        )


def in_memory(_name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    return np.zeros(shape, dtype)


def received(
    design: LiveDesign,
    capture: Samples,
    reset: Callable[[], Machine],
    allocate: Allocator = in_memory,
    piece_symbols: int = PIECE_SYMBOLS,
) -> Reception:
    """The capture has the chain's rate. A periodic block gets a cyclic prefix and suffix, others zeros."""
    oversampling = design.chain.oversampling
    blocks, _, samples = capture.rx.shape
    if samples % 2 and not design.timing:
        raise FxdspError(f"rx has {samples} samples a block. It needs two for each symbol.")
    count = math.floor(samples / oversampling)
    prefix = whole_periods(design.filter_delay / float(oversampling), oversampling) if capture.periodic else 0
    prefix_samples = samples_in(prefix, oversampling)
    ticks = _block_ticks(design, prefix + count)
    words = _Words(design, ticks, allocate)
    result = _Result(design, blocks, count, allocate)
    with progress.task("Running the receiver", blocks * ticks) as advance:
        for block in range(blocks):
            machine = reset()
            words.count = 0
            for part in pieces(ticks, math.ceil(piece_symbols * oversampling / design.tick_samples)):
                taken = (tick * design.tick_samples - prefix_samples for tick in (part.start, part.stop))
                field = framed(capture, 0, slice(block, block + 1), slice(*taken))[:, 0]
                words.add(machine(to_field(input_counts(design.chain, field).values)))
                advance(part.stop - part.start)
            placement = words.placement(prefix_samples + samples).without_first(prefix)
            sampled = min(round(placement.sampled_symbols), count)
            result.add_block(
                block, words, placement, count if capture.periodic else sampled - design.unjudged_symbols
            )
    return result.reception()


def _block_ticks(design: LiveDesign, symbols: int) -> int:
    """Return the ticks that bring so many symbols out, on any clock."""
    if not design.timing:
        return math.ceil((symbols + design.delay) / design.word_symbols)
    # Unlocked, the interpolator may run as slowly as its limit, while the symbols come as fast.
    slowest = (symbols + design.delay) * (1 + 2e-6 * design.clock_limit_ppm) + design.word_symbols + 1
    return math.ceil(slowest * design.chain.oversampling / design.lanes) + latencies.INTERPOLATION + 1
