"""Running an export's live receiver on a capture, with any of the three integer engines."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from fxdsp.capture.capture import Capture
from fxdsp.chain.stream import Samples
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.verify.receiver import verilog_receiver
from fxdsp.live.diagnosis import diagnosed
from fxdsp.live.engine import LiveEngine
from fxdsp.live.reception import Allocator, Reception, in_memory, received
from fxdsp.live.samples import receiver_input
from fxdsp.support.errors import FxdspError

_SPECIFICATION_PIECE_SYMBOLS = 1024
"""Short, so that its progress shows."""
_WHOLE_BLOCK = 2**62
"""The Verilog starts from reset in every call."""


def receive(
    export: str | Path,
    capture: Capture,
    engine: Literal["fixed", "fxpmath", "rtl"] = "fixed",
    *,
    simulator: str | None = None,
) -> Reception:
    """Run an export's live receiver on each block of a capture, from reset.

    It never sees `tx`. So after a blind search, the polarizations may be swapped against `tx`, and each
    rotated by a multiple of 90°. A receiver with a frame resolves both.

    If a lock fails or the SNR is short, warnings name the cause that the input shows.

    Args:
        export: The folder of an export with a live receiver.
        capture: The samples, which are resampled ideally if their nominal rate is not the chain's. If the
            model is of an imported recording, they may be its converters' raw values. A search needs tens of
            thousands of symbols in a block.
        engine: "fixed" is the fast integer model, "fxpmath" its specification, and "rtl" the Verilog. All
            give the same bits.
        simulator: For "rtl": "icarus" or "verilator". By default the one that will finish sooner.

    Returns:
        The symbols, and where the receiver was locked.

    Raises:
        FxdspError: The export has no live receiver, or the engine is unknown.
        CheckFailed: The Verilog does not give the integer model's bits.
    """
    return run_receiver(ExportFolder.open(export), capture, engine, simulator)


def run_receiver(
    export: ExportFolder,
    capture: Samples,
    engine: str,
    simulator: str | None,
    allocate: Allocator = in_memory,
) -> Reception:
    live = export.required_receiver()
    capture = receiver_input(live, capture)
    if engine == "fixed":
        reception = received(live, capture, partial(LiveEngine, live), allocate)
    elif engine == "fxpmath":
        from fxdsp.live.specification.receiver import Specification

        reception = received(
            live, capture, partial(Specification, live), allocate, _SPECIFICATION_PIECE_SYMBOLS
        )
    elif engine == "rtl":
        blocks, _, samples = capture.rx.shape
        with verilog_receiver(export, simulator, blocks * samples // live.lanes) as verilog:
            reception = received(live, capture, lambda: verilog, allocate, _WHOLE_BLOCK)
    else:
        raise FxdspError(f"A receiver runs on fixed, fxpmath or rtl, but not on {engine!r}.")
    return replace(reception, causes=diagnosed(live, capture, reception))
