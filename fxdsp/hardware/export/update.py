"""A register update on disk: the values to write over the bus, and the design that results."""

from pathlib import Path

from fxdsp.chain.model import Model
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.migration import migrated
from fxdsp.fixed.update import quantize_update
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.registers import RegisterMap
from fxdsp.hardware.rtl.templates import render
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Format, check_replaceable, write_atomically

UPDATE_FORMAT = Format("fxdsp-update", 2)
"""Version 2 holds a design of version 3."""
_VALUES = "update.json"
_HEADER = "update.h"


def export_update(model: Model, export: str | Path, folder: str | Path) -> FixedChain:
    """Write the register values that give an existing export the PMD sections of `model`.

    The hardware stays as it is: only the rewritable coefficients change, within the export's formats.

    Args:
        model: A model trained for the changed fibre, with the export's CD filters and filter lengths.
        export: The folder of the export that is to be updated.
        folder: Where to write update.json and update.h, which list byte addresses and values.

    Returns:
        The integer model of the hardware once the values are committed.

    Raises:
        FxdspError: The export has no coefficient registers, or the model does not fit it.
    """
    layout = ExportFolder.open(export).layout
    folder = Path(folder)
    if not any(block.is_rewritable for block in layout.design.blocks):
        raise FxdspError(f"The export in {export} has no PMD section to update. Train with model.pmd set.")
    if layout.static:
        raise FxdspError(f"The export in {export} has no coefficient registers. Export without --static.")
    check_replaceable(folder / _HEADER, _is_our_header)
    design = quantize_update(model, layout.design)
    content = {"design_id": layout.design.identifier(), "writes": RegisterMap.of(design).writes(design)}
    UPDATE_FORMAT.write_json(folder / _VALUES, content | {"design": design.model_dump(mode="json")})
    write_atomically(
        folder / _HEADER, render("export/update.h", content | {"prefix": layout.prefix}), _is_our_header
    )
    return design


def read_update(folder: Path, export: ExportFolder) -> FixedChain:
    """Return the design that an update for this export results in."""
    content = UPDATE_FORMAT.read_json(folder / _VALUES)
    if content.get("design_id") != export.layout.design.identifier():
        raise FxdspError(
            f"The update in {folder} is not for the export in {export.path}. Name that with --export."
        )
    try:
        design = FixedChain.model_validate(migrated(content.get("design")))
        writes = RegisterMap.of(export.layout.design).writes(design)
        if [list(write) for write in writes] != content["writes"]:
            raise ValueError
    except (ValueError, KeyError):
        raise FxdspError(
            f"The update in {folder} is damaged. Run `fxdsp export --update-for` again."
        ) from None
    return design


def _is_our_header(path: Path) -> bool:
    return path.read_bytes().startswith(b"/* fxdsp register update")
