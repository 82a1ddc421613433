"""Running a receiver on a capture with any of the four engines."""

from functools import partial
from pathlib import Path
from typing import Literal

from fxdsp.capture.capture import Capture
from fxdsp.chain import level
from fxdsp.chain.model import Model
from fxdsp.chain.stream import Samples, at_rate, run_chain
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.trace import FixedRun, run_engine
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.verify.rtl_engine import run_rtl
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import FxdspError

EngineName = Literal["float", "fixed", "fxpmath", "rtl"]
_FXPMATH_PIECE_SAMPLES = 2**13


def apply(
    receiver: Model | FixedChain | str | Path,
    capture: Capture,
    engine: EngineName | None = None,
    *,
    simulator: str | None = None,
) -> ComplexArray:
    """Run a receiver on a capture. The three engines of a fixed-point design give identical arrays.

    A warning is logged if the capture's level is so far from the training data's that it costs eSNR.

    Args:
        receiver: A float model, a fixed-point design, or the path of an export.
        capture: The samples. If their rate is not the receiver's, they are resampled ideally, there and back.
            Its `tx` is not used.
        engine: "float" for a model. For a design or an export, "fixed" (the default: the compiled integer
            model) or "fxpmath" (its specification). For an export also "rtl", which simulates the Verilog.
        simulator: For "rtl": "icarus" or "verilator". By default, whichever is installed and quicker.

    Returns:
        The output before the matched filter: complex, of the shape of `rx` and aligned with it, at the scale
        of `tx`.

    Raises:
        FxdspError: This receiver does not run on that engine, or there is no export at that path.
    """
    return run(receiver, capture, engine, simulator).out


def run(
    receiver: Model | FixedChain | str | Path,
    capture: Samples,
    engine: EngineName | None,
    simulator: str | None,
    model: Model | None = None,
) -> FixedRun:
    """Do `apply`, and also return the saturations where the engine counts them.

    Given the `model` that a design came from, a warning about the level can say what it costs.
    """
    source = receiver if isinstance(receiver, Model | FixedChain) else ExportFolder.open(receiver)
    if isinstance(source, Model):
        oversampling = source.config.model.oversampling
        reach = source.chain.delay
    else:
        design = source if isinstance(source, FixedChain) else source.layout.design
        oversampling = design.oversampling
        reach = design.reach
    saturations: dict[str, int] = {}

    def receive(samples: Samples) -> ComplexArray:
        if isinstance(source, Model):
            return _run_model(source, samples, engine)
        result = _run_design(source, samples, engine, simulator, model)
        saturations.update(result.saturations)
        return result.out

    return FixedRun(at_rate(capture, oversampling, reach, receive), saturations)


def _run_model(model: Model, capture: Samples, engine: EngineName | None) -> ComplexArray:
    if engine not in (None, "float"):
        raise FxdspError(f"A model runs only on the float engine, not on {engine!r}. Quantize it first.")
    level.warn_of_level(capture, model)
    return run_chain(model.chain, capture)


def _run_design(
    source: FixedChain | ExportFolder,
    capture: Samples,
    engine: EngineName | None,
    simulator: str | None,
    model: Model | None,
) -> FixedRun:
    design = source if isinstance(source, FixedChain) else source.layout.design
    if model and model.chain.identifier() == design.model_id:
        level.warn_of_level(capture, model)
    else:
        level.warn_of_level_error(capture, design.input_scale, lambda part: run_fixed(design, part).out)
    if engine in (None, "fixed"):
        return run_fixed(design, capture)
    if engine == "fxpmath":
        from fxdsp.fixed import reference

        with progress.task("Running the fxpmath model"):
            return run_engine(design, partial(reference.trace, design), capture, _FXPMATH_PIECE_SAMPLES)
    if engine == "rtl" and isinstance(source, ExportFolder):
        return FixedRun(run_rtl(source, capture, simulator), {})
    raise FxdspError(
        f"A design runs on fixed or fxpmath, and an export's folder also on rtl, but not on {engine!r}."
    )
