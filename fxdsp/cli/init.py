"""`fxdsp init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.output import reporting
from fxdsp.support.errors import FxdspError


def init(
    path: Annotated[
        Path | None, Argument(metavar="FILE", help="The file to write. Default: fxdsp.toml.")
    ] = None,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="The same as FILE.")] = None,
    as_json: options.Json = False,
) -> None:
    """Write a configuration with every key and a comment on it."""
    with reporting(as_json) as results:
        from fxdsp.support.files import write_atomically

        if path and output and path != output:
            raise FxdspError(f"Both {path} and {output} are named as the file to write. Name one.")
        path = output or path or Path("fxdsp.toml")
        template = (Path(fxdsp.__file__).parent / "config/template.toml").read_bytes()
        write_atomically(path, template, lambda old: old.read_bytes() == template)
        results.values["output"] = path
        results.say(f"Wrote {path}. Edit it, and name it with --config.")
