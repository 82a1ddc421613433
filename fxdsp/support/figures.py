"""Making and saving plots, without touching Matplotlib's global state."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from fxdsp.support.files import write_atomically

GREY = "#9aa0a6"
BLUE = "#1f6fb2"
ORANGE = "#e08a1e"
GREEN = "#3a9a5b"
RED = "#c2453a"
_MAKER = "fxdsp"


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def png(figure: Figure) -> bytes:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": _MAKER})
    return buffer.getvalue()


def is_our_png(path: Path) -> bool:
    with path.open("rb") as file:
        return f"tEXtSoftware\0{_MAKER}".encode() in file.read(256)


def save_png(figure: Figure, path: Path) -> None:
    write_atomically(path, png(figure), is_our_png)
