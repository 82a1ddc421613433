"""Writing a design as Verilog, coefficient files, hand-over files, a datasheet and a testbench."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fxdsp.config.design_options import Rounding, check_choice
from fxdsp.config.export_options import DEFAULT_CLOCK_MHZ, Constants, check_layout
from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.bounds import needed_bits
from fxdsp.hardware.cd_sums import cd_sums
from fxdsp.hardware.cost import block_cost, design_cost
from fxdsp.hardware.folder import DESIGN, write_folder
from fxdsp.hardware.layout import Layout
from fxdsp.hardware.registers import CONTROL_WORDS, RegisterMap
from fxdsp.hardware.templates import ROOT, render
from fxdsp.hardware.vectors import example_blocks, vector_files
from fxdsp.receiver.kinds import Kind
from fxdsp.receiver.model import Model
from fxdsp.support import progress
from fxdsp.support.files import Format

COEFFICIENTS_FORMAT = Format("fxdsp-coefficients", 1)
_ROUNDING_CODES = {Rounding.FLOOR: 0, Rounding.HALF_UP: 1, Rounding.HALF_EVEN: 2}
_SIM_FILES = ("Makefile", "run.py", "simulators.py", "bench.py", "bus.py", "tb_chain.py", "tb_blocks.py")

Files = dict[str, bytes]


def export(
    model: Model,
    design: FixedChain,
    folder: str | Path,
    *,
    lanes: int = 1,
    static: bool = False,
    constants: Constants | str = Constants.ADDERS,
    prefix: str = "fxdsp",
    clock_mhz: float = DEFAULT_CLOCK_MHZ,
) -> Path:
    """Write `design` to `folder` and return its path. `model` gives the test vectors' link samples.

    With `static`, the PMD coefficients are constants and there is no AXI4-Lite port. `constants` says how
    the CD filters multiply. `prefix` starts every module's name, and `clock_mhz` goes into the constraint.
    """
    check_choice(constants, Constants)
    check_layout(lanes, prefix, clock_mhz)
    layout = Layout(design, lanes, prefix, Constants(constants), static)
    with progress.task("Writing the export"):
        context = {
            "config": model.config,
            "design": design,
            "design_id": design.identifier(),
            "layout": layout,
            "prefix": prefix,
            "clock_mhz": clock_mhz,
            "rounding": _ROUNDING_CODES[design.rounding],
            "examples": example_blocks(design),
            "registers": RegisterMap.of(design),
            "control_words": CONTROL_WORDS,
        }
        files = _verilog(layout, context)
        files |= _hand_over(layout, context | {"rtl_files": list(files)}) | _coefficients(design, context)
        files |= {f"sim/{name}": (ROOT / "sim" / name).read_bytes() for name in _SIM_FILES}
        files["sim/harness.v"] = render("hdl_templates/harness.v", context)
        files |= {f"sim/vectors/{name}": text for name, text in vector_files(layout, model.held_out).items()}
        write_folder(Path(folder), layout, files)
    return Path(folder)


def _verilog(layout: Layout, context: dict[str, Any]) -> Files:
    """Return the modules, each after those that it uses."""
    blocks, files = layout.design.blocks, {}

    def add(template: str, suffix: str = "", **own: Any) -> None:
        files[f"rtl/{layout.prefix}_{template}{suffix}.v"] = render(
            f"hdl_templates/{template}.v", context | own
        )

    kinds = dict.fromkeys(block.kind.value for block in blocks if not block.traits.hard_wired)
    shared = ["requantize", "delay_line", "sample_window", "skid_buffer"]
    shared += ["dot_product"] * bool(kinds) + ["power_filter"] * (Kind.KERR in kinds) + list(kinds)
    if not layout.static:
        shared += ["control", "saturation_counter"] + ["coefficient_bank"] * any(
            b.is_rewritable for b in blocks
        )
    for name in shared:
        add(name)
    for block in blocks:
        for name in ("cd_sums", "cd_filter") if block.traits.hard_wired else ():
            add(name, f"_{block.step:02}", block=block, sums=cd_sums(block, layout.constants))
    for number, step in enumerate(layout.design.steps):
        add("step", f"_{number:02}", step=step)
    add("top")
    return files


def _hand_over(layout: Layout, context: dict[str, Any]) -> Files:
    design = layout.design
    context = context | {
        "cost": design_cost(design, layout.constants),
        "block_costs": {block.name: block_cost(block, layout.constants) for block in design.blocks},
        "needed_bits": {name: bits for block in design.blocks for name, bits in needed_bits(block).items()},
    }
    names = ["files.f", "datasheet.md", "clock.sdc"] + ["registers.h"] * (not layout.static)
    files = {name: render(f"export/{name}", context) for name in names}
    return files | {f"{layout.prefix}.core": render("export/design.core", context), DESIGN: design.to_json()}


def _coefficients(design: FixedChain, context: dict[str, Any]) -> Files:
    memories = list(_memories(design))
    listed = {name: {"bits": bits, "values": values} for name, bits, values in memories}
    files = {
        "coefficients.h": render("export/coefficients.h", context | {"memories": memories}),
        "coefficients.json": COEFFICIENTS_FORMAT.to_json({"blocks": listed}),
    }
    for name, bits, values in memories:
        words = [f"{value % 2**bits:0{-(-bits // 4)}x}" for value in values]
        files[f"{name}.mem"] = "".join(f"{word}\n" for word in words).encode()
        for kind in ("coe", "mif"):
            files[f"{name}.{kind}"] = render(
                f"export/memory.{kind}", {"name": name, "bits": bits, "words": words}
            )
    return {f"coefficients/{name}": content for name, content in files.items()}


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
