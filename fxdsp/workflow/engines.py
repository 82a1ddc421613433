"""Running a receiver on a capture with any of the four engines."""

import logging
import math
from functools import partial
from pathlib import Path
from typing import Literal

from fxdsp.capture.capture import Capture
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.trace import FixedRun, run_engine
from fxdsp.hardware.folder import ExportFolder
from fxdsp.hardware.rtl_engine import run_rtl
from fxdsp.receiver.model import LEVEL_TOLERANCE_DB, Model
from fxdsp.receiver.stream import Samples, run_chain
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, rms
from fxdsp.support.errors import FxdspError

EngineName = Literal["float", "fixed", "fxpmath", "rtl"]
_LEVEL_SAMPLES = 2**18

log = logging.getLogger(__name__)


def apply(
    receiver: Model | FixedChain | str | Path,
    capture: Capture,
    engine: EngineName | None = None,
    *,
    simulator: str | None = None,
) -> ComplexArray:
    """Return the receiver's output before the matched filter: aligned with `rx`, at the scale of `tx`.

    A model runs on the engine "float". A design, or the path of an export, runs on "fixed" (the default) or
    "fxpmath", and an export also on "rtl". Those three give identical arrays.
    """
    return run(receiver, capture, engine, simulator).out


def run(
    receiver: Model | FixedChain | str | Path,
    capture: Samples,
    engine: EngineName | None,
    simulator: str | None,
) -> FixedRun:
    """Do `apply`, and also return the saturations where the engine counts them."""
    if isinstance(receiver, Model):
        if engine not in (None, "float"):
            raise FxdspError(f"A model runs only on the float engine, not on {engine!r}. Quantize it first.")
        warn_of_level(capture, receiver.chain.input_scale)
        return FixedRun(run_chain(receiver.chain, capture), {})
    source = receiver if isinstance(receiver, FixedChain) else ExportFolder.open(receiver)
    design = source if isinstance(source, FixedChain) else source.layout.design
    warn_of_level(capture, design.input_scale)
    if engine in (None, "fixed"):
        return run_fixed(design, capture)
    if engine == "fxpmath":
        from fxdsp.fixed import reference

        with progress.task("Running the fxpmath model"):
            return run_engine(design, partial(reference.trace, design), capture, 2**13)
    if engine == "rtl" and isinstance(source, ExportFolder):
        return FixedRun(run_rtl(source, capture, simulator), {})
    raise FxdspError(
        f"A design runs on fixed or fxpmath, and an export's folder also on rtl, but not on {engine!r}."
    )


def warn_of_level(capture: Samples, input_scale: float) -> None:
    """Say so if a capture is not at the level that the input scale was fixed on."""
    start = capture.rx[: max(1, _LEVEL_SAMPLES // capture.rx.shape[-1]), :, :_LEVEL_SAMPLES]
    level_db = 20 * math.log10(rms(start) * input_scale + 1e-30)
    if abs(level_db) > LEVEL_TOLERANCE_DB:
        log.warning(
            "These samples are %+.1f dB from the level of the training data, "
            "and the model's input scale is fixed. Rescale rx, or train on data of this level.",
            level_db,
        )
