"""`fxdsp export`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.output import reporting
from fxdsp.errors import FxdspError
from fxdsp.limits import Constants, Rounding, check_bits, check_layout


def _number(text: str, metavar: str = "N") -> Any:
    return Option(metavar=metavar, help=text)


def export(
    bits: Annotated[
        int | None, _number("Bits of each coefficient and each signal between steps, 4 to 18. Default: 10.")
    ] = None,
    coef_bits: Annotated[int | None, _number("Overrides --bits for the coefficients.")] = None,
    signal_bits: Annotated[int | None, _number("Overrides --bits for the signals.")] = None,
    guard_bits: Annotated[
        int | None, _number("Extra bits for signals inside a step, 0 to 6. Default: 3.")
    ] = None,
    rounding: Annotated[Rounding | None, Option(help="How signals are rounded. Default: half-up.")] = None,
    optimized: Annotated[
        bool, Option("--optimized", help="Export the design that `fxdsp optimize` found.")
    ] = False,
    lanes: Annotated[int | None, _number("Samples a clock, 1 to 128. Default: 1.", "P")] = None,
    static: Annotated[
        bool, Option("--static", help="Constant PMD coefficients, and no AXI4-Lite port.")
    ] = False,
    constants: Annotated[
        Constants | None, Option(help="What the CD filters are built from. Default: adders.")
    ] = None,
    prefix: Annotated[
        str | None, Option(metavar="NAME", help="Starts each module's name. Default: fxdsp.")
    ] = None,
    clock_mhz: Annotated[
        float | None, _number("The clock in the constraint file. Default: 400.", "F")
    ] = None,
    update_for: Annotated[
        Path | None, Option(metavar="EXPORT", help="Write only new register values for this earlier export.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to write. Default: RUN/export, or RUN/update.")
    ] = None,
    run: options.Run = options.DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Quantize the model, and write Verilog, coefficients, a testbench and a datasheet."""
    with reporting(as_json) as results:
        widths = _given(
            bits=bits, coef_bits=coef_bits, signal_bits=signal_bits, guard_bits=guard_bits, rounding=rounding
        )
        shape = _given(
            lanes=lanes, static=static or None, constants=constants, prefix=prefix, clock_mhz=clock_mhz
        )
        check_bits(bits, coef_bits, signal_bits, guard_bits=guard_bits or 0)
        check_layout(**_given(lanes=lanes, prefix=prefix, clock_mhz=clock_mhz))
        if update_for:
            _refuse(
                "--update-for keeps the earlier export's formats",
                widths | shape | _given(optimized=optimized or None),
            )
        if optimized:
            _refuse("--optimized has its own word lengths", widths)
        from fxdsp.cli import steps
        from fxdsp.run_folder import RunFolder

        folder = RunFolder(run)
        model = folder.model()
        if update_for:
            results.values |= steps.update(model, update_for, out or run / "update", results)
            return
        design = folder.optimized(model) if optimized else fxdsp.quantize(model, **widths)
        results.values |= steps.export(model, design, out or folder.export_path, results, **shape)
        if out:
            results.say("To use this export in cosim, synth, compare or apply, name it with --export.")


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _refuse(reason: str, given: dict[str, Any]) -> None:
    if given:
        raise FxdspError(f"{reason}. Leave out {', '.join('--' + name.replace('_', '-') for name in given)}.")
