"""Writing a design as Verilog, coefficient files, hand-over files, a datasheet and a testbench."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from fxdsp.chain.model import Model
from fxdsp.config.export_options import ExportOptions, takes_export_options
from fxdsp.config.oversampling import describe
from fxdsp.fixed.design import FRACTION_BITS, SHAPING_TAP_SHIFT, FixedChain
from fxdsp.hardware.export.folder import DESIGN, write_folder
from fxdsp.hardware.export.quantize import buildable
from fxdsp.hardware.export.receiver import ports_of, receiver_files, receiver_for
from fxdsp.hardware.export.tolerances import tolerances
from fxdsp.hardware.rtl.area import design_area, millions
from fxdsp.hardware.rtl.blocks import COEFFICIENT_ORDER, Part
from fxdsp.hardware.rtl.bounds import needed_bits
from fxdsp.hardware.rtl.cd_text import cd_text
from fxdsp.hardware.rtl.cost import multiplications_per_2d
from fxdsp.hardware.rtl.fft_engine import MOST_DELAY_REGISTERS, ConstantStage, TableStage, busy_share
from fxdsp.hardware.rtl.forms import efficient_lanes
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.hardware.rtl.ports import AXIL_SIGNALS, by_clock, top_ports
from fxdsp.hardware.rtl.rate import Rate, bits_per_symbol
from fxdsp.hardware.rtl.registers import CONTROL_BITS, CONTROL_WORDS, RegisterMap
from fxdsp.hardware.rtl.templates import ROOT, render
from fxdsp.hardware.stimuli.cases import example_blocks
from fxdsp.hardware.stimuli.vectors import vector_files
from fxdsp.support import progress
from fxdsp.support.files import Format

COEFFICIENTS_FORMAT = Format("fxdsp-coefficients", 1)
_CONSTANTS = {
    "tag_bits_of": {"VALID": 0, "LAST": 1, "COMMIT": 2},
    "control_words": CONTROL_WORDS,
    "control_bits": CONTROL_BITS,
    "axil_signals": AXIL_SIGNALS,
    "fraction_bits": FRACTION_BITS,
    "shaping_tap_shift": SHAPING_TAP_SHIFT,
    "coefficient_order": COEFFICIENT_ORDER,
    "most_delay_registers": MOST_DELAY_REGISTERS,
    "outside_share": 0.3,  # of a clock period, in the constraints on the ports
}

Files = dict[str, bytes]


class _Memory(NamedTuple):
    """A list of stored numbers, each of `bits` bits."""

    name: str
    bits: int
    values: list[int]


@takes_export_options
def export(model: Model, design: FixedChain, folder: str | Path, **options: Any) -> Path:
    """Write a design as Verilog, with its coefficients, constraints, datasheet and testbench.

    The Verilog equals the integer model bit for bit, which `cosim` checks. An earlier export in the folder
    is replaced; a file of it that was edited is kept under a new name, and other files stay.

    Args:
        model: The trained model. Its held-out data gives the test vectors' link samples.
        design: The fixed-point chain, from `quantize` or `optimize`.
        folder: Where to write.
        **options: The fields of `fxdsp.config.export_options.ExportOptions`, by keyword.

    Returns:
        The folder.

    Raises:
        FxdspError: An option is out of range, two exclude each other, or a stranger's file is in the way.
    """
    chosen = ExportOptions(**options)
    design = buildable(model, design, chosen)
    layout = Layout(design, **chosen.chain_options)
    live = receiver_for(model, layout, chosen.steer) if chosen.receiver else None
    with progress.task("Writing the export"):
        context = _CONSTANTS | {
            "model": model,
            "config": model.config,
            "design": design,
            "design_id": design.identifier(),
            "layout": layout,
            "staging": layout.staging,
            "prefix": layout.prefix,
            "clock_mhz": chosen.clock_mhz,
            "ports": top_ports(layout),
            "modules": _shared_modules(layout),
            "examples": [layout.part(block) for block in example_blocks(design)],
            "registers": RegisterMap.of(design),
        }
        files = _verilog(layout, context)
        if live:
            files |= receiver_files(live, layout, context)
        context["rtl_files"] = [name for name in files if name.startswith("rtl/")]
        context["receiver"] = chosen.receiver
        context["top"] = f"{layout.prefix}_{'receiver' if live else 'top'}"
        context["ports_by_clock"] = by_clock(ports_of(live, layout) if live else top_ports(layout))
        files |= _hand_over(layout, context) | _coefficients(design, context)
        files |= _testbench(layout, context)
        write_folder(Path(folder), layout, files, bits_per_symbol(model.config.signal))
    return Path(folder)


def _shared_modules(layout: Layout) -> list[str]:
    """Return the modules that are the same for all steps, each after those that it uses."""
    blocks = layout.design.blocks
    names = ["requantize", "delay_line"]
    if layout.stalls:
        names.append("skid_buffer")
    names += [name for block in blocks for name in layout.part(block).shared_modules]
    if layout.flush:
        names.append("frame_flush")
    if layout.bus_clock:
        names.append("bus_crossing")
    if not layout.static:
        names += ["control", "bus_hub", "saturation_counter"]
        if any(block.is_rewritable for block in blocks):
            names.append("coefficient_bank")
    return list(dict.fromkeys(names))


def _verilog(layout: Layout, context: dict[str, Any]) -> Files:
    files = {}

    def add(template: str, module: str, **values: Any) -> None:
        files[f"rtl/{layout.prefix}_{module}.v"] = render(f"hdl_templates/{template}.v", context | values)

    for name in context["modules"]:
        add(name, name.rpartition("/")[2])
    for number, step in enumerate(layout.design.steps):
        parts = [layout.part(block) for block in step]
        for part in parts:
            if part.block.fft:
                for template, module, values in _fft_modules(part):
                    if f"rtl/{layout.prefix}_{module}.v" not in files:
                        add(template, module, **values)
            elif part.block.traits.hard_wired:
                text = cd_text(part.sums, part.sums.cuts(layout.staging))
                add("cd_sums", f"cd_sums_{number:02}", block=part.block, sums=text)
                add(part.name, part.module, block=part.block, sums=text)
            if table := part.table:
                add("kerr_table", table.module, table=table)
        add("step", f"step_{number:02}", number=number, parts=parts)
    add("top", "top")
    return files


def _fft_modules(part: Part) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield the template, the name and the values of each module that is made for an overlap-save filter."""
    for stage in part.engine.stages:
        if isinstance(stage, ConstantStage):
            yield "fft/fft_constants", stage.module, {"rotator": stage}
        elif isinstance(stage, TableStage) and stage.rows > 1:
            yield "fft/fft_table", stage.module, {"table": stage}
    values = {"block": part.block, "engine": part.engine}
    yield "fft/fft", f"fft_{part.block.step:02}", values
    yield "fft/cd_filter", part.module, values


def _testbench(layout: Layout, context: dict[str, Any]) -> Files:
    """Return the folder sim: the cocotb tests and their runner, their vectors, and the Verilog benches."""
    sources = [ROOT / "sim/Makefile", ROOT / "sim/find_verilator.sh", *sorted((ROOT / "sim").glob("*.py"))]
    files = {
        path.name: path.read_bytes() for path in sources if context["receiver"] or "receiver" not in path.name
    }
    files["harness.v"] = render("hdl_templates/harness.v", context)
    vectors = vector_files(layout, context["model"].held_out)
    files |= {f"vectors/{name}": content for name, content in vectors.items()}
    link_beats = vectors["link_in.hex"].count(b"\n")
    files["tb_link.v"] = render("hdl_templates/tb_link.v", context | {"link_beats": link_beats})
    return {f"sim/{name}": content for name, content in files.items()}


def _hand_over(layout: Layout, context: dict[str, Any]) -> Files:
    """Return what an integrator needs beside the Verilog: file lists, datasheet, constraints and headers."""
    design = layout.design
    rate = Rate.of(context["config"], layout.lanes, context["clock_mhz"])
    context = context | {
        "rate": rate,
        "area": millions(design_area(layout)),
        "tolerances": tolerances(context["model"], design),
        "cost": layout.cost,
        "multiplications_per_2d": multiplications_per_2d(design, layout.cost),
        "samples_per_symbol": describe(design.oversampling),
        "busy_shares": {b.name: busy_share(b.fft, layout.lanes) for b in design.blocks if b.fft},
        "efficient_lanes": efficient_lanes(design, rate.needed_lanes),
        "block_costs": {block.name: layout.block_cost(block) for block in design.blocks},
        "needed_bits": {name: bits for block in design.blocks for name, bits in needed_bits(block).items()},
    }
    names = ["files.f", "datasheet.md", "clock.sdc", "clock.xdc", "LICENSE"]
    if not layout.static:
        names.append("registers.h")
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
        hex_digits = math.ceil(bits / 4)
        words = [f"{value % 2**bits:0{hex_digits}x}" for value in values]
        files[f"{name}.mem"] = "".join(f"{word}\n" for word in words).encode()
        for kind in ("coe", "mif"):
            files[f"{name}.{kind}"] = render(
                f"export/memory.{kind}", {"name": name, "bits": bits, "words": words}
            )
    return {f"coefficients/{name}": content for name, content in files.items()}


def _memories(design: FixedChain) -> Iterator[_Memory]:
    for block in design.blocks:
        name = block.name.replace(".", "_")
        if block.coefficients:
            yield _Memory(name, block.coef_bits, list(block.coefficients))
        if block.fft:
            yield _Memory(
                f"{name}_response",
                block.fft.factor_bits,
                [part for bin_ in block.fft.response for part in bin_],
            )
        if block.kerr:
            parts = [part for entry in block.kerr.table for part in entry]
            yield _Memory(f"{name}_table", block.kerr.table_bits, parts)
