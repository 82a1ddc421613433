"""Running an export's live receiver on a capture, with any of the three integer engines."""

from functools import partial
from pathlib import Path
from typing import Any, Literal

from fxdsp.capture.capture import Capture
from fxdsp.chain.stream import Samples
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.verify.receiver import verilog_receiver
from fxdsp.live.engine import LiveEngine
from fxdsp.live.reception import Reception, received, warn_of_trouble
from fxdsp.support.errors import FxdspError


def receive(
    export: str | Path,
    capture: Capture,
    engine: Literal["fixed", "fxpmath", "rtl"] = "fixed",
    *,
    simulator: str | None = None,
) -> Reception:
    """Run the receiver of an export on each block, from reset. It never sees `tx`.

    So after a search, the polarizations may be swapped against `tx`, and each turned by a multiple of 90°.
    """
    return run_receiver(ExportFolder.open(export), capture, engine, simulator)


def run_receiver(
    export: ExportFolder, capture: Samples, engine: str, simulator: str | None, **more: Any
) -> Reception:
    live = export.required_receiver()
    export.warn_of_old_receiver()
    if engine == "fixed":
        result = received(live, capture, partial(LiveEngine, live), **more)
    elif engine == "fxpmath":
        from fxdsp.live.reference import Specification

        result = received(live, capture, partial(Specification, live), **more, piece_symbols=1024)
    elif engine == "rtl":
        blocks, _, samples = capture.rx.shape
        with verilog_receiver(export, simulator, blocks * samples // live.lanes) as verilog:
            result = received(live, capture, lambda: partial(verilog, live), **more, piece_symbols=2**62)
    else:
        raise FxdspError(f"A receiver runs on fixed, fxpmath or rtl, but not on {engine!r}.")
    warn_of_trouble(live, result)
    return result
