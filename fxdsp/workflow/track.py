"""Following a model's own simulated fibre, as it moves, with an export's live receiver."""

import logging
from pathlib import Path

from fxdsp.chain.model import Model
from fxdsp.config.motion import Motion
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.link.moving import simulate_stream
from fxdsp.live.diagnosis import diagnosed
from fxdsp.live.tracking import Tracking, state_symbols, tracked
from fxdsp.support.errors import FxdspError

_DEFAULT_SYMBOLS = 2**18

log = logging.getLogger(__name__)


def track(
    model: Model,
    export: str | Path,
    motion: Motion | None = None,
    *,
    symbols: int | None = None,
    slow_loop: bool = True,
    seed: int = 0,
) -> Tracking:
    """Simulate the model's fibre as it moves, and follow it with an export's live receiver.

    If a lock fails or the SNR is short, warnings name the cause that the stream shows.

    Args:
        model: A model that was trained on a simulated link.
        export: The folder of its export with a live receiver.
        motion: How the state of polarization, the level, the lasers and the clock move, and the converters'
            faults. By default there is none of these.
        symbols: The stream's length. By default 262,144, or what the drift needs.
        slow_loop: Retrain the PMD sections once after each step of drift. Time stands still while the host
            works, as it nearly does for a fibre that drifts over minutes.
        seed: Picks the symbols, the noise and the axes of rotation.

    Returns:
        The eSNR against time of the live receiver, and of two simpler ones.

    Raises:
        FxdspError: The export has no live receiver or is from another model, the model's fibre is not a
            simulated one, or the stream is too short for the motion.
    """
    motion = motion or Motion()
    live = ExportFolder.open(export).required_receiver()
    link = model.held_out.simulated_with
    if live.chain.model_id != model.chain.identifier():
        raise FxdspError(
            f"The export in {export} is not from this model. Run `fxdsp export --receiver` again."
        )
    if link is None:
        raise FxdspError(
            "The model was trained on a capture whose fibre fxdsp does not know, so it cannot move it. "
            "Train on a simulation of the link, or run a long capture through `fxdsp apply --engine fixed`."
        )
    needed = (motion.drift_steps + 1) * state_symbols(live)
    if symbols is not None and symbols < needed:
        raise FxdspError(f"{symbols:,} symbols are too few for this motion. Give at least {needed:,}.")
    stream = simulate_stream(link, symbols or max(_DEFAULT_SYMBOLS, needed), motion, seed=seed)
    tracking, reception = tracked(model, live, stream, motion, slow_loop)
    if tracking.live.esnr_db is None and reception.locked.any():
        log.warning("The receiver locked too late to be measured. Give more symbols.")
    diagnosed(live, stream, reception, tracking.live.esnr_db)
    return tracking
