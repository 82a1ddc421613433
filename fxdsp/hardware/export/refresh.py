"""The host's part of the slow loop: from the words that it read to the words that it writes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.live.registers import ReceiverMap, Writes, read_snapshot
from fxdsp.live.slow_loop import refreshed
from fxdsp.support.errors import FxdspError


@dataclass(frozen=True, eq=False)
class Round:
    """`writes` has byte addresses and values to commit, and `design` is the chain once that is done.

    `snr_db` is the snapshot's, by its own decisions and before the change.
    """

    writes: Writes
    design: FixedChain
    snr_db: float


def refresh(
    export: str | Path,
    samples: ArrayLike,
    decisions: ArrayLike,
    taps: ArrayLike,
    design: FixedChain | None = None,
) -> Round:
    """Do one round of the slow loop for an export with a receiver.

    The arrays are the words read from SNAPSHOT_SAMPLE, SNAPSHOT_DECISION and TAPS. `design` is that of the
    last round that was committed; without it, the chip must have its reset values.
    """
    live = ExportFolder.open(export).required_receiver()
    words = [np.asarray(own) for own in (samples, decisions, taps)]
    sizes, count = [own.size for own in words], 8 * live.taps
    if any(own.ndim != 1 or own.dtype.kind not in "iu" for own in words) or sizes != [
        4 * sizes[1],
        sizes[1],
        count,
    ]:
        raise FxdspError(
            f"Got {sizes[0]} samples, {sizes[1]} decisions and {sizes[2]} taps. Give lists of 32-bit words: "
            f"four samples for each decision, and {count} taps."
        )
    design = design or live.chain
    if _constants(design) != _constants(live.chain):
        raise FxdspError(f"That design is not the one in {export}, nor from one of its rounds.")
    parts = words[2].astype(np.int32).astype(float).view(complex).reshape(2, 2, -1)
    result = refreshed(live, design, read_snapshot(live, words[0].astype(np.uint32), words[1]), parts)
    return Round(ReceiverMap(live).of_commit(result.commit), result.commit.chain, result.snr_db)


def _constants(design: FixedChain) -> list[object]:
    return [
        b.model_copy(update={"coefficients": len(b.coefficients)}) if b.is_rewritable else b
        for b in design.blocks
    ]
