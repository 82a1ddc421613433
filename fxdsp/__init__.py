"""Train a learned fibre receiver (LDBP-PMD), quantize it, and export Verilog that equals the integer model.

The names in `__all__` are the public API. Each is imported on first use, so that only `simulate`, `train`
and `LdbpPmd` load PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fxdsp.capture.capture import Capture
    from fxdsp.capture.meter import esnr_db
    from fxdsp.chain.chain import Chain
    from fxdsp.chain.decide import decide
    from fxdsp.chain.model import Model
    from fxdsp.config.file import load_config
    from fxdsp.config.motion import Motion
    from fxdsp.config.schema import Config
    from fxdsp.fixed.design import FixedChain
    from fxdsp.hardware.export.quantize import quantize
    from fxdsp.hardware.export.refresh import refresh
    from fxdsp.hardware.export.update import export_update
    from fxdsp.hardware.export.write import export
    from fxdsp.hardware.synth.figures import Synthesis
    from fxdsp.hardware.synth.synthesis import synth
    from fxdsp.hardware.verify.cosim import Verdict, cosim
    from fxdsp.importer.import_recording import import_recording
    from fxdsp.link.moving import simulate_stream
    from fxdsp.link.simulate import simulate
    from fxdsp.report.compare import Comparison, compare
    from fxdsp.report.page import write_report
    from fxdsp.search.search import Optimized, optimize
    from fxdsp.support.errors import CheckFailed, FxdspError
    from fxdsp.training.module import LdbpPmd
    from fxdsp.training.train import train
    from fxdsp.workflow.engines import apply
    from fxdsp.workflow.import_ldbp import import_ldbp
    from fxdsp.workflow.receive import receive
    from fxdsp.workflow.track import track

_HOMES = {
    "Capture": "capture.capture",
    "Chain": "chain.chain",
    "CheckFailed": "support.errors",
    "Comparison": "report.compare",
    "Config": "config.schema",
    "FixedChain": "fixed.design",
    "FxdspError": "support.errors",
    "LdbpPmd": "training.module",
    "Model": "chain.model",
    "Motion": "config.motion",
    "Optimized": "search.search",
    "Synthesis": "hardware.synth.figures",
    "Verdict": "hardware.verify.cosim",
    "apply": "workflow.engines",
    "compare": "report.compare",
    "cosim": "hardware.verify.cosim",
    "decide": "chain.decide",
    "esnr_db": "capture.meter",
    "export": "hardware.export.write",
    "export_update": "hardware.export.update",
    "import_ldbp": "workflow.import_ldbp",
    "import_recording": "importer.import_recording",
    "load_config": "config.file",
    "optimize": "search.search",
    "quantize": "hardware.export.quantize",
    "receive": "workflow.receive",
    "refresh": "hardware.export.refresh",
    "simulate": "link.simulate",
    "simulate_stream": "link.moving",
    "synth": "hardware.synth.synthesis",
    "track": "workflow.track",
    "train": "training.train",
    "write_report": "report.page",
}

__all__ = [
    "Capture",
    "Chain",
    "CheckFailed",
    "Comparison",
    "Config",
    "FixedChain",
    "FxdspError",
    "LdbpPmd",
    "Model",
    "Motion",
    "Optimized",
    "Synthesis",
    "Verdict",
    "apply",
    "compare",
    "cosim",
    "decide",
    "esnr_db",
    "export",
    "export_update",
    "import_ldbp",
    "import_recording",
    "load_config",
    "optimize",
    "quantize",
    "receive",
    "refresh",
    "simulate",
    "simulate_stream",
    "synth",
    "track",
    "train",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
