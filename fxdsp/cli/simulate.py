"""`fxdsp simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import reporting


def simulate(  # noqa: PLR0913, PLR0917
    output: options.Output,
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
    blocks: Annotated[
        int | None, Option(metavar="B", help="Periodic blocks. Default: 131,072 symbols in all.")
    ] = None,
    symbols: Annotated[
        int | None, Option(metavar="N", help="Symbols a block. Default: 512, or more on a long link.")
    ] = None,
    seed: Annotated[
        int | None, Option(metavar="S", help="Picks the symbols and the noise. Default: 0.")
    ] = None,
    pmd_seed: Annotated[
        int | None, Option(metavar="S", help="Picks the fibre's PMD. Default: 0, as in train.")
    ] = None,
    run: Annotated[Path, Option(hidden=True)] = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Simulate the link alone, and write a capture."""
    with reporting(as_json) as results:
        config = fxdsp.load_config(config_file, settings or ())
        from fxdsp.capture.capture import CAPTURE_FORMAT
        from fxdsp.support.files import check_replaceable

        if config.transceiver.makes_recording:
            from fxdsp.link.recording import RECORDING_FORMAT, record
            from fxdsp.link.simulate import with_options

            check_replaceable(output, RECORDING_FORMAT.owns)
            RECORDING_FORMAT.write_npz(output, record(with_options(config, blocks, symbols, seed, pmd_seed)))
            results.values["output"] = output
            results.say(f"Wrote a recording to {output}. `fxdsp import` makes a capture of it.")
            return
        check_replaceable(output, CAPTURE_FORMAT.owns)
        capture = fxdsp.simulate(config, blocks=blocks, symbols=symbols, seed=seed, pmd_seed=pmd_seed)
        capture.save(output)
        results.values |= {"output": output, "blocks": capture.blocks, "symbols": capture.symbols}
        results.say(f"Wrote {capture.blocks} blocks of {capture.symbols} symbols to {output}")
