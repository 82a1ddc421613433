"""The host's part of the slow loop: from the words that it read to the words that it writes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.live.registers import ReceiverMap, SnapshotWords, Writes, read_snapshot
from fxdsp.live.design import LiveDesign
from fxdsp.live.slow_loop import refreshed
from fxdsp.support.arrays import IntArray
from fxdsp.support.errors import FxdspError


@dataclass(frozen=True, eq=False)
class Round:
    """One round of the slow loop: what a host writes to give the chain new PMD sections.

    Attributes:
        writes: Byte addresses with their values, for the driver's commit.
        design: The chain once that is done. Pass it to the next round.
        snr_db: The snapshot's SNR against its decisions, before the change. It is no eSNR of unseen data.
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
    """Do one round of a live receiver's slow loop.

    It retrains the PMD sections on a snapshot's decisions, and works out the equalizer's matching change.

    Args:
        export: The folder of an export with a live receiver.
        samples: The 32-bit words read from SNAPSHOT_SAMPLE, as many as the driver reads.
        decisions: The words read from SNAPSHOT_DECISION.
        taps: The words read from TAPS.
        design: That of the last round that was committed. Without it, the chip must have its reset values.

    Returns:
        The register writes, and the chain that they make.

    Raises:
        FxdspError: The words or the design do not belong to this export, or the snapshot is too short.
        CheckFailed: More than about 5 % of the snapshot's decisions are wrong, or they do not cover the
            constellation, as on a dark or unmodulated input.
    """
    live = ExportFolder.open(export).required_receiver()
    words = SnapshotWords(np.asarray(samples), np.asarray(decisions))
    tap_words = np.asarray(taps)
    words = _checked_words(live, words, tap_words)
    design = design or live.chain
    if _constants(design) != _constants(live.chain):
        raise FxdspError(f"That design is not the one in {export}, nor from one of its rounds.")
    complex_taps = tap_words.astype(np.int32).astype(float).view(complex).reshape(2, 2, -1)
    result = refreshed(live, design, read_snapshot(live, words), complex_taps)
    return Round(ReceiverMap(live).of_commit(result.commit), result.commit.chain, result.snr_db)


def _checked_words(live: LiveDesign, words: SnapshotWords, taps: IntArray) -> SnapshotWords:
    are_lists = all(array.ndim == 1 and array.dtype.kind in "iu" for array in (*words, taps))
    rows = words.decisions.size // live.word_symbols
    needed = 2 * rows * live.snapshot_word_beats * live.lanes
    # A host that reads four samples for each decision, as at version 3, gets some twice or misses the last.
    has_samples = words.samples.size in (needed, 4 * words.decisions.size)
    if not (are_lists and has_samples) or taps.size != live.tap_registers:
        raise FxdspError(
            f"Got {words.samples.size} samples, {words.decisions.size} decisions and {taps.size} taps. Give "
            f"lists of 32-bit words: {2 * live.snapshot_word_beats * live.lanes} samples for each "
            f"{live.word_symbols} decision(s), and {live.tap_registers} taps."
        )
    return words._replace(samples=words.samples[:needed])


def _constants(design: FixedChain) -> list[object]:
    """Return the blocks without the values that a commit can change."""
    return [
        block.model_copy(update={"coefficients": len(block.coefficients)}) if block.is_rewritable else block
        for block in design.blocks
    ]
