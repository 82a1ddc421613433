"""The `fxdsp` command. Each subcommand checks its options first, and only then imports what it needs."""

import gc
from typing import Annotated

import typer

import fxdsp
from fxdsp.cli.apply import apply
from fxdsp.cli.compare import compare
from fxdsp.cli.cosim import cosim
from fxdsp.cli.export import export
from fxdsp.cli.import_ import import_
from fxdsp.cli.init import init
from fxdsp.cli.optimize import optimize
from fxdsp.cli.report import report
from fxdsp.cli.run import run
from fxdsp.cli.simulate import simulate
from fxdsp.cli.single_options import SingleOptions
from fxdsp.cli.study import study
from fxdsp.cli.synth import synth
from fxdsp.cli.track import track
from fxdsp.cli.train import train

_OBJECTS_BETWEEN_COLLECTIONS = 20_000

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="Exit status: 0 success, 1 a check failed, 2 bad input or a missing tool.",
)
for command in (
    run,
    init,
    simulate,
    import_,
    train,
    export,
    cosim,
    compare,
    apply,
    track,
    optimize,
    synth,
    report,
    study,
):
    app.command(command.__name__.rstrip("_"), cls=SingleOptions)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"fxdsp {fxdsp.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Train a receiver that undoes a fibre's dispersion, Kerr nonlinearity and PMD, and export it as Verilog.

    Start with `fxdsp run`, or step by step: `fxdsp train`, `fxdsp export --bits 10`, `fxdsp cosim`,
    `fxdsp compare`.
    """


def main() -> None:
    # PyTorch and Numba load a million objects that stay. By default, the garbage collector would walk
    # through them again and again, and for seconds at the exit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app(prog_name="fxdsp")
    finally:
        gc.freeze()
