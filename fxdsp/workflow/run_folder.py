"""A run folder: where each command finds what the one before it left."""

from dataclasses import dataclass
from pathlib import Path

from fxdsp.chain.model import Model
from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Format

SYNTH_FORMAT = Format("fxdsp-synth", 1)
COSIM_FORMAT = Format("fxdsp-cosim", 1)
COMPARE_FORMAT = Format("fxdsp-compare", 1)


def verdict_path(export: ExportFolder, blocks: bool = False) -> Path:
    """Return where `cosim` records its result, for the whole design or for its single `blocks`."""
    return export.path / "sim" / ("blocks_verdict.json" if blocks else "verdict.json")


def synthesis_path(export: ExportFolder, target: str) -> Path:
    """Return where `synth` records its result for a target."""
    return export.path / f"synth_{target}.json"


@dataclass(frozen=True)
class RunFolder:
    """The files of one run. Each reader refuses one that is missing or stale, and says what to run."""

    path: Path

    @property
    def model_path(self) -> Path:
        return self.path / "model.npz"

    @property
    def export_path(self) -> Path:
        return self.path / "export"

    @property
    def optimized_path(self) -> Path:
        return self.path / "optimized" / "design.json"

    def optimized(self, model: Model) -> FixedChain:
        """Return the optimized design, which must come from `model`."""
        if not self.optimized_path.exists():
            raise FxdspError(f"There is no optimized design in {self.path}. Run `fxdsp optimize` first.")
        design = FixedChain.load(self.optimized_path)
        if design.model_id != model.chain.identifier():
            raise FxdspError(
                "The optimized design is older than the run's model. Run `fxdsp optimize` again."
            )
        return design

    def model(self) -> Model:
        """Load the run's model."""
        if not self.model_path.exists():
            raise FxdspError(
                f"There is no trained model in {self.path}. Run `fxdsp train` first, or check --run."
            )
        return Model.load(self.model_path)

    def export(self, elsewhere: Path | None = None) -> ExportFolder:
        """Return the export named, or else the one in the run, which must come from its current model."""
        if elsewhere is not None:
            return ExportFolder.open(elsewhere)
        if not self.export_path.exists():
            self.model()
        export = ExportFolder.open(self.export_path)
        if self.model_path.exists() and export.layout.design.model_id != self.model().chain.identifier():
            raise FxdspError(
                f"The export in {export.path} is older than the run's model. Run `fxdsp export` again."
            )
        return export
