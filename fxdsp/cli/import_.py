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
    from fxdsp.importer.findings import Findings
    from fxdsp.importer.import_recording import Choice

log = logging.getLogger(__name__)


def import_(  # noqa: PLR0913, PLR0917
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="One file, or one a channel: MATLAB, NumPy, HDF5, SigMF, text, an oscilloscope's, or raw.",
        ),
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="CAPTURE", help="The .npz file to write.")
    ] = None,
    symbols: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="The sent symbols, bits or indices, if not in FILE. Repeat it for one file a channel.",
        ),
    ] = None,
    sample_rate_gsps: Annotated[
        float | None, Option(metavar="R", help="Default: what the file states.")
    ] = None,
    channels: Annotated[
        str, Option(metavar="A,B,...", help="The received variables or columns, such as rx.x, data[2] or 3.")
    ] = "",
    symbol_variables: Annotated[
        str, Option(metavar="A,B,...", help="The variables of the sent symbols.")
    ] = "",
    constellation: Annotated[
        Path | None,
        Option(metavar="FILE", help="The points that bits or indices stand for. Default: signal.modulation."),
    ] = None,
    raw_type: Annotated[
        str | None,
        Option(metavar="TYPE", help="The samples of a file with no header: complex64, sc16, float32, ..."),
    ] = None,
    centre_ghz: Annotated[
        float,
        Option(
            "--centre-ghz",
            "--center-ghz",
            metavar="F",
            help="Take the subcarrier or WDM channel at this frequency. Sent symbols find it by themselves.",
            show_default=False,
        ),
    ] = 0.0,
    keep_interference: Annotated[
        bool, Option("--keep-interference", help="Leave tones and echoes in, as exported hardware would.")
    ] = False,
    list_only: Annotated[
        bool, Option("--list", help="Show what the files hold and what would be taken, and write nothing.")
    ] = False,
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
            given = (output, symbols, sample_rate_gsps, channels, symbol_variables, constellation, raw_type)
            if any(given) or centre_ghz or keep_interference or list_only or len(files) > 1:
                raise FxdspError(
                    "With --ldbp-ini, one file becomes a model in --run. Leave out the recordings' options."
                )
            model = _import_filters(files[0], ldbp_ini, config, settings or [])
            _save_model(model, run, results)
            return
        if list_only:
            from fxdsp.importer.import_recording import contents

            listing, choice = contents(files, symbols, _names(channels), _names(symbol_variables), raw_type)
            if sample_rate_gsps:
                choice.sample_rates_gsps = [sample_rate_gsps]
            results.values |= asdict(choice)
            results.say(f"{listing}\n{_describe_choice(choice)}")
            return
        if output is None:
            raise FxdspError("Name the capture to write with -o, or for a parameters.csv give --ldbp-ini.")
        _check_output(output, [*files, *(symbols or ()), constellation])
        capture, found = fxdsp.import_recording(
            files,
            config,
            symbols=symbols,
            sample_rate_gsps=sample_rate_gsps,
            channels=_names(channels),
            symbol_variables=_names(symbol_variables),
            constellation=constellation,
            raw_type=raw_type,
            centre_ghz=centre_ghz,
            keep_interference=keep_interference,
        )
        capture.save(output)
        results.values |= asdict(found) | {"output": output}
        results.say(f"{_describe(found)}\nWrote {found.symbols:,} symbols to {output}")


def _check_output(output: Path, inputs: list[Path | None]) -> None:
    from fxdsp.capture.capture import CAPTURE_FORMAT
    from fxdsp.support.files import check_replaceable

    check_replaceable(output, CAPTURE_FORMAT.owns)
    if output.exists() and any(source and source.exists() and output.samefile(source) for source in inputs):
        raise FxdspError(f"{output} is also the input. Choose another name for the capture.")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _labelled_lines(lines: dict[str, str]) -> str:
    return "\n".join(f"{name + ':':18}{text}" for name, text in lines.items())


def _describe_choice(choice: "Choice") -> str:
    rates = " or ".join(f"{rate:.6g} GS/s" for rate in choice.sample_rates_gsps)
    lines = {
        "Received samples": ", ".join(choice.channels) or "not found",
        "Sample rate": rates or "not stated; give it with --sample-rate-gsps",
        "Sent symbols": ", ".join(choice.symbol_variables) or "not found",
    }
    return "\n".join([_labelled_lines(lines), *choice.problems])


def _describe(found: "Findings") -> str:
    def each(values: tuple[float, ...]) -> str:
        return ", ".join(f"{value:+z.2f}" for value in values)

    conjugated = [f"in {name}" for name, is_so in zip("xy", found.conjugated, strict=True) if is_so]
    if found.symbols_conjugated:
        conjugated.append("in the sent symbols")
    sent = [*found.symbol_variables, found.labelling, "looped" if found.looped else "once"]
    if found.y_is_a_copy:
        sent.append("y a copy of x")
    sent.append(f"y starts {found.pattern_delay_symbols} symbols after x")
    lines = {
        "Received samples": f"{', '.join(found.channels)}, at {found.sample_rate_gsps:.6g} GS/s",
        "Sent symbols": ", ".join(filter(None, sent)),
        "First symbol": f"at sample {found.first_sample:z.2f}",
        "Frequency offset": f"{found.frequency_offset_mhz:z.2f} MHz, removed",
        "Clock offset": f"{found.clock_offset_ppm:z.2f} ppm, removed",
        "Dispersion": f"{found.dispersion_ps_per_nm:z.0f} ps/nm, kept",
        "Spectrum": f"conjugated {' and '.join(conjugated)}, undone" if conjugated else "not conjugated",
        "Polarizations": "swapped, undone" if found.swapped else "not swapped",
        "XI, XQ, YI, YQ": ", ".join(found.channel_order),
        "Levels": f"{each(found.levels_db)} dB, removed",
        "Skews": f"{each(found.skews_ps)} ps, removed; y is {found.xy_delay_ps:z.2f} ps after x, kept",
        "Quadrature": f"{each(found.quadrature_deg)} degrees, removed",
    }
    if found.restored_ps_per_nm:
        lines["Dispersion"] = (
            f"{found.dispersion_ps_per_nm:z.0f} ps/nm; {found.restored_ps_per_nm:.0f} put back"
        )
    if found.transmitter_skew_ps:
        lines["Transmitter"] = f"y was sent {found.transmitter_skew_ps:z.1f} ps after x, kept"
    if any(found.clipped_shares):
        shares = ", ".join(f"{100 * share:.2g}" for share in found.clipped_shares)
        lines["Clipping"] = f"{shares} % of the samples are at the rails"
    if found.removed:
        each_removed = (f"{what.cause.replace('_', ' ')} ({what.detail})" for what in found.removed)
        lines["Interference"] = f"{'; '.join(each_removed)}, removed"
    lines["Linear equalizer"] = "{:.2f} dB eSNR on x, {:.2f} dB on y".format(*found.linear_esnr_db)
    return _labelled_lines(lines)


def _import_filters(file: Path, ini: Path, config: "fxdsp.Config", settings: list[str]) -> "fxdsp.Model":

    if "launch_power_dbm" not in config.signal.model_fields_set:
        log.warning(
            "The INI file has no launch power. Using 0 dBm; for another, --set signal.launch_power_dbm=P."
        )
        settings = [*settings, "signal.launch_power_dbm=0"]
    return fxdsp.import_ldbp(file, ini, config, settings)


def _save_model(model: "fxdsp.Model", run: Path, results: Results) -> None:
    from fxdsp.workflow.run_folder import RunFolder

    path = RunFolder(run).model_path
    model.save(path)
    results.values |= {"model": path, "steps": model.chain.steps, "float_esnr_db": model.esnr_db}
    results.say(
        f"Imported {model.chain.steps} steps: {model.esnr_db:.2f} dB eSNR on the simulated link. Wrote {path}"
    )
