"""`fxdsp export`."""

from __future__ import annotations

import math
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.output import Results, reporting
from fxdsp.config.design_options import DEFAULT_ROUNDING, CdFilters, Rounding, check_bits
from fxdsp.config.export_options import MAX_LANES, Constants, ExportOptions, Pipeline, flag_of
from fxdsp.support.errors import FxdspError

if TYPE_CHECKING:
    from fxdsp.chain.model import Model
    from fxdsp.fixed.design import FixedChain
    from fxdsp.hardware.export.folder import ExportFolder
    from fxdsp.hardware.rtl.layout import Layout

_DEFAULTS = ExportOptions()


def _number(text: str, metavar: str = "N") -> Any:
    return Option(metavar=metavar, help=text)


def export(  # noqa: PLR0913, PLR0917
    bits: Annotated[
        int | None, _number("Bits of each coefficient and each signal between steps, 4 to 18. Default: 10.")
    ] = None,
    coef_bits: Annotated[int | None, _number("Overrides --bits for the coefficients.")] = None,
    signal_bits: Annotated[int | None, _number("Overrides --bits for the signals.")] = None,
    guard_bits: Annotated[
        int | None, _number("Extra bits for signals inside a step, 0 to 6. Default: 3.")
    ] = None,
    rounding: Annotated[
        Rounding | None, Option(help=f"How signals are rounded. Default: {DEFAULT_ROUNDING}.")
    ] = None,
    optimized: Annotated[
        bool, Option("--optimized", help="Export the design that `fxdsp optimize` found.")
    ] = False,
    lanes: Annotated[
        int | None, _number(f"Samples a clock, 1 to {MAX_LANES}. Default: {_DEFAULTS.lanes}.", "P")
    ] = None,
    static: Annotated[
        bool, Option("--static", help="Constant PMD coefficients, and no AXI4-Lite port.")
    ] = False,
    constants: Annotated[
        Constants | None, Option(help=f"What the CD filters are built from. Default: {_DEFAULTS.constants}.")
    ] = None,
    prefix: Annotated[
        str | None, Option(metavar="NAME", help=f"Starts each module's name. Default: {_DEFAULTS.prefix}.")
    ] = None,
    clock_mhz: Annotated[
        float | None, _number(f"The clock in the constraint file. Default: {_DEFAULTS.clock_mhz:g}.", "F")
    ] = None,
    pipeline: Annotated[
        Pipeline | None,
        Option(help=f"How often the logic is cut by registers. Default: {_DEFAULTS.pipeline}."),
    ] = None,
    free_running: Annotated[
        bool, Option("--free-running", help="No tready: the stream cannot be stalled, and is smaller.")
    ] = False,
    flush: Annotated[
        bool, Option("--flush", help="Push each frame out at its tlast, without the group delay: for DMA.")
    ] = False,
    bus_clock_mhz: Annotated[
        float | None, _number("Give the AXI4-Lite port a clock of its own, at this rate.", "F")
    ] = None,
    active_low_reset: Annotated[
        bool, Option("--active-low-reset", help="The reset port is rst_n instead of rst.")
    ] = False,
    booth: Annotated[
        bool | None,
        Option(
            "--booth/--no-booth",
            help="Booth multipliers: smaller in an ASIC, but no DSP blocks. Default: if free-running.",
        ),
    ] = None,
    receiver: Annotated[
        bool,
        Option("--receiver", help="Add the loops that hold a live fibre: samples in, symbols out. For QAM."),
    ] = False,
    steer: Annotated[
        bool,
        Option(
            "--steer", help="Add SOP tracking to the receiver, for a polarization that moves fast and far."
        ),
    ] = False,
    update_for: Annotated[
        Path | None, Option(metavar="EXPORT", help="Write only new register values for this earlier export.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to write. Default: RUN/export, or RUN/update.")
    ] = None,
    run: options.Run = options.DEFAULT_RUN,
    as_json: options.Json = False,
    cd_filters: Annotated[
        CdFilters | None,
        Option(help="Direct forms or overlap-save. Default: auto, the cheaper for each filter."),
    ] = None,
) -> None:
    """Quantize the model, and write Verilog, coefficients, a testbench and a datasheet."""
    chosen = _given_export_options(locals())
    with reporting(as_json) as results:
        widths = given(
            bits=bits,
            coef_bits=coef_bits,
            signal_bits=signal_bits,
            guard_bits=guard_bits,
            rounding=rounding,
            cd_filters=cd_filters,
        )
        check_bits(bits, coef_bits, signal_bits, guard_bits=guard_bits or 0)
        export_options = ExportOptions(**chosen)
        if update_for:
            refuse(
                "--update-for keeps the earlier export's formats",
                widths | chosen | given(optimized=optimized),
            )
        if optimized:
            refuse("--optimized has its own word lengths and filters", widths)
        from fxdsp.hardware.export.quantize import check_combination
        from fxdsp.workflow.run_folder import RunFolder

        folder = RunFolder(run)
        model = folder.model()
        if update_for:
            results.values |= _write_update(model, update_for, out or run / "update", results)
            return
        check_combination(model, export_options, cd_filters or CdFilters.AUTO)
        if export_options.needs_direct_forms and cd_filters is not CdFilters.FFT and not optimized:
            widths["cd_filters"] = CdFilters.DIRECT
        design = folder.optimized(model) if optimized else fxdsp.quantize(model, **widths)
        results.values |= write_export(model, design, out or folder.export_path, results, export_options)
        if out:
            results.say("To use this export in cosim, synth, compare or apply, name it with --export.")


def _given_export_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return those of the command's arguments that are `ExportOptions`, and that the user set."""
    names = {field.name for field in fields(ExportOptions)}
    chosen = given(**{name: value for name, value in arguments.items() if name in names})
    if arguments["booth"] is False:  # --no-booth is the one flag that sets False
        chosen["booth"] = False
    return chosen


def write_export(
    model: Model, design: FixedChain, folder: Path, results: Results, chosen: ExportOptions = _DEFAULTS
) -> dict[str, Any]:
    """Export, and say what the result costs and how fast it is. Return the same as JSON values."""
    from fxdsp.hardware.export.folder import ExportFolder
    from fxdsp.hardware.rtl.area import design_area, millions
    from fxdsp.hardware.rtl.cost import multiplications_per_2d
    from fxdsp.hardware.rtl.rate import Rate

    written = ExportFolder.open(fxdsp.export(model, design, folder, **asdict(chosen)))
    layout = written.layout
    design = layout.design
    lanes = layout.lanes
    latency = layout.latency
    count = round(lanes * layout.cost.multipliers)
    results.say(
        f"Exported up to {design.coef_bits}-bit coefficients and {design.signal_bits}-bit signals: "
        f"{count:,} multipliers, {latency} clocks of latency. See {folder / 'datasheet.md'}"
    )
    if layout.booth:
        results.say(
            "The multipliers are spelt out for a cell library. For an FPGA's DSP blocks, add --no-booth."
        )
    rate = Rate.of(model.config, lanes, chosen.clock_mhz)
    area = design_area(layout)
    needed_area = design_area(layout, rate.needed_lanes)
    results.say(
        f"At {rate.clock_mhz:g} MHz it takes {rate.samples_gsps:.4g} GS/s, in about {millions(area)} M gate "
        f"equivalents. The line rate of {rate.needed_gsps:g} GS/s needs {rate.needed_lanes} lane(s), and "
        f"about {millions(needed_area)} M."
    )
    per_2d = multiplications_per_2d(design, layout.cost)
    results.say(f"It takes {per_2d:,.0f} real multiplications a symbol of one polarization (RM/2D).")
    return (
        _show_ffts(layout, rate.needed_lanes, results)
        | _show_receiver(written, results)
        | {
            "export": folder,
            "coef_bits": design.coef_bits,
            "signal_bits": design.signal_bits,
            "lanes": lanes,
            "multipliers": count,
            "real_multiplications": layout.cost.real_multiplications,
            "real_multiplications_per_2d": per_2d,
            "samples_per_symbol": design.samples_per_symbol,
            "latency_clocks": latency,
            "group_delay_samples": design.delay,
            "sample_rate_gsps": rate.samples_gsps,
            "line_rate_gsps": rate.needed_gsps,
            "line_rate_lanes": rate.needed_lanes,
            "estimated_gate_equivalents": round(area),
            "line_rate_gate_equivalents": round(needed_area),
        }
    )


def _show_ffts(layout: Layout, needed_lanes: int, results: Results) -> dict[str, Any]:
    from fxdsp.hardware.rtl.forms import efficient_lanes, fft_sizes, used_share

    design = layout.design
    sizes = fft_sizes(design)
    values: dict[str, Any] = {"fft_sizes": sizes}
    if not design.has_ffts:
        return values
    used = used_share(design, layout.lanes)
    efficient = efficient_lanes(design, needed_lanes)
    best = min(efficient.values())
    results.say(
        f"{sum(map(bool, sizes))} of the {len(sizes)} CD filters are overlap-save, with FFTs of "
        f"{', '.join(f'{size:,}' for size in sorted(set(filter(None, sizes))))} points. These lanes keep the "
        f"FFTs {100 * used:.0f} % busy. With {', '.join(map(str, efficient))} lanes they waste "
        + ("nothing." if best == 1 else f"the least, {math.ceil(100 * (1 - best))} % at most.")
    )
    return values | {"fft_busy_share": used, "efficient_lanes": list(efficient)}


def _show_receiver(export: ExportFolder, results: Results) -> dict[str, Any]:
    from fxdsp.hardware.export.receiver import added_share
    from fxdsp.hardware.live.cost import added_bit_operations

    live = export.receiver
    if not live:
        return {}
    share = added_share(live, export.layout)
    results.say(
        f"Those figures are the chain's. The live receiver around it adds {100 * share:.1f} % to its bit "
        f"operations. See {export.path / 'receiver.md'}"
    )
    added = sum(added_bit_operations(live).values())
    return {"receiver": {"added_bit_operations": added, "added_share": share, "delay_symbols": live.delay}}


def _write_update(model: Model, export: Path, folder: Path, results: Results) -> dict[str, Any]:
    design = fxdsp.export_update(model, export, folder)
    esnr_db = fxdsp.esnr_db(fxdsp.apply(design, model.held_out), model.held_out, model.config)
    results.say(
        f"Wrote register values to {folder}. With them the design gives {esnr_db:.2f} dB on held-out data."
    )
    return {"update": folder, "esnr_db": esnr_db, "float_esnr_db": model.esnr_db}


def given(**values: Any) -> dict[str, Any]:
    """Return the options that the user set."""
    return {name: value for name, value in values.items() if value is not None and value is not False}


def refuse(reason: str, chosen: dict[str, Any]) -> None:
    """Fail if any of these options was set."""
    if chosen:
        raise FxdspError(f"{reason}. Leave out {', '.join(map(flag_of, chosen))}.")
