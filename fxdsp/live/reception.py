"""Running the receiver over a capture: each block from reset, with its symbols put where `tx` has them."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fxdsp.chain.stream import Samples, framed
from fxdsp.fixed.trace import input_counts
from fxdsp.live.design import LiveDesign, Stage
from fxdsp.live.engine import Output, decisions
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, to_field
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import pieces

Machine = Callable[[ComplexArray], Output]
"""A receiver after its reset. It takes input counts, (2, n), in whole words, and goes on where it stopped."""
PIECE_SYMBOLS = 2**16
_TOLERATED_DB = 3.0

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Reception:
    """`symbols`, (blocks, 2, N), are at the scale of `tx`, before the decisions. `locked` is (blocks, N).

    `locked_from` has each block's first symbol of the lock that lasts to its end, or None. `losses` counts
    how often a lock was lost. `snr_db` is that of the locked symbols against their own decisions, or None;
    it flatters once decisions go wrong. These three leave out the end of a block that does not wrap round,
    where the symbols lack their neighbours.
    """

    symbols: ComplexArray
    locked: Any
    locked_from: list[int | None]
    losses: int
    snr_db: float | None


def received(
    design: LiveDesign,
    capture: Samples,
    reset: Callable[[], Machine],
    allocate: Callable[[str, tuple[int, ...], Any], Any] = lambda _, shape, kind: np.empty(shape, kind),
    piece_symbols: int = PIECE_SYMBOLS,
) -> Reception:
    """A periodic block gets a cyclic prefix and suffix, and any other zeros after it."""
    (blocks, _, samples), size = capture.rx.shape, design.symbols
    if samples % 2:
        raise FxdspError(f"rx has {samples} samples a block. It needs two for each symbol.")
    count, lead = samples // 2, math.ceil(design.filter_delay / 2) * capture.periodic
    symbols, locked = (
        allocate("symbols", (blocks, 2, count), complex),
        allocate("locked", (blocks, count), bool),
    )
    words, starts = math.ceil((lead + count + design.delay) / size), list[int | None]()
    losses, signal, error = 0, 0.0, 0.0
    judged = count if capture.periodic else count - design.edge
    with progress.task("Running the receiver", blocks * words) as advance:
        for block in range(blocks):
            machine, since = reset(), 0
            for part in pieces(words, math.ceil(piece_symbols / size)):
                first, stop = part.start * size - lead, part.stop * size - lead
                field = framed(capture, 0, slice(block, block + 1), slice(2 * first, 2 * stop))[:, 0]
                output = machine(to_field(input_counts(design.chain, field).values))
                begin, end = (min(max(own - design.delay, 0), count) for own in (first, stop))
                kept = slice(begin + design.delay - first, end + design.delay - first)
                own, held = output.symbols[:, kept], np.repeat(output.stages == Stage.LOCKED, size)[kept]
                symbols[block, :, begin:end], locked[block, begin:end] = (
                    own * complex(*design.tx_per_count),
                    held,
                )
                inside = max(judged - begin, 0)
                own, held = own[:, :inside], held[:inside]
                losses += int(np.sum(np.diff(held.astype(int), prepend=since < begin) < 0))
                since = int(begin + 1 + np.flatnonzero(~held)[-1]) if not held.all() else since
                points = to_field(design.points(decisions(design, own[:, held])))
                signal, error = (
                    signal + (abs(points) ** 2).sum(),
                    error + (abs(own[:, held] - points) ** 2).sum(),
                )
                advance(part.stop - part.start)
            starts.append(since if since < judged else None)
    return Reception(symbols, locked, starts, losses, 10 * math.log10(signal / error) if error else None)


def warn_of_trouble(design: LiveDesign, reception: Reception) -> None:
    """Say where the symbols cannot be trusted."""
    count, blocks = reception.symbols.shape[-1], len(reception.locked_from)
    if unlocked := reception.locked_from.count(None):
        stages = design.settings.stages
        search = design.symbols * sum(stage.words + 1 for stage in (*stages, *stages[1:3]))
        remedy = (
            f"Each block starts from reset, and a search can take {search:,} symbols; these have {count:,}."
            if count < search
            else "Check that the capture has this link's signal, at two samples a symbol."
        )
        log.warning(
            "The receiver was not locked at the end of %d of %d block(s). %s", unlocked, blocks, remedy
        )
    if reception.losses:
        log.warning("The receiver lost its lock %d time(s); `locked` shows where.", reception.losses)
    if reception.snr_db is not None and reception.snr_db < design.trained_esnr_db - _TOLERATED_DB:
        log.warning(
            "By its own decisions the receiver has only %.1f dB, and its model had %.1f dB in training. "
            "Either the fibre has moved and the PMD sections need retraining, or the words are too short.",
            reception.snr_db,
            design.trained_esnr_db,
        )
