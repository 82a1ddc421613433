"""The [frame] table. NumPy is loaded only if it names a file."""

import base64
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from fxdsp.config.section import Section

if TYPE_CHECKING:
    from fxdsp.support.arrays import ComplexArray

MAX_FRAME_SYMBOLS = 2**20
_PLAUSIBLE_RMS = (0.25, 4.0)
"""Of the known symbols, against a payload of 1."""
_STORED_TYPE = "<c8"


class Framing(Section):
    """The [frame] table: the symbols that the receiver knows beforehand. By default there are none.

    Attributes:
        file: An .npy file with one frame: complex, shape (2, frame length), at the scale of a payload of unit
            power. It holds the known symbols, and 0 for the payload.
        pilot_every: In place of a file: a built-in frame of 128 QPSK pilots, one in so many symbols.
        contents: What `file` held when it was read, as text, so that a model needs no other file.
    """

    file: str | None = None
    pilot_every: int | None = Field(default=None, ge=2, le=1024)
    contents: str | None = Field(default=None, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _read_file(cls, table: Any) -> Any:
        if isinstance(table, dict) and isinstance(table.get("file"), str) and not table.get("contents"):
            path = Path(table["file"])
            return table | {"file": str(path.absolute()), "contents": to_text(_read(path))}
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.contents and self.pilot_every:
            raise ValueError("give file or pilot_every, not both")
        if self.contents:
            _check_symbols(from_text(self.contents), "contents")
        return self


def from_text(contents: str) -> "ComplexArray":
    """Return the symbols that `Framing.contents` holds."""
    import numpy as np

    most_bytes = 2 * MAX_FRAME_SYMBOLS * np.dtype(_STORED_TYPE).itemsize
    try:
        stored = zlib.decompressobj().decompress(base64.b64decode(contents), most_bytes)
        return np.frombuffer(stored, _STORED_TYPE).reshape(2, -1).astype(complex)
    except (ValueError, zlib.error):
        raise ValueError("contents is damaged. Leave it out, and give file") from None


def to_text(symbols: "ComplexArray") -> str:
    """Undo `from_text`."""
    return base64.b64encode(zlib.compress(symbols.astype(_STORED_TYPE).tobytes())).decode()


def _read(path: Path) -> "ComplexArray":
    import numpy as np

    try:
        symbols = np.lib.format.open_memmap(path, "r")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except Exception:  # NumPy's parser of headers raises many kinds
        raise ValueError(f"{path} is no whole .npy file of numbers. Save the frame with numpy.save") from None
    _check_symbols(symbols, str(path))
    return np.array(symbols)


def _check_symbols(symbols: Any, source: str) -> None:
    import numpy as np

    if symbols.dtype.kind != "c":
        raise ValueError(f"{source} holds {symbols.dtype} values. A frame is complex: I + 1j*Q")
    if symbols.ndim != 2 or len(symbols) != 2 or not 2 <= symbols.shape[1] <= MAX_FRAME_SYMBOLS:
        raise ValueError(
            f"{source} has the shape {symbols.shape}. A frame is (2, length), with a row for each "
            f"polarization and up to {MAX_FRAME_SYMBOLS:,} symbols"
        )
    if not np.isfinite(symbols).all():
        raise ValueError(f"{source} has NaN or infinite values. Mark the payload with 0")
    if not symbols.any():
        raise ValueError(f"{source} is all zeros, so no symbol is known")
    if symbols.all():
        raise ValueError(f"{source} has no zeros, so the frame has no payload. Mark the payload with 0")
    with np.errstate(over="ignore"):
        rms = np.sqrt(np.mean(abs(symbols[symbols != 0].astype(complex)) ** 2))
    if not _PLAUSIBLE_RMS[0] <= rms <= _PLAUSIBLE_RMS[1]:
        raise ValueError(
            f"the known symbols in {source} have an RMS of {rms:.3g}. Scale them as if the payload's were 1"
        )
