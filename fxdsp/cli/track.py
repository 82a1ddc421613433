"""`fxdsp track`."""

from dataclasses import asdict
from typing import Annotated, Any

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.export import given
from fxdsp.cli.output import reporting
from fxdsp.config.motion import Motion

Number = float | None


def _number(text: str) -> Any:
    return Option(metavar="X", help=text)


def track(  # noqa: PLR0913, PLR0917
    tx_rotation_krad_s: Annotated[
        Number, _number("Rotate the polarization (SOP) at the transmitter.")
    ] = None,
    rx_rotation_krad_s: Annotated[Number, _number("Rotate it at the receiver's end.")] = None,
    rx_swing_rad: Annotated[
        Number, _number("Let the receiver's end swing by this angle, not rotate on.")
    ] = None,
    drift_rad: Annotated[
        Number, _number("Rotate all PMD sections along the link by this much in all.")
    ] = None,
    drift_step_rad: Annotated[
        Number, _number("The drift between two rounds of the slow loop. Default: 0.1.")
    ] = None,
    level_db: Annotated[Number, _number("The input level, against that of training.")] = None,
    level_step_db: Annotated[Number, _number("A step of the level, halfway.")] = None,
    frequency_mhz: Annotated[Number, _number("The carrier frequency offset (CFO).")] = None,
    wander_mhz: Annotated[Number, _number("The CFO wanders by this much to each side.")] = None,
    linewidth_khz: Annotated[Number, _number("Of each laser. Default: the configuration's.")] = None,
    clock_phase: Annotated[Number, _number("The sampling clock's phase, from -0.5 to 0.5 symbols.")] = None,
    symbols: Annotated[
        int | None,
        Option(metavar="N", help="The stream's length. Default: 262,144, or what the drift needs."),
    ] = None,
    no_slow_loop: Annotated[
        bool, Option("--no-slow-loop", help="Leave the PMD sections as they are.")
    ] = False,
    seed: Annotated[int, Option(metavar="N", help="Picks the symbols, the noise and the axes.")] = 0,
    clock_ppm: Annotated[Number, _number("How much faster than nominal the converters sample.")] = None,
    dc_percent: Annotated[Number, _number("The DC on each channel, against its RMS.")] = None,
    skew_ps: Annotated[Number, _number("How much later each Q channel is than its I.")] = None,
    iq_gain_db: Annotated[Number, _number("How much stronger it is.")] = None,
    quadrature_deg: Annotated[Number, _number("The quadrature error of both polarizations.")] = None,
    export_dir: options.ExportDir = None,
    run: options.Run = options.DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Simulate a moving fibre through the export's live receiver, and plot the eSNR against time.

    Angles are in Stokes space. Without any motion, the fibre stands still.
    """
    chosen = given(**{name: value for name, value in locals().items() if name in Motion.__dataclass_fields__})
    with reporting(as_json) as results:
        motion = Motion(**chosen)
        from rich import box
        from rich.table import Table

        from fxdsp.live.stored import receiver_id
        from fxdsp.report import track_record
        from fxdsp.support.figures import is_our_png, save_png
        from fxdsp.support.files import check_replaceable
        from fxdsp.workflow.run_folder import RunFolder

        folder = RunFolder(run)
        model = folder.model()
        export = folder.export(export_dir)
        record = run / "track.json"
        picture = run / "track.png"
        check_replaceable(record, track_record.TRACK_FORMAT.owns)
        check_replaceable(picture, is_our_png)
        result = fxdsp.track(
            model, export.path, motion, symbols=symbols, slow_loop=not no_slow_loop, seed=seed
        )
        track_record.write_tracking(record, result, receiver_id(export.required_receiver()))
        save_png(track_record.plot(result), picture)
        table = Table(*track_record.HEADINGS, box=box.SIMPLE_HEAD)
        for row in track_record.rows(result):
            table.add_row(*row)
        results.show(table)
        if result.commits:
            results.say(f"The slow loop made {len(result.commits)} commit(s).")
        results.say(f"Over {result.symbols:,} symbols of {motion}. Wrote {picture}")
        results.values |= asdict(result) | {"plot": picture}
