"""Running the receiver over a capture: each block from reset, with its symbols put where `tx` has them."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fxdsp.chain.stream import Samples, framed
from fxdsp.fixed.trace import input_counts
from fxdsp.live.coverage import uncovered_symbols
from fxdsp.live.design import LiveDesign, Stage
from fxdsp.live.engine import Output
from fxdsp.live.limits import Limits
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, IntArray, to_field
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import pieces

Machine = Callable[[ComplexArray], Output]
"""A receiver after its reset. It takes input counts, (2, n), in whole words, and goes on where it stopped."""
Allocator = Callable[[str, tuple[int, ...], Any], Any]
"""Makes an array from its name, shape and type, in memory or on disk."""
PIECE_SYMBOLS = 2**16
TOLERATED_SHORTFALL_DB = 3.0

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Reception:
    """What a live receiver made of a capture.

    `locked_from`, `losses`, `snr_db` and `falsely_locked` leave out the end of a block that does not wrap
    round, where the symbols lack their neighbours.

    Attributes:
        symbols: Complex, (blocks, 2, N), aligned with `tx` and at its scale, before the decisions.
        locked: Boolean, (blocks, N): whether the receiver was locked at each symbol.
        locked_from: Each block's first symbol of the lock that lasts to its end, or None.
        losses: How often a lock was lost.
        snr_db: The SNR of the locked symbols against their decisions, or None if there are none. It
            flatters once decisions go wrong.
        signal_lost: Boolean, like `locked`: the loss-of-signal flag. It is also set just after the reset.
            A receiver of format version 3 has none, so there it is never set.
        falsely_locked: The symbols that such a receiver marked as locked, though their decisions do not cover
            the constellation. A later one ends such a lock by itself.
    """

    symbols: ComplexArray
    locked: Any
    locked_from: list[int | None]
    losses: int
    snr_db: float | None
    signal_lost: Any = None
    falsely_locked: int = 0


class _Piece(NamedTuple):
    """Output symbols in counts, with their place in the block, their lock, and the words they took."""

    place: slice
    symbols: ComplexArray
    locked: Any
    signal_lost: Any
    words: int


class _Judge:
    """Follows the lock and the decisions' error through the first `judged` symbols of each block."""

    def __init__(self, design: LiveDesign, judged: int) -> None:
        self._design = design
        self._judged = judged
        self._locked_since = 0
        self._signal_energy = 0.0
        self._error_energy = 0.0
        self._waiting_labels = np.zeros((4, 0), np.int64)
        self.locked_from: list[int | None] = []
        self.losses = 0
        self.falsely_locked = 0

    @property
    def snr_db(self) -> float | None:
        return 10 * math.log10(self._signal_energy / self._error_energy) if self._error_energy else None

    def add(self, piece: _Piece) -> None:
        start = piece.place.start
        count = max(self._judged - start, 0)
        locked = piece.locked[:count]
        was_locked = self._locked_since < start
        self.losses += int(np.sum(np.diff(locked.astype(int), prepend=was_locked) < 0))
        if not locked.all():
            self._locked_since = int(start + 1 + np.flatnonzero(~locked)[-1])
        symbols = piece.symbols[:, :count][:, locked]
        labels = self._design.labels(symbols)
        if not self._design.monitors_signal:
            self._count_false_lock(labels)
        points = to_field(self._design.points(labels))
        self._signal_energy += (abs(points) ** 2).sum()
        self._error_energy += (abs(symbols - points) ** 2).sum()

    def _count_false_lock(self, labels: IntArray) -> None:
        """What does not fill a block of the judgement waits for the next piece."""
        labels = np.hstack([self._waiting_labels, labels])
        self.falsely_locked += uncovered_symbols(self._design, labels)
        size = self._design.monitor_symbols
        self._waiting_labels = labels[:, max(labels.shape[1] - 1, 0) // size * size :]

    def end_block(self) -> None:
        self.locked_from.append(self._locked_since if self._locked_since < self._judged else None)
        self._locked_since = 0


def in_memory(_name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    return np.empty(shape, dtype)


def received(
    design: LiveDesign,
    capture: Samples,
    reset: Callable[[], Machine],
    allocate: Allocator = in_memory,
    piece_symbols: int = PIECE_SYMBOLS,
) -> Reception:
    """A periodic block gets a cyclic prefix and suffix, and any other zeros after it."""
    blocks, _, samples = capture.rx.shape
    if samples % 2:
        raise FxdspError(f"rx has {samples} samples a block. It needs two for each symbol.")
    count = samples // 2
    symbols = allocate("symbols", (blocks, 2, count), complex)
    locked = allocate("locked", (blocks, count), bool)
    signal_lost = allocate("signal_lost", (blocks, count), bool)
    judge = _Judge(design, count if capture.periodic else count - design.edge_symbols)
    with progress.task("Running the receiver", blocks * _block_words(design, capture)) as advance:
        for block in range(blocks):
            for piece in _pieces(design, capture, block, reset(), piece_symbols):
                symbols[block, :, piece.place] = piece.symbols * complex(*design.tx_per_count)
                locked[block, piece.place] = piece.locked
                signal_lost[block, piece.place] = piece.signal_lost
                judge.add(piece)
                advance(piece.words)
            judge.end_block()
    return Reception(
        symbols, locked, judge.locked_from, judge.losses, judge.snr_db, signal_lost, judge.falsely_locked
    )


def _prefix_symbols(design: LiveDesign, capture: Samples) -> int:
    return math.ceil(design.filter_delay / 2) if capture.periodic else 0


def _block_words(design: LiveDesign, capture: Samples) -> int:
    """Return the words that bring all of a block's symbols out."""
    symbols = _prefix_symbols(design, capture) + capture.rx.shape[-1] // 2 + design.delay
    return math.ceil(symbols / design.word_symbols)


def _pieces(
    design: LiveDesign, capture: Samples, block: int, machine: Machine, piece_symbols: int
) -> Iterator[_Piece]:
    size = design.word_symbols
    count = capture.rx.shape[-1] // 2
    prefix = _prefix_symbols(design, capture)
    for words in pieces(_block_words(design, capture), math.ceil(piece_symbols / size)):
        first_in = words.start * size - prefix
        stop_in = words.stop * size - prefix
        field = framed(capture, 0, slice(block, block + 1), slice(2 * first_in, 2 * stop_in))[:, 0]
        output = machine(to_field(input_counts(design.chain, field).values))
        first_out = first_in - design.delay
        place = slice(min(max(first_out, 0), count), min(max(stop_in - design.delay, 0), count))
        kept = slice(place.start - first_out, place.stop - first_out)
        locked = np.repeat(output.stages == Stage.LOCKED, size)
        signal_lost = np.repeat(output.signal_lost, size)
        yield _Piece(
            place, output.symbols[:, kept], locked[kept], signal_lost[kept], words.stop - words.start
        )


def warn_of_no_signal(design: LiveDesign, reception: Reception) -> None:
    """Say if the input was dark, or if a receiver without a signal monitor took no data for a lock."""
    if reception.falsely_locked:
        log.warning(
            "About %s symbols are marked as locked, but their decisions do not cover the constellation: "
            "the input is dark, unmodulated or another QAM. So the lock and its SNR are false. This stored "
            "receiver cannot tell; export it again for one that does.",
            f"{reception.falsely_locked:,}",
        )
    settled = slice(Limits(design).warm_start_symbols, -design.edge_symbols or None)
    if lost := sum(int(np.count_nonzero(flags[settled])) for flags in reception.signal_lost):
        log.warning(
            "The receiver flagged a loss of signal for %s symbols: the input was dark, or far too weak.",
            f"{lost:,}",
        )


def warn_of_trouble(design: LiveDesign, reception: Reception) -> None:
    """Say where the symbols cannot be trusted."""
    warn_of_no_signal(design, reception)
    unlocked_blocks = reception.locked_from.count(None)
    if unlocked_blocks:
        count = reception.symbols.shape[-1]
        search = Limits(design).search_symbols
        remedy = (
            f"Each block starts from reset, and a search can take {search:,} symbols; these have {count:,}."
            if count < search
            else "Check that the capture has this link's signal, at two samples a symbol."
        )
        blocks = len(reception.locked_from)
        log.warning(
            "The receiver was not locked at the end of %d of %d block(s). %s", unlocked_blocks, blocks, remedy
        )
    if reception.losses:
        log.warning("The receiver lost its lock %d time(s); `locked` shows where.", reception.losses)
    if reception.snr_db is not None and reception.snr_db < design.trained_esnr_db - TOLERATED_SHORTFALL_DB:
        log.warning(
            "By its own decisions the receiver has only %.1f dB, and its model had %.1f dB in training. "
            "Either the fibre has moved and the PMD sections need retraining, "
            "or the word lengths are too short.",
            reception.snr_db,
            design.trained_esnr_db,
        )
