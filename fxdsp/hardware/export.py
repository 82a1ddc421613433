"""Writing a design as Verilog, coefficient files, a datasheet and a testbench."""

from collections.abc import Iterator
from pathlib import Path

from fxdsp import progress
from fxdsp.files import Format
from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.cd_sums import cd_sums
from fxdsp.hardware.cost import block_cost, design_cost
from fxdsp.hardware.folder import DESIGN, write_folder
from fxdsp.hardware.layout import Layout
from fxdsp.hardware.templates import ROOT, render
from fxdsp.hardware.vectors import example_blocks, vector_files
from fxdsp.limits import Rounding
from fxdsp.receiver.chain import Kind
from fxdsp.receiver.model import Model

COEFFICIENTS_FORMAT = Format("fxdsp-coefficients", 1)
_BUILDING_BLOCKS = ("requantize", "dot_product", "delay_line", "sample_window", "skid_buffer")
_ROUNDING_CODES = {Rounding.FLOOR: 0, Rounding.HALF_UP: 1, Rounding.HALF_EVEN: 2}
_SIM_FILES = ("Makefile", "run.py", "simulators.py", "bench.py", "tb_chain.py", "tb_blocks.py")


def export(model: Model, design: FixedChain, folder: str | Path, *, lanes: int = 1) -> Path:
    """Write `design` to `folder` and return its path. `model` gives the test vectors' link samples."""
    layout = Layout(design, lanes)
    with progress.task("Writing the export"):
        write_folder(Path(folder), layout, export_files(model, layout))
    return Path(folder)


def export_files(model: Model, layout: Layout) -> dict[str, bytes]:
    """Return every file of an export, by its path in the folder."""
    design, prefix = layout.design, layout.prefix
    memories = list(_memories(design))
    context = {
        "config": model.config,
        "design": design,
        "design_id": design.identifier(),
        "layout": layout,
        "prefix": prefix,
        "rounding": _ROUNDING_CODES[design.rounding],
        "examples": example_blocks(design),
        "memories": memories,
        "cost": design_cost(design, layout.constants),
        "block_costs": {block.name: block_cost(block, layout.constants) for block in design.blocks},
    }
    modules = [*_BUILDING_BLOCKS, *(b.kind for b in example_blocks(design) if b.kind is not Kind.CD_FILTER)]
    modules += ["power_filter"] if any(block.kerr for block in design.blocks) else []
    files = {f"rtl/{prefix}_{name}.v": render(f"hdl_templates/{name}.v", context) for name in modules}
    for block in design.blocks:
        for name in ("cd_sums", "cd_filter") if block.kind is Kind.CD_FILTER else ():
            own = {"block": block, "sums": cd_sums(block, layout.constants)}
            files[f"rtl/{prefix}_{name}_{block.step:02}.v"] = render(f"hdl_templates/{name}.v", context | own)
    for number, step in enumerate(design.steps):
        files[f"rtl/{prefix}_step_{number:02}.v"] = render("hdl_templates/step.v", context | {"step": step})
    files[f"rtl/{prefix}_top.v"] = render("hdl_templates/top.v", context)
    files["files.f"] = render("export/files.f", {"rtl_files": list(files)})
    files["datasheet.md"] = render("export/datasheet.md", context)
    files[DESIGN] = design.to_json()

    files["coefficients/coefficients.h"] = render("export/coefficients.h", context)
    listed = {name: {"bits": bits, "values": values} for name, bits, values in memories}
    files["coefficients/coefficients.json"] = COEFFICIENTS_FORMAT.to_json({"blocks": listed})
    for name, bits, values in memories:
        files[f"coefficients/{name}.mem"] = "".join(
            f"{v % 2**bits:0{-(-bits // 4)}x}\n" for v in values
        ).encode()

    files |= {f"sim/{name}": (ROOT / "sim" / name).read_bytes() for name in _SIM_FILES}
    files["sim/harness.v"] = render("hdl_templates/harness.v", context)
    return files | {
        f"sim/vectors/{name}": text for name, text in vector_files(layout, model.held_out).items()
    }


def _memories(design: FixedChain) -> Iterator[tuple[str, int, list[int]]]:
    """Yield the name, width and values of each list of stored numbers."""
    for block in design.blocks:
        name = block.name.replace(".", "_")
        if block.coefficients:
            yield name, block.coef_bits, list(block.coefficients)
        if block.kerr:
            yield (
                f"{name}_table",
                block.kerr.table_bits,
                [part for entry in block.kerr.table for part in entry],
            )
