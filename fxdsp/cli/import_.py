"""`fxdsp import`."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.output import Results, reporting
from fxdsp.support.errors import FxdspError

if TYPE_CHECKING:
    from fxdsp.recordings.front_end import Findings

log = logging.getLogger(__name__)


def import_(
    file: Annotated[Path, Argument(metavar="FILE", help="MATLAB, NumPy, HDF5, SigMF, CSV or text.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="CAPTURE", help="The .npz file to write.")
    ] = None,
    symbols: Annotated[
        Path | None, Option(metavar="FILE", help="The sent symbols, if they are not in FILE.")
    ] = None,
    sample_rate_gsps: Annotated[
        float | None, Option(metavar="R", help="Default: what the file states.")
    ] = None,
    channels: Annotated[
        str, Option(metavar="A,B,...", help="The received variables, in the order XI, XQ, YI, YQ.")
    ] = "",
    symbol_variables: Annotated[
        str, Option(metavar="A,B,...", help="The variables of the sent symbols.")
    ] = "",
    ldbp_ini: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="FILE is a parameters.csv of Häger's LDBP code, trained with this INI file."
        ),
    ] = None,
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
    run: options.Run = options.DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Turn a recording into a capture, or filters from Häger's LDBP code into the run's model."""
    with reporting(as_json) as results:
        config = fxdsp.load_config(config_file, settings or ())
        if ldbp_ini:
            if output or symbols or sample_rate_gsps or channels or symbol_variables:
                raise FxdspError(
                    "With --ldbp-ini the result is a model in --run. Leave out the options for recordings."
                )
            _filters(file, ldbp_ini, config, settings or [], run, results)
            return
        if output is None:
            raise FxdspError("Name the capture to write with -o, or for a parameters.csv give --ldbp-ini.")
        from fxdsp.capture.capture import CAPTURE_FORMAT
        from fxdsp.support.files import check_replaceable

        check_replaceable(output, CAPTURE_FORMAT.owns)
        if output.exists() and any(
            source and source.exists() and output.samefile(source) for source in (file, symbols)
        ):
            raise FxdspError(f"{output} is also the input. Choose another name for the capture.")
        capture, found = fxdsp.import_recording(
            file,
            config,
            symbols=symbols,
            sample_rate_gsps=sample_rate_gsps,
            channels=_names(channels),
            symbol_variables=_names(symbol_variables),
        )
        capture.save(output)
        results.values |= asdict(found) | {"output": output}
        results.say(f"{_describe(found)}\nWrote {found.symbols:,} symbols to {output}")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _describe(found: "Findings") -> str:
    conjugated = [name for name, is_so in zip("xy", found.conjugated, strict=True) if is_so]
    lines = {
        "Received samples": f"{', '.join(found.channels)}, at {found.sample_rate_gsps:.6g} GS/s",
        "Sent symbols": f"{', '.join(found.symbol_variables)}, {'looped' if found.looped else 'once'}, "
        f"y {found.pattern_delay_symbols} symbols after x",
        "First symbol": f"at sample {found.first_sample:.2f}",
        "Frequency offset": f"{found.frequency_offset_mhz:z.2f} MHz, removed",
        "Clock offset": f"{found.clock_offset_ppm:z.2f} ppm, removed",
        "Spectrum": f"conjugated in {' and '.join(conjugated)}, undone" if conjugated else "not conjugated",
        "Polarizations": "swapped, undone" if found.swapped else "not swapped",
    }
    return "\n".join(f"{name + ':':18}{text}" for name, text in lines.items())


def _filters(
    file: Path, ini: Path, config: "fxdsp.Config", settings: list[str], run: Path, results: Results
) -> None:
    from fxdsp.workflow.run_folder import RunFolder

    if "launch_power_dbm" not in config.signal.model_fields_set:
        log.warning(
            "The INI file has no launch power. Using 0 dBm; for another, --set signal.launch_power_dbm=P."
        )
        settings = [*settings, "signal.launch_power_dbm=0"]
    model, path = fxdsp.import_ldbp(file, ini, config, settings), RunFolder(run).model_path
    model.save(path)
    results.values |= {"model": path, "steps": model.chain.steps, "float_esnr_db": model.esnr_db}
    results.say(
        f"Imported {model.chain.steps} steps: {model.esnr_db:.2f} dB eSNR on the simulated link. Wrote {path}"
    )
