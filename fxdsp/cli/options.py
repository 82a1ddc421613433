"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from fxdsp.support.errors import FxdspError

DEFAULT_RUN = Path("runs/default")


class Simulator(StrEnum):
    ICARUS = "icarus"
    VERILATOR = "verilator"


Run = Annotated[
    Path, Option("--run", metavar="DIR", help="The run folder, which holds the model and its export.")
]
ConfigFile = Annotated[
    Path | None, Option("--config", metavar="FILE", help="A TOML configuration. Default: the paper's link.")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="SECTION.KEY=VALUE", help="Override a configuration key. Repeatable."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object on stdout.")]
Output = Annotated[Path, Option("--output", "-o", metavar="FILE", help="The .npz file to write.")]
TrainingData = Annotated[
    Path | None,
    Option("--data", metavar="CAPTURE", help="A capture to train on. Default: simulate the link."),
]
ExportDir = Annotated[
    Path | None, Option("--export", metavar="DIR", help="An export made with --out. Default: RUN/export.")
]
Bits = Annotated[
    int,
    Option("--bits", metavar="N", help="Bits of each coefficient and each signal between steps, 4 to 18."),
]
SimulatorChoice = Annotated[
    Simulator | None, Option("--simulator", help="Default: whichever is installed and quicker for the job.")
]


def numbers(option: str, text: str | None) -> list[int]:
    """Read a list such as 8,10,12."""
    items = [] if text is None else text.split(",")
    if not all(item.strip().isdecimal() for item in items):
        raise FxdspError(f"Cannot read {option} {text!r}. Give whole numbers with commas, as in 8,10,12.")
    return [int(item) for item in items]
